"""Installation, the make targets, and the commands in the docs."""

import os
import re
import shutil
import site
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import COMMAND, ROOT, SHARED, ebtwas, need, shell

from ebtwas.settings import FIELDS
from ebtwas.studies.yeast import read_yeast


def make(results, *arguments):
    need("make")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("MAKE", "MFLAGS"))}
    return shell("make", "-C", ROOT, f"EBTWAS={COMMAND}", f"RESULTS={results}", *arguments, env=environment).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_package_runs_its_demo(tmp_path, source):
    need("git")
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "ebtwas", copy / "ebtwas", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        shell(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, copy)
        target = next(tmp_path.glob("*.whl"))
    else:
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "Test"],
        ):
            shell("git", "-C", copy, *command)
        target = f"git+file://{copy}"
    # The dependencies are borrowed from this environment, so that the test needs no network.
    shell(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        tmp_path / "site",
        target,
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), *site.getsitepackages()])}
    done = shell(
        sys.executable,
        "-S",
        tmp_path / "site/bin/ebtwas",
        "demo",
        "--out",
        "demo",
        "--jobs=1",
        cwd=tmp_path,
        env=environment,
    )
    assert "finemap" in done.stdout and (tmp_path / "demo/run/report.html").exists()


def test_help_loads_nothing_heavy_and_bad_input_has_no_traceback(tmp_path):
    loaded = shell(sys.executable, "-X", "importtime", "-m", "ebtwas", "--help").stderr
    assert not re.search(r"\| +(numpy|pandas|pyarrow|rich)\b", loaded)
    done = shell(COMMAND, "fit", tmp_path, check=False)
    assert done.returncode == 1 and done.stderr.startswith("error: ") and done.stderr.count("\n") == 1


def test_the_tutorial_runs_as_written(tmp_path):
    script = "\n".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL))
    environment = os.environ | {"PATH": f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"}
    shell("bash", "-euo", "pipefail", "-c", script, cwd=tmp_path, env=environment)
    planted = pd.read_csv(tmp_path / "demo/cohort/truth/trait_gene.tsv", sep="\t").iloc[0]
    best = pd.read_csv(tmp_path / f"twas/{planted.tissue}.csv").nsmallest(1, "pvalue").iloc[0]
    assert best.gene == planted.gene_id and best.zscore > 0
    assert f"`{planted.gene_id}`" in (ROOT / "docs/tutorial.md").read_text()


def test_the_docs_list_every_setting():
    page = (ROOT / "docs/commands.md").read_text()
    assert [name for name in FIELDS if f"`{name}`" not in page] == []


def test_make_simulations(tmp_path):
    make(tmp_path, "simulations", "QUICK=1")
    for name in ("grid", "high_dimensional"):
        errors = pd.read_csv(tmp_path / f"simulations-quick/{name}_mse.tsv", sep="\t")
        assert len(errors) == 4 and (errors[["ls", "uls"]].max(axis=1) <= 1.02 * errors.ols).all()
    assert len(list(tmp_path.glob("*/*.png"))) == 7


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


def test_accuracy_table(simulated, tmp_path):
    ebtwas("study", "accuracy", simulated, "--out", tmp_path, "--slow-genes=2", "--jobs=1")
    rows = pd.read_csv(tmp_path / "accuracy.tsv", sep="\t").set_index(["preset", "method"])
    assert rows.score["finemap", "finemap"] > rows.score["paper", "ls"] > 0 and (rows["CPU s/gene, fit"] > 0).all()
