"""Noise that is correlated between the tissues of one donor, as a factor model."""

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import vectorised

MAX_FACTORS = 6  # More follow the correlation more closely, but each donor's matrix grows with their square.
MIN_UNIQUENESS = 0.1  # of a tissue's noise that the factors must leave. Its precision is then at most tenfold.
# Rounds of factoring. The run's loadings are found once; a gene's are found at each refit, and trade accuracy for time.
ITERATIONS = 30
GENE_ITERATIONS = 8


class Noise:
    """Each donor's precision matrix over the tissues that donor gave, applied by the Woodbury identity."""

    def __init__(self, loadings: Array, observed: Array) -> None:
        weight = observed / (1 - (loadings**2).sum(axis=1))[:, None]
        pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
        n_factors, n_donors = loadings.shape[1], observed.shape[1]
        core = (pairs.T @ weight).reshape(n_factors, n_factors, n_donors)
        self._weight = np.ascontiguousarray(weight, np.float32)
        self._loadings = np.ascontiguousarray(loadings, np.float32)
        # A donor's precision is W - W L (I + L' W L)^-1 L' W, and that inverse is R' R.
        root = _inverse_roots(core).astype(np.float32)
        factors = self._loadings @ root
        factors *= self._weight
        # The sum of the donors' precision matrices.
        self.information = np.diag(weight.sum(axis=1)) - (factors @ factors.mT).sum(axis=0, dtype=float)
        self._core = np.ascontiguousarray(np.einsum("kan,kbn->abn", root, root))

    def weigh(self, residual: Array, sd: Array) -> Array:
        """Multiply each donor's residuals (tissues x donors) by that donor's precision, given each tissue's SD."""
        return _weigh(np.ascontiguousarray(residual, np.float32), 1 / sd, self._weight, self._loadings, self._core)


@vectorised
def _weigh(residual: Array, per_sd: Array, weight: Array, loadings: Array, core: Array) -> Array:
    n_tissues, n_factors = loadings.shape
    n_donors = residual.shape[1]
    result = np.empty_like(residual)
    sums = np.zeros((n_factors, n_donors), np.float32)
    for tissue in range(n_tissues):
        for donor in range(n_donors):
            result[tissue, donor] = residual[tissue, donor] * per_sd[tissue]
        for factor in range(n_factors):
            for donor in range(n_donors):
                sums[factor, donor] += loadings[tissue, factor] * weight[tissue, donor] * result[tissue, donor]
    factors = np.zeros_like(sums)
    for factor in range(n_factors):
        for other in range(n_factors):
            for donor in range(n_donors):
                factors[factor, donor] += core[factor, other, donor] * sums[other, donor]
    for tissue in range(n_tissues):
        for factor in range(n_factors):
            for donor in range(n_donors):
                result[tissue, donor] -= loadings[tissue, factor] * factors[factor, donor]
        for donor in range(n_donors):
            result[tissue, donor] *= weight[tissue, donor] * per_sd[tissue]
    return result


@vectorised
def _inverse_roots(core: Array) -> Array:
    """The inverse Cholesky factor of I + `core` for all donors at once, who are the last axis; LAPACK would loop."""
    size, _, n_donors = core.shape
    rows = np.zeros((size, 2 * size, n_donors))
    rows[:, :size] = core
    for at in range(size):
        rows[at, at] += 1
        rows[at, size + at] = 1
    for at in range(size):
        per_length = 1 / np.sqrt(rows[at, at])
        for column in range(at, size + at + 1):
            for donor in range(n_donors):
                rows[at, column, donor] *= per_length[donor]
        for later in range(at + 1, size):
            for column in range(later, size + at + 1):
                for donor in range(n_donors):
                    rows[later, column, donor] -= rows[at, later, donor] * rows[at, column, donor]
    return rows[:, size:]


def pair_products(residual: Array, observed: Array) -> tuple[Array, Array]:
    """For each pair of tissues, the correlation over their common donors times the number of those, and that number."""
    counted = observed.astype(residual.dtype)
    squares = residual**2 @ counted.T
    sizes = counted @ counted.T
    scale = np.sqrt(squares * squares.T)
    return (residual @ residual.T) * sizes / np.where(scale > 0, scale, np.inf), sizes


def gene_loadings(loadings: Array, spread: float, residual: Array, observed: Array) -> Array:
    """One gene's noise correlation, shrunk towards all genes'. Trans effects make it far stronger for some."""
    sums, sizes = pair_products(residual.astype(float), observed)
    correlation = (spread * sums + loadings @ loadings.T) / (spread * sizes + 1)
    np.fill_diagonal(correlation, 1)
    return factor_loadings(correlation, GENE_ITERATIONS)


def factor_loadings(correlation: Array, iterations: int = ITERATIONS) -> Array:
    """Principal-axis factoring, which copes with a pairwise estimate that is not positive definite."""
    n_factors = min(MAX_FACTORS, len(correlation) // 2)
    reduced = correlation - np.eye(len(correlation))
    communality = np.abs(reduced).max(axis=1)
    for _ in range(iterations):
        np.fill_diagonal(reduced, communality)
        values, vectors = np.linalg.eigh(reduced)
        loadings = vectors[:, ::-1][:, :n_factors] * np.sqrt(np.maximum(values[::-1][:n_factors], 0))
        loadings /= np.sqrt(np.maximum((loadings**2).sum(axis=1, keepdims=True) / (1 - MIN_UNIQUENESS), 1))
        communality = (loadings**2).sum(axis=1)
    return loadings
