"""`eqtl` against plain least squares, the real QTLtools, permuted donors, and our own reader of its files."""

import numpy as np
import pandas as pd
import pytest
from helpers import Cohort, ebtwas, flags, linked_dosages, need, refused, shell, table
from scipy import stats

from ebtwas.stats.design import make_design
from ebtwas.stats.eqtl import gene_p_values
from ebtwas.stats.training import Training
from ebtwas.studies.geuvadis import GEUVADIS, unpack


def read(path):
    return pd.read_csv(path, sep="\t")


def test_every_pair_and_lead_equals_least_squares(cohort):
    cohort.expression["T1"].iloc[0, :9] = np.nan
    printed = ebtwas("eqtl", cohort.run(), "--out", out := cohort.path("eqtl"), "--all-pairs").stdout
    egenes = read(out / "egenes.tsv").set_index(["gene_id", "tissue"])
    assert len(egenes) == 12 and printed.splitlines()[1].split() == ["T0", "3", str((egenes.fdr[:, "T0"] < 0.05).sum())]
    for (gene, tissue), lead in egenes.iterrows():
        pos, x, known, y = cohort.regression(gene, tissue)
        expected = []
        for dosage in x.T:
            design = np.column_stack([dosage, known])
            effects, [squares], *_ = np.linalg.lstsq(design, y)
            dof = len(y) - design.shape[1]
            se = np.sqrt(squares / dof * np.linalg.inv(design.T @ design)[0, 0])
            minor = dosage if dosage.mean() <= 1 else 2 - dosage
            p = 2 * stats.t.sf(abs(effects[0] / se), dof)
            expected.append([dosage.mean() / 2, effects[0], se, p, minor.sum(), (minor > 0).sum()])
        columns = ["af", "slope", "slope_se", "pval_nominal"]
        pairs = read(out / f"all-pairs/{tissue}.allpairs.txt.gz").query("gene_id == @gene")
        np.testing.assert_allclose(pairs[[*columns, "ma_count", "ma_samples"]], expected, rtol=2e-4, atol=1e-6)
        assert list(pairs.variant_id) == [f"chr1_{at}_A_G" for at in pos]
        best = np.argmin([row[3] for row in expected])
        assert (lead.variant_id, lead.tss_distance) == (f"rs{pos[best]}", pos[best] - cohort.tss[gene])
        np.testing.assert_allclose(lead[columns].astype(float), expected[best][:4], rtol=2e-4)
    np.testing.assert_allclose(egenes.fdr[:, "T2"], stats.false_discovery_control(egenes.pval[:, "T2"]), rtol=1e-5)


def test_the_gene_p_keeps_its_level_with_ld_and_skewed_expression():
    rng = np.random.default_rng(0)
    x = linked_dosages(rng, 300, 150, keep=0.95).T.astype(np.float32)
    design = make_design(np.ones((1, 150), bool), [rng.normal(size=(150, 20))]).take(np.zeros(4000, int))
    y = design.project(np.exp(5 * rng.normal(size=(4000, 150))))
    y[:2000] = design.project(rng.normal(size=(4000, 150)))[:2000]
    p = gene_p_values(Training(x - x.mean(axis=0), y, design, 1000.0 * np.arange(300)))
    assert 0.035 < (p[:2000] < 0.05).mean() < 0.07 and (p[2000:] < 0.05).mean() < 0.07 and (p < 0.002).mean() < 0.004


def test_a_donor_who_dwarfs_all_others_makes_no_egene_of_a_rare_allele():
    """Its ranks are mostly those of the covariates' fit, so what they leave is again that one donor."""
    rng = np.random.default_rng(0)
    x = rng.binomial(2, 0.05, (300, 200)).astype(np.float32)
    design = make_design(np.ones((1, 300), bool), [rng.normal(size=(300, 50))]).take(np.zeros(300, int))
    y = design.project(rng.normal(size=(300, 300)) + 1e4 * np.eye(300))
    p = gene_p_values(Training(x - x.mean(axis=0), y, design, 1000.0 * np.arange(200)))
    assert (p < 0.001).sum() <= 2


@pytest.fixture(scope="module")
def tables(simulated_run, tmp_path_factory):
    ebtwas("eqtl", simulated_run, "--out", out := tmp_path_factory.mktemp("eqtl"), "--all-pairs", "--lbf")
    return out


def test_the_bayes_factors_are_those_of_the_runs_credible_sets(simulated_run, tables):
    sets, effects = (read(tables / f"{name}.tsv") for name in ("credible_sets", "effects"))
    np.testing.assert_allclose(sets.alpha, table(simulated_run, "credible_sets").alpha, rtol=1e-6)
    kept = table(simulated_run, "bayes_factors").join(table(simulated_run, "variants").pos, on="variant_index")
    lbf = read(tables / "lbf/Tissue_01.lbf_variable.txt.gz").set_index(["molecular_trait_id", "position"])
    acting = effects.query("tissue == 'Tissue_01' and lfsr < 0.05")
    assert len(acting) > 5 and list(lbf)[-1] == "lbf_variable10"
    for gene, number in zip(acting.gene_id, acting.set, strict=True):
        column, stored = lbf[f"lbf_variable{number}"][gene], kept.query("gene_id == @gene and set == @number")
        np.testing.assert_allclose(column[stored.pos], stored.lbf, rtol=1e-5, atol=1e-5)
        assert column.idxmax() in set(sets.query("gene_id == @gene and set == @number").pos)


def test_weights_from_our_all_pairs_agree_with_those_from_the_donors(simulated, simulated_run, tables, tmp_path):
    genotypes = f"--genotypes={simulated}/genotypes.vcf.gz"
    ebtwas(
        "run", genotypes, "--summary", tables / "all-pairs", "--preset=finemap", "--no-cv", "--out", tmp_path / "run"
    )
    predicted = []
    for run in (simulated_run, tmp_path / "run"):
        ebtwas("predict", run, genotypes, "--out", tmp_path / "p.tsv")
        predicted.append(read(tmp_path / "p.tsv").set_index(["gene_id", "tissue", "donor"]).predicted)
    both = pd.concat(predicted, axis=1).dropna()
    both -= both.groupby(["gene_id", "tissue"]).transform("mean")
    assert len(both) > 0.9 * len(predicted[0]) and both.corr().iloc[0, 1] > 0.95
    assert "all pairs" in refused("eqtl", tmp_path / "run", "--all-pairs", "--out", tmp_path / "again")
    ebtwas("eqtl", tmp_path / "run", "--out", tmp_path / "again")
    ours, again = (read(out / "egenes.tsv").set_index(["gene_id", "tissue"]) for out in (tables, tmp_path / "again"))
    assert (again.slope / ours.slope).median() == pytest.approx(1, abs=0.1)


def test_a_run_keeps_its_symbols_and_its_tissues_name(tmp_path):
    cohort = Cohort(tmp_path, n_tissues=1)
    inputs = cohort.write()
    rows = [f"{gene}\tchr1\t{tss}\t{tss}\tSYM{at}\n" for at, (gene, tss) in enumerate(cohort.tss.items())]
    (annotation := tmp_path / "genes.tsv").write_text("gene_id\tchr\tstart\tend\tgene_name\n" + "".join(rows))
    run = cohort.run("--annotation", annotation, "--tissue-name=Whole blood", inputs=inputs, cv=True)
    annotation.unlink()
    ebtwas("eqtl", run, "--out", tmp_path / "eqtl")
    egenes = read(tmp_path / "eqtl/egenes.tsv").sort_values("gene_id")
    assert list(egenes.gene_name) == ["SYM0", "SYM1", "SYM2"] and set(egenes.tissue) == {"Whole blood"}
    ebtwas("report", run)
    ebtwas("report", run, "--gene=SYM1")
    assert "SYM1" in (run / "report.html").read_text() and (run / "SYM1.png").exists()
    assert "finemap" in refused("eqtl", run, "--lbf", "--out", tmp_path / "eqtl")
    two = flags(Cohort(tmp_path / "two", n_tissues=2).write())
    assert "names one tissue" in refused("check", *two, "--tissue-name=A")


@pytest.mark.slow
def test_geuvadis_gives_the_leads_of_the_real_qtltools(tmp_path):
    """QTLtools takes covariates out of expression alone, so both get none."""
    need(GEUVADIS, "QTLtools")
    data = unpack(tmp_path, 1)
    inputs = ["--vcf", data.genotypes, "--bed", data.expression]
    for path, kind in ((data.genotypes, "vcf"), (data.expression, "bed")):
        shell("tabix", "-f", "-p", kind, path)
    shell("QTLtools", "cis", *inputs, "--permute", 100, "--region", "chr22:20000000-21000000", "--out", tmp_path / "q")
    theirs = pd.read_csv(tmp_path / "q", sep=" ", header=None, index_col=0)
    (tmp_path / "genes").write_text("\n".join(theirs.index))
    options = ["--genotypes", data.genotypes, "--expression", data.expression, "--genes", tmp_path / "genes"]
    ebtwas("run", *options, "--no-cv", "--maf=0", "--out", tmp_path / "run")
    ebtwas("eqtl", tmp_path / "run", "--out", tmp_path / "eqtl")
    ours = read(tmp_path / "eqtl/egenes.tsv").set_index("gene_id").loc[theirs.index]
    assert len(ours) > 15 and list(ours.variant_id) == list(theirs[7])
    np.testing.assert_allclose(ours[["pval_nominal", "slope"]], theirs[[15, 17]], rtol=2e-3)
