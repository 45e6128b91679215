import numpy as np
import pytest
from helpers import bits_of, linked_dosages
from hypothesis import given
from hypothesis import strategies as st

from ebtwas.stats.association.proxies import find_proxies
from ebtwas.stats.association.significance import cauchy_combination, log_p_values
from ebtwas.stats.kernels.correlations import Correlations
from ebtwas.stats.linear_algebra import unit_rows


@pytest.mark.parametrize("correlation", [0, 0.5, 0.99, 1])
def test_the_test_across_tissues_keeps_its_level(correlation):
    rng = np.random.default_rng(0)
    z = np.sqrt(correlation) * rng.normal(size=(4000, 1)) + np.sqrt(1 - correlation) * rng.normal(size=(4000, 30))
    assert 0.04 < np.mean([cauchy_combination(row) < np.log(0.05) for row in log_p_values(z)]) < 0.075


@given(z=st.floats(0.1, 200), copies=st.integers(1, 50))
def test_equal_tissues_give_their_own_p_value(z, copies):
    log_p = log_p_values(np.full(copies, z))
    assert cauchy_combination(log_p) == pytest.approx(log_p[0], rel=1e-6)


@given(seed=st.integers(0, 99))
def test_proxies_are_a_ridge_regression_and_left_out_predictions_are_refits(seed):
    rng = np.random.default_rng(seed)
    unit = unit_rows(linked_dosages(rng, 20, 60, 0.9).astype(float))
    absent = rng.normal(size=(2, 2)) @ unit[[5, 12]]
    candidates = unit[::3][:4]
    ridge = rng.uniform(0.01, 0.1, 4)
    found = find_proxies(absent, Correlations(unit), np.arange(0, 12, 3), absent @ candidates.T, ridge)
    x = candidates[found.chosen]
    penalty = np.diag(ridge[found.chosen])
    np.testing.assert_allclose(found.weights.T, np.linalg.solve(x @ x.T + penalty, x @ absent.T), atol=1e-9)
    refit = np.linalg.solve(x[:, 1:] @ x[:, 1:].T + penalty, x[:, 1:] @ absent[:, 1:].T)
    np.testing.assert_allclose(found.left_out[:, 0], x[:, 0] @ refit, atol=1e-9)


@given(seed=st.integers(0, 99), from_bits=st.booleans())
def test_each_proxy_is_the_one_that_a_refit_gains_most_from(seed, from_bits):
    rng = np.random.default_rng(seed)
    dosage = linked_dosages(rng, 15, 200, 0.9)
    unit = unit_rows(dosage.astype(np.float32))
    absent, candidates, ridge = 0.5 * unit[[7]] + 0.3 * unit[[2]], np.r_[0:2, 3:7, 8:15], rng.uniform(0.01, 0.1, 13)
    ld = Correlations(unit, bits_of(dosage) if from_bits else None)
    chosen = find_proxies(absent, ld, candidates, absent @ unit[candidates].T, ridge).chosen.tolist()

    def explained(some):
        x = unit[candidates[some]].astype(float)
        return (absent @ x.T @ np.linalg.solve(x @ x.T + np.diag(ridge[some]), x @ absent.T)).item()

    assert chosen
    for rank in range(len(chosen)):
        best = max(explained([*chosen[:rank], other]) for other in range(13) if other not in chosen[:rank])
        assert explained(chosen[: rank + 1]) == pytest.approx(best, rel=2e-4)
