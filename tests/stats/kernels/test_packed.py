"""Packed calls and short dosages against the dense matrix that they stand for."""

from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from helpers import ebtwas, table, vcf_text
from hypothesis import given
from hypothesis import strategies as st

from ebtwas.formats.genotypes import calls
from ebtwas.stats.design import make_design, snp_squares
from ebtwas.stats.kernels.dosages import DONORS_AT_ONCE, ShortDosages
from ebtwas.stats.kernels.packed import PackedCalls, combine
from ebtwas.store import variants as variant_store
from ebtwas.train import donor_cohort, genotypes


@given(
    st.integers(2, 70),
    st.integers(1, 300),
    st.sampled_from([1, 3, 4, 16, 37]),
    st.sampled_from([0, 0.1]),
    st.integers(0, 99),
    st.booleans(),
)
def test_every_operation_equals_the_dense_one(n_donors, n_snps, n_rows, missing, seed, is_imputed):
    rng = np.random.default_rng(seed)
    ploidy = rng.integers(1, 3, (n_snps, 1))
    counts = rng.binomial(ploidy, rng.random((n_snps, 1)), (n_snps, n_donors)).astype(float)
    if is_imputed:  # All but the first variants are.
        counts[n_snps // 3 :] = (0.9 * counts[n_snps // 3 :] + rng.uniform(0.01, 0.1, n_donors)).round(4)
    counts[:, 1:][rng.random((n_snps, n_donors - 1)) < missing] = np.nan
    codes = np.nan_to_num(counts / ploidy * calls.FULL, nan=-1).round()
    variants = calls.variant_table(
        [calls.Variant("1", 1, ".", "A", "G", True, *row) for row in zip(ploidy[:, 0], codes, strict=True)]
    )
    parts = (variants.slice(start, 40) for start in range(0, n_snps, 40))
    store = SimpleNamespace(n_donors=n_donors, parts=lambda _: parts)
    with patch.object(genotypes, "MANY_DONORS", 0):
        x, _ = genotypes.load_genotypes(store, np.arange(n_snps), pack_from=0)
    assert isinstance(x, ShortDosages if is_imputed else PackedCalls)
    dense, rows = np.asarray(x), rng.normal(size=(n_rows, n_donors))
    filled = np.where(np.isnan(counts), np.nanmean(counts, axis=1, keepdims=True), counts).T
    assert np.abs(dense.mean(axis=0)).max() <= 1 / 32 + 1e-6
    np.testing.assert_allclose(dense - dense[0], filled - filled[0], atol=6e-5 if is_imputed else 1e-6)
    np.testing.assert_allclose(rows @ x, rows @ dense, atol=3e-5)
    donors, snps, part = rng.permutation(n_donors)[::2], rng.integers(n_snps, size=5), slice(n_snps // 3, n_snps + 9)
    for index in (donors, (donors, part), np.s_[:, part], np.s_[:, snps], np.s_[:, n_snps - 1]):
        np.testing.assert_array_equal(x[index], dense[index])
    for some in (snps, part):
        np.testing.assert_allclose(rows @ x.take(some), rows @ dense[:, some], atol=3e-5)
    weights, used = rng.normal(size=(n_rows, n_snps)), rng.random(n_snps) < 0.5
    np.testing.assert_allclose(combine(weights, x, used), weights * used @ dense.T, atol=1e-4)


def test_twins_are_multiplied_once_and_give_the_dense_results():
    rng = np.random.default_rng(0)
    codes = rng.choice([0, calls.FULL // 2, calls.FULL, -1], (300, 50), p=[0.5, 0.3, 0.15, 0.05])[
        rng.integers(300, size=900)
    ]
    codes[::7] = np.where(codes[::7] < 0, -1, calls.FULL - codes[::7])  # the same SNPs with their alleles swapped
    variants = calls.variant_table([calls.Variant("1", 1, ".", "A", "G", True, 2, row) for row in codes])
    store = SimpleNamespace(n_donors=50, parts=lambda _: iter([variants]))
    x, _ = genotypes.load_genotypes(store, np.arange(900), pack_from=0)
    assert x.distinct[0].shape[1] == len(np.unique(codes, axis=0))
    rows, dense = rng.normal(size=(5, 50)), np.asarray(x)
    np.testing.assert_allclose(rows @ x, rows @ dense, atol=3e-5)
    designs = [make_design(rng.random((2, 50)) < 0.8)]
    np.testing.assert_allclose(snp_squares(designs, x), snp_squares(designs, dense), rtol=1e-4)


@pytest.mark.slow
def test_a_run_on_packed_calls_gives_the_dense_results(simulated_inputs, simulated_run, tmp_path, monkeypatch):
    monkeypatch.setattr(donor_cohort, "PACKED_SNPS", 0)
    ebtwas("run", *simulated_inputs, "--out", run := tmp_path / "run", "--method=finemap,ls,ols", "--folds=5")
    pd.testing.assert_frame_equal(table(run, "ols"), table(simulated_run, "ols"), rtol=1e-9)
    ours, theirs = table(run, "scores"), table(simulated_run, "scores")
    assert list(ours.pmse) == pytest.approx(list(theirs.pmse), rel=2e-3)
    assert list(ours.pmse[ours.method == "ls"]) == pytest.approx(list(theirs.pmse[ours.method == "ls"]), rel=1e-9)


def test_short_dosages_of_many_donors_give_the_dense_products_and_squares():
    rng = np.random.default_rng(0)
    n_donors = DONORS_AT_ONCE + 77
    x = ShortDosages(rng.integers(-9000, 9000, (9, n_donors), np.int16), np.arange(1, 8), np.full(7, 1e-4, np.float32))
    rows = rng.normal(size=(7, n_donors))
    np.testing.assert_allclose(rows @ x, rows @ np.asarray(x), atol=1e-3)
    observed = rng.random((2, n_donors)) < 0.8
    design = make_design(observed, [rng.normal(size=(have.sum(), 3)) for have in observed])
    designs = [design.restrict(np.arange(n_donors) % 3 != fold) for fold in range(3)]
    np.testing.assert_allclose(snp_squares(designs, x), snp_squares(designs, np.asarray(x)), rtol=1e-4)


def test_a_run_on_short_dosages_in_small_row_groups_gives_the_dense_results(cohort, monkeypatch):
    inputs = cohort.write()
    cells = (0.9 * cohort.dosage + np.random.default_rng(0).uniform(0, 0.2, cohort.dosage.shape)).round(3).astype(str)
    records = [(*site, "PASS", "DS", row) for site, row in zip(cohort.sites.values, cells.values, strict=True)]
    inputs["genotypes"].write_text(vcf_text(cohort.donors, records))
    dense = cohort.run("--method=finemap,ls", "--folds=3", inputs=inputs, cv=True)
    monkeypatch.setattr(donor_cohort, "PACKED_SNPS", 0)
    monkeypatch.setattr(genotypes, "MANY_DONORS", 0)
    monkeypatch.setattr(variant_store, "GROUP_CALLS", 4 * len(cohort.donors))
    short = cohort.run("--method=finemap,ls", "--folds=3", inputs=inputs, cv=True)
    for name in ("weights", "scores", "heritability"):
        pd.testing.assert_frame_equal(table(short, name), table(dense, name), rtol=2e-3, atol=1e-4)
