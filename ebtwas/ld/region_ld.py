"""The genotypes of one region of a panel, unpacked for its LD."""

from functools import cached_property

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.errors import counted
from ebtwas.formats.genotypes.calls import dosages, hard_calls
from ebtwas.formats.genotypes.packing import write_unit_rows
from ebtwas.stats.kernels.correlations import CallBits, Correlations, call_bits
from ebtwas.stats.sampling import ordering_snps, sample_donors
from ebtwas.variants.indexing import near
from ebtwas.variants.panel import Panel

LD_DISTANCE = 500_000  # bases. An LD score sums r^2 this far, since weak LD counts in it too.
LD_DONORS = 2500  # enough to choose proxies and sum LD; variances use all donors
LEAST_USED = 0.25  # of the donors. Counting bits passes over all donors, so with fewer in use it gains nothing.
HUMAN_AUTOSOMES = 22


class RegionLd:
    def __init__(self, panel: Panel, z: Array, rows: Array | None = None, most_donors: int = 0) -> None:
        """`z` is NaN for the variants that are absent. `rows` are those of the whole panel that it has.

        `most_donors` may ask for LD from more than LD_DONORS.
        """
        self.rows = np.arange(len(panel)) if rows is None else rows
        self.panel = panel
        self.z = z
        self._most_donors = max(most_donors, LD_DONORS)
        self.present = ~np.isnan(z)
        self._last = b"", np.empty(0)

    @cached_property
    def ld_donors(self) -> Array | slice:
        if self.panel.n_donors <= self._most_donors:
            return slice(None)
        return sample_donors(self.dosage(ordering_snps(len(self.z))), self._most_donors)

    @property
    def n_ld_donors(self) -> int:
        return len(np.arange(self.panel.n_donors)[self.ld_donors])

    @cached_property
    def variants(self) -> pa.Table:
        return self.panel.read()

    @cached_property
    def _calls(self) -> pa.Table:
        return self.panel.read(["calls", "af", "ploidy"])

    def dosage(self, rows: Array) -> Array:
        """Donors x rows."""
        if len(rows) == 0:
            return np.empty((self.panel.n_donors, 0))
        key = rows.tobytes()
        if key != self._last[0]:  # A gene asks for the same ones several times.
            self._last = key, dosages(self._calls.take(rows), self.panel.n_donors)
        return self._last[1]

    @cached_property
    def unit(self) -> Array:
        """Rows x the donors that LD is taken from, centred and at unit length."""
        return self.unit_below(0)

    def unit_below(self, n_spare: int) -> Array:
        """A new `unit`, below so many rows that are left for the caller to fill."""
        whole = np.empty((n_spare + len(self.z), self.n_ld_donors), np.float32)
        write_unit_rows(self._calls, self.panel.n_donors, self.ld_donors, whole[n_spare:])
        return whole

    @cached_property
    def bits(self) -> CallBits | None:
        """None if there are dosages or missing calls, or if few of the donors are in use."""
        is_used = np.zeros(self.panel.n_donors, bool)
        is_used[self.ld_donors] = True
        if is_used.mean() < LEAST_USED or (calls := hard_calls(self._calls, len(is_used))) is None:
            return None
        return call_bits(calls, is_used)

    @property
    def correlations(self) -> Correlations:
        return Correlations(self.unit, self.bits)

    @cached_property
    def common_unit(self) -> Array:
        """`unit` of the common variants alone, over which LD scores are summed."""
        common = self._calls.filter(self.panel.is_common)
        unit = np.empty((len(common), self.n_ld_donors), np.float32)
        write_unit_rows(common, self.panel.n_donors, self.ld_donors, unit)
        return unit

    @cached_property
    def common_correlations(self) -> CallBits | Correlations:
        if self.bits is None:
            return Correlations(self.common_unit)
        return self.bits.take(np.flatnonzero(self.panel.is_common))

    @cached_property
    def common_loci(self) -> Array:
        return self.panel.sites.locus[self.panel.is_common]

    def around(self, rows: Array, distance: int) -> Array:
        return near(self.panel.sites.locus, self.panel.sites.locus[rows], distance)


def partial_genome_note(panel: Panel) -> str:
    """phi is per variant of the panel, so h2 must be that of the same variants. Blank for a whole genome."""
    count = len(np.unique(panel.sites.chromosome))
    if count >= HUMAN_AUTOSOMES:
        return ""
    return (
        f"The genotypes have {counted(count, 'chromosome')} and {panel.n_common:,} common variants, and the "
        "heritability is taken to be that of these alone. If they are a part of the genome, multiply a genome-wide "
        "h2 by their share of it, or the correction will be too strong."
    )
