"""Variants as plain numbers, so that tens of millions can be matched in little memory."""

import re
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.formats.names import chromosome_key, match_chromosomes

POSITION_BITS = 40
BASE_CODES = {"A": 1, "C": 2, "G": 3, "T": 4}  # A base and its complement sum to 5.


def coded(column: pa.Array | pa.ChunkedArray, code: Callable[[str], object], dtype: type = np.int64) -> Array:
    """`code` of each value, called once for each distinct one."""
    array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    encoded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
    return np.array([code(value) for value in encoded.dictionary.to_pylist()], dtype)[encoded.indices.to_numpy()]


def numbered(names: pa.Array, known: dict[str, int]) -> Array:
    """Names not yet in `known` are added, in the order in which they come."""
    return coded(names, lambda name: known.setdefault(name, len(known)), np.int32)


def _allele_code(allele: str) -> int:
    return BASE_CODES.get(allele) or (zlib.crc32(allele.encode()) | 8 if allele else 0)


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
        return Sites(
            *(np.concatenate([np.empty(0, t), *(getattr(p, name) for p in parts)]) for name, t in types.items())
        )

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

    def number(self, name: str, others: Iterable[str] = ()) -> int:
        """-1 if we lack it. `others` are the rest of that file's chromosomes, which tell whether its 23 is X."""
        key = chromosome_key(name)
        if key not in self._numbers and (human := re.fullmatch(r"NC_0000(\d\d)\.\d+", key)):  # as dbSNP names them
            key = chromosome_key(human[1])
        return self._numbers.get(match_chromosomes([key, *map(chromosome_key, others)], self._numbers).get(key, ""), -1)

    def loci(self, table: pa.Table, others: Sequence[str] = ()) -> Array:
        chromosome, pos = coded(table["chrom"], lambda name: self.number(name, others)), table["pos"].to_numpy()
        return np.where(chromosome >= 0, chromosome << POSITION_BITS | pos, -1)

    def sites(self, table: pa.Table, others: Sequence[str] = ()) -> Sites:
        af = table["af"].to_numpy() if "af" in table.column_names else np.full(len(table), np.nan)
        alleles = (coded(table[name], _allele_code, np.uint32) for name in ("ref", "alt"))
        return Sites(self.loci(table, others), next(alleles), next(alleles), af.astype(np.float32))


def index_in(values: Array, ordered: Array) -> Array:
    """Each value's first index in a sorted array, or -1."""
    if len(ordered) == 0:
        return np.full(len(values), -1)
    at = np.minimum(np.searchsorted(ordered, values), len(ordered) - 1)
    return np.where(ordered[at] == values, at, -1)


def ranges(starts: Array, stops: Array) -> Array:
    """All the `arange(start, stop)`, end to end."""
    sizes = stops - starts
    return np.arange(sizes.sum()) + np.repeat(starts - (sizes.cumsum() - sizes), sizes)


def near(ordered: Array, loci: Array, distance: int) -> Array:
    """The indexes of the sorted loci that lie within `distance` of any of `loci`."""
    loci = np.sort(loci)
    starts, stops = np.searchsorted(ordered, loci - distance), np.searchsorted(ordered, loci + distance, side="right")
    return ranges(np.maximum(starts, np.r_[0, stops[:-1]][: len(starts)]), stops)
