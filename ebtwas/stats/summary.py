"""Rebuild one gene's cross-products from marginal statistics and a reference panel."""

import numpy as np

from ebtwas.arrays import Array
from ebtwas.errors import CannotFit
from ebtwas.stats.least_squares import Moments


def marginal_correlation(effect: Array, se: Array, dof: Array) -> Array:
    """`dof` is the sample size less the covariates and the intercept."""
    return effect / np.sqrt(effect**2 + se**2 * (dof[:, None] - 1))


def moments_from_summary(effect: Array, se: Array, dof: Array, reference: Array) -> Moments:
    """Effects and errors are tissues x SNPs, NaN where not reported; `reference` is donors x SNPs.

    Each SNP's statistics fix y'y / x'x. The panel gives the LD and the common level, which cancels from the weights.
    """
    covariance = np.atleast_2d(np.cov(reference, rowvar=False))
    reported = ~np.isnan(effect)
    ratio = effect**2 + se**2 * (dof[:, None] - 1)
    level = np.where(reported, ratio * covariance.diagonal() * dof[:, None], 0)
    yty = level.sum(axis=1) / np.maximum(reported.sum(axis=1), 1)
    squares = np.where(reported, yty[:, None] / ratio, 0)
    scale = np.sqrt(squares / covariance.diagonal())
    moments = Moments(scale[:, :, None] * covariance * scale[:, None], np.nan_to_num(effect) * squares, yty, dof)
    fit = moments.least_squares
    if ((fit.whitened**2).sum(axis=1) >= yty[fit.usable]).any():
        raise CannotFit("the SNPs would explain more than all variance: the reference LD does not fit the statistics")
    return moments
