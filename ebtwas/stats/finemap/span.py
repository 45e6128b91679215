"""A few directions among the donors that span most of a window's genotypes, and the background's kernel within them.

The kernel is K = sum_j a_j x_j x_j', over the standardised SNPs x_j. The weights a_j sum to 1, and fall as a power of
the distance to the TSS. All this depends on genotypes alone, so the folds share it.
"""

from dataclasses import dataclass, field

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import vectorised
from ebtwas.stats.finemap.prior import distance_prior
from ebtwas.stats.kernels.cholesky import cholesky_step
from ebtwas.stats.kernels.packed import Genotypes, in_float32
from ebtwas.stats.linear_algebra import orthonormal
from ebtwas.stats.sampling import even_draws, sample_by_weight, sample_donors
from ebtwas.stats.training import Data, Training

# These three trade how closely the features follow K against the time that every gene takes.
TAG_CANDIDATES = 600  # All their pairs are correlated, so the cost grows with the square.
TAG_DONORS = 1500  # A thousand donors already give a correlation to about 0.03.
MAX_TAGS = 160  # It bounds the number of features, which every refit multiplies.
LEAST_UNEXPLAINED = 0.02  # A SNP with an R^2 of 0.98 on the tags would add almost no new direction.
LEAST_VARIANCE = 3e-4  # A feature's share of K, below which no sample could detect it.
NEAR_TIE = 1e-4  # Merits this close tie and the first wins, so that float32 rounding does not choose the tags.


@dataclass(frozen=True)
class Span:
    tags: Array  # SNPs that span most of the window
    values: Array  # directions x donors, uncorrelated and of variance 1
    loadings: Array  # directions x SNPs: their correlations with the SNPs that stand for the window
    distance: Array  # of those SNPs to the TSS
    multiplicity: Array  # how many SNPs each of them stands for
    from_snps: Array | None = None  # directions x the window's SNPs: each direction as a sum of standardised SNPs
    _spectra: dict[float, tuple[Array, Array]] = field(default_factory=dict)

    def spectrum(self, power: float) -> tuple[Array, Array]:
        """K's leading eigenvalues, and its eigenvectors as features x directions."""
        if power not in self._spectra:
            weights = self.multiplicity * distance_prior(self.distance) ** power
            self._spectra[power] = _spectrum(self.loadings, weights / weights.sum())
        return self._spectra[power]


def find_tags(unit: Array, importance: Array) -> Array:
    """A pivoted Cholesky decomposition of the SNPs' correlations, which favours SNPs near the TSS."""
    return _pivots(unit @ unit.T, importance, min(MAX_TAGS, *unit.shape))


@vectorised
def _pivots(correlation: Array, importance: Array, most: int) -> Array:
    unexplained = np.diag(correlation).copy()
    factor = np.empty((most, len(correlation)), np.float32)
    tags = np.empty(most, np.int64)
    for rank in range(most):
        merit = (unexplained > LEAST_UNEXPLAINED) * unexplained**2 * importance
        if not merit.any():
            return tags[:rank]
        best = tags[rank] = np.argmax(merit >= merit.max() * (1 - NEAR_TIE))
        cholesky_step(factor, rank, best, correlation[best], unexplained)
    return tags


def span_of(data: Data) -> Span:
    """A panel's LD error would be magnified in a sum of a few tags, so there the directions are sums of all SNPs."""
    if "span" not in data.genotype_cache:
        x = in_float32(data.x)
        span = _on_tags(x, data.distance, data.design.has_intercept)
        data.genotype_cache["span"] = span if isinstance(data, Training) else _on_all_snps(span, x, data.distance)
    return data.genotype_cache["span"]


def _on_tags(x: Genotypes, distance: Array, has_intercept: bool) -> Span:
    """From a sample of the SNPs and donors."""

    def rows_of(snps: Array) -> Array:
        """Dosages are only roughly centred, and what an intercept takes up must not count as variation."""
        rows = x[:, snps].T
        return rows - rows.mean(axis=1, keepdims=True) if has_intercept else rows

    importance = distance_prior(distance)
    snps, log_multiplicity = sample_by_weight(np.log(importance), TAG_CANDIDATES, even_draws(np.arange(x.shape[1])))
    donors = sample_donors(x, TAG_DONORS)
    unit = _unit(rows_of(snps).take(donors, axis=1))
    if not unit.any():  # All that were drawn are constant.
        donors = np.arange(len(x))
        snps = np.flatnonzero(np.any(x[donors], axis=0))[:TAG_CANDIDATES]
        unit, log_multiplicity = _unit(rows_of(snps)), np.zeros(len(snps))
    tags = snps[find_tags(unit, importance[snps])]
    basis, mixing = orthonormal(rows_of(tags))
    loadings = basis[:, donors] @ unit.T * (len(x) / len(donors)) ** 0.5
    # The directions keep the dosages' own centres, so that weights on the tags reproduce them exactly.
    values = mixing @ x[:, tags].T * len(x) ** 0.5
    return Span(tags, values, loadings, distance[snps], np.exp(log_multiplicity) * unit.any(axis=1))


def _on_all_snps(rough: Span, x: Genotypes, distance: Array) -> Span:
    """Multiply K's rough eigenvectors by K, which makes them sums of all SNPs."""
    variances, vectors = rough.spectrum(1.0)
    directions = vectors @ rough.values / len(x) ** 0.5
    lengths = np.sqrt(np.einsum("np,np->p", x, x))
    varies = lengths > 0
    per_length = 1 / np.where(varies, lengths, np.inf)
    weights = distance_prior(distance) * varies
    weights /= weights.sum()
    from_snps = directions @ x * (per_length * weights).astype(np.float32) / variances[:, None].astype(np.float32)
    basis, mixing = orthonormal(from_snps * per_length @ np.transpose(x))
    return Span(rough.tags, basis * len(x) ** 0.5, basis @ x * per_length, distance, varies, mixing @ from_snps)


def _unit(rows: Array) -> Array:
    lengths = np.sqrt(np.vecdot(rows, rows))[:, None]
    return rows / np.where(lengths > 0, lengths, np.inf)


def _spectrum(loadings: Array, importance: Array) -> tuple[Array, Array]:
    """K's eigenvalues and eigenvectors (rows) in a basis, from the SNPs' loadings on it (basis x SNPs)."""
    weighted = loadings * np.sqrt(importance).astype(np.float32)
    values, vectors = np.linalg.eigh((weighted @ weighted.T).astype(float))
    kept = values >= min(LEAST_VARIANCE, values[-1])
    return values[kept], vectors[:, kept].T.astype(np.float32)
