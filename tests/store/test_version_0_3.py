"""What commit 1c4ee9c wrote: a run, its exports, their associations with one GWAS, and a lab's run with `--borrow`."""

import tarfile

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, ebtwas, table

from ebtwas.association import polygenic

REFERENCE = "--reference inputs/genotypes.vcf.gz"
ASSOCIATIONS = {
    "run": "run --gwas-h2 0.05 --gtf inputs/genes.gtf",
    "table": f"weights.tsv {REFERENCE} --gwas-h2 auto",
    "fusion": f"fusion {REFERENCE}",
    "predictdb": f"predictdb {REFERENCE} --gwas-h2 0.05",
    "covariances": "predictdb --gwas-h2 0.05",
}


@pytest.fixture(autouse=True)
def frozen(tmp_path, monkeypatch):
    with tarfile.open(ROOT / "tests/frozen/version-0.3.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


def numbers_in(column):
    return [float(text) for cell in column for text in str(cell).split(",")]


@pytest.mark.parametrize("name", ASSOCIATIONS)
def test_associations_are_as_released(name, tmp_path, monkeypatch):
    monkeypatch.setattr(polygenic, "LEAST_MEGABASES", 0)  # That release took its correction from any region.
    ebtwas("associate", *ASSOCIATIONS[name].split(), "--gwas=inputs/gwas.tsv", "--out=now")
    released = list((tmp_path / "results" / name).iterdir())
    assert len(released) >= 2
    for path in released:
        then, now = (pd.read_csv(file, sep="\t") for file in (path, tmp_path / "now" / path.name))
        now = now.iloc[:, : then.shape[1]]  # New columns go after the released ones.
        assert list(now) == list(then)
        # In that release, rounding chose whether a correlation of 0 has an error, and moved probabilities this much.
        for column in then.filter(regex="pip|probability"):
            expected, actual = (numbers_in(rows.pop(column)) for rows in (then, now))
            np.testing.assert_allclose(actual, expected, atol=1e-3, err_msg=f"{path.name}: {column}")
        # The tolerance is for another processor's float32 sums.
        pd.testing.assert_frame_equal(now, then, rtol=1e-3, atol=2e-4, obj=path.name)


def test_a_run_that_borrowed_opens_whole_and_goes_on(tmp_path):
    run = tmp_path / "borrowing"
    status = ebtwas("status", run).stdout
    assert "not done" not in status and "not in use" not in status
    ebtwas("export", run, "--out=now.tsv")
    assert (tmp_path / "now.tsv").read_text() == (tmp_path / "borrowing.tsv").read_text()
    ebtwas("report", run)
    assert "Tissue_03" in (run / "report.html").read_text()

    released = {name: table(run, name) for name in ("weights", "support", "carry_over")}
    for name in released:
        (run / f"{name}.parquet").unlink()
    ebtwas("merge", run)
    for name, rows in released.items():
        pd.testing.assert_frame_equal(table(run, name), rows)

    ebtwas("fit", run)
    assert table(run, "carry_over").used.any() and len(table(run, "support")) and len(table(run, "effects"))
