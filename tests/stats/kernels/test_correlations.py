import numpy as np
from helpers import bits_of, linked_dosages
from hypothesis import given
from hypothesis import strategies as st

from ebtwas.stats.kernels.correlations import Correlations
from ebtwas.stats.linear_algebra import unit_rows


@given(seed=st.integers(0, 999), n_donors=st.integers(2, 200), share=st.sampled_from([0.3, 1]))
def test_bits_give_the_correlations_of_the_donors_in_use(seed, n_donors, share):
    rng = np.random.default_rng(seed)
    dosage = rng.binomial(2, rng.random((30, 1)), (30, n_donors))
    dosage[:3] = np.arange(3)[:, None]  # A constant SNP has no correlation.
    is_used = rng.random(n_donors) < share
    is_used[rng.integers(n_donors)] = True
    unit = unit_rows(dosage[:, is_used].astype(float))
    dosage[3:6, ~is_used] = 3
    rows, columns = rng.integers(30, size=9), np.flatnonzero(rng.random(30) < 0.6)
    r = bits_of(dosage, is_used).between(rows, columns)
    np.testing.assert_allclose(r, unit[rows] @ unit[columns].T, atol=1e-6)


@given(donor=st.integers(0, 130))
def test_one_missing_call_leaves_no_bits(donor):
    dosage = linked_dosages(np.random.default_rng(0), 5, 131)
    dosage[4, donor] = 3
    assert bits_of(dosage) is None


@given(seed=st.integers(0, 99), share=st.sampled_from([0, 0.005, 0.2, 0.9, 1]))
def test_unit_rows_give_them_however_the_columns_are_spread(seed, share):
    rng = np.random.default_rng(seed)
    unit = unit_rows(rng.normal(size=(600, 8)))
    rows, columns = rng.integers(600, size=3), np.flatnonzero(rng.random(600) < share)
    np.testing.assert_allclose(Correlations(unit).between(rows, columns), unit[rows] @ unit[columns].T, atol=1e-12)
