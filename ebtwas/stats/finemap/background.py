"""The polygenic background: small Gaussian effects at every SNP, too weak to be told apart.

It is N(0, v U (x) K), with U a covariance of the tissues and K the kernel of span.py. The features are K's leading
eigenvectors. The variance v is one of BACKGROUND_SCALES. `lbf` is a log Bayes factor.
"""

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.prior import BACKGROUND_SCALES, Prior
from ebtwas.stats.finemap.single_effect import diagonalise, normalise
from ebtwas.stats.finemap.span import Span
from ebtwas.stats.linear_algebra import unit_rows


class Background:
    """A Gaussian process over donors, with its scale averaged over a grid.

    Its methods take the `scores` of the span's directions (tissues x directions) and their `information`. `fixed` has
    orthonormal rows over those directions, along which single effects have been taken out of the scores.
    """

    def __init__(self, span: Span, prior: Prior) -> None:
        self.span = span
        self.covariance = prior.mean_covariance()
        self._variances, self._features = span.spectrum(float(prior.background_power))
        self._log_weights = np.log(prior.background_weights)
        self._information: Array | None = None

    def lbf(self, scores: Array, information: Array) -> float:
        """Of a background against none, which is the first of the scales."""
        _, log_posterior_mass = normalise((self.lbf_by_scale(scores, information) + self._log_weights)[1:])
        _, log_prior_mass = normalise(self._log_weights[1:])
        return log_posterior_mass - log_prior_mass

    def lbf_by_scale(self, scores: Array, information: Array, fixed: Array | None = None) -> Array:
        """By REML if some directions are `fixed`. The scores are nil there, which would pass for no background."""
        variance, rotation = self._rotated(information)
        rotated = rotation @ scores
        if fixed is not None:
            rotated = rotated - rotated @ fixed.T @ fixed
        by_feature = rotated @ self._features.T
        gain = variance / (1 + variance)
        shrunk = gain * by_feature
        twice_lbf = (np.vecdot(shrunk, by_feature) - np.log(1 + variance).sum(axis=2)).astype(float)
        if fixed is not None:
            overlap = self._features @ fixed.T
            pairs = (overlap[:, :, None] * overlap[:, None]).reshape(len(overlap), -1)
            precision = np.eye(len(fixed)) - (gain @ pairs).reshape(*twice_lbf.shape, len(fixed), len(fixed))
            left = (shrunk @ overlap)[..., None]
            twice_lbf += (left.mT @ np.linalg.solve(precision, left))[..., 0, 0] - np.linalg.slogdet(precision)[1]
        return twice_lbf.sum(axis=1) / 2

    def posterior(self, scores: Array, information: Array, lbf_by_scale: Array) -> tuple[Array, float]:
        """The mean effects of the span's directions, as tissues x directions, and the mean of their total variance."""
        variance, rotation = self._rotated(information)
        weights, _ = normalise(lbf_by_scale + self._log_weights)
        gain = weights.astype(np.float32) @ (variance / (1 + variance)).reshape(len(weights), -1)
        shrunk = gain.reshape(len(scores), -1) * (rotation @ scores @ self._features.T)
        return rotation.T @ shrunk @ self._features, float(weights @ BACKGROUND_SCALES)

    def unit_features(self, donors: Array) -> Array:
        """Features x these donors, centred and at unit length."""
        return unit_rows(self._features @ self.span.values.take(donors, axis=1))

    def variance_along(self, overlap: Array) -> float:
        """The share of a background's variance that lies along a SNP, from its r^2 with each feature."""
        return float(self._variances @ overlap)

    def gains(self, signal_to_noise: Array | float) -> Array:
        """The share of a signal along each feature (the last axis) that a background of such strength would take."""
        variance = np.multiply.outer(signal_to_noise, self._variances)
        return variance / (1 + variance)

    def _rotated(self, information: Array) -> tuple[Array, Array]:
        """The prior variances against a noise of 1 (scales x rotated tissues x features), and the tissues' rotation."""
        if information is not self._information:
            values, rotation = diagonalise(self.covariance, information)
            variance = np.multiply.outer(BACKGROUND_SCALES[:, None] * values, self._variances, dtype=np.float32)
            self._information, self._last_rotated = information, (variance, rotation.astype(np.float32))
        return self._last_rotated
