"""Noise that is correlated between the tissues of one donor, as a factor model."""

import numpy as np

from ebtwas.arrays import Array

MAX_FACTORS = 6
MIN_UNIQUENESS = 0.1


class Noise:
    """Each donor's precision matrix over the tissues that donor gave, applied by the Woodbury identity."""

    def __init__(self, loadings: Array, observed: Array) -> None:
        n_tissues, n_factors = loadings.shape
        weight = observed / (1 - (loadings**2).sum(axis=1))[:, None]
        pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(n_tissues, -1)
        core = np.linalg.inv(np.eye(n_factors) + (weight.T @ pairs).reshape(weight.shape[1], n_factors, n_factors))
        weighted = weight.T[:, None, :] * loadings.T
        explained = np.tensordot(core @ weighted, weighted, axes=((0, 1), (0, 1)))
        self.information = np.diag(weight.sum(axis=1)) - explained  # the sum of the donors' precision matrices
        self._weight, self._loadings = weight.astype(np.float32), loadings.astype(np.float32)
        self._core = np.ascontiguousarray(core.transpose(1, 2, 0), dtype=np.float32)

    def weigh(self, residual: Array) -> Array:
        """Multiply each donor's residuals (tissues x donors) by that donor's precision matrix."""
        factors = np.einsum("abn,bn->an", self._core, self._loadings.T @ (self._weight * residual))
        return self._weight * (residual - self._loadings @ factors)


def factor_loadings(correlation: Array) -> Array:
    """Principal-axis factoring, which copes with a pairwise estimate that is not positive definite."""
    n_factors = min(MAX_FACTORS, len(correlation) // 2)
    reduced = correlation - np.eye(len(correlation))
    communality = np.abs(reduced).max(axis=1)
    for _ in range(30):
        np.fill_diagonal(reduced, communality)
        values, vectors = np.linalg.eigh(reduced)
        loadings = vectors[:, ::-1][:, :n_factors] * np.sqrt(np.maximum(values[::-1][:n_factors], 0))
        loadings /= np.sqrt(np.maximum((loadings**2).sum(axis=1, keepdims=True) / (1 - MIN_UNIQUENESS), 1))
        communality = (loadings**2).sum(axis=1)
    return loadings
