"""REML of h2, for expression y whose covariance is s2 (h2 K + (1 - h2) I).

In K's eigenbasis the squared coordinates u_i^2 of y are independent, with mean s2 (h2 lambda_i + 1 - h2), so REML is a
reweighted regression of u^2 on lambda. The sums that it takes are derivatives of a determinant and of a quadratic form,
and so K need only be reduced to three diagonals.
"""

from typing import NamedTuple

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import compiled

MAX_ITERATIONS = 200  # Each goes half of the way to its estimate. Only a flat likelihood needs over 20.
SETTLED = 1e-6  # a step in h2
MAX_WORKING_H2 = 0.99  # At 1, a direction with the eigenvalue zero would get an infinite weight.


class Reduced(NamedTuple):
    """K in an orthonormal basis. Where rows are linked by `beside`, y may have a part in their first alone."""

    diagonal: Array
    beside: Array  # between each row and the next
    counts: Array  # how many directions each row stands for; below zero, how many of the others do not count
    squares: Array  # y's sum of squares in them, as a share of all


@compiled
def reml(reduced: Reduced) -> tuple[float, float, float]:
    """h2, its standard error, and a z-score that tests it against zero.

    The weights stop at h2 = 0, where this becomes Haseman and Elston's regression. The estimate may then be negative,
    which keeps it unbiased for genes with no heritability.
    """
    diagonal, beside, counts, squares = reduced
    dof = counts.sum()
    scale = dof / (counts * diagonal).sum()  # The eigenvalues get a mean of 1, and so do the u^2.
    excess = Reduced(diagonal * scale - 1, beside * scale, counts, squares * dof)
    working_h2 = 0.0
    for _ in range(MAX_ITERATIONS):
        h2, se = _regression(excess, working_h2)
        step = (min(max(h2, 0.0), MAX_WORKING_H2) - working_h2) / 2
        if abs(step) < SETTLED:
            break
        working_h2 += step
    if h2 <= 0:
        return h2, se, h2 / se
    pivots, _, _ = _pivots(excess, working_h2)
    log_determinant = (counts * np.log(pivots)).sum()
    chi_square = -log_determinant - dof * np.log((squares / pivots).sum())  # Each h2 is taken at its best s2.
    return h2, se, np.sqrt(max(chi_square, 0.0))


@compiled
def _regression(excess: Reduced, working_h2: float) -> tuple[float, float]:
    """Of u^2 on x = lambda - 1, with weights (1 + working_h2 x)^-2. Returns h2 and its standard error."""
    pivots, slopes, bends = _pivots(excess, working_h2)
    growth = slopes / pivots
    # These sums are all weighted. A sum of f / (1 + working_h2 x) is the weighted one of f + working_h2 x f.
    sum_xx = (excess.counts * (growth * growth - bends / pivots)).sum()
    sum_x = (excess.counts * growth).sum() - working_h2 * sum_xx
    sum_weights = excess.counts.sum() - 2 * working_h2 * sum_x - working_h2**2 * sum_xx
    sum_xu = (excess.squares * growth / pivots).sum()
    sum_u = (excess.squares / pivots).sum() - working_h2 * sum_xu
    mean_excess = sum_x / sum_weights
    information = max(sum_xx - mean_excess * sum_x, 1e-12)
    slope = (sum_xu - mean_excess * sum_u) / information  # s2 h2
    intercept = sum_u / sum_weights - slope * mean_excess  # s2
    # The errors of the slope and of the mean u^2 are independent, and both reach their ratio.
    variance = 2 * (1 + working_h2 * mean_excess) ** 2 / information + 2 * working_h2**2 / sum_weights
    return min(max(slope / max(intercept, 1e-12), -1.0), 1.0), np.sqrt(variance)


@compiled
def _pivots(excess: Reduced, h2: float) -> tuple[Array, Array, Array]:
    """Of I + h2 (K - I), eliminated from its last row up, with their first and second derivatives by h2.

    Their product is its determinant, and the first is one over the first entry of its inverse.
    """
    pivots, slopes, bends = np.empty((3, len(excess.diagonal)))
    pivot, slope, bend = 1.0, 0.0, 0.0
    for row in range(len(pivots) - 1, -1, -1):
        link, growth = excess.beside[row] ** 2 / pivot, slope / pivot
        bend = -link * (2 * (1 - h2 * growth) ** 2 - h2**2 * bend / pivot)
        slope = excess.diagonal[row] - link * h2 * (2 - h2 * growth)
        # Only rounding could take it below the least eigenvalue.
        pivot = max(1 + h2 * excess.diagonal[row] - link * h2**2, 1 - h2)
        pivots[row], slopes[row], bends[row] = pivot, slope, bend
    return pivots, slopes, bends
