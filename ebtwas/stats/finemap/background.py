"""The polygenic background: small Gaussian effects at every SNP, too weak to be told apart."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.single_effect import diagonalise, normalise
from ebtwas.stats.prior import BACKGROUND_SCALES, Prior, distance_prior

MAX_TAGS = 160


@dataclass(frozen=True)
class Tags:
    """A few SNPs that span most of a window's variation. Found from genotypes alone, so folds share them."""

    snps: Array
    basis: Array  # tags x donors, orthonormal
    from_tags: Array  # basis = from_tags @ x[:, snps].T
    coordinates: Array  # tags x SNPs: each SNP, scaled to unit length, in the basis


def find_tags(x: Array, distance: Array) -> Tags:
    """A pivoted QR decomposition that favours SNPs near the TSS."""
    lengths = np.sqrt(np.einsum("np,np->p", x, x))
    unit = x / np.where(lengths > 0, lengths, np.inf)
    unexplained, importance = (lengths > 0).astype(np.float32), distance_prior(distance)
    most = min(MAX_TAGS, *x.shape)
    basis, coordinates = np.zeros((most, len(x)), np.float32), np.zeros((most, x.shape[1]), np.float32)
    snps: list[int] = []
    while len(snps) < most and unexplained.max() > 0.02:
        merit = np.where(unexplained > 0.02, unexplained**2 * importance, 0)
        best, rank = int(np.argmax(merit >= merit.max() * (1 - 1e-4))), len(snps)
        direction = unit[:, best] - coordinates[:rank, best] @ basis[:rank]
        basis[rank] = direction / np.linalg.norm(direction)
        coordinates[rank] = basis[rank] @ unit
        unexplained -= coordinates[rank] ** 2
        snps.append(best)
    basis, coordinates = basis[: len(snps)], coordinates[: len(snps)]
    from_tags = np.linalg.inv((coordinates[:, snps] * lengths[snps]).T.astype(float))
    return Tags(np.array(snps, int), basis, from_tags, coordinates)


class Background:
    """A Gaussian process over donors, in the eigenbasis of its kernel, with its scale averaged over a grid."""

    def __init__(self, tags: Tags, snp_probability: Array, prior: Prior) -> None:
        weighted = tags.coordinates * np.sqrt(snp_probability).astype(np.float32)
        values, vectors = np.linalg.eigh((weighted @ weighted.T).astype(float))
        to_features = vectors.T * np.sqrt(tags.basis.shape[1])  # Features have variance 1.
        self.variances = np.maximum(values, 0)
        self.features = to_features.astype(np.float32) @ tags.basis
        self.to_weights = to_features @ tags.from_tags
        self.covariance, self.scale_weights = prior.mean_covariance(), prior.background_weights
        self._loadings = vectors.T, tags.coordinates, snp_probability

    @cached_property
    def from_snps(self) -> Array:
        """Each feature as a sum of all standardised SNPs, which averages out a panel's LD error."""
        vectors, coordinates, probability = self._loadings
        return (
            (vectors / np.maximum(self.variances, 1e-9)[:, None]).astype(np.float32) @ coordinates
        ) * probability.astype(np.float32)

    def log_factor(self, scores: Array, information: Array) -> float:
        """The Bayes factor of a background against none."""
        log_weights = self._by_scale(scores, information)[0]
        return normalise(log_weights[1:])[1] - float(np.log(self.scale_weights[1:].sum()))

    def mean(self, scores: Array, information: Array) -> Array:
        """The posterior mean effects of the features, as tissues x features."""
        log_weights, shrunk, rotation = self._by_scale(scores, information)
        return rotation.T @ np.tensordot(normalise(log_weights)[0], shrunk, 1)

    def scale(self, scores: Array, information: Array) -> float:
        """The posterior mean of its variance."""
        return float(normalise(self._by_scale(scores, information)[0])[0] @ BACKGROUND_SCALES)

    def covariance_of(self, snps: Array) -> Array:
        """Between these standardised SNPs' correlations with a background of variance 1."""
        vectors, coordinates, _ = self._loadings
        loadings = (vectors * np.sqrt(self.variances)[:, None]) @ coordinates[:, snps]
        return loadings.T @ loadings

    def _by_scale(self, scores: Array, information: Array) -> tuple[Array, Array, Array]:
        values, rotation = diagonalise(self.covariance, information)
        rotated = rotation @ scores
        variance = BACKGROUND_SCALES[:, None, None] * np.outer(values, self.variances)
        shrunk = variance / (1 + variance) * rotated
        log_factors = (shrunk * rotated - np.log1p(variance)).sum(axis=(1, 2)) / 2
        return log_factors + np.log(self.scale_weights), shrunk, rotation
