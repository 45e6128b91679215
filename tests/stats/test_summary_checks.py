"""What is estimated from summary statistics, against the individuals that they were computed from."""

import numpy as np
import pytest
from helpers import linked_dosages
from scipy.stats import chi2

from ebtwas.stats.design import make_design
from ebtwas.stats.heritability import Windows
from ebtwas.stats.linear_algebra import unit_rows
from ebtwas.stats.marginals import Marginals
from ebtwas.stats.quality.ld_checks import find_neighbours, null_correlation, null_products, unlinked_pairs
from ebtwas.stats.quality.uneven_sizes import evened
from ebtwas.stats.summary_heritability import summary_heritability, weighted_chi_square_tail


def correlations(x, y):
    return unit_rows(y) @ unit_rows(x.T).T


@pytest.mark.parametrize("h2", [0, 0.25])
@pytest.mark.parametrize("panel_donors", [slice(0, 500), slice(500, 1500), slice(500, 600)])
def test_heritability_is_that_of_the_individuals_with_any_panel(h2, panel_donors):
    rng = np.random.default_rng(0)
    everyone = linked_dosages(rng, 400, 1500, 0.9).T.astype(np.float32)
    x, panel = everyone[:500], everyone[panel_donors]
    genetic = rng.normal(size=(300, 400)) @ unit_rows(x.T) * np.sqrt(500 / 400)
    y = unit_rows(np.sqrt(h2) * genetic + np.sqrt(1 - h2) * rng.normal(size=genetic.shape))
    individuals = Windows(x).heritability(slice(None), y[:40], make_design(np.ones((40, 500), bool))).h2
    z = (correlations(x, y) * np.sqrt(500)).astype(np.float32)
    data = Marginals(panel - panel.mean(axis=0), z, np.full(300, 500), np.ones(300), np.eye(300), 0, np.zeros(400))
    estimate = summary_heritability(data)
    assert estimate.h2.mean() == pytest.approx(h2, abs=0.025)
    assert np.corrcoef(estimate.h2[:40], individuals)[0, 1] > 0.5
    assert 0.85 < estimate.se.mean() / estimate.h2.std() < 1.7
    assert (estimate.pval < 0.05).mean() > 0.9 if h2 else 0.005 < (estimate.pval < 0.05).mean() < 0.08


@pytest.mark.parametrize("dof", [1, 3, 40])
def test_the_tail_of_equal_weights_is_that_of_a_chi_square(dof):
    values = np.r_[chi2.isf([0.99, 0.05, 1e-4, 1e-12], dof), dof]
    np.testing.assert_allclose(weighted_chi_square_tail(values, np.ones(dof)), chi2.sf(values, dof), rtol=0.15)


def test_the_null_correlation_is_the_overlap_times_that_of_the_noise():
    rng = np.random.default_rng(1)
    x = linked_dosages(rng, 500, 400, 0.5).T.astype(float)
    donors = [slice(0, 200), slice(0, 200), slice(100, 300), slice(300, 400)]
    products = 0
    for _ in range(80):
        y = np.sqrt(0.6) * rng.normal(size=400) + np.sqrt(0.4) * rng.normal(size=(4, 400))
        z = np.concatenate([correlations(x[own], y[[at], own]) * np.sqrt(len(x[own])) for at, own in enumerate(donors)])
        z[:, :20] += 6  # an eQTL in all tissues, which must not count
        products += null_products(z, 2000 * np.arange(500))
    expected = [[1, 0.6, 0.3, 0], [0.6, 1, 0.3, 0], [0.3, 0.3, 1, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(null_correlation(products), expected, atol=0.04)


@pytest.mark.parametrize("n_other", [220, 800])
def test_evened_z_scores_have_the_null_variance_and_the_ld_of_even_ones(n_other):
    rng = np.random.default_rng(2)
    x = linked_dosages(rng, 90, 800, 0.9).T.astype(float)
    y = rng.normal(size=(3000, 800))
    even = correlations(x[:400], y[:, :400]) * 20
    z, shares = even.copy(), np.ones(even.shape)
    z[:, 1::3] = correlations(x[:n_other, 1::3], y[:, :n_other]) * 20
    shares[:, 1::3] = n_other / 400
    result = evened(z, shares, find_neighbours(x))
    assert (result[:, ::3] == z[:, ::3]).all()
    assert 0.9 * min(400 / n_other, 1) < result[:, 1::3].var() < 1.03
    gaps = [(values[:, 1::3] - values[:, ::3]).var() for values in (z, result, even)]
    assert gaps[1] < 1.6 * gaps[2] < gaps[0]


def test_a_clear_effect_in_fewer_people_keeps_its_size():
    x = linked_dosages(np.random.default_rng(3), 3, 500, 0).T.astype(float)
    z, shares = np.array([[0.1, 12, 2]]), np.array([[1, 0.55, 0.55]])
    np.testing.assert_allclose(evened(z, shares, find_neighbours(x)), [[0.1, 12, 2 * np.sqrt(0.55)]], atol=0.02)


def test_twins_that_the_panel_does_not_link_are_counted():
    rng = np.random.default_rng(4)
    x = np.repeat(linked_dosages(rng, 200, 300, 0).T, 2, axis=1).astype(float)
    z = correlations(x, rng.normal(size=(2, 300))) * np.sqrt(300)
    n_twins, n_unlinked, by_chance = unlinked_pairs(z, x)
    assert n_twins > 80 and n_unlinked == by_chance == 0
    assert unlinked_pairs(z, rng.permuted(x, axis=0))[1] == n_twins
