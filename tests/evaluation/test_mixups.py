"""Mixed-up samples are named, and the map that `report` writes mends them."""

import re
from unittest.mock import patch

import pandas as pd
import pytest
from helpers import Cohort, assert_same, ebtwas, weights

from ebtwas import limits

OPTIONS = ("--method=ls", "--folds=3")


@pytest.fixture
def cohort(tmp_path):
    cohort = Cohort(tmp_path, n_donors=120, n_tissues=2, n_genes=70, uneven=False)
    for values in cohort.expression.values():
        values += 0.6 * cohort.dosage.to_numpy()[1::6]
    cohort.covariates.clear()
    return cohort


def named(log):
    return re.findall(
        r"mix-up in (\w+): the expression filed under GTEX-(\d+)A fits (?:the genotypes of GTEX-)?(\w+)", log
    )


def mend(cohort, run, inputs):
    ebtwas("report", run)
    [path] = sorted(run.glob("report.sample-map*.tsv"), key=lambda path: len(path.name))[-1:]
    mended = cohort.run(*OPTIONS, "--sample-map", path, inputs=inputs, cv=True)
    assert "0 samples fit another donor better, in the 2 tissues" in cohort.log and not named(cohort.log)
    return pd.read_csv(path, sep="\t"), mended


def test_a_swap_in_one_tissue_is_named_and_mended(cohort):
    sound = cohort.run(*OPTIONS, cv=True)
    assert "0 samples fit another donor better, in the 2 tissues" in cohort.log
    cohort.expression["T1"].columns = [*cohort.donors[1:3], cohort.donors[0], *cohort.donors[3:]]
    inputs = cohort.write()
    run = cohort.run(*OPTIONS, inputs=inputs, cv=True)
    assert named(cohort.log) == [("T1", "000", "002A"), ("T1", "001", "000A"), ("T1", "002", "001A")]
    assert "DNA" not in cohort.log
    _, mended = mend(cohort, run, inputs)
    assert "3 samples fit" in (run / "report.html").read_text()
    assert_same(weights(mended), weights(sound))


def test_a_swap_in_all_tissues_points_to_the_dna(cohort):
    cohort.dosage.columns = [*cohort.donors[1::-1], *cohort.donors[2:]]
    cohort.run(*OPTIONS, cv=True)
    assert cohort.log.count("which points to the DNA") == len(named(cohort.log)) == 4


@pytest.mark.slow
def test_the_true_donor_may_lack_expression_or_genotypes_or_have_a_sample_already(cohort):
    values = cohort.expression["T0"]
    unmeasured, absent, twice = cohort.donors[-3:]
    values[cohort.donors[:3]] = values[[unmeasured, absent, twice]].to_numpy()
    cohort.expression = {name: table.drop(columns=[unmeasured, absent]) for name, table in cohort.expression.items()}
    cohort.dosage = cohort.dosage.drop(columns=absent)
    inputs = cohort.write()
    run = cohort.run(*OPTIONS, inputs=inputs, cv=True)
    assert named(cohort.log) == [("T0", "000", "117A"), ("T0", "001", "nobody"), ("T0", "002", "119A")]
    rows, _ = mend(cohort, run, inputs)
    assert list(rows.donor) == [unmeasured, "drop", "drop"]
    assert "2 samples were dropped: the sample map says so" in cohort.log

    with patch.object(limits, "OTHER_DONORS_BYTES", 100):
        log = ebtwas("cv", run).stderr
    assert "too many to search" in log and ("T0", "000", "nobody") in named(log)

    inputs["genotypes"].unlink()
    log = ebtwas("cv", run).stderr
    assert "genotype files are gone" in log and ("T0", "000", "nobody") in named(log)


@pytest.mark.parametrize("has_names", [True, False])
@pytest.mark.slow
def test_the_written_map_extends_the_runs_own_and_never_overwrites_it(cohort, tmp_path, has_names):
    rows = []
    for tissue, values in cohort.expression.items():
        values.columns = [f"{donor}-{tissue}" for donor in cohort.donors]
        rows += zip(values.columns, cohort.donors, strict=True)
    values = cohort.expression["T0"]
    values.columns = [*values.columns[1::-1], *values.columns[2:]]
    run = tmp_path / "run"
    inputs = cohort.write()
    own = tmp_path / "report.sample-map.tsv"
    own.write_text(text := "".join(f"{sample}\t{donor}\n" for sample, donor in rows))
    cohort.run(*OPTIONS, "--sample-map", own, inputs=inputs, out=run, cv=True)
    if not has_names:  # as an earlier release left it
        [record] = run.glob("work/expression-*/done.json")
        record.write_text(record.read_text().replace('"sample_names"', '"unknown"'))
    ebtwas("report", run, "--out", tmp_path / "report.html")
    assert own.read_text() == text
    cohort.run(*OPTIONS, "--sample-map", tmp_path / "report.sample-map-2.tsv", inputs=inputs, cv=True)
    assert "0 samples fit another donor better, in the 2 tissues" in cohort.log


def test_a_sample_with_a_part_of_its_donors_signal_is_not_reported(cohort):
    """So it is with one that covariates have nearly absorbed."""
    values = cohort.expression["T0"]
    centred = values.sub(values.mean(axis=1), axis=0)
    values[cohort.donors[0]] += (
        -0.5 * centred[cohort.donors[0]] + 0.8 * centred[cohort.donors[1:60]].sum(axis=1) / 59**0.5
    )
    cohort.run(*OPTIONS, cv=True)
    assert "in the 2 tissues checked" in cohort.log and not named(cohort.log)


def test_a_map_whose_samples_are_unknown_is_remarked(cohort, tmp_path):
    (path := tmp_path / "map.tsv").write_text("tissue\tRNA\tDNA\nT0\tGTEX-000A\tdrop\n")
    cohort.run("--method=ls", "--sample-map", path)
    assert "is not used: its samples" in cohort.log
    path.write_text("sample\tdonor\tcondition\nGTEX-000A\tdrop\tT0\nGTEX-OO1A\tdrop\tT0\n")
    cohort.run("--method=ls", "--sample-map", path)
    assert "1 of the 2 samples" in cohort.log and "119 to 120 donors" in cohort.log
