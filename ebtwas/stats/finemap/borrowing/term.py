"""The borrowed term A Z of one gene: its evidence and its posterior mean.

The term is written on features F, the leading principal components of Z, whose departures from the mean are then
independent. After the tissues are rotated too, every component's Bayes factor is a sum over tissues x features.
`lbf` is a log Bayes factor.
"""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.borrowing.external import COMPONENTS, External, Transfer, transferred
from ebtwas.stats.finemap.residuals import DonorResiduals
from ebtwas.stats.finemap.single_effect import diagonalise, normalise
from ebtwas.stats.finemap.terms import SumOfEffects
from ebtwas.stats.training import Training

MAX_FEATURES = 12  # A gene has few effects, and each feature adds to the time of every refit.
LEAST_VARIANCE = 1e-3  # of a feature against the first one's. A lab could not tell a smaller one from noise.
LEAST_SEEN = 0.02  # of a direction's variance, left in a tissue's donors after the covariates. Less gets no update.


@dataclass(frozen=True)
class Directions:
    from_sources: Array  # features x sources: each as a sum of the predictors of variance 1
    spectrum: Array  # each feature's part of the variance of a source, ascending
    means: Array  # tissues x features: the effects that carry over, for c = 1

    def variances(self, power: Array | float) -> Array:
        """Of each feature's departure, for v = 1. An effect that is small outside need not be so in the lab."""
        return self.spectrum[-1] * (self.spectrum / self.spectrum[-1]) ** power


def directions(correlation: Array, sizes: Array, shares: Array, is_used: Array) -> Directions:
    """`sizes` is the SD of each source's part of Z, and not all zero. `shares` is M."""
    present = np.flatnonzero(sizes)
    covariance = correlation[np.ix_(present, present)] * np.outer(sizes[present], sizes[present])
    values, vectors = np.linalg.eigh(covariance)
    kept = np.flatnonzero(values > LEAST_VARIANCE * values[-1])[-MAX_FEATURES:]
    from_sources = np.zeros((len(kept), len(sizes)))
    from_sources[:, present] = (vectors[:, kept] / np.sqrt(values[kept])).T * sizes[present]
    means = shares @ transferred(sizes, is_used) @ correlation @ from_sources.T
    return Directions(from_sources, values[kept] / len(present), means)


@dataclass(frozen=True)
class Components:
    """Each array but `lbf` is components x rotated tissues x features."""

    lbf: Array
    variance: Array  # of the departure, against a noise of 1
    surprise: Array  # the scores less what the component's mean would give
    rotation: Array


def by_component(scores: Array, information: Array, means: Array, variances: Array, departure: Array) -> Components:
    """`scores` is tissues x features, and N(information @ effects, information) for each feature."""
    values, rotation = diagonalise(np.diag(departure), information)
    rotated = rotation @ scores
    c, v = COMPONENTS.T[:, :, None, None]
    surprise = rotated - c * (rotation @ information @ means)
    variance = v * np.outer(values, variances)
    lbf = (rotated**2 - surprise**2 / (1 + variance) - np.log1p(variance)).sum(axis=(1, 2)) / 2
    return Components(lbf, variance, surprise, rotation)


class BorrowedTerm:
    """The term given that the gene borrows at all, which leaves out the first of the components."""

    def __init__(self, data: Training, fit: SumOfEffects, external: External, transfer: Transfer) -> None:
        """It shares the residuals of `fit`, which holds the gene's other effects."""
        assert isinstance(fit.residuals, DonorResiduals)
        self._residuals = fit.residuals
        tissues = fit.tissues
        self._outside = external
        self._directions = directions(
            external.correlation,
            external.sizes(transfer, data.expression_sd),
            transfer.shares[tissues],
            transfer.scale > 0,
        )
        self._values = (self._directions.from_sources @ external.predicted).astype(np.float32)
        self._variances = self._directions.variances(transfer.power)
        self._departure = transfer.departure[tissues]
        self._log_weights = np.log(transfer.weights[1:] / transfer.weights[1:].sum())
        self._whiten(data, tissues)
        self._effects = np.zeros_like(self._directions.means)
        self.genetic = self._fitted = np.zeros((len(tissues), len(data.x)), np.float32)

    def _whiten(self, data: Training, tissues: Array) -> None:
        """The features are uncorrelated over all donors, but not over a tissue's few, and after its covariates."""
        raw, explained = data.design.sums(self._values.T.astype(float), None)
        grams = np.broadcast_to(raw - explained.mT @ explained, (len(data.y), *raw.shape[1:]))[tissues]
        values, vectors = np.linalg.eigh(grams / data.sizes[tissues, None, None])
        is_seen = values > LEAST_SEEN
        root = np.sqrt(np.where(is_seen, values, 1))
        self._inverse_root = vectors * (is_seen / root)[:, None] @ vectors.mT
        self._means = _each(vectors * (is_seen * root)[:, None] @ vectors.mT, self._directions.means)

    def start(self) -> float:
        """Fit it before any other effect, and return its `lbf`."""
        lbf = self.refit()
        self._residuals.update_noise()
        return lbf

    def refit(self) -> float:
        """Refit it against the residuals of all else, take it out of them, and return its `lbf`."""
        residuals = self._residuals
        residuals.values += self._fitted
        scores = _each(self._inverse_root, residuals.products(self._values))
        parts = by_component(scores, residuals.information, self._means, self._variances, self._departure)
        weights, lbf = normalise(parts.lbf[1:] + self._log_weights)
        departures = np.tensordot(weights, (parts.variance / (1 + parts.variance) * parts.surprise)[1:], 1)
        mean_c = weights @ COMPONENTS[1:, 0]
        self._effects = mean_c * self._directions.means + _each(self._inverse_root, parts.rotation.T @ departures)
        self.genetic = self._effects.astype(np.float32) @ self._values
        self._fitted = residuals.subtract(self.genetic)
        return lbf

    def weights(self) -> Array:
        """Tissues x the external SNPs, in SDs of expression per allele."""
        return self._effects @ self._directions.from_sources @ self._outside.weights


def _each(matrices: Array, rows: Array) -> Array:
    """Each tissue's matrix times that tissue's row."""
    return (matrices @ rows[:, :, None])[:, :, 0]
