"""One gene's external models on the lab's genotypes, and what has been learned of them across genes."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.prior import Prior, distance_prior
from ebtwas.stats.kernels.packed import Genotypes, in_float32
from ebtwas.stats.linear_algebra import unit_rows
from ebtwas.stats.sampling import sample_donors

# The ways to read how much a model explains, since the units of its weights are not known. The first three go by the
# SD of its predictions: as it is, over that of the lab's expression, or over that of the gene's other models.
READINGS = ("standardised units", "the lab's units", "unknown units", "stated r2")
# The (c, v) of the mixture's components. The first borrows nothing, and those with c = 0 borrow only the SNPs.
COMPONENTS = np.array([(0, 0), (0, 1), (0, 8), *product((0.5, 1, 2), (0.03, 0.25, 1, 4))])
# An external weight may lie on any SNP in LD with the causal one. A SNP's odds fall by e for each 1 / sharpness that
# its r^2 with the weighted SNP lacks. How often each of the two holds is learned.
SHARPNESS = np.array([30, 8], np.float32)
POINTING_SNPS = 32  # Only so many of the largest weights point to SNPs, since each costs a pass over the window.
LARGEST_SIZE = 1.0  # No model explains more than all of the variance, whatever its units suggest.
LD_DONORS = 1000  # They give a correlation to about 0.03.
LEAST_SD = 1e-4  # of a predictor, as a share of what independent SNPs would give. Less is rounding error.


@dataclass(frozen=True)
class Transfer:
    """What is learned across genes. The names of the fields are stored, `remaining` as "beside"."""

    reading: Array  # per source: an index into READINGS
    typical_sd: Array  # per source: the median SD of its predictions
    scale: Array  # per source: the lab's SDs of expression for a size of 1; zero if the source is not used
    shares: Array  # M: tissues x sources
    departure: Array  # D's diagonal
    power: Array  # of the variances of Z's principal components, which gives those of their departures
    weights: Array  # w, over COMPONENTS
    pointing: Array  # over SHARPNESS: the shares of the SNPs' prior that go by the external weights
    evidence: Array  # tissues x sources: the t statistic, over genes, of each source by itself
    remaining: Prior | None = None  # of the effects that a gene has beside the borrowed ones
    borrowing_share: Array | float = 0.5  # the prior probability of the fit with the borrowed term


def sizes_of(sd: Array, r2: Array, expression_sd: float, typical_sd: Array) -> Array:
    """Readings x sources: how much each of a gene's models explains, up to a factor for each source; 0 without one."""
    as_given = sd / typical_sd
    within_gene = as_given / np.sqrt(np.square(as_given).sum() / np.count_nonzero(sd))
    stated = np.sqrt(np.where(np.isnan(r2), 1, np.maximum(r2, 0))) * (sd > 0)
    return np.stack([as_given, as_given / expression_sd, within_gene, stated])


def transferred(sizes: Array, is_used: Array) -> Array:
    """The matrix that turns predictors of variance 1 into Z. A used source that lacks the gene gets the others' mean.

    `sizes` is the SD of each source's part of Z.
    """
    lacks = is_used & (sizes == 0)
    return np.diag(sizes) + np.outer(lacks, sizes / max(np.count_nonzero(sizes), 1))


class External:
    """It depends on genotypes alone, so all folds share it."""

    def __init__(self, x: Genotypes, distance: Array, snps: Array, weights: Array, r2: Array) -> None:
        """`weights` is sources x `snps`, which index the window `x`. `r2` is each model's stated one, or NaN."""
        self._x = in_float32(x)
        self._distance = distance
        self.snps = snps
        self.r2 = r2
        self.dosages = np.asarray(x[:, snps].T, float)
        self.dosages -= self.dosages.mean(axis=1, keepdims=True)
        self.snp_sd = self.dosages.std(axis=1)
        predicted = weights @ self.dosages
        sd = predicted.std(axis=1)
        self.sd = np.where(sd > LEAST_SD * np.linalg.norm(weights * self.snp_sd, axis=1), sd, 0)
        per_sd = 1 / np.where(self.sd > 0, self.sd, np.inf)[:, None]
        self.weights = weights * per_sd  # of predictors with a variance of 1
        self.predicted = predicted * per_sd
        self.correlation = self.predicted @ self.predicted.T / len(x)

    def sizes(self, transfer: Transfer, expression_sd: float) -> Array:
        """The SD of each source's part of Z."""
        by_reading = sizes_of(self.sd, self.r2, expression_sd, transfer.typical_sd)
        return np.minimum(transfer.scale * np.choose(transfer.reading.astype(int), by_reading), LARGEST_SIZE)

    @cached_property
    def pointers(self) -> tuple[Array, Array]:
        """How much of each source lies on each pointing SNP; and sharpness x those SNPs x window, where each points."""
        importance = np.abs(self.weights * self.snp_sd)
        importance /= np.maximum(importance.sum(axis=1, keepdims=True), 1e-300)
        total = importance.sum(axis=0)
        # Rounding keeps the units of the weights from choosing among equals.
        top = np.argsort(-total.round(9), kind="stable")[: min(POINTING_SNPS, np.count_nonzero(total))]
        unit = unit_rows(self._x[sample_donors(self._x, LD_DONORS)].T)
        r2 = np.square(unit[self.snps[top]] @ unit.T)
        odds = np.exp(SHARPNESS[:, None, None] * (r2 - 1)) * distance_prior(self._distance).astype(np.float32)
        return importance[:, top], odds / odds.sum(axis=2, keepdims=True)

    def snp_probability(self, by_distance: Array, transfer: Transfer) -> Array:
        """Each SNP's prior, with the learned share of it moved to where the used sources point."""
        importance, targets = self.pointers
        pooled = (transfer.scale > 0) @ importance
        if not (pooled.any() and transfer.pointing.any()):
            return by_distance
        pointed = (pooled / pooled.sum()).astype(np.float32) @ targets
        return (1 - transfer.pointing.sum()) * by_distance + transfer.pointing @ pointed
