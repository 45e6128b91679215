import numpy as np
import pytest
from helpers import Cohort, linked_dosages, table
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm, pearsonr, rankdata

from ebtwas.stats.linear_algebra import unit_rows
from ebtwas.stats.window_test import bounded, window_p, z_of

CORRELATION = np.array([[1, 0.6, 0.3], [0.6, 1, 0], [0.3, 0, 1]])


def null_z(rng, n_genes):
    unit = unit_rows(linked_dosages(rng, 150, 60, 0.9).astype(float))
    return np.linalg.cholesky(CORRELATION) @ rng.normal(size=(n_genes, 3, 60)) @ unit.T, unit @ unit[40]


@pytest.mark.parametrize("elsewhere", [0, 8])
def test_it_keeps_its_level_under_ld_whatever_the_other_tissues_have(elsewhere):
    z, ld = null_z(np.random.default_rng(0), 6000)
    z[:, 1] += elsewhere * ld
    p = np.array([window_p(gene, CORRELATION, 1000 * np.arange(150))[0] for gene in z])
    assert 15 < (p < 0.005).sum() < 48


def test_other_tissues_and_outside_models_spare_a_tissue_the_search():
    z = np.full((2, 2000), 0.5)
    z[0, 7] = 3.5
    distance, own = np.zeros(2000), 2 * norm.sf(3.5)
    assert window_p(z, np.eye(2), distance)[0] > 0.2
    assert window_p(z[:1], np.eye(1), distance, outside_z=np.array([[3.5]]))[0] == pytest.approx(2 * own, rel=0.01)
    z[1, 7] = 9
    assert window_p(z, np.eye(2), distance)[0] == pytest.approx(2 * own, rel=0.01)


@given(st.floats(1e-200, 1), st.floats(1e-200, 1))
def test_the_bound_only_raises_and_changes_no_verdict_at_five_percent(p, window):
    reported = bounded(p, window)
    assert reported >= p and (reported < 0.05) == (p < 0.05)
    assert reported >= min(window, 0.05) / 2.001


def test_z_has_the_p_of_the_t_test():
    rng = np.random.default_rng(1)
    x = rng.normal(size=80)
    [x, y] = unit_rows(np.array([x, 0.6 * x + rng.normal(size=80)]))
    z = z_of(np.array([[3 * x @ y]]), np.array([[9.0]]), np.array([79]))
    assert 2 * norm.sf(z[0, 0]) == pytest.approx(pearsonr(x, y).pvalue, rel=0.02)


def test_a_runs_p_value_is_no_smaller_than_that_of_its_window(tmp_path):
    cohort = Cohort(tmp_path, n_donors=200, n_tissues=1, n_genes=4)
    cohort.covariates.clear()
    scores = table(cohort.run("--method=ls", cv=True), "scores").set_index("gene_id")
    n_bounded = 0
    for gene, row in scores.iterrows():
        pos, x, _, y = cohort.regression(gene, "T0")
        p = np.array([pearsonr(snp, norm.ppf(rankdata(y) / 201)).pvalue for snp in x.T])
        prior = 1 / (np.abs(pos - cohort.tss[gene]) + 10_000)
        window = 1 / np.average(1 / p, weights=prior)
        plain = pearsonr(*correlated_by(row.r, 200), alternative="greater").pvalue
        assert np.log(row.pval) == pytest.approx(np.log(max(plain, window)), rel=0.06)
        n_bounded += row.pval > 1.5 * plain
    assert n_bounded


def correlated_by(r, n):
    a, b = np.linalg.qr(unit_rows(np.random.default_rng(0).normal(size=(2, n))).T)[0].T
    return a, r * a + np.sqrt(1 - r * r) * b
