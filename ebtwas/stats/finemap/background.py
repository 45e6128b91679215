"""The polygenic background: small Gaussian effects at every SNP, too weak to be told apart."""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.prior import BACKGROUND_SCALES, Prior
from ebtwas.stats.finemap.single_effect import diagonalise, normalise
from ebtwas.stats.selection import distance_prior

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

    def fit(self, scores: Array, information: Array) -> tuple[Array, Array]:
        """The posterior mean effects of the features (tissues x features), and the log Bayes factor of each scale."""
        values, rotation = diagonalise(self.covariance, information)
        rotated = rotation @ scores
        variance = BACKGROUND_SCALES[:, None, None] * np.outer(values, self.variances)
        gain = variance / (1 + variance)
        log_factors = (gain * rotated**2 - np.log1p(variance)).sum(axis=(1, 2)) / 2
        shares, _ = normalise(log_factors + np.log(self.scale_weights))
        return rotation.T @ (np.tensordot(shares, gain, 1) * rotated), log_factors
