"""Numbering and searching whole columns at once, for tables too long for Python's loops."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array


def coded(column: pa.Array | pa.ChunkedArray, code: Callable[[str], object], dtype: type = np.int64) -> Array:
    """`code` of each value, called once for each distinct one."""
    array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    encoded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
    codes: Array = np.array([code(value) for value in encoded.dictionary.to_pylist()], dtype)
    return codes[encoded.indices.to_numpy()]


def numbered(names: pa.Array, known: dict[str, int]) -> Array:
    """Each name's number in `known`. New names are added to it, in the order in which they come."""
    return coded(names, lambda name: known.setdefault(name, len(known)), np.int32)


def index_in(values: Array, ordered: Array) -> Array:
    """Each value's first index in a sorted array, or -1."""
    if len(ordered) == 0:
        return np.full(len(values), -1)
    at = np.minimum(np.searchsorted(ordered, values), len(ordered) - 1)
    return np.where(ordered[at] == values, at, -1)


def union(values: Array, others: Array) -> Array:
    """Of whole numbers. On sorted ones this is many times quicker than `np.union1d`."""
    joined = np.sort(np.concatenate([values, others]), kind="stable")
    return joined[np.diff(joined, prepend=joined[:1] - 1) != 0]


def take_or(values: Array, indexes: Array, default: float) -> Array:
    """`values[indexes]`, with the default where an index is -1."""
    return np.append(values, np.array(default, values.dtype))[indexes]


def ranges(starts: Array, stops: Array) -> Array:
    """All the `arange(start, stop)`, end to end."""
    sizes = stops - starts
    return np.arange(sizes.sum()) + np.repeat(starts - (sizes.cumsum() - sizes), sizes)


def runs(values: Array) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of equal values, which must not be negative."""
    return pairwise(np.flatnonzero(np.diff(values, prepend=-1, append=-1)).tolist())


def near(ordered: Array, loci: Array, distance: int) -> Array:
    """The indexes of the sorted loci that lie within `distance` of any of `loci`."""
    loci = np.sort(loci)
    starts = np.searchsorted(ordered, loci - distance)
    stops = np.searchsorted(ordered, loci + distance, side="right")
    starts[1:] = np.maximum(starts[1:], stops[:-1])  # Where two windows overlap, the first has taken the indexes.
    return ranges(starts, stops)
