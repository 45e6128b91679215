"""A test of a gene's whole window in each tissue, which keeps cross-validated p-values honest in the far tail.

The t-test of out-of-fold predictions takes them as fixed. But folds share most of their donors, so all of them may pick
the same chance SNP, and its p-value then goes uncorrected for the search. A test that fits nothing has no such fault.
"""

import numpy as np
from scipy.special import erfc, softmax

from ebtwas.arrays import Array
from ebtwas.stats.design import Design
from ebtwas.stats.finemap.prior import distance_prior
from ebtwas.stats.selection import z_from_correlation

TRUSTED_P = 0.05  # Down to here the t-test keeps its level by itself, since few null genes have such a chance SNP.
RIDGE = 0.02  # It keeps the correlation of tissues that repeat each other invertible.
# A SNP's weight grows as exp(this x its chi-square in the other tissues). 0.5 would be its likelihood, which leaves
# nothing for a second eQTL, or for the neighbours of a lead SNP.
SHARPNESS = 0.25
LEAST_P = 1e-300


def bounded(pval: Array, window_p: Array) -> Array:
    """No p-value goes far below TRUSTED_P unless the window's does too. Those above it stay as they are."""
    return np.maximum(pval, 1 / (1 / window_p + 1 / TRUSTED_P))


def window_p(z: Array, null_correlation: Array, distance: Array, outside_z: Array | None = None) -> Array:
    """Each tissue's p for any cis effect, from tissues x SNPs of z-scores, and those of any external predictors.

    It is a weighted harmonic mean of p-values, whose small values keep their level under any LD (Wilson 2019). The
    weights go by distance to the TSS, and in equal part by the other tissues.
    """
    inverse_p = _inverse_p(z)
    prior = distance_prior(distance) * z.any(axis=0) + LEAST_P
    means = [inverse_p @ (prior / prior.sum())]
    if len(z) > 1:
        precision = np.linalg.inv((1 - RIDGE) * null_correlation + RIDGE * np.eye(len(z)))
        # Less its own square, what is left of the chi-square is independent of a tissue's z-score.
        elsewhere = (z * (precision @ z)).sum(axis=0) - z * z
        means.append(np.vecdot(softmax(SHARPNESS * elsewhere + np.log(prior), axis=1), inverse_p))
    if outside_z is not None:
        means.append(_inverse_p(outside_z).mean(axis=1))
    return 1 / np.mean(means, axis=0)


def _inverse_p(z: Array) -> Array:
    return 1 / np.maximum(erfc(np.abs(z, dtype=float) / np.sqrt(2)), LEAST_P)


def normal_scores(residuals: Array, is_scored: Array, design: Design) -> Array:
    """Tissues x donors at unit length, net of the covariates. On ranks, an extreme donor cannot pass for an eQTL."""
    from ebtwas.stats.quality.normalisation import inverse_normal

    scores = design.project(np.nan_to_num(inverse_normal(np.where(is_scored, residuals, np.nan))))
    lengths = np.linalg.norm(scores, axis=1, keepdims=True)
    return scores / np.where(lengths > 0, lengths, np.inf)


def z_of(products: Array, squares: Array, dof: Array) -> Array:
    """The z-scores that have the p-values of the t-tests, from tissues x predictors of x'y and x'x, with y'y = 1."""
    return z_from_correlation(products / np.sqrt(np.where(squares > 0, squares, np.inf)), dof[:, None] - 1)
