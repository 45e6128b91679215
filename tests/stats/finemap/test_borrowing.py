"""The borrowed term against plain Gaussian algebra, and what is learned of sources whose worth is known."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import linked_dosages
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from ebtwas.stats.design import make_design
from ebtwas.stats.finemap.borrowing.external import COMPONENTS, External
from ebtwas.stats.finemap.borrowing.fit import compare_fits, fit_borrowing, learn_borrowing_share
from ebtwas.stats.finemap.borrowing.learn import gather_external, learn_transfer
from ebtwas.stats.finemap.borrowing.remaining import gather_remaining, learn_remaining
from ebtwas.stats.finemap.borrowing.term import by_component
from ebtwas.stats.finemap.fit import fit_finemap
from ebtwas.stats.finemap.prior import fixed_prior
from ebtwas.stats.training import Options, make_training

N_SNPS = 60
N_DONORS = 90
PRIOR = fixed_prior(2)


@given(st.integers(0, 10_000), st.integers(1, 4), st.integers(1, 3))
def test_each_components_evidence_and_mean_are_those_of_its_gaussian(seed, n_tissues, n_features):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n_tissues, n_tissues + 3))
    information = 10 * root @ root.T
    scores, means = rng.normal(size=(2, n_tissues, n_features)) * np.array([8, 0.2])[:, None, None]
    variances, departure = rng.uniform(0.01, 0.2, n_features), rng.uniform(0.3, 2, n_tissues)
    parts = by_component(scores, information, means, variances, departure)
    for at, (c, v) in enumerate(COMPONENTS):
        lbf = 0
        for feature in range(n_features):
            prior = v * variances[feature] * np.diag(departure)
            centre, covariance = c * information @ means[:, feature], information + information @ prior @ information
            lbf += multivariate_normal.logpdf(scores[:, feature], centre, covariance)
            lbf -= multivariate_normal.logpdf(scores[:, feature], cov=information)
            expected = prior @ information @ np.linalg.solve(covariance, scores[:, feature] - centre)
            shrunk = (parts.variance / (1 + parts.variance) * parts.surprise)[at, :, feature]
            np.testing.assert_allclose(parts.rotation.T @ shrunk, expected, atol=1e-8)
        assert parts.lbf[at] == pytest.approx(lbf, abs=1e-7)


class Gene:
    """Each of two tissues has five small effects, which one source knows. The third source is of other SNPs."""

    def __init__(self, seed, *, own=0.0, transfers=1.0):
        rng = np.random.default_rng(seed)
        dosages = linked_dosages(rng, N_SNPS, N_DONORS + 400, 0.5).T.astype(float)
        dosages -= dosages[:N_DONORS].mean(axis=0)
        self.x, self.unseen = dosages[:N_DONORS], dosages[N_DONORS:]
        self.external = np.zeros((3, N_SNPS))
        for row in self.external:
            row[rng.choice(N_SNPS - 5, 5, replace=False)] = rng.choice([-0.3, 0.3], 5)
        self.truth = transfers * self.external[:2]
        self.truth[:, -1] = own
        y = self.truth @ self.x.T + rng.normal(size=(2, N_DONORS))
        self.data = make_training(self.x, y, make_design(np.ones(y.shape, bool)))

    def models(self, units=1):
        snps = np.flatnonzero(self.external.any(axis=0))
        return External(self.data.x, self.data.distance, snps, self.external[:, snps] * units, np.full(3, np.nan))

    def fit(self, transfer, units=1):
        return fit_borrowing(self.data, Options(prior=PRIOR), self.models(units), transfer)

    def error(self, weights):
        return ((weights - self.truth) @ self.unseen.T).var(axis=1).sum()


def learn(genes, units=1):
    transfer = learn_transfer([gather_external(gene.data, PRIOR, gene.models(units)) for gene in genes], 2, 3)
    if not transfer.scale.any():
        return transfer
    remaining = [gather_remaining(gene.data, PRIOR, gene.models(units), transfer) for gene in genes]
    transfer = replace(transfer, remaining=learn_remaining(remaining, PRIOR))
    return replace(transfer, borrowing_share=borrowing_share(genes, transfer, units))


def borrowing_share(genes, transfer, units=1):
    return learn_borrowing_share([compare_fits(gene.data, PRIOR, gene.models(units), transfer) for gene in genes])


@pytest.fixture(scope="module")
def genes():
    return [Gene(seed) for seed in range(30)]


@pytest.fixture(scope="module")
def transfer(genes):
    return learn(genes)


def test_each_tissue_borrows_from_its_own_source_and_gains(genes, transfer):
    assert list(transfer.scale > 0) == [True, True, False]
    np.testing.assert_allclose(transfer.shares / transfer.shares.sum(axis=1, keepdims=True), np.eye(2, 3), atol=0.1)
    borrowing = sum(gene.error(gene.fit(transfer).weights) for gene in genes)
    alone = sum(gene.error(fit_finemap(gene.data, Options(prior=PRIOR)).weights) for gene in genes)
    assert borrowing < 0.25 * alone


def test_the_odds_of_borrowing_follow_the_share_of_genes_that_it_suits(genes, transfer):
    unsuited = [Gene(seed, transfers=0, own=1) for seed in range(30, 60)]
    assert transfer.borrowing_share > 0.9 and borrowing_share(unsuited, transfer) < 0.2
    assert 0.35 < borrowing_share(genes + unsuited, transfer) < 0.65


def test_a_sources_units_do_not_matter(genes, transfer):
    units = np.array([[1000], [0.01], [1]])
    rescaled = learn(genes, units)
    for gene in genes[:5]:
        np.testing.assert_allclose(gene.fit(rescaled, units).weights, gene.fit(transfer).weights, atol=1e-4)


def test_useless_sources_change_nothing():
    genes = [Gene(seed, transfers=0, own=0.8) for seed in range(30)]
    transfer = learn(genes)
    assert not transfer.scale.any()
    expected = fit_finemap(genes[0].data, Options(prior=PRIOR)).weights
    assert expected.any() and (genes[0].fit(transfer).weights == expected).all()


def test_the_labs_data_add_an_effect_and_name_its_snp(transfer):
    gene = Gene(100, own=1.2)
    estimate = gene.fit(transfer)
    assert gene.error(estimate.weights) < 0.15 * gene.error(0)
    assert estimate.fine_mapping()[0][-1] > 0.9


def test_the_labs_data_overrule_a_model_and_the_support_says_so(transfer):
    gene = Gene(101, transfers=-2)
    estimate = gene.fit(transfer)
    assert gene.error(estimate.weights) < 0.5 * gene.error(0)
    assert (estimate.support()["outside_z"] < -3).all()


def test_a_model_that_the_lab_could_not_find_has_a_low_own_share(genes, transfer):
    faint = [gene.fit(transfer).support()["own_share"] for gene in genes[:10]]
    clear = Gene(100, own=3).fit(transfer).support()["own_share"]
    assert np.mean(faint) < 0.5 and (clear > 0.85).all()


def test_max_weights_bounds_a_borrowed_model(genes, transfer):
    gene = genes[0]
    options = Options(prior=PRIOR, max_weights=4)
    assert 0 < fit_borrowing(gene.data, options, gene.models(), transfer).weights.any(axis=0).sum() <= 4
