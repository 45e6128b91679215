import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import eigh_tridiagonal, hessenberg

from ebtwas.stats.kernels.tridiagonal import submatrix, tridiagonal


@given(st.integers(0, 2**32 - 1), st.integers(1, 70), st.integers(0, 80))
def test_the_reduction_keeps_the_eigenvalues_and_starts_as_lapack_s(seed, size, rank):
    factor = np.random.default_rng(seed).normal(size=(size, rank))
    matrix = factor @ factor.T
    diagonal, beside = tridiagonal(np.tril(matrix).astype(np.float32))
    tolerance = 1e-5 * np.trace(matrix)
    values = eigh_tridiagonal(diagonal, beside, eigvals_only=True)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), atol=tolerance)
    plain = hessenberg(matrix[::-1, ::-1])
    np.testing.assert_allclose(diagonal[:2], plain.diagonal()[:2], atol=tolerance)
    np.testing.assert_allclose(np.abs(beside[:1]), np.abs(plain.diagonal(1)[:1]), atol=tolerance)


def test_a_submatrix_is_a_lower_triangle():
    matrix, kept = np.arange(36, dtype=np.float32).reshape(6, 6), np.array([0, 2, 5, 5])
    np.testing.assert_array_equal(submatrix(matrix, kept), np.tril(matrix[np.ix_(kept, kept)]))
