"""What a panel's LD says about z-scores (tissues x SNPs, NaN where missing), from each SNP's closest neighbours.

Under the null, and for any effect that two SNPs share, z_j given z_k is near r z_k with variance 1 - r^2.
"""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.kernels.correlations import Correlations
from ebtwas.stats.linear_algebra import unit_rows

NEIGHBOURS = 5  # Three sound ones outvote two faulty ones. Further ones would be in weaker LD, and cost time.
BAND = 128  # Neighbours are sought at least this many SNPs to each side. Time grows with it, while LD fades.
LEAST_R2 = 0.25  # A weaker neighbour cannot contradict.
SLACK = 0.02  # added to 1 - r^2, for the panel's error and for rounding

# These four trade faulty SNPs that stay against sound ones, perhaps causal, that are removed.
LOG_ODDS = 3.0  # A neighbour votes for a reversed sign at odds of about 20 to 1.
OUTLIER_CHI_SQUARE = 30.0  # Chance passes this in about 4 of 100 million pairs.
# An effect that only one of two SNPs carries moves them apart, so both bars rise with the z-scores.
REVERSAL_ALLOWANCE = 0.1  # times the pair's larger z^2: the relative rise in their variance
OUTLIER_ALLOWANCE = 2  # times the tissue's largest z^2: the rise in OUTLIER_CHI_SQUARE

MEDIAN_CHI_SQUARE = 0.455  # of the null distribution, with one degree of freedom
MAX_SQUARED_GAP = 25  # A gap between z-scores counts as at most 5, so that a few wild pairs cannot rule the sum.
TIGHT_R2 = 0.95  # Such SNPs share nearly every effect, so only an error can part their z-scores.
SAME_Z = 1e-3  # Two z-scores within this share of each other differ by rounding at most.
PSEUDO_SQUARES = 200  # of z^2 without any error, so that a few weak pairs condemn no panel
NULL_Z = 3.5  # Only 1 in 2,000 null z-scores lies beyond, so leaving those out hardly narrows their distribution.
NULL_DISTANCE = 400_000  # bases from the TSS. Further out there are fewer weak effects, but also fewer SNPs.
LEAST_FAR_SHARE = 0.25  # of the weak SNPs. Fewer far ones would be too noisy, so the near ones then count too.
PSEUDO_SNPS = 1000  # This many SNPs halve a correlation. SNPs in LD repeat each other, so a few hundred say little.
LEAST_EIGENVALUE = 0.05  # The correlation gets inverted, and this keeps any direction's weight below about 20.


@dataclass(frozen=True)
class Neighbours:
    """NEIGHBOURS x SNPs, the closest first. Where there are too few, r is 0."""

    index: Array
    r: Array

    def within(self, snps: Array) -> "Neighbours":
        """The neighbours among `snps` (sorted indexes) alone, renumbered. One that is not among them gets an r of 0."""
        at = np.minimum(np.searchsorted(snps, self.index[:, snps]), len(snps) - 1)
        return Neighbours(at, self.r[:, snps] * (snps[at] == self.index[:, snps]))


def find_neighbours(x: Array) -> Neighbours:
    """Each SNP's neighbours of largest |r|, from the panel's dosages: donors x SNPs, in order of position."""
    ld = Correlations(unit_rows(np.ascontiguousarray(x.T)))
    return neighbours_of(ld, np.arange(x.shape[1]), np.ones(x.shape[1], bool))


def neighbours_of(ld: Correlations, snps: Array, is_wanted: Array) -> Neighbours:
    """The same among the sorted `snps` of `ld`, renumbered. One that is not wanted gets none, but may be one."""
    index = np.zeros((NEIGHBOURS, len(snps)), int)
    r = np.zeros((NEIGHBOURS, len(snps)), np.float32)
    for start in range(0, len(snps), BAND):
        block = start + np.flatnonzero(is_wanted[start : start + BAND])
        first = max(start - BAND, 0)
        band = ld.between(snps[block], snps[first : start + 2 * BAND])
        rows = np.arange(len(band))
        band[rows, block - first] = 0  # A SNP is not its own neighbour.
        size = np.abs(band)
        for rank in range(NEIGHBOURS):
            best = size.argmax(axis=1)
            index[rank, block] = first + best
            r[rank, block] = band[rows, best]
            band[rows, best] = size[rows, best] = 0
    return Neighbours(index, r)


def contradictions(z: Array, neighbours: Neighbours, nearby: Array | float = 0) -> Array:
    """A mask of the SNPs that most neighbours would rather have with the other sign, or cannot explain at all.

    `z` is tissues x SNPs, with NaN where missing. It is a vote, since a faulty SNP also disagrees with its sound
    neighbours. `nearby` may give the largest z^2 around each SNP, since so large an effect can part any two of them.
    """
    votes, voters = np.zeros((2, z.shape[1]))
    strongest = np.nan_to_num(z * z).max(axis=1, keepdims=True)
    for index, r in zip(neighbours.index, neighbours.r, strict=True):
        other = z[:, index]
        unshared = 1 - r * r + SLACK
        variance = unshared * (1 + REVERSAL_ALLOWANCE * np.maximum(np.maximum(z * z, other * other), nearby))
        reversal_log_odds = np.nansum(-2 * r * z * other / variance, axis=0)
        squared_gap = np.nan_to_num(z - r * other) ** 2
        is_outlier = (squared_gap > unshared * (OUTLIER_CHI_SQUARE + OUTLIER_ALLOWANCE * strongest)).any(axis=0)
        can_vote = (r * r > LEAST_R2) & ~np.isnan(z * other).all(axis=0)
        votes += can_vote & ((reversal_log_odds > LOG_ODDS) | is_outlier)
        voters += can_vote
    return (votes > voters / 2) & (votes > 0)


def filled(z: Array, neighbours: Neighbours) -> Array:
    """A copy of `z` (tissues x SNPs) in which each NaN is what its closest known neighbour implies, or else 0."""
    result = z.copy()
    tissues, snps = np.nonzero(np.isnan(z))
    # The closest neighbour comes last, and overwrites the others.
    for index, r in zip(neighbours.index[::-1], neighbours.r[::-1], strict=True):
        guess = r[snps] * z[tissues, index[snps]]
        known = ~np.isnan(guess) & (r[snps] != 0)
        result[tissues[known], snps[known]] = guess[known]
    return np.nan_to_num(result)


def ld_mismatch(z: Array, neighbours: Neighbours) -> Array:
    """How much further weak z-scores lie from their closest neighbour's than LD allows, in units of z^2.

    `z` is tissues x SNPs, with NaN where missing. The result is [sum, number of z-scores], to be added up over genes.
    """
    other, r = z[:, neighbours.index[0]], neighbours.r[0]
    weak = (np.abs(other) < NULL_Z) & (r * r > LEAST_R2) & ~np.isnan(z)
    # Real effects also part neighbours, by as much as they inflate the window's z-scores.
    median_square = np.ma.median(np.ma.masked_invalid(z * z), axis=1).filled(0)
    inflation = np.maximum(median_square / MEDIAN_CHI_SQUARE, 1)[:, None]
    excess = np.minimum((z - r * other) ** 2, MAX_SQUARED_GAP) - inflation * (1 - r * r)
    return np.array([excess[weak].sum(dtype=float), weak.sum()])


def tight_ld_error(z: Array, neighbours: Neighbours) -> float:
    """How much the z-scores of SNPs in near-perfect LD differ, as a share of their z^2, and at least 0.

    `z` has one entry a SNP, and NaN where missing. The panel's own population gives 0, and a foreign one 0.01 or more.
    """
    other, r = z[neighbours.index], neighbours.r
    is_pair = (r * r > TIGHT_R2) & ~np.isnan(z * other)
    # Their own LD allows 1 - r^2, and real effects add about as much again.
    excess = (z - r * other) ** 2 - 2 * (1 - r * r)
    return max(float(excess[is_pair].sum() / (np.maximum(z * z, other * other)[is_pair].sum() + PSEUDO_SQUARES)), 0)


def unlinked_pairs(z: Array, x: Array) -> Array:
    """Count the adjacent SNPs that have one |z| in every tissue, and so are in perfect LD in the study.

    `z` is tissues x SNPs, with NaN where missing, and `x` the panel's dosages. The result is [pairs, those of them that
    the panel does not link, pairs by chance or by rounding], to be added up over genes.
    """
    size = np.abs(z)

    def is_pair(step: int) -> Array:
        other = np.roll(size, -step, axis=1)
        return (np.minimum(size, other) > 1).any(axis=0) & ~(np.abs(size - other) > SAME_Z * size).any(axis=0)

    pairs = np.flatnonzero(is_pair(1)[:-1])
    r = np.vecdot(unit_rows(x[:, pairs].T), unit_rows(x[:, pairs + 1].T))
    return np.array([len(pairs), (r * r < LEAST_R2).sum(), is_pair(z.shape[1] // 2).sum()])


def null_products(z: Array, distance: Array) -> Array:
    """Sums of products of z-scores between tissues, and their numbers, as 2 x tissues x tissues.

    `z` is tissues x SNPs, with NaN where missing, and `distance` is each SNP's from the TSS, in bases. Only SNPs that
    show no effect count, and only the far ones if there are enough.
    """
    weak = ~(np.abs(z) > NULL_Z).any(axis=0)
    far = weak & (distance > NULL_DISTANCE)
    used = far if far.sum() > LEAST_FAR_SHARE * weak.sum() else weak
    z = z[:, used].astype(float)
    known = (~np.isnan(z)).astype(float)
    z = np.nan_to_num(z)
    return np.stack([z @ z.T, known @ known.T])


def null_correlation(products: Array) -> Array:
    """The correlation of null z-scores, as tissues x tissues, from the genes' summed `null_products`.

    It is shrunk towards none where SNPs are few, and kept well inside the positive definite matrices.
    """
    sums, counts = products
    variance = (sums.diagonal() + 1) / (counts.diagonal() + 1)
    correlation = sums / (counts + PSEUDO_SNPS) / np.sqrt(np.outer(variance, variance))
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    correlation = (vectors * np.maximum(values, LEAST_EIGENVALUE)) @ vectors.T
    return correlation / np.sqrt(np.outer(correlation.diagonal(), correlation.diagonal()))
