"""The SNPs that a term may stand for."""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.kernels.packed import Genotypes, PackedCalls, some_snps


@dataclass(frozen=True)
class Pool:
    """SNPs with the same calls share a column, so that the work on them is done once."""

    snps: Array  # indexes into the window
    columns: Array  # of each SNP
    x: Genotypes  # donors x columns
    per_sd: Array  # tissues x columns: one over the SD of the dosages, after the covariates

    @staticmethod
    def of_window(x: Genotypes, per_sd: Array) -> "Pool":
        """Here both arguments have a column for every SNP."""
        snps = np.arange(x.shape[1])
        if not (isinstance(x, PackedCalls) and x.distinct):
            return Pool(snps, snps, x, per_sd)
        distinct, columns = x.distinct
        one_of_each = np.empty(distinct.shape[1], int)
        one_of_each[columns] = snps
        return Pool(snps, columns, distinct, per_sd.take(one_of_each, axis=1))

    def take(self, kept: Array) -> tuple["Pool", Array]:
        """The pool of the SNPs at these places, and the columns of this one that it has."""
        is_taken = np.zeros(self.per_sd.shape[1], bool)
        is_taken[self.columns[kept]] = True
        taken = np.flatnonzero(is_taken)
        columns = taken.searchsorted(self.columns[kept])
        x = some_snps(self.x, taken, len(self.per_sd))
        return Pool(self.snps[kept], columns, x, self.per_sd.take(taken, axis=1)), taken
