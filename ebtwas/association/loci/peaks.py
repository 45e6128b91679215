"""The genome-wide significant peaks of a GWAS, none of which may be left without a locus."""

from bisect import bisect_left, insort
from typing import NamedTuple

import numpy as np

from ebtwas.variants.gwas import GENOME_WIDE_Z, MatchedGwas
from ebtwas.variants.panel import Panel

PEAK_DISTANCE = 250_000  # bases. A peak is the strongest variant within this.


class Peak(NamedTuple):
    locus: int  # its chromosome and position
    z: float
    row: int  # of the panel, or -1 if that lacks it
    name: str  # if the panel lacks it


def find_peaks(panel: Panel, gwas: MatchedGwas) -> list[Peak]:
    """The strongest first."""
    rows = np.flatnonzero(np.abs(gwas.z) >= GENOME_WIDE_Z).tolist()
    significant = [Peak(int(panel.sites.locus[row]), float(gwas.z[row]), row, "") for row in rows]
    significant += [Peak(row.locus, row.z, -1, row.name) for row in gwas.unmatched]
    peaks = []
    stronger: list[int] = []
    for variant in sorted(significant, key=lambda variant: -abs(variant.z)):
        at = bisect_left(stronger, variant.locus - PEAK_DISTANCE)
        if at == len(stronger) or stronger[at] > variant.locus + PEAK_DISTANCE:
            peaks.append(variant)
        insort(stronger, variant.locus)
    return peaks
