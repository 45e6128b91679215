"""Small matrix operations that several methods share."""

import numpy as np

from ebtwas.arrays import Array

# Below these shares of the largest, an eigenvalue may be rounding error.
ZERO_EIGENVALUE = 1e-13  # This is about 500 times the precision of float64.
ZERO_EIGENVALUE_32 = 1e-5  # This is about 100 times the precision of float32.
LARGE_GAP = 100  # rows
LEAST_DENSE = 0.5  # Fewer of a run of rows are cheaper to copy than to multiply with all the others.


def unit_rows(values: Array) -> Array:
    """A matrix of the same shape, with each row centred and at unit length; a constant row becomes zero.

    The product of two such rows is their correlation.
    """
    centred = values - values.mean(axis=1, keepdims=True)
    lengths = np.sqrt(np.vecdot(centred, centred))[:, None]
    centred /= np.where(lengths > 0, lengths, np.inf)
    return centred


def products_with_rows(vectors: Array, matrix: Array, rows: Array) -> Array:
    """`vectors @ matrix[rows].T`, for sorted rows. Those that lie close together are not copied."""
    vectors = vectors.astype(matrix.dtype, copy=False)
    parts = [np.empty((len(vectors), 0), matrix.dtype)]
    for part in np.split(rows, np.flatnonzero(np.diff(rows) > LARGE_GAP) + 1) if len(rows) else ():
        run = matrix[part[0] : part[-1] + 1]
        products = vectors @ (run if len(part) >= LEAST_DENSE * len(run) else matrix[part]).T
        parts.append(products if len(part) == products.shape[1] else products.take(part - part[0], axis=1))
    return parts[1] if len(parts) == 2 else np.hstack(parts)


def symmetric_power(matrix: Array, power: float) -> Array:
    """A power of a positive semi-definite n x n matrix, as n x n. Eigenvalues that are zero stay zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > ZERO_EIGENVALUE * values[-1]
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


def orthonormal(rows: Array) -> tuple[Array, Array]:
    """An orthonormal basis (rank x n) of `rows` (k x n), and the float32 `mixing` (rank x k) that gives it.

    The basis is `mixing @ rows`.
    """
    values, vectors = np.linalg.eigh((rows @ rows.T).astype(float))
    kept = values > ZERO_EIGENVALUE_32 * values[-1]
    mixing = (vectors[:, kept] / np.sqrt(values[kept])).T.astype(np.float32)
    return mixing @ rows, mixing
