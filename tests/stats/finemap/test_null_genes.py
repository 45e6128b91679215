"""What the prior learns across genes: nothing from noise, and the background from genes that have one."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers import linked_dosages
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from ebtwas.stats.design import make_design
from ebtwas.stats.finemap.background import Background
from ebtwas.stats.finemap.evidence import gather_evidence
from ebtwas.stats.finemap.fit import fit_finemap
from ebtwas.stats.finemap.learn import learn_prior
from ebtwas.stats.finemap.number import MOST_FIRST, learn_number, number_of_effects
from ebtwas.stats.finemap.prior import BACKGROUND_SCALES, distance_prior, fixed_prior
from ebtwas.stats.finemap.span import span_of
from ebtwas.stats.finemap.terms import POOL, SumOfEffects
from ebtwas.stats.training import Options, make_training

N_DONORS, N_SNPS = 300, 1500
DISTANCE = np.abs(np.linspace(-1e6, 1e6, N_SNPS))


@pytest.fixture(scope="module")
def x():
    dosage = linked_dosages(np.random.default_rng(0), N_SNPS, N_DONORS, 0.9).T.astype(np.float32)
    return (dosage - dosage.mean(axis=0)) / dosage.std(axis=0)


def genes_of(x, genetic, rng):
    """A gene for each row of genetic values. They share the work on the genotypes."""
    design, cache = make_design(np.ones((1, N_DONORS), bool)), {}
    ys = genetic + rng.normal(size=genetic.shape)
    return [replace(make_training(x, y[None], design), distance=DISTANCE, genotype_cache=cache) for y in ys]


def learned(genes):
    return learn_prior([gather_evidence(data, fixed_prior(1)) for data in genes], fixed_prior(1))


@given(st.lists(st.floats(-4, 8), min_size=1, max_size=5), st.floats(0.05, 0.95), st.floats(0.05, 0.8))
def test_the_number_of_effects_is_the_sum_written_out(lbf, first, further):
    ranked = sorted(lbf, reverse=True) + [min(*lbf, 0)] * 150
    odds = [1 - first] + [first * further**k * (1 - further) * np.exp(sum(ranked[: k + 1])) for k in range(len(ranked))]
    by_number = np.array(odds) / sum(odds)
    non_empty, expected = number_of_effects(np.array(lbf), first, further)
    assert expected == pytest.approx(by_number @ np.arange(len(odds)))
    assert sorted(non_empty, reverse=True) == pytest.approx([by_number[k + 1 :].sum() for k in range(len(lbf))])
    assert all(non_empty[a] >= non_empty[b] for a, b in product(range(len(lbf)), repeat=2) if lbf[a] > lbf[b])


def test_a_gene_without_evidence_is_never_sure_of_an_effect():
    even = np.full(2, 0.5)
    assert learn_number([np.array([30.0, -9])] * 80 + [np.array([-0.7])] * 20, even, even)[0] == MOST_FIRST
    assert learn_number([np.array([30.0, -9])] * 30 + [np.array([-9.0])] * 70, even, even)[0] == pytest.approx(
        0.31, 0.02
    )


def test_nothing_is_learned_from_noise(x):
    genes = genes_of(x, np.zeros((200, N_DONORS)), np.random.default_rng(1))
    prior = learned(genes)
    assert prior.non_empty[0] < 0.15 and prior.background_power == 1
    assert prior.background_weights @ BACKGROUND_SCALES < 0.015
    assert np.abs(np.log(prior.distance_odds / fixed_prior(1).distance_odds)).max() < np.log(1.5)
    assert np.mean([fit_finemap(data, Options(prior=prior)).fine_mapping().pip.sum() for data in genes[:40]]) < 0.2


def test_high_odds_of_a_further_effect_add_none_without_evidence(x):
    prior = replace(fixed_prior(1), non_empty=np.array([0.7, 0.7]))
    genes = genes_of(x, np.zeros((20, N_DONORS)), np.random.default_rng(2))
    assert np.mean([fit_finemap(data, Options(prior=prior)).tuning["effects"] for data in genes]) < 1.5


@pytest.mark.parametrize(("power", "variance"), [(0, 0.08), (3, 0.02)])
def test_the_background_learns_its_size_and_profile(x, power, variance):
    rng = np.random.default_rng(3)
    shares = distance_prior(DISTANCE) ** power
    effects = rng.normal(size=(200, N_SNPS)) * np.sqrt(variance * shares / shares.sum())
    prior = learned(genes_of(x, effects @ x.T, rng))
    assert prior.background_power == power
    # An even background is partly taken for noise, so its size comes out low.
    assert prior.background_weights @ BACKGROUND_SCALES == pytest.approx(variance, rel=0.5)


def test_the_backgrounds_evidence_beside_fixed_effects_is_that_of_a_wide_prior_on_them(x):
    rng = np.random.default_rng(4)
    span = span_of(genes_of(x, np.zeros((1, N_DONORS)), rng)[0])
    prior, information = fixed_prior(2), np.array([[300.0, -60], [-60, 200]])
    size = len(span.values)
    variances, features = span.spectrum(1.0)
    fixed = np.linalg.qr(features[:3].T + 0.05 * rng.normal(size=(size, 3)))[0].T.astype(np.float32)
    scores = (np.linalg.cholesky(information) @ rng.normal(size=(2, size))).astype(np.float32)
    without = np.kron(np.linalg.inv(information), np.eye(size)) + 1e3 * np.kron(
        np.eye(2), fixed.T @ fixed.astype(float)
    )
    background = np.kron(prior.mean_covariance(), features.T * variances @ features)
    estimate = np.linalg.solve(information, scores).ravel()
    plain = np.array([multivariate_normal(cov=without + v * background).logpdf(estimate) for v in BACKGROUND_SCALES])
    ours = Background(span, prior).lbf_by_scale(scores, information, fixed)
    np.testing.assert_allclose(ours, plain - plain[0], atol=0.01)


def test_a_pool_has_the_evidence_of_its_whole_window(x):
    errors = []
    for data in genes_of(x, np.zeros((30, N_DONORS)), np.random.default_rng(5)):
        fit = SumOfEffects(data, fixed_prior(1))
        whole = logsumexp(fit.model.posterior(fit.residuals.scores(fit.window)).lbf + fit.log_prior)
        fit.add_terms(1)
        errors.append(fit.terms[0].lbf - whole)
    assert abs(np.mean(errors)) < 0.01 and np.abs(errors).max() < 0.05


def test_an_eqtl_in_a_block_longer_than_the_pool_gets_one_set_and_its_whole_effect(x):
    rng = np.random.default_rng(6)
    x = x.copy()
    block = np.arange(500, 500 + 4 * POOL)
    x[:, block] = x[:, [500]] + 0.02 * rng.normal(size=(N_DONORS, len(block)))
    [data] = genes_of(x, x[None, :, 500], rng)
    estimate = fit_finemap(data, Options())
    [found] = estimate.fine_mapping().sets
    assert len(found.snps) > 2 * POOL and set(found.snps) <= set(block) and 0.95 <= found.alpha.sum() <= 1
    assert estimate.weights[0, block].sum() == pytest.approx(1, abs=0.15) == found.effect[0]
