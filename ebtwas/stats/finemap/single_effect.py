"""Bayes factors and posterior means for one SNP's effects in all tissues.

A SNP's score vector is N(M b, M), with one information matrix M for all SNPs. One eigendecomposition per prior
covariance then turns every Bayes factor, at every scale, into a matrix product. `lbf` is a log Bayes factor, as in
susieR.
"""

import math
from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import vectorised
from ebtwas.stats.finemap.prior import FIXED_CORRELATIONS, SCALES, Prior

# The eigenvectors of each pattern that the rough Bayes factor uses. More would rank a window's SNPs better, but slower.
LEADING = 4
TILE = 512  # SNPs whose squared scores stay in the cache while every component reads them
UNRELATED = FIXED_CORRELATIONS.index(0)


def diagonalise(covariances: Array, information: Array) -> tuple[Array, Array]:
    """For each covariance U, the e and R with R M R' = I and U = R' diag(e) R."""
    if len(information) == 1:  # LAPACK would take far longer to be called than to work.
        return covariances[..., 0] * information[0], np.full(covariances.shape, information[0, 0] ** -0.5)
    root = np.linalg.cholesky(information)
    values, vectors = np.linalg.eigh(root.T @ covariances @ root)
    return np.maximum(values, 0), vectors.mT @ np.linalg.inv(root)


@dataclass(frozen=True)
class Posterior:
    """Given that the SNP has the effect."""

    lbf: Array  # per SNP
    responsibilities: Array  # (patterns + tissues) x scales x SNPs: the probability of each component of the prior
    rotated: Array  # patterns x tissues x SNPs
    scores: Array  # tissues x SNPs


class EffectModel:
    """The prior's components under one information matrix. A "lone" effect is in one tissue alone.

    A component's term of the Bayes factor has the log `offset + sum(gain * rotated^2) / 2`.
    """

    def __init__(self, prior: Prior, information: Array, fixed: "EffectModel | None" = None) -> None:
        """`fixed` has the same information and the first patterns, which then need no new decomposition."""
        if fixed is None:
            values, rotation = diagonalise(prior.covariances, information)
        else:
            values, rotation = diagonalise(prior.covariances[fixed.n_patterns :], information)
            values = np.concatenate([fixed.values, values])
            rotation = np.concatenate([fixed.rotation, rotation])
        self.values: Array = values
        self.information = information
        self.n_patterns: int = len(rotation)
        variance = SCALES[:, None] * self.values[:, None, :]  # patterns x scales x tissues
        lone_variance = information.diagonal()[:, None] * SCALES
        self.rotation: Array = rotation.astype(np.float32)
        self.gain: Array = (variance / (1 + variance)).astype(np.float32)
        self.lone_gain: Array = (SCALES / (1 + lone_variance)).astype(np.float32)
        log_determinant = np.vstack([np.log1p(variance).sum(axis=2), np.log1p(lone_variance)])
        self.offset: Array = (np.log(np.maximum(prior.weights, 1e-300)) - log_determinant / 2).astype(np.float32)

    def rough_lbf(self, scores: Array) -> Array:
        """About the largest term of each SNP's Bayes factor: enough to tell which SNPs deserve the full sum."""
        rotated = _times(np.concatenate([self.rotation[UNRELATED], *self.rotation[:, -LEADING:]]), scores)
        return _rough_lbf(np.ascontiguousarray(scores, np.float32), rotated, self.gain, self.lone_gain, self.offset)

    def posterior(self, scores: Array) -> Posterior:
        scores = np.ascontiguousarray(scores, np.float32)
        rotated = _times(self.rotation.reshape(-1, len(scores)), scores).reshape(self.n_patterns, *scores.shape)
        terms, top = _below_top(_times(self.gain, rotated * rotated), self.lone_gain, scores, self.offset)
        lbf = _to_shares(np.exp(terms, out=terms), top)
        return Posterior(lbf, terms, rotated, scores)

    def mean(self, posterior: Posterior) -> Array:
        """The posterior mean of the standardised effects, as tissues x SNPs."""
        shared = self.gain.mT @ posterior.responsibilities[: self.n_patterns] * posterior.rotated
        lone = (self.lone_gain[:, None] @ posterior.responsibilities[self.n_patterns :])[:, 0] * posterior.scores
        return self.rotation.reshape(-1, len(lone)).T @ shared.reshape(-1, lone.shape[1]) + lone


def _times(left: Array, right: Array) -> Array:
    """`left @ right`. With one tissue that is an outer product, for which NumPy's matmul is slow."""
    return left * right if left.shape[-1] == 1 else left @ right


@vectorised
def _to_shares(terms: Array, top: Array) -> Array:
    """Divide each SNP's terms by their sum, in place, and return its `lbf`."""
    rows = terms.reshape(-1, len(top))
    total = np.zeros(len(top), np.float32)
    for row in rows:
        for j in range(len(top)):
            total[j] += row[j]
    share = np.float32(1) / total
    for row in rows:
        for j in range(len(top)):
            row[j] *= share[j]
    return top.astype(np.float64) + np.log(total)


@vectorised
def _below_top(shared: Array, lone_gain: Array, scores: Array, offset: Array) -> tuple[Array, Array]:
    """The log terms of each SNP's Bayes factor less the largest, and that largest.

    The floor of -40 is far below float32's precision in their sum, and avoids slow denormal numbers.
    """
    terms = np.empty((len(offset), shared.shape[1], shared.shape[2]), np.float32)
    top = np.full(terms.shape[2], -np.inf, np.float32)
    half = np.float32(0.5)
    for k in range(len(terms)):
        for s in range(terms.shape[1]):
            if k < len(shared):
                for j in range(len(top)):
                    terms[k, s, j] = offset[k, s] + half * shared[k, s, j]
            else:
                t = k - len(shared)
                for j in range(len(top)):
                    terms[k, s, j] = offset[k, s] + half * lone_gain[t, s] * scores[t, j] * scores[t, j]
            for j in range(len(top)):
                top[j] = max(top[j], terms[k, s, j])
    for k in range(len(terms)):
        for s in range(terms.shape[1]):
            for j in range(len(top)):
                terms[k, s, j] = max(terms[k, s, j] - top[j], np.float32(-40))
    return terms, top


@vectorised
def _rough_lbf(scores: Array, rotated: Array, gain: Array, lone_gain: Array, offset: Array) -> Array:
    """`rotated` has the scores under the unrelated pattern, and then in each pattern's leading directions."""
    n_patterns, n_scales, n_tissues = gain.shape
    n_leading = min(LEADING, n_tissues)
    result = np.full(scores.shape[1], -np.inf, np.float32)
    squares = np.empty((len(rotated), TILE), np.float32)
    for start in range(0, len(result), TILE):
        top = result[start : start + TILE]
        for row in range(len(rotated)):
            source, target = rotated[row, start:], squares[row]
            for j in range(len(top)):
                target[j] = np.float32(0.5) * source[j] * source[j]
        for s in range(n_scales):
            # Every pattern counts by its leading directions. Those left out add what they would under the null.
            for k in range(n_patterns):
                rest = gain[k, s, : n_tissues - n_leading].sum() / np.float32(2)
                leading = squares[n_tissues + k * n_leading :]
                _raise_top(top, offset[k, s] + rest, gain[k, s, n_tissues - n_leading :], leading)
            # Unrelated effects may point anywhere, so their pattern also counts by all its directions.
            if n_tissues > n_leading:
                _raise_top(top, offset[UNRELATED, s], gain[UNRELATED, s], squares)
        # Lone effects count at one scale: the middle one, unless the prior favours a larger.
        for t in range(n_tissues):
            source = scores[t, start:]
            s = n_scales // 2 + offset[n_patterns + t, n_scales // 2 :].argmax()
            level, factor = offset[n_patterns + t, s], lone_gain[t, s] / np.float32(2)
            for j in range(len(top)):
                top[j] = max(top[j], level + factor * source[j] * source[j])
    return result


@vectorised
def _raise_top(top: Array, offset: float, gain: Array, squares: Array) -> None:
    """Raise `top` in place to `offset + gain @ squares`, over as many rows as `gain` has."""
    if len(gain) == 1:
        for j in range(len(top)):
            top[j] = max(top[j], offset + gain[0] * squares[0, j])
        return
    sums = np.full(len(top), offset, np.float32)
    for row in range(len(gain)):
        for j in range(len(top)):
            sums[j] += gain[row] * squares[row, j]
    for j in range(len(top)):
        top[j] = max(top[j], sums[j])


def normalise(log_weights: Array) -> tuple[Array, float]:
    """The weights as shares, and the log of their sum."""
    top = log_weights.max()
    weights = np.exp(np.maximum(log_weights - top, -600))  # The floor avoids zeros and slow denormal numbers.
    total = weights.sum()
    return weights / total, float(top + np.log(total))


def probability(lbf: float, prior: float) -> float:
    """The posterior probability, from the prior one. Clipping keeps the exponential within float64."""
    return float(1 / (1 + math.exp(min(-lbf, 700)) * (1 - prior) / prior))
