"""LD score regression: under a polygenic trait, a z-score has variance 1 + slope x its LD score (Bulik-Sullivan 2015).

The slope is N h2 / M, for M common variants. The intercept is held at 1, since one chromosome cannot tell it from the
slope, and since a test should be corrected for confounding too.
"""

from collections.abc import Callable

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.association.significance import ld_scores

ROUNDS = 8  # of reweighting; the slope settles within five
# A chi-square this many times its expectation comes from one large effect, and says nothing of the rest of the genome.
OUTLIER = 30
JACKKNIFE_BLOCKS = 20
SCORED_TOGETHER = 32  # variants that share one product of matrices


def local_ld_scores(
    correlate: Callable[[Array, Array], Array], n_donors: int, pos: Array, variant_pos: Array, distance: int
) -> Array:
    """The LD score of what lies at each `pos`, over the variants within `distance` bases, and at least 1.

    `correlate` takes indexes of `pos` and of the sorted `variant_pos`, and gives their matrix of correlations.
    """
    scores = np.empty(len(pos))
    order = np.argsort(pos, kind="stable")
    for start in range(0, len(pos), SCORED_TOGETHER):
        group = order[start : start + SCORED_TOGETHER]
        first, last = np.searchsorted(variant_pos, [pos[group].min() - distance, pos[group].max() + distance + 1])
        is_near = np.abs(pos[group, None] - variant_pos[first:last]) <= distance
        scores[group] = ld_scores(correlate(group, np.arange(first, last)), n_donors, is_near)
    return np.maximum(scores, 1)


def ld_score_slope(chi_square: Array, scores: Array) -> float:
    """The slope, and at least 0, from the squared z-scores and LD scores of some variants."""
    return max(_regress(chi_square, scores), 0)


def slope_error(chi_square: Array, scores: Array) -> float:
    """The standard error of `ld_score_slope`, by a block jackknife. The variants are in order of position."""
    block = np.arange(len(scores)) * JACKKNIFE_BLOCKS // max(len(scores), 1)
    slopes = [_regress(chi_square[block != at], scores[block != at]) for at in range(JACKKNIFE_BLOCKS)]
    return float(np.std(slopes) * np.sqrt(JACKKNIFE_BLOCKS - 1))


def _regress(chi_square: Array, scores: Array) -> float:
    if len(scores) == 0:
        return 0
    slope = float(np.median(chi_square / scores))
    for _ in range(ROUNDS):
        expected = 1 + max(slope, 0) * scores
        # A variant counts less if it is noisier, and if it shares its signal with many others.
        weights = (chi_square < OUTLIER * expected) / (scores * expected**2)
        slope = float(weights @ (scores * (chi_square - 1)) / max(weights @ scores**2, 1e-300))
    return slope
