"""Runs that released versions wrote: format 1 by commit 1ec4471, and format 2 by ed0bf05.

Each archive has a simulated cohort, its run, and that version's exports. From format 2 on, `summary` holds the
same for a run from summary statistics.
"""

import shutil
import tarfile

import pandas as pd
import pytest
from helpers import ROOT, ebtwas, refused, table

from ebtwas.settings import Settings
from ebtwas.store.manifest import FORMAT_VERSION, open_run
from ebtwas.store.stages import current_revision


def unpack(version, folder):
    with tarfile.open(ROOT / f"tests/frozen/format-{version}.tar.xz") as archive:
        archive.extractall(folder, filter="data")


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def run(request, tmp_path):
    unpack(request.param, tmp_path)
    return tmp_path / "run"


def assert_exports_as_released(run):
    for method in ("finemap", "ls"):
        ebtwas("export", run, "--method", method, "--out", out := run.parent / "now.tsv", "--min-r2=0")
        assert out.read_text() == (run.parent / f"{method}.tsv").read_text()


def files(run):
    return {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}


@pytest.mark.parametrize("with_work", [True, False])
def test_it_opens_whole_and_unchanged(run, tmp_path, with_work):
    if not with_work:
        shutil.rmtree(run / "work")
    before = files(run)
    assert_exports_as_released(run)
    status = ebtwas("status", run).stdout
    assert status.count(" done") >= 6 and "not done" not in status and "not in use" not in status
    ebtwas("report", run, "--out", tmp_path / "report.html")
    assert "4 of 5 genes have weights" in (tmp_path / "report.html").read_text()
    ebtwas("predict", run, "--genotypes", tmp_path / "cohort/genotypes.vcf.gz", "--out", tmp_path / "predicted")
    for kind in ("predictdb", "fusion") * with_work:
        ebtwas("export", run, "--format", kind, "--out", tmp_path / kind)
    assert files(run) == before


def test_its_pip_is_said_to_need_computing_again_until_it_is(run, tmp_path):
    def says_so():
        ebtwas("report", run, "--out", tmp_path / "report.html")
        gene = table(run, "weights").gene_id[0]
        texts = ebtwas("status", run).stdout, ebtwas("report", run, "--gene", gene, "--out", tmp_path / "g.png").stderr
        return {"pip should be computed again" in text for text in (*texts, (tmp_path / "report.html").read_text())}

    assert says_so() == {True}
    ebtwas("fit", run)
    assert says_so() == {False} and len(table(run, "effects")) and "alpha" in table(run, "credible_sets")


def test_a_copy_without_work_says_that_its_pip_cannot_be_renewed(run):
    shutil.rmtree(run / "work")
    assert "Use the whole run" in refused("fit", run)


def test_its_blocks_are_merged_and_survive_clean(run):
    expected = {name: table(run, name) for name in ("weights", "scores", "snps", "ols", "genes")}
    if (run / "credible_sets.parquet").exists():
        expected["credible_sets"] = table(run, "credible_sets")
    ebtwas("clean", run)
    for name in expected:
        (run / f"{name}.parquet").unlink()
    ebtwas("merge", run)
    assert not (run / "effects.parquet").exists()
    for name, rows in expected.items():
        pd.testing.assert_frame_equal(table(run, name), rows)


def test_work_goes_on_from_it_and_comes_back_to_it(run):
    weights = table(run, "weights")
    log = ebtwas("fit", run, "--method=ls,ols").stderr
    assert "5 of 5 blocks of genes are already done by ls" in log and "by ols" not in log
    now = table(run, "weights")
    assert list(now.weight[now.method == "ls"]) == list(weights.weight[weights.method == "ls"])
    ebtwas("restore", run, 1)
    assert_exports_as_released(run)
    ebtwas("cv", run, "--seed=1")
    pd.testing.assert_frame_equal(table(run, "weights"), weights)


def test_a_method_whose_results_change_has_a_new_revision(run, tmp_path):
    inputs = [
        f"--genotypes={tmp_path}/cohort/genotypes.vcf.gz",
        *(f"--{n}={tmp_path}/cohort/{n}" for n in ("expression", "covariates")),
    ]
    ebtwas("run", *inputs, "--method=finemap,ls", "--folds=3", "--out", tmp_path / "now")
    same = [
        name
        for name in ("finemap", "ls")
        if open_run(run).revision("fit", name) == current_revision(Settings(), "fit", name)
    ]
    assert same
    for name in ("weights", "scores"):
        now, then = (
            table(path, name).query(f"method in {same}").reset_index(drop=True) for path in (tmp_path / "now", run)
        )
        if name == "scores":  # Small p-values have since been bounded, under a new revision of the stage.
            assert open_run(run).revision("cv", same[0]) != current_revision(Settings(), "cv", same[0])
            assert (now.pval >= 0.999 * then.pval).all() and ((now.pval < 0.05) == (then.pval < 0.05)).all()
            then = then.drop(columns="pval")
        pd.testing.assert_frame_equal(now[list(then)], then, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_run_from_summary_statistics_opens_and_goes_on(version, tmp_path):
    unpack(version, tmp_path)
    run = tmp_path / "summary/run"
    assert_exports_as_released(run)
    ebtwas("report", run)
    assert "thinned" in (run / "report.html").read_text()
    released = table(run, "weights").query("method == 'ls'")
    ebtwas("fit", run, "--method=ls,ols")
    now = table(run, "weights")
    assert list(now.weight[now.method == "ls"]) == list(released.weight) and (now.method == "ols").any()
