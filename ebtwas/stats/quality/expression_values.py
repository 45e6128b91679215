"""Expression values that are not what a model needs: raw counts, and samples with nothing in them."""

import numpy as np

from ebtwas.arrays import Array

SMALL_COUNT = 50  # Whole numbers up to this may be ranks or codes, so counts must reach beyond it.
# Of the values above zero. Salmon, RSEM and kallisto share some reads out between genes, which gives fractions. Other
# values with one decimal have a tenth.
WHOLE_SHARE = 0.3
LEAST_DEPTH, LEAST_DEPTH_RATIO = 2e6, 1.3  # TPM and CPM sum to a million. Libraries are deeper, and differ.
LEAST_GENES = 5  # for a sample's values to show that it is empty
MOST_BY_CHANCE = 0.01  # the expected number of samples that only happen to be at the least value in every gene


def looks_like_counts(values: Array) -> bool:
    """`values` is genes x samples."""
    positive = values[values > 0]
    if (values < 0).any() or positive.max(initial=0) <= SMALL_COUNT:
        return False
    shallow, deep = np.quantile(np.nansum(values, axis=0), [0.1, 0.9])
    has_depth_left_in = shallow > LEAST_DEPTH and deep > LEAST_DEPTH_RATIO * shallow
    return bool((positive == np.round(positive)).mean() > WHOLE_SHARE or has_depth_left_in)


def empty_samples(values: Array) -> Array:
    """Which samples have the least value in every gene that varies, as a pseudobulk without cells has on any scale."""
    lowest, highest = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    varies = highest > lowest
    is_least = (values == lowest[:, None])[varies]
    is_empty = is_least.all(axis=0)
    if varies.sum() < LEAST_GENES or not is_empty.any():
        return np.zeros(values.shape[1], bool)
    # A shallow sample can be the lowest in a few genes, but it then neither ties with another nor is constant.
    is_tied_or_constant = is_empty.sum() > 1 or np.ptp(lowest[varies]) == 0
    by_chance = len(is_empty) * is_least[:, ~is_empty].mean(axis=1).prod()
    return is_empty & is_tied_or_constant & (by_chance < MOST_BY_CHANCE)
