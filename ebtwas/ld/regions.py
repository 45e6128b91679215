"""Cut the genome into regions that are small enough to hold, at places where the GWAS is quiet."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.variants.indexing import runs
from ebtwas.variants.sites import Sites

BIN = 250_000  # bases. A cut lies between the two neighbouring bins whose largest |z| is least.
# Longer regions would spend less on their margins, but more on each signal.
LEAST_BINS, MOST_BINS = 12, 20
MARGIN = 1_000_000  # bases on each side, so that a signal near a cut keeps its candidates and its neighbours
# These bound the memory where variants are dense, as in the MHC: at most 400 MB with 2,500 donors.
MOST_VARIANTS = 20_000
MOST_MARGIN_VARIANTS = 10_000


@dataclass(frozen=True)
class Region:
    """Rows of a panel. It answers for those from `start` to `stop`, and sees those from `first` to `last`."""

    first: int
    start: int
    stop: int
    last: int


def regions(sites: Sites, z: Array) -> Iterator[Region]:
    """In order, and only where the GWAS has variants. `z` is NaN for those that it lacks."""
    for offset, end in runs(sites.chromosome):
        pos = sites[offset:end].pos
        size = np.abs(z[offset:end])
        loudest = np.zeros(pos[-1] // BIN + 1 + MOST_BINS)
        np.fmax.at(loudest, pos // BIN, size)
        start = 0
        while start < len(pos):
            stop = min(_cut(pos, start, loudest), start + MOST_VARIANTS)
            first, last = np.searchsorted(pos, [pos[start] - MARGIN, pos[stop - 1] + MARGIN + 1]).tolist()
            first, last = max(first, start - MOST_MARGIN_VARIANTS), min(last, stop + MOST_MARGIN_VARIANTS)
            if not np.isnan(size[start:stop]).all():
                yield Region(offset + first, offset + start, offset + stop, offset + last)
            start = stop


def _cut(pos: Array, start: int, loudest: Array) -> int:
    first_bin = pos[start] // BIN
    if pos[-1] // BIN < first_bin + MOST_BINS:
        return len(pos)
    edges = np.arange(first_bin + LEAST_BINS, first_bin + MOST_BINS)
    quietest = edges[np.maximum(loudest[edges - 1], loudest[edges]).argmin()]
    return int(np.searchsorted(pos, quietest * BIN))


def covered_megabases(loci: Array) -> float:
    return len(np.unique(loci // BIN)) * BIN / 1e6


def evenly(rows: Array, count: float) -> Array:
    """About this many of the rows, evenly spaced."""
    return rows[:: max(round(len(rows) / max(count, 1)), 1)]
