"""Find the variants of summary statistics in the panel, and which way round their effects are."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.tables.sites import name_keys
from ebtwas.prepare.alleles import Match, Outcome, match_alleles
from ebtwas.prepare.sites import Genome, Sites, index_in, near


@dataclass(frozen=True)
class Panel:
    path: Path
    genome: Genome
    sites: Sites  # in position order
    keys: Array  # of the IDs that stand once, sorted
    rows: Array  # of each key's variant, and then -1
    knows_alt: bool  # PLINK 1.9 reorders alleles by frequency, so a .bed does not

    @staticmethod
    def of(path: Path, genome: Genome, sites: Sites, keys: Array) -> "Panel":
        distinct, rows, counts = np.unique(keys, return_index=True, return_counts=True)
        once = (counts == 1) & (distinct > 0)
        return Panel(path, genome, sites, distinct[once], np.r_[rows[once], -1], path.suffix != ".bed")

    def find(self, variants: pa.Table, source: Path) -> tuple[Match, int]:
        """By position and alleles, or else by ID. Also how many had no allele, and are taken to be of ALT."""
        ours = self.genome.sites(variants)
        candidates = near(self.sites.locus, ours.locus[ours.locus >= 0], 0)
        match = match_alleles(ours, self.sites[candidates])
        match.found[:] = np.r_[candidates, -1][match.found]
        rest = np.flatnonzero((match.outcomes == Outcome.ABSENT) | (ours.ref == 0))
        rows = self.rows[index_in(name_keys(variants["id"].take(rest).combine_chunks()), self.keys)]
        rest, rows = rest[rows >= 0], rows[rows >= 0]
        ours, theirs = ours[rest], self.sites[rows]
        if not self.knows_alt and (ours.alt == 0).any():
            raise InputError(
                f"{source} does not say which allele the effect of {variants['id'][rest[np.argmin(ours.alt)]]} is of, "
                f"and {self.path} cannot: PLINK 1.9 reorders alleles. Add a column effect_allele, use IDs like "
                "chr1_1000_A_G, or give the panel as a VCF or .pgen with the study's REF and ALT."
            )
        same = (ours.alt == 0) | ((ours.alt == theirs.alt) & ((ours.ref == 0) | (ours.ref == theirs.ref)))
        swapped = (ours.alt == theirs.ref) & ((ours.ref == 0) | (ours.ref == theirs.alt))
        match.found[rest], match.swapped[rest] = np.where(same | swapped, rows, -1), swapped
        match.outcomes[rest] = np.select([same, swapped], [Outcome.SAME, Outcome.SWAPPED], Outcome.OTHER_ALLELES)
        return match, int((ours.alt == 0).sum())
