"""The usual tests of cis-eQTLs: each SNP on its own, and a gene's whole window, in each tissue by itself."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfc, stdtr

from ebtwas.arrays import Array
from ebtwas.stats.finemap.prior import distance_prior
from ebtwas.stats.kernels.packed import in_float32
from ebtwas.stats.linear_algebra import unit_rows
from ebtwas.stats.marginals import Marginals
from ebtwas.stats.quality.normalisation import inverse_normal
from ebtwas.stats.selection import MAX_R2, z_from_correlation
from ebtwas.stats.training import Data
from ebtwas.stats.window_test import LEAST_P, z_of

LARGEST_P = 0.999  # A p of 1 has an infinite score. At 0.99 the many SNPs that are cut make p too small.
TIE = 1e-5  # SNPs in perfect LD differ by less in their r^2, which is summed in float32.


@dataclass(frozen=True)
class SnpTests:
    """Least squares on one SNP and the covariates. The arrays are tissues x SNPs, and NaN where there is no test."""

    slope: Array  # in expression per allele
    se: Array
    dof: Array  # by tissue

    def pval(self, tissue: int, snps: Array | int) -> Array:
        return 2 * stdtr(self.dof[tissue], -np.abs(self.slope[tissue, snps] / self.se[tissue, snps]))

    def lead(self, tissue: int, distance: Array) -> int:
        """The strongest SNP, and of equals the nearest to the TSS."""
        t_squared = np.nan_to_num((self.slope[tissue] / self.se[tissue]) ** 2, nan=-1)
        r2 = t_squared / (t_squared + self.dof[tissue] + 1)
        return int(np.where(r2 >= r2.max() * (1 - TIE), distance, np.inf).argmin())


def snp_tests(data: Data) -> SnpTests:
    dof = data.design.dof - 1
    is_tested = (data.squares > 0) & (data.active & (dof > 0))[:, None]
    x_length = np.sqrt(np.where(is_tested, data.squares, np.nan), dtype=float)
    y_length = data.scale * np.sqrt(len(data.x)) if isinstance(data, Marginals) else np.sqrt(data.y_squares)
    r = data.products() / x_length
    slope_per_r = y_length[:, None] / x_length
    return SnpTests(r * slope_per_r, slope_per_r * np.sqrt((1 - np.minimum(r * r, MAX_R2)) / dof[:, None]), dof)


def gene_p_values(data: Data) -> Array:
    """Each tissue's p for any cis effect: the Cauchy combination of its SNPs' p-values (Liu and Xie 2020).

    That keeps its level under any LD. Half of the weight is spread evenly, and half goes by distance to the TSS.
    Expression is ranked first, so that a few extreme donors cannot pass for an eQTL.
    """
    if isinstance(data, Marginals):
        z = z_from_correlation(data.correlations.astype(float), data.design.dof[:, None] - 1)
    else:
        scores = unit_rows(np.nan_to_num(inverse_normal(np.where(data.design.train, data.y, np.nan))))
        # They are not scaled again. Where one donor dwarfs all others, little else is left after the covariates.
        products = data.design.project(scores).astype(np.float32) @ in_float32(data.x)
        z = z_of(products, data.squares, data.design.dof)
    is_tested = data.squares > 0
    weights = _shares(is_tested * 1.0) + _shares(is_tested * distance_prior(data.distance))
    p = np.clip(erfc(np.abs(z, dtype=float) / np.sqrt(2)), LEAST_P, LARGEST_P)
    return np.arctan2(1, np.vecdot(_shares(weights), 1 / np.tan(np.pi * p))) / np.pi


def _shares(weights: Array) -> Array:
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
