from dataclasses import replace

import numpy as np
import pytest
from helpers import linked_dosages
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

from ebtwas.stats.design import make_design
from ebtwas.stats.finemap import tissue_effects as module
from ebtwas.stats.finemap.evidence import gather_evidence
from ebtwas.stats.finemap.fit import fit_finemap
from ebtwas.stats.finemap.learn import learn_prior
from ebtwas.stats.finemap.prior import OUTCOME_WEIGHTS, SCALES, fixed_prior
from ebtwas.stats.finemap.sharing import count_shared
from ebtwas.stats.training import Options, make_training


@given(st.integers(1, 4), st.floats(0, 0.9), st.integers(0, 99))
def test_each_tissue_equals_the_mixture_written_out(n_tissues, absent, seed):
    rng = np.random.default_rng(seed)
    outcomes = np.tile([absent, 1 - absent, 0, 0], (len(OUTCOME_WEIGHTS), 1)) + 1e-30
    prior = replace(fixed_prior(n_tissues), outcome_weights=outcomes)
    root = rng.normal(size=(n_tissues, 80))
    information = root @ root.T
    error, estimate = np.linalg.inv(information), rng.normal(0.2, 0.2, n_tissues)
    ours = np.array(module.tissue_effects(prior, information, information @ estimate))
    for tissue, has_it in enumerate(np.eye(n_tissues)):
        lacking = np.outer(1 - has_it, 1 - has_it)
        patterns = [
            (shared, weights * (1 - absent))
            for shared, weights in zip(prior.covariances, prior.weights[:3], strict=True)
        ]
        patterns += [
            (shared * lacking, weights * absent)
            for shared, weights in zip(prior.covariances, prior.weights[:3], strict=True)
        ]
        patterns += zip(map(np.diag, np.eye(n_tissues)), prior.weights[3:], strict=True)
        parts = []
        for pattern, weights in patterns:
            for scale, weight in zip(SCALES, weights, strict=True):
                gain = scale * pattern @ np.linalg.inv(scale * pattern + error)
                density = multivariate_normal(cov=scale * pattern + error).pdf(estimate)
                parts.append((weight * density, (gain @ estimate)[tissue], (gain @ error)[tissue, tissue]))
        weight, mean, variance = np.array(parts).T
        weight /= weight.sum()
        is_some = variance > 0
        right = weight[is_some] @ norm.cdf(np.sign(weight @ mean) * mean[is_some] / np.sqrt(variance[is_some]))
        plain = weight @ mean, np.sqrt(weight @ (mean**2 + variance) - (weight @ mean) ** 2), 1 - right
        np.testing.assert_allclose(ours[:, tissue], plain, atol=2e-4)


def test_false_sign_rates_and_intervals_hold_where_effects_are_in_groups():
    rng = np.random.default_rng(0)
    groups, units = np.arange(12) % 3, rng.uniform(0.5, 20, 12)
    x = linked_dosages(rng, 30, 250).T.astype(float)
    x -= x.mean(axis=0)
    design, cache = make_design(rng.random((12, 250)) < 0.8), {}
    truth = np.array([rng.permutation([1, 0, -(rng.random() < 0.4)])[groups] for _ in range(120)])
    truth = truth * rng.normal(0, 0.5, (120, 1)) * rng.normal(1, 0.25, truth.shape) * units
    ys = [np.outer(effects, x[:, 9]) + units[:, None] * rng.normal(size=(12, 250)) for effects in truth]
    genes = [replace(make_training(x, y, design), genotype_cache=cache) for y in ys]
    evidence = [gather_evidence(data, fixed_prior(12)) for data in genes]
    prior = learn_prior(evidence, fixed_prior(12))
    prior = replace(prior, outcome_weights=module.learn_outcomes(evidence, prior))
    rows = [
        (true, found.effect, found.sd, found.lfsr)
        for true, data in zip(truth, genes, strict=True)
        for found in fit_finemap(data, Options(prior=prior)).fine_mapping().sets
        if found.snps[0] == 9
    ]
    true, effect, sd, lfsr = np.hstack(rows)
    is_wrong, is_called, is_middling = true * effect <= 0, lfsr < 0.05, (lfsr > 0.01) & (lfsr < 0.2)
    assert len(rows) > 60 and is_called[true != 0].mean() > 0.82 and is_wrong[is_called].mean() < 0.025
    assert is_wrong[is_middling].mean() == pytest.approx(lfsr[is_middling].mean(), abs=0.1)
    assert (np.abs(effect - true) < 1.96 * sd).mean() > 0.9


def test_a_strong_eqtl_keeps_its_size_and_sign_beside_another_at_the_tss():
    """Real genes teach a background that lies close to the TSS, where it could pass for the whole of an eQTL."""
    rng = np.random.default_rng(0)
    x = linked_dosages(rng, 30, 300, keep=0.3).T.astype(float)
    x -= x.mean(axis=0)
    y = 1.2 * x[:, 5] - 0.7 * x[:, 20] + rng.normal(size=(1, 300))
    data = replace(make_training(x, y, make_design(np.ones((1, 300), bool))), distance=5000 * abs(np.arange(30) - 20))
    sets = fit_finemap(data, Options(prior=replace(fixed_prior(1), background_power=np.array(2)))).fine_mapping().sets
    assert [found.snps[0] for found in sets] == [5, 20] and max(found.lfsr[0] for found in sets) < 0.001
    least_squares = np.linalg.lstsq(x[:, [5, 20]], y[0])[0]
    np.testing.assert_allclose([found.effect[0] for found in sets], least_squares, rtol=0.1)


def test_sharing_counts_eqtls_of_either_tissue_by_sign_and_size():
    effect = np.array([[1, 1.9, 2.1], [-1, 1, np.nan], [1, 1, 1]])
    lfsr = np.array([[0.01, 0.5, 0.5], [0.01, 0.01, np.nan], [0.5, 0.5, 0.01]])
    shared, compared = count_shared(effect, lfsr)[:, *np.triu_indices(3, 1)]
    assert list(shared) == [1, 1, 1] and list(compared) == [2, 2, 1]
