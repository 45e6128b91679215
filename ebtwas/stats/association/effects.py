"""The change in a trait for a change in predicted expression, as S-PrediXcan estimates it (Barbeira et al. 2018)."""

import numpy as np

from ebtwas.arrays import Array

CLEAR_Z = 2.0
MOST_DISAGREEMENT = 0.25


def effects_per_sd(weights: Array, z: Array, errors: Array) -> tuple[Array, Array]:
    """Each predictor's effect per SD, and its usual standard error.

    `weights` (predictors x SNPs) turn the SNPs' `z` into the predictors'. `errors` are the SNPs' standard errors per SD
    of genotype, which are all nearly the same. So the mean of the others stands in for one that is NaN.
    """
    is_known = ~np.isnan(errors)
    size = np.abs(weights) * is_known
    total = size.sum(axis=1)
    usual = (size * np.where(is_known, errors, 0)).sum(axis=1) / np.where(total > 0, total, np.nan)
    return (weights * np.where(is_known, errors, usual[:, None])) @ z, usual


def agreeing(effect: Array, usual_se: Array, z: Array) -> Array:
    """The standard errors whose intervals agree with z's p-values, except near a z of 0, where that ratio is wild."""
    ratio = np.abs(effect) / np.maximum(np.abs(z), 1e-300)
    is_stable = (np.abs(z) >= CLEAR_Z) | (np.abs(ratio - usual_se) <= MOST_DISAGREEMENT * usual_se)
    return np.where(is_stable & (effect * z > 0), ratio, usual_se)
