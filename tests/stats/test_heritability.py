import numpy as np
import pytest
from helpers import linked_dosages
from scipy.linalg import null_space
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

from ebtwas.stats import heritability as module
from ebtwas.stats.design import make_design
from ebtwas.stats.heritability import Windows
from ebtwas.stats.training import adjust_expression


def heritability(x, y, design):
    return Windows(x).heritability(slice(None), y, design)


def traits(rng, h2, n_traits, n_donors, n_snps):
    """Genotypes, covariates, who is measured, and traits x donors."""
    x = linked_dosages(rng, n_snps, n_donors, keep=0.9).T.astype(float)
    standard, known = (x - x.mean(axis=0)) / x.std(axis=0), rng.normal(size=(n_donors, 3))
    genetic = rng.normal(size=(n_traits, n_snps)) @ standard.T * np.sqrt(h2 / n_snps)
    y = genetic + np.sqrt(1 - h2) * rng.normal(size=genetic.shape) + known.sum(axis=1)
    observed = rng.random(y.shape) < 0.85
    design = make_design(observed, [known[have] for have in observed])
    return heritability(x, adjust_expression(y, [design])[0][0], design), standard, known, observed, y


@pytest.mark.parametrize(("n_tissues", "n_snps", "exact_donors"), [(3, 40, 1000), (49, 900, 1000), (3, 40, 0)])
def test_it_is_reml(n_tissues, n_snps, exact_donors, monkeypatch):
    monkeypatch.setattr(module, "EXACT_DONORS", exact_donors)
    estimate, standard, known, observed, y = traits(np.random.default_rng(0), 0.4, n_tissues, 150, n_snps)
    for tissue, (have, values) in enumerate(zip(observed[:3], y, strict=False)):
        contrasts = null_space(np.column_stack([np.ones(150), known])[have].T).T
        kernel, u = (projected := contrasts @ standard[have]) @ projected.T, contrasts @ values[have]

        def deviance(share, kernel=kernel / kernel.diagonal().mean(), u=u):
            covariance = share * kernel + (1 - share) * np.eye(len(u))
            return np.linalg.slogdet(covariance)[1] + len(u) * np.log(u @ np.linalg.solve(covariance, u))

        best = minimize_scalar(deviance, bounds=(0, 0.99))
        assert estimate.h2[tissue] == pytest.approx(best.x, abs=1e-4)
        assert estimate.pval[tissue] == pytest.approx(chi2.sf(deviance(0) - best.fun, 1) / 2, rel=0.01)
        # Fisher's information on h2 and on the log of the variance
        excess = kernel / kernel.diagonal().mean() - np.eye(len(u))
        slopes = [np.linalg.solve(np.eye(len(u)) + best.x * excess, excess), np.eye(len(u))]
        information = [[np.trace(one @ other) / 2 for other in slopes] for one in slopes]
        assert estimate.se[tissue] == pytest.approx(np.linalg.inv(information)[0, 0] ** 0.5, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_gene_s_estimate_does_not_depend_on_the_windows_before_it(seed):
    rng = np.random.default_rng(seed)
    x = linked_dosages(rng, 300, 120, keep=0.9).T.astype(np.float32)
    x[:, 280:] = 1
    windows = Windows(x)
    shifted = [slice(0, 100), slice(20, 130), np.arange(25, 150, 2), slice(30, 140)]
    shifted += [slice(start, 300) for start in (250, 262, 273, 280)]  # The last has no SNP that varies.
    for number, snps in enumerate([*shifted, *shifted]):
        observed = np.tile(np.arange(120) < (100 if number < 9 else 120), (2, 1))  # At the end, more donors come.
        design = make_design(observed)
        y = adjust_expression(rng.normal(size=observed.shape) + x[:, snps][:, 0], [design])[0][0]
        alone = heritability(x[:, snps], y, design)
        np.testing.assert_allclose(windows.heritability(snps, y, design).h2, alone.h2, atol=1e-4)


def test_components_from_some_donors_come_close_to_exact(monkeypatch):
    exact = traits(np.random.default_rng(2), 0.3, 12, 900, 600)[0].h2
    for name, value in {"EXACT_DONORS": 0, "LD_DONORS": 450, "CALLS_AT_ONCE": 100_000}.items():
        monkeypatch.setattr(module, name, value)
    difference = traits(np.random.default_rng(2), 0.3, 12, 900, 600)[0].h2 - exact
    assert difference.any() and np.sqrt(np.mean(difference**2)) < 0.025


def test_snps_that_do_not_vary_give_no_estimate():
    y = np.random.default_rng(3).normal(size=(2, 50))
    assert np.isnan(heritability(np.ones((50, 4), np.float32), y, make_design(np.ones(y.shape, bool))).h2).all()


@pytest.mark.parametrize("h2", [0, 0.2])
def test_it_is_unbiased_with_a_true_se_and_keeps_its_level(h2):
    estimate = traits(np.random.default_rng(1), h2, 500, 300, 400)[0]
    assert estimate.h2.mean() == pytest.approx(h2, abs=0.012)
    assert estimate.se.mean() == pytest.approx(estimate.h2.std(), rel=0.2)
    assert (estimate.pval < 0.05).mean() > 0.7 if h2 else 0.015 < (estimate.pval < 0.05).mean() < 0.07
