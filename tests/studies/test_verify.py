import numpy as np
import pandas as pd
import pytest
from helpers import COMMAND, ROOT, need, shell

from ebtwas.studies.geuvadis import GEUVADIS
from ebtwas.studies.verify.checks import Calibration, Failures, Level, MeanAtMost, Ratio
from ebtwas.studies.verify.run import SCENARIOS, run_verification
from ebtwas.train import summary_cohort


def passes(check):
    return all(line.least <= line.value <= line.most for line in check.lines())


def test_each_kind_of_check_passes_the_truth_and_fails_a_fault():
    rng = np.random.default_rng(0)
    p, other = rng.random((2, 20_000))
    assert passes(Level("", p)) and not passes(Level("", np.r_[p, np.full(6, 1e-6)]))
    assert passes(Calibration("", p, other < p)) and not passes(Calibration("", p, other < p**2))
    assert passes(Ratio("", p, other, 1, 0.01)) and not passes(Ratio("", 1.1 * p, other, 1, 0.01))
    assert passes(Failures("", 25, 1000, 0.02)) and not passes(Failures("", 50, 1000, 0.02))
    assert passes(MeanAtMost("", p, 0.5)) and not passes(MeanAtMost("", p, 0.45))
    assert [passes(Calibration("", p, other < p**power, may_be_low=True)) for power in (0.5, 2)] == [True, False]
    assert not passes(Ratio("", p[:0], p[:0], 1, 0.01))


@pytest.mark.slow
def test_weights_on_the_wrong_scale_fail_it(tmp_path, monkeypatch):
    monkeypatch.setattr(summary_cohort, "_in_units_of_expression", lambda data, _: data)
    text, has_passed = run_verification(tmp_path, ["summary, inbred"], quick=True, seed=0, jobs=1)
    assert not has_passed and "weights, over the individuals'" in text


@pytest.mark.slow
def test_its_quick_form_passes(tmp_path):
    need(GEUVADIS)
    shell("make", "-C", ROOT, "verify", "QUICK=1", "JOBS=1", f"RESULTS={tmp_path}", f"EBTWAS={COMMAND}")
    checks = pd.read_csv(tmp_path / "verify-quick/checks.tsv", sep="\t")
    assert checks.passed.all() and checks.scenario.nunique() == len(SCENARIOS)
    assert len(list(tmp_path.glob("verify-quick/*.png"))) == 3
