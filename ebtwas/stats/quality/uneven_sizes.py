"""z-scores of variants that were tested in more or fewer people than the gene's others, as in a meta-analysis.

All are correlations times the root of one sample size. A variant with a share f of that size then has a null variance
of 1 / f, and strays from its neighbours further than LD allows. Either would pass for an effect of its own.
"""

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.quality.ld_checks import OUTLIER_CHI_SQUARE, Neighbours

EVEN = 0.05  # Sizes within this share of the gene's count as the same. Missing calls make them differ so much.


def is_uneven(shares: Array) -> Array:
    return np.abs(shares - 1) > EVEN


def evened(z: Array, shares: Array, neighbours: Neighbours) -> Array:
    """`z` (tissues x SNPs, NaN where missing) as it might have been, had every SNP been tested in the same people.

    An uneven SNP gets what its closest even neighbour implies, plus its own departure from that, scaled down to the
    variance that LD allows. The smaller of two samples is taken to be part of the larger.
    """
    uneven = is_uneven(shares)
    tissues, snps = np.nonzero(uneven & ~np.isnan(z))
    if len(snps) == 0:
        return z
    r, implied = np.zeros((2, len(snps)), z.dtype)
    # The closest neighbour comes last, and overwrites the others.
    for index, all_r in zip(neighbours.index[::-1], neighbours.r[::-1], strict=True):
        other = z[tissues, index[snps]]
        is_usable = ~np.isnan(other) & ~uneven[tissues, index[snps]] & (all_r[snps] != 0)
        r = np.where(is_usable, all_r[snps], r)
        implied = np.where(is_usable, r * other, implied)
    own_variance = 1 / shares[tissues, snps]
    variance = own_variance + r * r * (1 - 2 * np.minimum(own_variance, 1))
    departure = z[tissues, snps] - implied
    kept = np.sqrt(np.clip((1 - r * r) / variance, 0, 1))
    # A departure beyond all chance is an effect or a fault. Whole, it gives the right weight, or shows as a fault.
    kept[departure**2 > OUTLIER_CHI_SQUARE * variance] = 1
    result = z.copy()
    result[tissues, snps] = implied + kept * departure
    return result
