"""The polygenic background: small Gaussian effects at every SNP, too weak to be told apart.

Their variance falls with distance to the TSS, which gives a kernel K over donors. Its leading eigenvectors are the
features. They depend on genotypes alone, so all folds share them. `lbf` is a log Bayes factor.
"""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.prior import BACKGROUND_SCALES, Prior, distance_prior
from ebtwas.stats.finemap.single_effect import diagonalise, normalise
from ebtwas.stats.kernels.packed import Genotypes
from ebtwas.stats.linear_algebra import orthonormal
from ebtwas.stats.sampling import sample_donors

# These three trade how closely the features follow K against the time that every gene takes.
TAG_CANDIDATES = 700  # All their pairs are correlated, so the cost grows with the square.
TAG_DONORS = 1500  # A thousand donors already give a correlation to about 0.03.
MAX_TAGS = 160  # It bounds the number of features, which every refit multiplies.
LEAST_UNEXPLAINED = 0.02  # A SNP with an R^2 of 0.98 on the tags would add almost no new direction.
LEAST_VARIANCE = 3e-4  # A feature's share of K, below which no sample could detect it.
NEAR_TIE = 1e-4  # Merits this close tie and the first wins, so that float32 rounding does not choose the tags.


@dataclass(frozen=True)
class Features:
    tags: Array  # SNPs that span most of the window
    values: Array  # features x donors, uncorrelated and of variance 1
    variances: Array
    from_snps: Array | None = None  # features x SNPs: each feature as a sum of standardised SNPs


def find_tags(unit: Array, importance: Array) -> Array:
    """A pivoted Cholesky decomposition of the SNPs' correlations, which favours SNPs near the TSS."""
    unexplained = np.vecdot(unit, unit)
    factor = np.zeros((min(MAX_TAGS, *unit.shape), len(unit)), np.float32)
    correlation = unit @ unit.T
    tags: list[int] = []
    while len(tags) < len(factor) and unexplained.max() > LEAST_UNEXPLAINED:
        merit = np.where(unexplained > LEAST_UNEXPLAINED, unexplained**2 * importance, 0)
        best = int(np.argmax(merit >= merit.max() * (1 - NEAR_TIE)))
        rank = len(tags)
        factor[rank] = (correlation[best] - factor[:rank, best] @ factor[:rank]) / np.sqrt(unexplained[best])
        unexplained -= factor[rank] ** 2
        tags.append(best)
    return np.array(tags, int)


def find_features(x: Genotypes, distance: Array, *, from_all_snps: bool) -> Features:
    """Tags and K come from a sample of the SNPs and donors.

    A panel's LD error would be magnified in a sum of a few tags, so there the features are sums of all SNPs.
    """
    importance = distance_prior(distance)
    importance /= importance.sum()
    snps, donors, unit, weights = _sample(x, importance)
    tags = snps[find_tags(unit, importance[snps])]
    basis, _ = orthonormal(x[:, tags].T)
    variances, vectors = _spectrum(basis[:, donors] @ unit.T * (len(x) / unit.shape[1]) ** 0.5, weights)
    if from_all_snps:
        return _on_all_snps(x, importance, tags, vectors @ basis, variances)
    return Features(tags, vectors * len(x) ** 0.5 @ basis, variances)


def _sample(x: Genotypes, importance: Array) -> tuple[Array, Array, Array, Array]:
    """The SNPs and donors that stand for all, their genotypes as unit rows, and each of those SNPs' share of K."""
    snps, weights = np.arange(x.shape[1]), importance
    if len(snps) > TAG_CANDIDATES:
        draws = np.searchsorted(importance.cumsum(), (np.arange(TAG_CANDIDATES) + 0.5) / TAG_CANDIDATES)
        snps, weights = np.unique(draws, return_counts=True)
    donors = sample_donors(x, TAG_DONORS)
    unit = _unit(np.ascontiguousarray(x[:, snps].T[:, donors]))
    if not unit.any():  # All that were drawn are constant.
        snps = np.flatnonzero(np.any(x[np.arange(len(x))], axis=0))[:TAG_CANDIDATES]
        donors = np.arange(len(x))
        unit = _unit(x[:, snps].T)
        weights = importance[snps]
    varies = unit.any(axis=1)
    return snps, donors, unit, weights * varies / (weights @ varies)


def _on_all_snps(x: Genotypes, importance: Array, tags: Array, directions: Array, variances: Array) -> Features:
    """Multiply K's rough eigenvectors (`directions`, features x donors) by K, which makes them sums of all SNPs."""
    lengths = np.sqrt(np.einsum("np,np->p", x, x))
    varies = lengths > 0
    per_length = 1 / np.where(varies, lengths, np.inf)
    importance = importance * varies / (importance @ varies)
    from_snps = directions @ x * (per_length * importance).astype(np.float32) / variances[:, None].astype(np.float32)
    basis, mixing = orthonormal(from_snps * per_length @ np.transpose(x))
    variances, vectors = _spectrum(basis @ x * per_length, importance)
    return Features(tags, vectors @ basis * len(x) ** 0.5, variances, vectors @ mixing @ from_snps)


def _unit(rows: Array) -> Array:
    lengths = np.sqrt(np.vecdot(rows, rows))[:, None]
    return rows / np.where(lengths > 0, lengths, np.inf)


def _spectrum(loadings: Array, importance: Array) -> tuple[Array, Array]:
    """K's eigenvalues and eigenvectors (rows) in a basis, from the SNPs' loadings on it (basis x SNPs)."""
    weighted = loadings * np.sqrt(importance).astype(np.float32)
    values, vectors = np.linalg.eigh((weighted @ weighted.T).astype(float))
    kept = values >= min(LEAST_VARIANCE, values[-1])
    return values[kept], vectors[:, kept].T.astype(np.float32)


class Background:
    """A Gaussian process over donors, with its scale averaged over a grid."""

    def __init__(self, features: Features, prior: Prior) -> None:
        self.features = features
        self.covariance = prior.mean_covariance()
        self._log_weights = np.log(prior.background_weights)

    def lbf(self, scores: Array, information: Array) -> float:
        """The log Bayes factor of a background against none, which is the first of the scales."""
        log_weights, _, _ = self._by_scale(scores, information)
        _, log_posterior_mass = normalise(log_weights[1:])
        _, log_prior_mass = normalise(self._log_weights[1:])
        return log_posterior_mass - log_prior_mass

    def lbf_by_scale(self, scores: Array, information: Array) -> Array:
        return self._by_scale(scores, information)[0] - self._log_weights

    def posterior(self, scores: Array, information: Array) -> tuple[Array, float]:
        """The mean effects of the features, as tissues x features, and the mean of their total variance."""
        log_weights, shrunk, rotation = self._by_scale(scores, information)
        weights, _ = normalise(log_weights)
        return rotation.T @ np.tensordot(weights, shrunk, 1), float(weights @ BACKGROUND_SCALES)

    def covariance_of(self, unit: Array) -> Array:
        """Between the correlations of these SNPs (unit rows) with a background of variance 1."""
        loadings = np.sqrt(self.features.variances / unit.shape[1])[:, None] * (self.features.values @ unit.T)
        return loadings.T @ loadings

    def _by_scale(self, scores: Array, information: Array) -> tuple[Array, Array, Array]:
        """Each scale's log posterior weight, less a constant; its mean effects, rotated; and the rotation."""
        values, rotation = diagonalise(self.covariance, information)
        rotated = (rotation @ scores).astype(np.float32)
        variance = (BACKGROUND_SCALES[:, None, None] * np.outer(values, self.features.variances)).astype(np.float32)
        shrunk = variance / (1 + variance) * rotated
        lbf = (shrunk * rotated - np.log(1 + variance)).sum(axis=(1, 2), dtype=float) / 2
        return lbf + self._log_weights, shrunk, rotation
