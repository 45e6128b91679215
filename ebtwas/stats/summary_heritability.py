"""cis-heritability from summary statistics, by the mean of z^2 over the window.

With lambda the eigenvalues of the SNPs' correlation, scaled to a sum of 1, that mean is 1 + n h2 sum(lambda^2). This is
Haseman and Elston's regression. REML would be more precise, but it divides by the small eigenvalues, which a panel of
other people gets wrong: its estimates can then be off by more than their own size.
"""

import numpy as np
from scipy.special import ndtr

from ebtwas.arrays import Array
from ebtwas.stats.heritability import MIN_DOF, Heritability
from ebtwas.stats.linear_algebra import unit_rows
from ebtwas.stats.marginals import Marginals
from ebtwas.stats.sampling import sample_donors

LD_DONORS = 600  # They give sum(lambda^2) to a few percent, and the time grows with their cube.
BISECTIONS = 50


def summary_heritability(data: Marginals) -> Heritability:
    unit = unit_rows(np.ascontiguousarray(data.x[sample_donors(data.x, LD_DONORS)].T, np.float32))
    varies = unit.any(axis=1)
    usable = data.design.dof >= MIN_DOF
    result = np.full((3, len(usable)), np.nan)
    if varies.any():
        unit = unit[varies]
        gram = unit @ unit.T if len(unit) < unit.shape[1] else unit.T @ unit
        values = np.maximum(np.linalg.eigvalsh(gram), 0).astype(float) / len(unit)
        # Chance adds 1 / n to each r^2 in the panel. No SNPs have less LD than unlinked ones.
        chance = 1 / (unit.shape[1] - 1)
        mean_r2 = max((values @ values - chance) / (1 - chance), 1 / len(unit))
        n = data.sizes[usable]
        mean_square = np.square(data.z[usable][:, varies], dtype=float).mean(axis=1)
        h2 = np.clip((mean_square - 1) / ((n - 1) * mean_r2), -1, 1)
        working = np.maximum(h2, 0)[:, None]
        se = np.sqrt(2) * np.linalg.norm(values * (1 - working + n[:, None] * working * values), axis=1) / (n * mean_r2)
        result[:, usable] = h2, se, weighted_chi_square_tail(mean_square, values)
    return Heritability(*result)


def weighted_chi_square_tail(observed: Array, weights: Array) -> Array:
    """The chance that sum(weights chi^2_1) exceeds each value, by the saddlepoint approximation (Kuonen 1999)."""
    observed = np.maximum(observed, 1e-9)
    low, high = -len(weights) / observed, np.full(len(observed), 0.5 / weights.max())
    for _ in range(BISECTIONS):
        point = (low + high) / 2
        tilted = weights / (1 - 2 * point[:, None] * weights)
        is_short = tilted.sum(axis=1) < observed
        low, high = np.where(is_short, point, low), np.where(is_short, high, point)
    cumulant = -np.log1p(-2 * point[:, None] * weights).sum(axis=1) / 2
    w = np.sign(point) * np.sqrt(np.maximum(2 * (point * observed - cumulant), 0))
    v = point * np.sqrt(2 * np.square(tilted).sum(axis=1))
    is_central = np.abs(w) < 1e-3  # At the mean the correction is 0 / 0, and its limit is a sixth of the skewness.
    skewness = np.sqrt(8) * (weights**3).sum() / (weights @ weights) ** 1.5
    w, v = np.where(is_central, 1, w), np.where(is_central, 1, v)
    return ndtr(-np.where(is_central, skewness / 6, w + np.log(v / w) / w))
