"""Samples that save time, and depend on the data alone: not on a seed, nor on the names or the order of the donors."""

import math

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.kernels.packed import Genotypes

ORDERING_SNPS = 200  # Donors who agree at so many SNPs across a window are all but interchangeable in it.


def ordering_snps(n_snps: int) -> Array:
    """The SNPs that `sample_donors` looks at."""
    return np.arange(0, n_snps, max(math.ceil(n_snps / ORDERING_SNPS), 1))


def sample_donors(x: Genotypes, most: int) -> Array:
    """The indexes of at most `most` rows of `x` (donors x SNPs), in order.

    The donors are ranked by a fixed sum over their genotypes, and taken at even steps.
    """
    if len(x) <= most:
        return np.arange(len(x))
    dosages = np.asarray(x[:, ordering_snps(x.shape[1])], float)
    # Squares, so that it does not matter which allele is counted.
    key = np.square(dosages - dosages.mean(axis=0)) @ np.random.default_rng(0).normal(size=dosages.shape[1])
    return np.sort(np.argsort(key)[:: math.ceil(len(x) / most)])
