"""Tests of predicted expression against a trait, from the trait's z-scores and reference genotypes."""

import numpy as np
from scipy.special import log_ndtr, logsumexp

from ebtwas.arrays import Array

LEVEL = 0.05  # The conventional level of significance, which the terminal and the page also name in words.
LARGEST_P = 0.99  # A p near 1 has a huge negative Cauchy score, which would hide a real signal in another tissue.
# A predictor that keeps less than this share of its SNPs' variance has weights that cancel. Its z-score is a small
# difference of large ones, and so mostly the error of the LD. Published models keep over half.
LEAST_VARIANCE_KEPT = 0.01
SMALL_LOG_P = -25.0  # Below this the tangent is its own first-order term.


def z_weights(weights: Array, sd: Array, variance: Array) -> Array:
    """What turns the SNPs' z-scores into each predictor's: w sd / sd(w'x).

    `weights` is predictors x SNPs, per allele, and so is the result. `sd` is that of the SNPs' dosages, and `variance`
    that of each predictor. A constant predictor gets NaN.
    """
    return weights * sd / np.sqrt(np.where(variance > 0, variance, np.nan))[:, None]


def weights_cancel(weights: Array, sd: Array, variance: Array) -> Array:
    """For each predictor, whether it is too near a constant to be tested. The arguments are those of `z_weights`."""
    return variance < LEAST_VARIANCE_KEPT * np.square(weights * sd).sum(axis=1)


def ld_scores(r: Array, n_donors: int, counted: Array | None = None) -> Array:
    """Each predictor's summed r^2 with the variants, less its sampling bias, and at least 0.

    `r` has their correlations, as predictors x variants. `counted` may mask some of those.
    """
    total = np.vecdot(r, r if counted is None else r * counted).astype(float)
    count = r.shape[1] if counted is None else np.count_nonzero(counted, axis=1)
    return np.maximum(total - (count - total) / (n_donors - 2), 0)


def log_p_values(z: Array) -> Array:
    """Natural logs of the two-sided p-values of z-scores, in the same shape. Logs do not underflow to 0."""
    return np.log(2) + log_ndtr(-np.abs(z))


def cauchy_combination(log_p: Array) -> float:
    """The natural log of one p-value, from a vector of such logs without NaN (Liu and Xie 2020).

    It needs no correlations, so equal tests do no harm.
    """
    if len(log_p) == 1:
        return float(log_p[0])
    if log_p.min() < SMALL_LOG_P:
        return float(np.log(len(log_p)) - logsumexp(-log_p))
    score = np.mean(1 / np.tan(np.pi * np.minimum(np.exp(log_p), LARGEST_P)))
    return float(np.log(np.arctan2(1, score) / np.pi))


def adjusted(log_p: Array) -> tuple[Array, Array]:
    """Bonferroni's, and Benjamini and Hochberg's, adjustments of a vector of p-values, all as natural logs.

    Both keep the order of `log_p`. NaN is no test: it is not counted, and stays NaN.
    """
    order = np.argsort(log_p)[: np.count_nonzero(~np.isnan(log_p))]
    bonferroni = log_p + np.log(max(len(order), 1))
    per_rank = bonferroni[order] - np.log(np.arange(1, len(order) + 1))
    fdr = np.full(len(log_p), np.nan)
    fdr[order] = np.minimum.accumulate(per_rank[::-1])[::-1]
    return np.minimum(bonferroni, 0), np.minimum(fdr, 0)


def is_significant(log_p: Array) -> Array:
    return log_p < np.log(LEVEL)
