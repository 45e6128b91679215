"""The genome-wide significant peaks of a GWAS, none of which may be left without a locus."""

from bisect import bisect_left, insort
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ebtwas.arrays import Array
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
    peaks = []
    stronger: list[int] = []
    for variant in sorted(_significant(panel, gwas), key=lambda variant: -abs(variant.z)):
        at = bisect_left(stronger, variant.locus - PEAK_DISTANCE)
        if at == len(stronger) or stronger[at] > variant.locus + PEAK_DISTANCE:
            peaks.append(variant)
        insort(stronger, variant.locus)
    return peaks


def shares_without_ld(peaks: list[Peak], panel: Panel, gwas: MatchedGwas) -> dict[Peak, tuple[Array, Array]]:
    """The loci of each peak's variants, and their probabilities if one of them is causal, which takes no LD."""
    significant = _significant(panel, gwas)
    loci, z = np.array([variant.locus for variant in significant]), np.array([variant.z for variant in significant])
    shares = {}
    for peak in peaks:
        is_near = np.abs(loci - peak.locus) <= PEAK_DISTANCE
        shares[peak] = loci[is_near], softmax(z[is_near] ** 2 / 2)
    return shares


def _significant(panel: Panel, gwas: MatchedGwas) -> list[Peak]:
    rows = np.flatnonzero(np.abs(gwas.z) >= GENOME_WIDE_Z).tolist()
    significant = [Peak(int(panel.sites.locus[row]), float(gwas.z[row]), row, "") for row in rows]
    return significant + [Peak(row.locus, row.z, -1, row.name) for row in gwas.unmatched if row.locus >= 0]
