"""The search for signals and the probabilities of causes, beside plain twins."""

from itertools import combinations

import numpy as np
import pytest
from helpers import linked_dosages
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from ebtwas.stats.association import causes, signals
from ebtwas.stats.association.eqtl_support import Support, support_from_data, support_from_weights
from ebtwas.stats.association.imputation import impute_z
from ebtwas.stats.association.inflation import ld_score_slope, local_ld_scores, slope_error
from ebtwas.stats.kernels.correlations import Correlations
from ebtwas.stats.linear_algebra import unit_rows

SEEDS = st.integers(0, 999)


def panel(rng, n_variants, n_donors=600, keep=0.8):
    return unit_rows(linked_dosages(rng, n_variants, n_donors, keep).astype(float)).astype(np.float32)


def gwas(rng, unit, effects):
    return (unit @ (effects @ unit + rng.normal(size=unit.shape[1]))).astype(float)


def search_of(unit, z, prior=1e-3):
    return signals.Search(signals.Candidates(unit, z, np.full(len(z), np.log(prior)), np.zeros((2, len(z)))), 0)


@pytest.fixture
def exact_ld(monkeypatch):
    """Without the allowances for error, the model is the textbook's."""
    for name, value in {
        "TIGHT_LD_NOISE": 0,
        "TIGHT_LD_NOISE_SHARE": 0,
        "SEARCH_INFLATION": 1,
        "MOST_SEARCH_INFLATION": 1,
        "LEAD_RIDGE": 1 / 50,
    }.items():
        monkeypatch.setattr(signals, name, value)
    monkeypatch.setattr(signals, "EFFECT_VARIANCES", (50.0,))


def log_evidence(r, z, chosen):
    prior = np.zeros(len(z))
    prior[list(chosen)] = 50
    return multivariate_normal.logpdf(z, cov=r + r * prior @ r)


@given(SEEDS, st.integers(0, 3))
def test_a_bayes_factor_is_the_ratio_of_two_normal_densities(exact_ld, seed, n_leads):
    rng = np.random.default_rng(seed)
    unit = panel(rng, 8, keep=0.5).astype(float)
    z, leads = gwas(rng, unit, 4 * rng.normal(size=8)), list(range(n_leads))
    search, r = search_of(unit, z), unit @ unit.T
    search.ld_error = 0
    expected = [log_evidence(r, z, [*leads, j]) - log_evidence(r, z, leads) for j in range(n_leads, 8)]
    np.testing.assert_allclose(search.given(leads).lbf(1)[n_leads:], expected, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_leads_are_the_best_configuration_and_each_signal_has_its_exact_probabilities(exact_ld, seed):
    rng = np.random.default_rng(seed)
    unit = panel(rng, 14, keep=0.9).astype(float)
    z = gwas(rng, unit, np.bincount([2, 11], [7, -7], 14))
    r = unit @ unit.T

    def exact_pip(sets):
        log_posterior = np.array([log_evidence(r, z, chosen) + len(chosen) * np.log(1e-3) for chosen in sets])
        posterior = np.exp(log_posterior - np.logaddexp.reduce(log_posterior))
        return np.array([posterior @ [j in chosen for chosen in sets] for j in range(14)]), sets[posterior.argmax()]

    search = search_of(unit, z)
    search.ld_error = 0
    leads = search.find_leads()
    assert sorted(leads) == list(
        exact_pip([chosen for size in range(4) for chosen in combinations(range(14), size)])[1]
    )
    for lead in leads:
        found, others = search.alternatives(lead, leads), [other for other in leads if other != lead]
        odds = 1e-3 * np.exp(found.evidence.lbf(1) + found.lbf_against_lead)
        pip = np.bincount(found.candidates, odds / (1 + odds.sum()), 14)
        expected, _ = exact_pip([others, *([*others, j] for j in range(14) if j not in others)])
        np.testing.assert_allclose(np.delete(pip, others), np.delete(expected, others), atol=1e-4)


def test_a_lead_that_only_tagged_two_causes_is_dropped(exact_ld):
    variants = panel(np.random.default_rng(0), 3, 50_000, keep=0)
    unit = np.vstack([unit_rows(np.array([[1, 1, 0.8]], np.float32) @ variants), variants[:2]])
    search = search_of(unit, (unit @ (np.array([20, 20, 0]) @ variants)).astype(float))
    assert search._z.argmax() == 0 and sorted(search.find_leads()) == [1, 2]


@given(SEEDS)
def test_genes_made_of_distant_causes_leave_no_false_signal(seed):
    """Their z-scores agree with the panel's chance correlations, which the search takes to be 0."""
    rng = np.random.default_rng(seed)
    variants, pos, effects = panel(rng, 4, 150, keep=0), 1_000_000 * np.arange(4), rng.choice([-15, 15], 4)
    weights = np.vstack([rng.normal(size=(6, 4)), np.eye(4)])
    weights /= np.linalg.norm(weights @ variants, axis=1, keepdims=True)
    span = np.hstack([np.tile([[0], [3_000_000]], 6), [pos, pos]])
    search = signals.Search(signals.Candidates(weights @ variants, weights @ effects, np.full(10, -7.0), span), 0)
    assert np.abs(search.given([6, 7, 8, 9]).z()).max() < 1.5


def test_weak_correlations_count_only_nearby():
    rng = np.random.default_rng(0)
    unit = panel(rng, 4, 200, keep=0)
    unit[3] = unit[0]
    pos = np.array([0, 1000, 5_000_000, 5_000_000])
    r = signals.Search(signals.Candidates(unit, np.zeros(4), np.zeros(4), np.array([pos, pos])), 0).correlations(0)
    assert r[1] != 0 and r[2] == 0 and r[3] == pytest.approx(1)


def infer(n_by_gene, n_by_variant, n_genes=2000, megabases=500):
    """Signals that each have one overwhelming candidate. Causal genes all act in the first of two tissues."""
    count = n_by_gene + n_by_variant
    pair = np.r_[2 * np.arange(n_by_gene), np.full(n_by_variant, -1)].astype(int)
    kind = np.where(pair >= 0, causes.Kind.GENE, causes.Kind.FAR_VARIANT)
    candidates = causes.SignalCandidates(
        np.arange(count), kind, pair, np.zeros(count), np.full(count, 60.0), np.ones(count, bool)
    )
    gene, tissue = np.divmod(np.arange(2 * n_genes), 2)
    pairs = causes.TestedPairs(gene, tissue, np.full(len(gene), 0.5), np.full(len(gene), -30.0))
    return causes.infer(candidates, pairs, [1, megabases], [0, 0], 2)


def test_priors_follow_many_signals_and_hold_with_few():
    many = infer(400, 100)
    np.testing.assert_allclose(many.rates[[0, 2]], [400 / 2000, 100 / 500], rtol=0.08)
    assert many.tissue_factors[0] > 20 * many.tissue_factors[1]
    np.testing.assert_allclose(many.gene_pip, np.arange(2000) < 400, atol=1e-6)
    few = infer(1, 0, n_genes=5, megabases=1)
    assert 0.5 < few.rates[0] / causes.USUAL_RATES[0] < 2 and few.tissue_factors.max() < 1.3
    assert (infer(0, 0).rates < causes.USUAL_RATES / 100).all()


def test_a_gene_sums_its_tissues_within_a_signal_and_counts_once_across_signals():
    candidates = causes.SignalCandidates(
        signal=np.array([0, 0, 0, 1, 1]),
        kind=np.array([0, 0, 2, 0, 2]),
        pair=np.array([0, 1, -1, 0, -1]),
        log_weight=np.log([1, 1, 0.05, 1, 0.05]),
        lbf=np.full(5, 40.0),
        is_core=np.ones(5, bool),
    )
    pairs = causes.TestedPairs(np.zeros(2, int), np.arange(2), np.full(2, 0.5), np.full(2, -30.0))
    posterior = causes.infer(candidates, pairs, [0, 1], [0, 0], 2)
    alpha = posterior.alpha
    assert 0.2 < alpha[3] < 0.8 and alpha[:3].sum() == pytest.approx(1)
    assert posterior.gene_pip[0] == pytest.approx(1 - alpha[2] * alpha[4])
    assert posterior.pair_pip.sum() == pytest.approx(posterior.gene_pip[0]) and posterior.pair_pip.argmax() == 0


def test_absent_and_reversed_variants_get_the_z_of_their_neighbours():
    rng = np.random.default_rng(0)
    unit = panel(rng, 150, keep=0.97)
    z = gwas(rng, unit, np.bincount([70], [12], 150))
    spoilt = np.where(np.arange(150) % 5 == 0, np.nan, z)
    spoilt[72] *= -1
    imputed = impute_z(Correlations(unit), spoilt, 1000 * np.arange(150))
    assert list(np.flatnonzero(imputed.is_removed)) == [72] and (imputed.weight == 1).all()
    assert np.abs(imputed.z - z).max() < 1.5 and imputed.tight_ld_error < 0.001


def test_a_foreign_panel_shows_in_snps_of_near_perfect_ld():
    rng = np.random.default_rng(0)
    true = panel(rng, 400, keep=0.9)
    z = 2 * gwas(rng, true, np.zeros(400))
    assert impute_z(Correlations(true.copy()), z, np.arange(400)).tight_ld_error == 0
    assert impute_z(Correlations(np.repeat(true[::2], 2, axis=0)), z, np.arange(400)).tight_ld_error > 0.03


@given(SEEDS)
def test_ld_scores_equal_a_loop(seed):
    rng = np.random.default_rng(seed)
    unit, pos, rows = panel(rng, 60, 50), np.sort(rng.integers(1000, size=60)), rng.permutation(60)[:40]
    r2 = (unit @ unit.T).astype(float) ** 2
    expected = [max((r2[j] - (1 - r2[j]) / 48)[np.abs(pos - pos[j]) <= 100].sum(), 1) for j in rows]
    scores = local_ld_scores(lambda some, variants: unit[rows[some]] @ unit[variants].T, 50, pos[rows], pos, 100)
    np.testing.assert_allclose(scores, expected, rtol=1e-4)


@pytest.mark.parametrize("slope", [0, 0.002, 0.1])
def test_the_regression_finds_its_slope_despite_a_large_effect(slope):
    rng = np.random.default_rng(0)
    scores = 1 + rng.exponential(80, 20_000)
    chi_square = rng.normal(size=len(scores)) ** 2 * (1 + slope * scores)
    chi_square[:20] = 1e5
    error = slope_error(chi_square, scores)
    assert abs(ld_score_slope(chi_square, scores) - slope) <= 3 * error < 0.001 + slope / 5


def test_a_tissue_has_an_eqtl_if_it_finds_or_confirms_one():
    z = np.array([[8, 1], [3.8, 0], [1, 3.8], [2, 2], [5, 0]], float)
    cv_p, variance = np.array([np.nan, np.nan, np.nan, 1e-5, np.nan]), np.array([1, 0.3, 0.3, 0.3, 0.001])
    own, borrowed = Support.OWN, Support.BORROWED
    assert list(support_from_data(z, cv_p, variance, 5)) == [own, own, borrowed, own, borrowed]
    assert set(support_from_data(z[1:3], cv_p[1:3], variance[1:3], 5)) == {Support.NOISE}
    assert list(support_from_weights(variance[:2], cv_p[:2], 5)) == [Support.UNKNOWN, Support.SMALL]


@pytest.mark.parametrize("seed", range(10))
def test_two_large_effects_that_oppose_each_other_contradict_no_variant(seed):
    rng = np.random.default_rng(seed)
    unit = panel(rng, 60, keep=0.9)
    z = gwas(rng, unit, np.bincount([26, 34], [50, -50], 60))
    assert not impute_z(Correlations(unit), z, np.arange(60)).is_removed.any()
