"""Bayes factors and posterior means for one SNP's effects in all tissues.

A SNP's score vector is N(M b, M), with one information matrix M for all SNPs. One eigendecomposition per prior
covariance then turns every Bayes factor, at every scale, into a matrix product.
"""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.prior import FIXED_CORRELATIONS, SCALES, Prior

LEADING = 4  # eigenvectors of each pattern that the rough Bayes factor uses
UNRELATED = FIXED_CORRELATIONS.index(0)


def diagonalise(covariances: Array, information: Array) -> tuple[Array, Array]:
    """For each covariance U, the e and R with R M R' = I and U = R' diag(e) R."""
    root = np.linalg.cholesky(information)
    values, vectors = np.linalg.eigh(root.T @ covariances @ root)
    return np.maximum(values, 0), vectors.mT @ np.linalg.inv(root)


@dataclass(frozen=True)
class Posterior:
    """Given that the SNP has the effect."""

    log_factor: Array  # per SNP
    shares: Array  # (patterns + tissues) x scales x SNPs
    rotated: Array  # patterns x tissues x SNPs
    scores: Array


class EffectModel:
    def __init__(self, prior: Prior, information: Array, dtype: type = np.float32) -> None:
        self.values, rotation = diagonalise(prior.covariances, information)
        self.information, self.n_patterns = information, len(rotation)
        variance = SCALES[:, None] * self.values[:, None, :]  # patterns x scales x tissues
        lone_variance = information.diagonal()[:, None] * SCALES
        self.rotation: Array = rotation.astype(dtype)
        self.gain: Array = (variance / (1 + variance)).astype(dtype)
        self.lone_gain: Array = (SCALES / (1 + lone_variance)).astype(dtype)
        log_determinant = np.vstack([np.log1p(variance).sum(axis=2), np.log1p(lone_variance)])
        self.offset: Array = (np.log(prior.weights) - log_determinant / 2).astype(dtype)[:, :, None]

    def rough_log_factor(self, scores: Array) -> Array:
        """About the largest term of each SNP's Bayes factor: enough to tell which SNPs deserve the full sum."""
        rotation, gain = self.rotation[:, -LEADING:], self.gain[:, :, -LEADING:]
        rotated = (rotation.reshape(-1, len(scores)) @ scores).reshape(*rotation.shape[:2], -1)
        # The directions left out add what they would under the null.
        offset = self.offset[: self.n_patterns] + self.gain[:, :, :-LEADING].sum(axis=2, keepdims=True) / 2
        shared = (gain / 2 @ np.square(rotated, out=rotated) + offset).max(axis=(0, 1))
        unrelated = self.gain[UNRELATED] / 2 @ (self.rotation[UNRELATED] @ scores) ** 2 + self.offset[UNRELATED]
        middle = len(SCALES) // 2
        lone = self.lone_gain[:, [middle]] / 2 * scores**2 + self.offset[self.n_patterns :, middle]
        return np.maximum.reduce([shared, unrelated.max(axis=0), lone.max(axis=0)])

    def posterior(self, scores: Array) -> Posterior:
        rotated = self.rotation @ scores
        terms = np.concatenate([self.gain / 2 @ rotated**2, self.lone_gain[:, :, None] / 2 * scores[:, None] ** 2])
        terms += self.offset
        top = terms.max(axis=(0, 1))
        terms -= top
        np.exp(np.maximum(terms, -40, out=terms), out=terms)  # The floor avoids denormal numbers, which are slow.
        total = terms.sum(axis=(0, 1))
        terms /= total
        return Posterior(top.astype(float) + np.log(total), terms, rotated, scores)

    def mean(self, posterior: Posterior, snps: Array) -> Array:
        shares = posterior.shares[:, :, snps]
        shared = self.gain.mT @ shares[: self.n_patterns] * posterior.rotated[:, :, snps]
        lone = (self.lone_gain[:, None] @ shares[self.n_patterns :])[:, 0] * posterior.scores[:, snps]
        return self.rotation.reshape(-1, len(lone)).T @ shared.reshape(-1, len(snps)) + lone


def normalise(log_weights: Array) -> tuple[Array, float]:
    """The weights as shares, and the log of their sum."""
    top = log_weights.max()
    weights = np.exp(np.maximum(log_weights - top, -600))
    return weights / weights.sum(), float(top + np.log(weights.sum()))


def probability(log_factor: float, prior: float) -> float:
    return float(1 / (1 + np.exp(np.clip(-log_factor, -700, 700)) * (1 - prior) / prior))
