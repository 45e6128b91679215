"""Impute the z-scores of variants that a GWAS lacks or the panel contradicts, so that they compete with genes too.

An imputed variant is its ridge regression on nearby present ones, scaled to unit length. Its z-score is the same sum of
theirs, so it stands to the GWAS exactly as a gene's predictor does. Both steps are spent only near a strong z-score.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from ebtwas.arrays import Array
from ebtwas.stats.quality.ld_checks import BAND, contradictions, neighbours_of, tight_ld_error

STRONG_Z = 4.0  # Without a z-score this large nearby, no cause there can become likely.
# A wrong sign matters from this |z| on. Within so many variants of a strong one, a |z| that is too small matters too.
SUSPECT_Z, SUSPECT_DISTANCE = 1.5, 16
BLOCK = 64  # Absent variants among this many present ones are imputed from those, and from as many on each side.
RIDGE = 0.05  # against a variant's length of 1. It keeps the weights small, so that they bear the panel's error.
LEAST_QUALITY = 1 / 3  # r^2 with the true variant. A worse guess is only its neighbours over again.
REACH = 100_000  # bases. An absent variant further from any present one lies outside what the GWAS covers.


@dataclass(frozen=True)
class Imputed:
    """One entry for each variant."""

    z: Array  # 0 where it is neither present nor imputed
    weight: Array  # how many of the panel's variants it stands for as a cause; 0 if it is no candidate
    is_removed: Array
    tight_ld_error: float  # of the variants that are left


def impute_z(unit: Array, z: Array, pos: Array) -> Imputed:
    """`unit` (variants x donors, centred unit rows) gets the imputed rows in place. `z` is NaN where it is absent."""
    is_removed, error = _check(unit, z)
    is_present = ~np.isnan(z) & ~is_removed
    present = np.flatnonzero(is_present)
    z = np.where(is_present, z, 0)
    weight = is_present.astype(float)
    if len(present) == 0:
        return Imputed(z, weight, is_removed, error)
    absent = np.flatnonzero(~is_present)
    after = np.minimum(np.searchsorted(present, absent), len(present) - 1)
    before = np.maximum(after - 1, 0)
    gap = np.minimum(np.abs(pos[absent] - pos[present[before]]), np.abs(pos[absent] - pos[present[after]]))
    in_reach = (gap <= REACH) | is_removed[absent]
    absent, blocks = absent[in_reach], after[in_reach] // BLOCK
    for block in np.unique(blocks).tolist():
        targets = absent[blocks == block]
        sources = present[max(block - 1, 0) * BLOCK : (block + 2) * BLOCK]
        if np.abs(z[sources]).max() >= STRONG_Z or is_removed[targets].any():
            weight[targets] = _impute(unit, z, targets, sources) >= LEAST_QUALITY
        else:
            stand_ins = present[block * BLOCK : (block + 1) * BLOCK]
            weight[stand_ins] += len(targets) / len(stand_ins)
    return Imputed(z, weight, is_removed, error)


def _check(unit: Array, z: Array) -> tuple[Array, float]:
    """The variants that their neighbours contradict, and the others' `tight_ld_error`."""
    present = np.flatnonzero(~np.isnan(z))
    is_removed = np.zeros(len(z), bool)
    if len(present) == 0:
        return is_removed, 0
    size = np.abs(z[present])
    is_suspect = (size >= SUSPECT_Z) | (maximum_filter1d(size, 2 * SUSPECT_DISTANCE + 1) >= STRONG_Z)
    known = unit if len(present) == len(z) else unit[present]
    neighbours = neighbours_of(known, is_suspect)
    is_removed[present] = contradictions(z[None, present], neighbours, maximum_filter1d(size, 2 * BAND + 1) ** 2)
    return is_removed, tight_ld_error(np.where(is_removed, np.nan, z)[present], neighbours)


def _impute(unit: Array, z: Array, targets: Array, sources: Array) -> Array:
    """Replace the targets' rows and z-scores. Return each one's r^2 with the row that it had."""
    known, truth = unit[sources], unit[targets]
    gram = known @ known.T + RIDGE * np.eye(len(sources), dtype=np.float32)
    weights = truth @ known.T @ np.linalg.inv(gram)
    guess = weights @ known
    lengths = np.maximum(np.sqrt(np.vecdot(guess, guess)), 1e-9)
    unit[targets] = guess / lengths[:, None]
    z[targets] = weights @ z[sources] / lengths
    return np.vecdot(unit[targets], truth) ** 2
