"""Real data, and the reference cohort."""

import gzip
import json
import re
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import COMMAND, SHARED, ebtwas, need, need_r, read_dosages, shell, table
from scipy.stats import norm, rankdata, zscore

from ebtwas.studies.accuracy import recovered
from ebtwas.studies.geuvadis import population

GEUVADIS = Path("/usr/share/doc/qtltools/examples/examples.tar.xz")


@pytest.fixture(scope="module")
def geuvadis(tmp_path_factory):
    need(GEUVADIS, "plink1.9")
    folder = tmp_path_factory.mktemp("geuvadis")
    with tarfile.open(GEUVADIS) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.slow
def test_geuvadis_runs_and_is_pruned_as_by_plink(geuvadis, tmp_path, missing):
    vcf = geuvadis / "genotypes.chr22.vcf.gz"
    if missing:
        rng, lines = np.random.default_rng(0), gzip.decompress(vcf.read_bytes()).splitlines(True)
        with (vcf := tmp_path / "missing.vcf").open("wb") as out:
            for line in map(bytearray, lines):
                if not line.startswith(b"#"):
                    np.frombuffer(line, np.uint8)[-4 * 358 :].reshape(-1, 4)[rng.random(358) < missing, ::2] = ord(".")
                out.write(line)
    shell("plink1.9", "--vcf", vcf, "--maf", 0.05, "--indep-pairwise", 50, 5, 0.2, "--out", tmp_path / "plink")
    ebtwas(
        "run",
        "--genotypes",
        vcf,
        "--expression",
        geuvadis / "genes.50percent.chr22.bed.gz",
        "--covariates",
        geuvadis / "genes.covariates.pc50.txt.gz",
        "--preset=paper",
        "--out",
        run := tmp_path / "run",
    )
    kept = list(table(run, "variants").variant_id)
    assert kept == (tmp_path / "plink.prune.in").read_text().split() and (missing or len(kept) == 6363)
    assert len(table(run, "genes")) == 608 and table(run, "scores").eval("pmse / null_pmse").mean() < 0.97


@pytest.mark.slow
def test_yeast_eqtl_runs(tmp_path):
    need(folder := SHARED / "data/yeast_eqtl")
    genes = pd.read_csv(folder / "expression/glucose.bed.gz", sep="\t").gene_id[::15]
    genes.to_csv(tmp_path / "genes.txt", index=False)
    ebtwas(
        "run",
        "--genotypes",
        folder / "genotypes.vcf.gz",
        "--expression",
        folder / "expression",
        "--window=10000",
        "--method=finemap,ls",
        "--genes",
        tmp_path / "genes.txt",
        "--out",
        tmp_path / "run",
    )
    errors = table(tmp_path / "run", "scores").groupby("method")[["pmse", "null_pmse"]].mean()
    assert errors.pmse["finemap"] < errors.pmse["ls"] < 0.95 * errors.null_pmse["ls"]


def test_yeast_cell_cycle_errors():
    need(folder := SHARED / "data/yeast_cell_cycle")
    printed = ebtwas(
        "regress", folder / "x.tsv", folder / "y.tsv", "--folds-by=response", "--no-intercept", "--json"
    ).stdout
    methods = json.loads(printed)["methods"]
    assert methods["ols"]["pmse"] == pytest.approx(0.216, abs=0.005) and methods["ls"]["pmse"] <= 0.172


@pytest.mark.slow
def test_mouse_liver_has_more_predictors_than_samples():
    need(folder := SHARED / "data/mouse_liver")
    methods = json.loads(ebtwas("regress", folder / "x.tsv", folder / "y.tsv", "--folds=3", "--json").stdout)["methods"]
    assert "more samples" in methods["ls"]["reason"]
    # Forty mice can predict only a transcript with a strong QTL. A plain correlation says which that is.
    x, y = (pd.read_csv(folder / f"{name}.tsv", sep="\t", index_col=0) for name in "xy")
    best_marker = y.apply(lambda transcript: x.corrwith(transcript).abs().max())
    found = methods["finemap"]["responses"][best_marker.idxmax()]
    assert found["r"] > 0.5 and found["pmse"] < 0.8 * y[best_marker.idxmax()].var()
    assert methods["finemap"]["null_pmse"] == pytest.approx(y.var().mean() * (1 + 1 / 40), rel=0.03)


@pytest.mark.slow
def test_accuracy_on_the_reference_cohort(tmp_path):
    need(tool := SHARED / "tools/cohort.py", GEUVADIS, "tabix")
    shell(sys.executable, tool, "make", cohort := tmp_path / "cohort")
    inputs = [f"--genotypes={cohort}/genotypes.vcf.gz", *(f"--{n}={cohort / n}" for n in ("expression", "covariates"))]
    for preset, least in (("paper", 0.46), ("stepwise", 0.73), ("finemap", 0.80)):
        shell(COMMAND, "run", *inputs, "--preset", preset, "--no-cv", "--out", tmp_path / "run")
        ebtwas("export", tmp_path / "run", "--format=tsv", "--out", exported := tmp_path / "weights.tsv")
        score = json.loads(shell(sys.executable, tool, "score", cohort, exported).stdout)["all"]
        assert score >= least
        rows = pd.read_csv(exported, sep="\t")
        assert recovered(cohort, rows) == pytest.approx(score, abs=1e-4)
    ebtwas("predict", tmp_path / "run", "--genotypes", cohort / "truth/unseen.vcf.gz", "--out", tmp_path / "predicted")
    matrix = rows[rows.tissue == rows.tissue[0]].pivot(index="gene_id", columns="variant_id", values="weight").fillna(0)
    predicted = pd.read_csv(tmp_path / "predicted" / f"{rows.tissue[0]}.predicted.tsv", sep="\t", index_col=0)
    with np.load(cohort / "truth/truth.npz") as truth:
        dosage = pd.DataFrame(truth["dosage"], truth["variants"])
    np.testing.assert_allclose(predicted.loc[matrix.index], matrix @ dosage.loc[matrix.columns], atol=1e-8)


@pytest.mark.slow
def test_heritability_agrees_with_gemma(geuvadis, tmp_path):
    need("gemma")
    bed = pd.read_csv(geuvadis / "genes.50percent.chr22.bed.gz", sep="\t")[::20]
    bed.to_csv(tmp_path / "e.bed", sep="\t", index=False)
    vcf, options = geuvadis / "genotypes.chr22.vcf.gz", ["--heritability", "--inverse-normal", "--no-cv"]
    ebtwas("run", "--genotypes", vcf, "--expression", tmp_path / "e.bed", *options, "--out", run := tmp_path / "run")
    ours, sites = table(run, "heritability").set_index("gene_id"), table(run, "variants")
    dosage, theirs = read_dosages(vcf).loc[sites.variant_id, bed.columns[6:]].to_numpy(), []
    genes = table(run, "genes").set_index("gene_id").loc[ours.index]
    for gene, values in zip(
        genes.itertuples(), bed.set_index(bed.columns[3]).loc[ours.index].iloc[:, 5:].values, strict=True
    ):
        x = zscore(dosage[sites.pos.between(gene.start - 10**6, gene.end + 10**6)], axis=1)
        np.savetxt(tmp_path / "k.txt", x.T @ x / len(x), delimiter="\t")
        np.savetxt(tmp_path / "y.txt", norm.ppf(rankdata(values) / (len(values) + 1)))
        shell("gemma", "-p", "y.txt", "-k", "k.txt", "-vc", 2, "-o", "out", cwd=tmp_path)
        theirs.append(float(re.findall(r"pve estimates = +(\S+)", (tmp_path / "output/out.log.txt").read_text())[0]))
    difference = ours.h2.clip(0) - np.maximum(theirs, 0)
    assert np.corrcoef(ours.h2.clip(0), theirs)[0, 1] > 0.98 and difference.abs().mean() < 0.01


@pytest.mark.slow
def test_peers_are_scored_beside_our_presets(tmp_path):
    need(GEUVADIS)
    need_r("susieR", "glmnet")
    ebtwas("study", "peers", "--out", tmp_path, "--every=300", "--folds=2", "--jobs=1")
    rows = pd.read_csv(tmp_path / "peers.tsv", sep="\t")
    assert len(rows) == 11 and {"susieR", "glmnet", "finemap-alone"} < set(rows.method)
    assert (rows["CPU s/gene, CV"] > 0).all()
    # One of the three genes has a strong eQTL, which every method on the whole window must find.
    whole = rows[rows.data == "whole"].set_index("method").drop("paper")
    assert whole.r2.min() > 0.09 and np.ptp(whole.r2) < 0.04 and (whole.R2 > 0.05).all()
    scores = table(tmp_path / "runs/whole-finemap", "scores")
    assert whole.R2["finemap"] == pytest.approx((1 - scores.pmse / scores.null_pmse).sum() / 3, abs=1e-4)
    need(path := next((SHARED / "data/geuvadis_populations").glob("*.tsv"), SHARED / "data/geuvadis_populations"))
    known = pd.read_csv(path, sep="\t")
    assert list(known.iloc[:, 0].map(population)) == list(known.iloc[:, 1])
