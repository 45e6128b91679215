"""Sharing of eQTLs between two tissues, by sign and size (Urbut et al. 2019)."""

import numpy as np

from ebtwas.arrays import Array

SIGNIFICANT_LFSR = 0.05
FOLD = 2


def count_shared(effect: Array, lfsr: Array) -> Array:
    """The eQTLs that are shared, and those that are compared, as 2 x tissues x tissues.

    Both arguments are eQTLs x tissues, with NaN where a tissue lacks the gene. An eQTL is compared if it is significant
    in either tissue, and shared if its two effects have one sign and lie within FOLD of each other.
    """
    is_known, is_significant, size = ~np.isnan(effect), lfsr < SIGNIFICANT_LFSR, np.abs(effect)
    counts = np.zeros((2, effect.shape[1], effect.shape[1]))
    for tissue in range(effect.shape[1]):
        one = np.s_[:, [tissue]]
        is_compared = is_known & is_known[one] & (is_significant | is_significant[one])
        is_alike = (effect * effect[one] > 0) & (size <= FOLD * size[one]) & (size[one] <= FOLD * size)
        counts[:, tissue] = (is_compared & is_alike).sum(axis=0), is_compared.sum(axis=0)
    return counts
