"""The make targets."""

import os

import numpy as np
import pandas as pd
import pytest
from helpers import COMMAND, ROOT, SHARED, ebtwas, need, shell

from ebtwas.studies.geuvadis import GEUVADIS
from ebtwas.studies.yeast import read_yeast


def make(results, *arguments):
    need("make")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("MAKE", "MFLAGS"))}
    return shell("make", "-C", ROOT, f"EBTWAS={COMMAND}", f"RESULTS={results}", *arguments, env=environment).stdout


@pytest.mark.slow
def test_make_simulations(tmp_path):
    make(tmp_path, "simulations", "QUICK=1")
    for name in ("grid", "high_dimensional"):
        errors = pd.read_csv(tmp_path / f"simulations-quick/{name}_mse.tsv", sep="\t")
        assert len(errors) == 4 and (errors[["ls", "uls"]].max(axis=1) <= 1.02 * errors.ols).all()
    assert len(list(tmp_path.glob("*/*.png"))) == 7


@pytest.mark.slow
def test_make_yeast_from_tables_and_from_rdata(tmp_path):
    need(folder := SHARED / "data/yeast_cell_cycle", "Rscript")
    read = "function(name) as.matrix(read.delim(file.path(commandArgs(TRUE)[1], name), row.names = 1))"
    script = (
        f'read <- {read}; yeast <- list(x = read("x.tsv"), y = read("y.tsv")); save(yeast, file = commandArgs(TRUE)[2])'
    )
    shell("Rscript", "-e", script, folder, tmp_path / "yeast.RData")
    np.testing.assert_allclose(read_yeast(tmp_path / "yeast.RData").x, read_yeast(folder).x)
    make(tmp_path, "yeast", "QUICK=1", f"YEAST={tmp_path}/yeast.RData")
    assert pd.read_csv(tmp_path / "yeast-quick/pmse.tsv", sep="\t", index_col=0).loc["ls", "PMSE per response"] <= 0.172


@pytest.mark.slow
def test_make_gtex_on_a_gtex_shaped_cohort_and_resumes(tmp_path):
    ebtwas(
        "simulate",
        "--out",
        cohort := tmp_path / "cohort",
        "--donors=838",
        "--tissues=38",
        "--genes=3",
        "--chromosomes=1",
        "--gwas-donors=10",
    )
    (config := tmp_path / "gtex.toml").write_text(
        (ROOT / "configs/gtex.toml").read_text() + "folds = 3\ninner_folds = 1\n"
    )
    arguments = [
        "gtex",
        f"GTEX_VCF={cohort}/genotypes.vcf.gz",
        f"GTEX_EXPRESSION={cohort}/expression",
        f"GTEX_COVARIATES={cohort}/covariates",
        f"GTEX_CONFIG={config}",
        "GTEX_GENE=GENE00001",
    ]
    make(tmp_path, *arguments)
    result = pd.read_csv(tmp_path / "gtex/table1.tsv", sep="\t")
    assert list(result.measure) == ["PMSE", "PMSE_10", "PMSE_5"] * 2 and {"ls", "ols", "utmost", "isa", "mash"} <= set(
        result
    )
    scores = pd.read_parquet(tmp_path / "gtex/donor_folds.parquet")
    assert scores.n_samples.min() >= 200 and scores.tissue.nunique() == 31
    assert (tmp_path / "gtex/GENE00001.png").exists() and "ebtwas" not in make(
        tmp_path, *arguments, "--no-print-directory"
    )
    (tmp_path / "gtex/donor_folds.parquet").unlink()
    again = make(tmp_path, *arguments)
    assert "--folds-by donor" in again and "ebtwas run" not in again and "--folds-by tissue" not in again


@pytest.mark.slow
def test_accuracy_table(simulated, tmp_path):
    ebtwas("study", "accuracy", simulated, "--out", tmp_path, "--slow-genes=2", "--jobs=1")
    rows = pd.read_csv(tmp_path / "accuracy.tsv", sep="\t").set_index(["preset", "method"])
    assert rows.score["finemap", "finemap"] > rows.score["paper", "ls"] > 0 and (rows["CPU s/gene, fit"] > 0).all()


@pytest.mark.slow
def test_each_geuvadis_population_gains_from_the_others(tmp_path):
    need(GEUVADIS)
    ebtwas("study", "borrowing", "--out", tmp_path, "--every=15", "--folds=2", "--jobs=1")
    rows = pd.read_csv(tmp_path / "borrowing.tsv", sep="\t", index_col=0)
    assert list(rows.index) == ["CEU", "FIN", "GBR", "TSI", "mean"]
    mean = rows.loc["mean"]
    assert mean.borrowing > max(1.2 * mean["R2 alone"], mean["R2 alone"] + 3 * mean["SE of gain on alone"], 0)
