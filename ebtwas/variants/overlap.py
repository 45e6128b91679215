"""Whether a file of statistics and a panel hold the same variants, and if they do not, why."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.errors import InputError, counted, examples
from ebtwas.formats.statistics.reader import StatisticsFile
from ebtwas.formats.statistics.roles import flag
from ebtwas.variants.indexing import index_in
from ebtwas.variants.panel import Panel
from ebtwas.variants.sites import POSITION_BITS

# Two files of one genome build share most of the sparser one's variants. With two builds, under 1% agree by chance.
MIN_OVERLAP = 0.1
# Overlap is judged where both files have variants, in bins of 131 kb. Even an array has dozens in each.
BIN_BITS = 17


class Overlap:
    """Where a file's variants lie. It is gathered a part of the file at a time."""

    def __init__(self, panel: Panel) -> None:
        self._panel = panel
        self._bins = np.unique(panel.sites.locus >> BIN_BITS)
        self._is_covered = np.zeros(len(self._bins), bool)
        self._spans: dict[int, tuple[int, int]] = {}  # the file's first and last locus on each of our chromosomes
        self._has_position = np.zeros(len(panel), bool)
        self._chromosomes: dict[str, None] = {}  # the file's names, in order
        self._n_at_a_position = 0
        self._example = ""
        self._example_at_a_position = ""
        self.n_variants = 0
        self.n_nearby = 0  # those in bins that the panel covers

    @property
    def chromosomes(self) -> list[str]:
        """Those that the file names."""
        return list(self._chromosomes)

    def add(self, table: pa.Table, loci: Array) -> Array:
        """Of variants with an id, chrom, pos, ref and alt. Return those that lie at a position of the panel."""
        placed = table["chrom"].filter(pa.array(table["pos"].to_numpy() > 0))
        self._chromosomes |= dict.fromkeys(placed.unique().to_pylist())
        self.n_variants += len(table)
        bins = index_in(loci >> BIN_BITS, self._bins)
        self._is_covered[bins[bins >= 0]] = True
        self.n_nearby += int((bins >= 0).sum())
        chromosomes = loci >> POSITION_BITS
        for number in np.unique(chromosomes[loci >= 0]).tolist():
            on_it = loci[chromosomes == number]
            first, last = self._spans.get(number, (on_it[0], on_it[0]))
            self._spans[number] = min(first, on_it.min()), max(last, on_it.max())
        rows = index_in(loci, self._panel.sites.locus)
        hits = np.flatnonzero(rows >= 0)
        self._has_position[rows[hits]] = True
        self._n_at_a_position += len(hits)
        if len(table) and not self._example:
            self._example = _describe(table, 0)
        if len(hits) and not self._example_at_a_position:
            [ours] = self._panel[rows[hits[:1]]].read(["ref", "alt"]).to_pylist()
            self._example_at_a_position = "{}, where the genotypes have {ref}/{alt}".format(
                _describe(table, hits[0]), **ours
            )
        return hits

    def share(self, n_theirs: int, n_ours: int, n_unplaced: int = 0) -> float:
        """That this many of the file's variants, and of the panel's, make of those in the region that both cover.

        It is the larger of the two shares, so that neither an array nor a sequencing study looks like another build.
        """
        loci = self._panel.sites.locus
        n_in_region = 0
        for first, last in self._spans.values():
            in_span = loci[np.searchsorted(loci, first) : np.searchsorted(loci, last, side="right")]
            n_in_region += int(self._is_covered[index_in(in_span >> BIN_BITS, self._bins)].sum())
        return max(n_theirs / max(self.n_nearby + n_unplaced, 1), n_ours / max(n_in_region, 1))

    def mismatch(self, file: StatisticsFile, n_matched: int, id_cure: str, build_cure: str) -> InputError:
        """The error for too small a share. It blames the genome build only where positions disagree."""
        genotypes = self._panel.path
        if self._chromosomes and not self._spans:
            ours = list(self._panel.genome.names.values())
            return no_common_chromosome(str(file.path), list(self._chromosomes), str(genotypes), ours)
        positions_agree = self.share(self._n_at_a_position, int(self._has_position.sum())) >= MIN_OVERLAP
        if positions_agree and n_matched < self._n_at_a_position / 2:
            cause = (
                f"They agree on positions but not on alleles, as in {self._example_at_a_position}. The effect allele "
                f"was taken to be {file.alleles.description}. Check that, and give {flag('effect')} or {flag('other')}"
            )
        elif not self._chromosomes:
            cause = f"It has no positions, and {genotypes} lacks its IDs, such as {self._example}: {id_cure}"
            if file.unused:
                cause += (
                    f". If one of {examples(file.unused, 12)} holds positions, give {flag('chrom')} and {flag('pos')}"
                )
        elif self.n_nearby == 0:
            cause = (
                f"The genotypes have no variant near its own, such as {self._example}. Give genotypes of that region. "
                f"If they do cover it, the genome builds differ: {build_cure}"
            )
        else:
            cause = f"Their positions disagree, as for {self._example}, so the genome builds differ: {build_cure}"
        return InputError(f"{file.path} and {genotypes} share {counted(n_matched, 'variant')}. {cause}.")


def _describe(table: pa.Table, row: int) -> str:
    [variant] = table.slice(row, 1).to_pylist()
    place = f"{variant['chrom']}:{variant['pos']}" if variant["pos"] else ""
    alleles = "/".join(allele[:20] for allele in (variant["ref"], variant["alt"]) if allele)
    return " ".join(part for part in (variant["id"], place, alleles) if part)


def no_common_chromosome(first: str, in_first: Sequence[str], second: str, in_second: Sequence[str]) -> InputError:
    return InputError(
        f"No chromosome is in both {first} ({examples(in_first, 30)}) and {second} ({examples(in_second, 30)}). "
        "Rename them in one; a 'chr' prefix does not matter. PLINK numbers X after the last autosome, unless it is "
        "run with `--output-chr MT`."
    )
