"""Variants as plain numbers, so that tens of millions can be matched in little memory."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.formats.chromosomes import chromosome_key, human_of_refseq, match_chromosomes
from ebtwas.variants.indexing import coded
from ebtwas.variants.trimming import trimmed

POSITION_BITS = 40  # of a locus; the chromosome's number stands above them
BASE_CODES = {"A": 1, "C": 2, "G": 3, "T": 4}  # A base and its complement sum to 5.
NOT_ALLELES = ["*", "<*>", "<NON_REF>", "."]  # what callers write as ALT where there is none


def _allele_code(allele: str) -> int:
    """0 for an unknown allele, 1 to 4 for a base, and a hash of at least 8 for anything longer."""
    if allele in ("", "0"):  # PLINK writes 0 for an allele that nobody has.
        return 0
    return BASE_CODES.get(allele) or zlib.crc32(allele.encode()) | 8


@dataclass(frozen=True)
class Sites:
    locus: Array  # chromosome and position in one number; negative where there is none
    ref: Array  # 0 where the alleles are not known
    alt: Array
    af: Array  # of ALT, or NaN

    def __len__(self) -> int:
        return len(self.locus)

    def __getitem__(self, rows: Array | slice) -> "Sites":
        return Sites(self.locus[rows], self.ref[rows], self.alt[rows], self.af[rows])

    @staticmethod
    def join(parts: Sequence["Sites"]) -> "Sites":
        types = {"locus": np.int64, "ref": np.uint32, "alt": np.uint32, "af": np.float32}
        columns = {
            name: np.concatenate([np.empty(0, dtype), *(getattr(part, name) for part in parts)])
            for name, dtype in types.items()
        }
        return Sites(**columns)

    @property
    def pos(self) -> Array:
        return self.locus & ((1 << POSITION_BITS) - 1)

    @property
    def chromosome(self) -> Array:
        return self.locus >> POSITION_BITS

    @property
    def is_snp(self) -> Array:
        return (self.ref > 0) & (self.ref < 5) & (self.alt > 0) & (self.alt < 5)

    @property
    def is_palindrome(self) -> Array:
        return self.is_snp & (self.ref + self.alt == 5)


class Genome:
    """Numbers our chromosomes, and finds them under other files' names."""

    def __init__(self, chromosomes: Iterable[str]) -> None:
        self.names = {chromosome_key(name): name for name in chromosomes}
        self._numbers = {key: number for number, key in enumerate(self.names)}

    def numbers(self, names: Iterable[str]) -> dict[str, int]:
        """-1 for one that we lack. Give all of a file's chromosomes, which tell whether its 23 is X."""
        keys = {name: chromosome_key(name) for name in names}
        keys = {name: key if key in self._numbers else human_of_refseq(key) for name, key in keys.items()}
        matched = match_chromosomes(keys.values(), self._numbers)
        return {name: self._numbers[matched[key]] if key in matched else -1 for name, key in keys.items()}

    def locus(self, chrom: str, pos: int) -> int:
        """Negative if we lack the chromosome."""
        return self.numbers([chrom])[chrom] << POSITION_BITS | pos

    def loci(self, table: pa.Table) -> Array:
        """Of a table with the columns chrom, pos, ref and alt; -1 where we lack the chromosome."""
        return self._loci(trimmed(table))

    def _loci(self, table: pa.Table) -> Array:
        chromosome = coded(table["chrom"], self.numbers(table["chrom"].unique().to_pylist()).__getitem__)
        return np.where(chromosome >= 0, chromosome << POSITION_BITS | table["pos"].to_numpy(), -1)

    def sites(self, table: pa.Table) -> Sites:
        """Of a table with the columns chrom, pos, ref, alt, and maybe af."""
        table = trimmed(table)
        af = table["af"].to_numpy() if "af" in table.column_names else np.full(len(table), np.nan)
        ref = coded(table["ref"], _allele_code, np.uint32)
        alt = coded(table["alt"], _allele_code, np.uint32)
        return Sites(self._loci(table), ref, alt, af.astype(np.float32))
