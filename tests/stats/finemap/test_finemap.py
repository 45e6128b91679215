from dataclasses import replace

import numpy as np
import pytest
from helpers import linked_dosages
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from ebtwas.errors import CannotFit
from ebtwas.stats.design import make_design
from ebtwas.stats.finemap.compact import compact
from ebtwas.stats.finemap.evidence import gather_evidence, noise_products
from ebtwas.stats.finemap.fit import fit_alone, fit_finemap
from ebtwas.stats.finemap.learn import learn_prior, noise_prior
from ebtwas.stats.finemap.noise import Noise
from ebtwas.stats.finemap.prior import SCALES, distance_bins, fixed_prior
from ebtwas.stats.finemap.single_effect import EffectModel
from ebtwas.stats.finemap.terms import SumOfEffects
from ebtwas.stats.kernels.packed import PackedCalls
from ebtwas.stats.selection import stepwise
from ebtwas.stats.training import Options, make_training

OPPOSED = np.array([1, 1, 1, -1, -1, -1])


def gene(rng, effects, n_donors=200, n_snps=40, causal=5, shared_noise=0.0):
    x = linked_dosages(rng, n_snps, n_donors).T.astype(float)
    x -= x.mean(axis=0)
    noise = np.sqrt(1 - shared_noise) * rng.normal(size=(len(effects), n_donors))
    noise += np.sqrt(shared_noise) * rng.normal(size=n_donors)
    data = make_training(x, np.outer(effects, x[:, causal]) + noise, make_design(rng.random(noise.shape) < 0.8))
    return replace(data, distance=np.arange(n_snps) * 20_000)


def test_single_effect_equals_the_gaussian_mixture_written_out():
    rng = np.random.default_rng(0)
    prior = fixed_prior(3)
    information = 100 * (np.eye(3) - 0.2)
    score = rng.normal(0, 25, 3)
    error = np.linalg.inv(information)
    estimate = error @ score
    factors, means = [], []
    for pattern, weights in zip([*prior.covariances, *map(np.diag, np.eye(3))], prior.weights, strict=True):
        for scale, weight in zip(SCALES, weights, strict=True):
            factors.append(
                weight
                * multivariate_normal(cov=scale * pattern + error).pdf(estimate)
                / multivariate_normal(cov=error).pdf(estimate)
            )
            means.append(scale * pattern @ np.linalg.solve(scale * pattern + error, estimate))
    model = EffectModel(prior, information)
    posterior = model.posterior(score[:, None].astype(np.float32))
    assert posterior.lbf[0] == pytest.approx(np.log(sum(factors)), abs=1e-4)
    np.testing.assert_allclose(model.mean(posterior)[:, 0], np.average(means, axis=0, weights=factors), atol=1e-5)


def test_noise_equals_each_donors_own_inverse():
    rng = np.random.default_rng(0)
    loadings = rng.uniform(-0.5, 0.6, (4, 2))
    observed = rng.random((4, 30)) < 0.7
    correlation = loadings @ loadings.T
    np.fill_diagonal(correlation, 1)
    residual = rng.normal(size=(4, 30)) * observed
    precisions = np.zeros((30, 4, 4))
    for precision, have in zip(precisions, observed.T, strict=True):
        precision[np.ix_(have, have)] = np.linalg.inv(correlation[np.ix_(have, have)])
    noise = Noise(loadings, observed)
    np.testing.assert_allclose(noise.information, precisions.sum(axis=0), atol=1e-5)
    sd = rng.uniform(0.7, 1.5, 4).astype(np.float32)
    plain = np.einsum("nts,sn->tn", precisions / np.outer(sd, sd), residual)
    np.testing.assert_allclose(noise.weigh(residual, sd), plain, atol=1e-5)


@pytest.mark.parametrize("effects", [[1.2], 0.5 * OPPOSED, [0, 0, 1.2, 0]])
def test_both_presets_find_the_causal_snp_among_more_snps_than_donors(effects):
    data = gene(np.random.default_rng(1), np.array(effects), n_donors=150, n_snps=400)
    fit = fit_finemap(data, Options())
    assert stepwise([data], 20)[0][0] == fit.fine_mapping()[0].argmax() == 5
    assert fit.fine_mapping()[0][5] > 0.8
    np.testing.assert_allclose(fit.weights[:, 5], effects, atol=0.35)


def test_the_prior_learns_signs_distance_and_noise():
    rng = np.random.default_rng(0)
    genes = [gene(rng, OPPOSED * rng.choice([-0.5, 0.5]), causal=30, shared_noise=0.4) for _ in range(80)]
    start = noise_prior(sum(noise_products(data, stepwise([data], 3)[0]) for data in genes))
    prior = learn_prior([gather_evidence(data, start) for data in genes], start)
    assert (start.noise_loadings @ start.noise_loadings.T)[np.triu_indices(6, 1)] == pytest.approx(0.4, abs=0.05)
    assert (prior.mean_covariance() * np.outer(OPPOSED, OPPOSED)).min() > 0.6
    assert prior.distance_odds[distance_bins(600_000)] > prior.distance_odds[distance_bins(300_000)]
    weak = [gene(rng, 0.15 * OPPOSED, causal=30, shared_noise=0.4) for _ in range(15)]

    def squared_error(data, prior):
        predicted = fit_finemap(data, Options(prior=prior)).weights @ data.x.T
        return ((predicted - np.outer(0.15 * OPPOSED, data.x[:, 30])) ** 2).mean()

    assert sum(squared_error(data, prior) for data in weak) < 0.8 * sum(squared_error(data, None) for data in weak)


def test_few_genes_leave_the_prior_near_the_fixed_one():
    start = fixed_prior(6)
    assert learn_prior([], start) is start
    prior = learn_prior([gather_evidence(gene(np.random.default_rng(0), OPPOSED), start)], start)
    assert (prior.covariances == start.covariances).all()
    assert np.abs(prior.weights.sum(axis=1) - start.weights.sum(axis=1)).max() < 0.15


def test_compaction_keeps_the_prediction_within_its_limit():
    rng = np.random.default_rng(0)
    x = np.repeat(rng.normal(size=(100, 10)), 5, axis=1)
    genetic = rng.normal(size=(3, 50)) @ x.T
    chosen, weights = compact(x, genetic, 200, np.arange(100))
    assert len(chosen) <= 10 and ((weights @ x[:, chosen].T - genetic) ** 2).sum() <= 0.001 * (genetic**2).sum()
    assert len(compact(x, genetic, 4, np.arange(100))[0]) == 4


def plain_update(y, x, known, observed, prior, distance):
    """The single-effect update of docs/methods.md, donor by donor: the log Bayes factor, alpha, and predictor."""

    def net(values):
        result = np.zeros(observed.shape)
        for row, tissue_values, have in zip(result, np.broadcast_to(values, observed.shape), observed, strict=True):
            row[have] = tissue_values[have] - known[have] @ np.linalg.lstsq(known[have], tissue_values[have])[0]
        return result

    def sd(values, lost=known.shape[1]):
        return np.sqrt((values**2).sum(axis=1) / (observed.sum(axis=1) - lost))

    residual = net(np.clip(net(y) / sd(net(y))[:, None], -4, 4))
    noise = prior.noise_loadings @ prior.noise_loadings.T
    np.fill_diagonal(noise, 1)
    precisions = np.zeros((len(x), len(y), len(y)))
    for precision, have in zip(precisions, observed.T, strict=True):
        precision[np.ix_(have, have)] = np.linalg.inv(
            (noise * np.outer(sd(residual), sd(residual)))[np.ix_(have, have)]
        )
    information = precisions.sum(axis=0)
    weighted = np.einsum("nts,sn->tn", precisions, residual)
    odds, predictors = [], []
    for snp, chance in zip(x.T, prior.snp_probability(distance), strict=True):
        score = weighted @ snp / sd(net(snp), 0)
        factors, means = [], []
        for pattern, weights in zip([*prior.covariances, *map(np.diag, np.eye(len(y)))], prior.weights, strict=True):
            for scale, weight in zip(SCALES, weights, strict=True):
                spread = np.eye(len(y)) + scale * pattern @ information
                means.append(np.linalg.solve(spread, scale * pattern @ score))
                factors.append(weight * np.exp(score @ means[-1] / 2) / np.sqrt(np.linalg.det(spread)))
        odds.append(chance * sum(factors))
        predictors.append(np.outer(np.average(means, axis=0, weights=factors) / sd(net(snp), 0), snp))
    first, further = prior.non_empty
    # Any further effects have the first one's evidence, unless that is in their favour.
    some = sum(first * sum(odds) * (further * min(sum(odds), 1)) ** more * (1 - further) for more in range(60))
    non_empty = some / (some + 1 - first)
    return np.log(sum(odds)), np.array(odds) / sum(odds), non_empty * np.average(predictors, axis=0, weights=odds)


@given(st.integers(1, 4), st.floats(0, 0.6), st.integers(0, 99))
def test_a_term_equals_the_plain_update(n_tissues, effect, seed):
    rng = np.random.default_rng(seed)
    x = linked_dosages(rng, 8, 70).T.astype(float)
    known = np.column_stack([np.ones(70), rng.normal(size=70)])
    x -= x.mean(axis=0)
    y = effect * x[:, 3] + known[:, 1] + rng.normal(size=(n_tissues, 70))
    observed = rng.random((n_tissues, 70)) < 0.8
    prior = replace(fixed_prior(n_tissues), noise_loadings=rng.uniform(0, 0.6, (n_tissues, n_tissues // 2)))
    data = make_training(x, y, make_design(observed, [known[have, 1:] for have in observed]))
    data = replace(data, distance=np.arange(8) * 9000)
    fit = SumOfEffects(data, prior)
    fit.add_terms(1)
    lbf, alpha, genetic = plain_update(y, x, known, observed, prior, data.distance)
    assert fit.terms[0].lbf == pytest.approx(lbf, abs=1e-4)
    np.testing.assert_allclose(fit.terms[0].alpha, alpha, atol=1e-4)
    np.testing.assert_allclose(fit.terms[0].genetic, genetic, atol=1e-3)


@given(st.integers(1, 7), st.integers(0, 99))
def test_the_rough_factor_is_near_the_full_one(n_tissues, seed):
    rng = np.random.default_rng(seed)
    scores = 10 * rng.normal(size=(n_tissues, 50)) + rng.normal(0, 30, 50) * (rng.random((n_tissues, 50)) < 0.7)
    model = EffectModel(fixed_prior(n_tissues), 100 * np.eye(n_tissues))
    full = model.posterior(scores).lbf
    rough = model.rough_lbf(scores.astype(np.float32))
    assert (np.abs(full - rough) < 3.5 + 0.15 * np.abs(full)).all()


def test_probabilities_and_credible_sets_mean_what_they_say():
    rng = np.random.default_rng(0)
    claimed, causal, covered = [], [], []
    for _ in range(150):
        x = linked_dosages(rng, 40, 200, keep=0.97).T.astype(float)
        x = x - x.mean(axis=0)
        snp = rng.integers(40)
        y = np.outer(rng.normal(0.35, 0.1, 3), x[:, snp]) + rng.normal(size=(3, 200))
        pips, sets = fit_finemap(make_training(x, y, make_design(np.ones(y.shape, bool))), Options()).fine_mapping()
        claimed.extend(pips)
        causal.extend(np.arange(40) == snp)
        covered += [snp in found.snps for found in sets]
    middle = (np.array(claimed) > 0.1) & (np.array(claimed) < 0.9)
    assert np.array(claimed)[middle].mean() == pytest.approx(np.array(causal)[middle].mean(), abs=0.07)
    assert len(covered) > 100 and np.mean(covered) > 0.9


def test_snps_in_perfect_ld_share_a_set():
    data = gene(np.random.default_rng(0), np.full(3, 1.0))
    data.x[:, 4] = -data.x[:, 5]
    pips, sets = fit_finemap(replace(data, distance=np.zeros(40)), Options()).fine_mapping()
    assert [sorted(found.snps) for found in sets] == [[4, 5]] and pips[4:6] == pytest.approx(0.5, abs=0.02)


def test_twins_that_share_a_column_give_the_fit_of_separate_ones():
    rng = np.random.default_rng(0)
    counts = linked_dosages(rng, 300, 200).astype(np.uint8)[np.sort(rng.integers(300, size=600))]
    af, packed = counts.mean(axis=1) / 2, (counts.reshape(600, -1, 4) @ [1, 4, 16, 64]).astype(np.uint8)
    x = PackedCalls.of(packed, 200, af, np.minimum(af, 1 - af), np.full(600, 2))
    y = rng.normal(size=(5, 200)) + counts[100] - 0.7 * counts[400]
    data = replace(make_training(x, y, make_design(rng.random(y.shape) < 0.8)), distance=np.arange(600) * 500)
    separate = replace(data, x=np.asarray(x), genotype_cache={})
    assert x.distinct
    ours, plain = (fit_finemap(each, Options()) for each in (data, separate))
    np.testing.assert_allclose(ours.weights @ separate.x.T, plain.weights @ separate.x.T, atol=1e-3)
    np.testing.assert_allclose(ours.fine_mapping()[0], plain.fine_mapping()[0], atol=1e-3)
    ours, plain = (gather_evidence(each, fixed_prior(5)).scores for each in (data, separate))
    np.testing.assert_allclose(ours[:, :2], plain[:, :2], rtol=1e-3, atol=0.01)


@pytest.mark.parametrize("has_gene_noise", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_snp_among_one_tissues_covariates_makes_no_false_effect(seed, has_gene_noise):
    rng = np.random.default_rng(seed)
    x = linked_dosages(rng, 60, 300).T.astype(float)
    x -= x.mean(axis=0)
    y = rng.normal(size=300) + 0.5 * rng.normal(size=(2, 300)) + 0.8 * x[:, 50]
    nearly_snps = x[:, [5, 15, 25]] + 0.03 * rng.normal(size=(300, 3))
    data = make_training(x, y, make_design(np.ones(y.shape, bool), [np.empty((300, 0)), nearly_snps]))
    prior = replace(fixed_prior(2), noise_loadings=np.full((2, 1), 0.85), noise_spread=np.array(0.1 * has_gene_noise))
    estimate = fit_finemap(data, Options(prior=prior))
    assert estimate.fine_mapping()[0][[5, 15, 25]].max() < 0.5
    assert np.abs(estimate.weights - 0.8 * (np.arange(60) == 50)).max() < 0.5


def test_a_fit_that_runs_away_is_given_up():
    fit = SumOfEffects(gene(np.random.default_rng(0), [0.5, 0.5]), fixed_prior(2))
    with pytest.raises(CannotFit, match="does not settle"):
        fit.residuals.subtract(100 * fit.residuals.values)


def test_finemap_alone_sees_no_other_tissue():
    data = gene(np.random.default_rng(0), np.full(3, 0.5))
    other = replace(data, y=data.y * np.array([[1], [-1], [0]]))
    assert fit_alone(data, Options()).weights[0].any()
    np.testing.assert_array_equal(*(fit_alone(version, Options()).weights[0] for version in (data, other)))
    assert not np.allclose(*(fit_finemap(version, Options()).weights[0] for version in (data, other)), atol=0.01)
