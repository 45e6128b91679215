"""Impute the z-scores of variants that a GWAS lacks or the panel contradicts, so that they compete with genes too.

An imputed variant is its ridge regression on nearby present ones, scaled to unit length. Its z-score is the same sum of
theirs, so it stands to the GWAS exactly as a gene's predictor does. Absent ones are imputed only near a strong z-score.

A variant that was tested in a share f of the usual people is imputed too, since LD does not hold between unlike
samples. Its own z / sqrt(f) measures the usual sample's z with a noise of variance |1 - f| / f, and so adds what the
regression leaves, as far as that noise allows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import maximum_filter1d

from ebtwas.arrays import Array
from ebtwas.stats.kernels.correlations import Correlations
from ebtwas.stats.quality.ld_checks import BAND, contradictions, neighbours_of, tight_ld_error
from ebtwas.stats.quality.uneven_sizes import is_uneven

STRONG_Z = 4.0  # Without a z-score this large nearby, no cause there can become likely.
# A wrong sign matters from this |z| on. Within so many variants of a strong one, a |z| that is too small matters too.
SUSPECT_Z, SUSPECT_DISTANCE = 1.5, 16
BLOCK = 64  # Absent variants among this many present ones are imputed from those, and from as many on each side.
RIDGE = 0.05  # against a variant's length of 1. It keeps the weights small, so that they bear the panel's error.
LEAST_QUALITY = 1 / 3  # r^2 with the true variant. A worse guess is only its neighbours over again.
# A variant's own z is used only if the regression leaves this much of it. Among close proxies its noise would do more
# harm, since a model may weigh them against each other.
LEAST_LEFT = 0.2
REACH = 100_000  # bases. An absent variant further from any present one lies outside what the GWAS covers.


@dataclass(frozen=True)
class Imputed:
    """One entry for each variant."""

    z: Array  # 0 where it is neither present nor imputed
    weight: Array  # how many of the panel's variants it stands for as a cause; 0 if it is no candidate
    is_removed: Array
    tight_ld_error: float  # of the variants that are left


def impute_z(ld: Correlations, z: Array, pos: Array, n: Array | None = None) -> Imputed:
    """`ld.unit` gets the imputed rows in place.

    `z` is NaN where it is absent. `n` is each variant's sample size, or NaN.
    """
    shares = _shares_of_usual(z, n)
    is_partial = is_uneven(shares)
    is_removed, error = _check(ld, np.where(is_partial, np.nan, z))
    is_present = ~np.isnan(z) & ~is_removed
    sources = np.flatnonzero(is_present & ~is_partial)
    z = np.where(is_present, z, 0)
    weight = is_present.astype(float)
    if len(sources) == 0:
        return Imputed(z, weight, is_removed, error)
    is_forced = is_removed | is_partial  # A model may have weight on these.
    own_noise = np.where(is_partial, np.abs(1 - shares) / shares, np.inf)
    wanted = np.flatnonzero(~is_present | is_partial)
    after = np.minimum(np.searchsorted(sources, wanted), len(sources) - 1)
    before = np.maximum(after - 1, 0)
    gap = np.minimum(np.abs(pos[wanted] - pos[sources[before]]), np.abs(pos[wanted] - pos[sources[after]]))
    in_reach = (gap <= REACH) | is_removed[wanted]
    wanted, blocks = wanted[in_reach], after[in_reach] // BLOCK
    for block in np.unique(blocks).tolist():
        targets = wanted[blocks == block]
        nearby = sources[max(block - 1, 0) * BLOCK : (block + 2) * BLOCK]
        if np.abs(z[nearby]).max() >= STRONG_Z or is_forced[targets].any():
            z[targets] /= np.sqrt(shares[targets])
            quality = _impute(ld, z, targets, nearby, own_noise[targets])
            weight[targets] = (quality >= LEAST_QUALITY) | is_partial[targets]
        else:
            stand_ins = sources[block * BLOCK : (block + 1) * BLOCK]
            weight[stand_ins] += len(targets) / len(stand_ins)
    return Imputed(z, weight, is_removed, error)


def _shares_of_usual(z: Array, n: Array | None) -> Array:
    """Each present variant's sample size over the upper quartile, and 1 where it is not known."""
    if n is None or not (is_known := ~np.isnan(z) & (n > 0)).any():
        return np.ones(len(z))
    return np.where(is_known, n / np.quantile(n[is_known], 0.75, method="higher"), 1)


def _check(ld: Correlations, z: Array) -> tuple[Array, float]:
    """The variants that their neighbours contradict, and the others' `tight_ld_error`."""
    present = np.flatnonzero(~np.isnan(z))
    is_removed = np.zeros(len(z), bool)
    if len(present) == 0:
        return is_removed, 0
    size = np.abs(z[present])
    is_suspect = (size >= SUSPECT_Z) | (maximum_filter1d(size, 2 * SUSPECT_DISTANCE + 1) >= STRONG_Z)
    neighbours = neighbours_of(ld, present, is_suspect)
    is_removed[present] = contradictions(z[None, present], neighbours, maximum_filter1d(size, 2 * BAND + 1) ** 2)
    return is_removed, tight_ld_error(np.where(is_removed, np.nan, z)[present], neighbours)


def _impute(ld: Correlations, z: Array, targets: Array, sources: Array, own_noise: Array) -> Array:
    """Replace the targets' rows and z-scores. Return each one's r^2 with the row that it had.

    `own_noise` is the variance of the error in a target's own z, and infinite if it has none.
    """
    unit = ld.unit
    known, truth = unit[sources], unit[targets]
    gram = ld.between(sources, sources) + RIDGE * np.eye(len(sources), dtype=np.float32)
    weights = cho_solve(cho_factor(gram, check_finite=False), ld.between(targets, sources).T, check_finite=False).T
    guess, guessed_z = weights @ known, weights @ z[sources]
    if np.isfinite(own_noise).any():
        left = truth - guess
        variance = np.vecdot(left, left)
        has_wrong_sign = guessed_z * z[targets] < -(STRONG_Z**2) / 2
        kept = variance / (variance + own_noise) * ((variance > LEAST_LEFT) & ~has_wrong_sign)
        guess += np.sqrt(kept, dtype=np.float32)[:, None] * left
        guessed_z += kept * (z[targets] - guessed_z)
    lengths = np.maximum(np.sqrt(np.vecdot(guess, guess)), 1e-9)
    unit[targets] = guess / lengths[:, None]
    z[targets] = guessed_z / lengths
    return np.vecdot(unit[targets], truth) ** 2
