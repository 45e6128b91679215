"""A PLINK 1 `.bed`, many variants at a time. Its calls are packed as ours are, and differ only in their two bits.

This takes a `.bim` as PLINK writes it. Any other is read line by line, which also names its faults.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ebtwas.arrays import Array
from ebtwas.compiled import compiled, inlined
from ebtwas.formats.genotypes.dosage_batch import CALLS
from ebtwas.formats.genotypes.packing import ALT_TOTAL, HALF, N_BYTES, N_MISSING, N_SHARED_COLUMNS, table_of
from ebtwas.formats.genotypes.vcf_records import NO_ALT, RecordOptions
from ebtwas.formats.tables.numbers import POSITION_DIGITS

MAGIC = b"\x6c\x1b\x01"  # The last byte says that each variant's calls lie together.
NEGATIVE = "records were dropped: a negative position, by which PLINK marks them to be skipped"
LEAST_ROWS = 2048  # in a table. With many donors, fewer would cost more for each table than for its calls.
MOST_CALLS = 40_000_000
CHECKED_ROWS = 200  # Any one person has two different genotypes among so many variants.
BIM = pa.schema(
    {name: pa.int64() if name == "pos" else pa.string() for name in ("chrom", "file_id", "cm", "pos", "alt", "ref")}
)


class Lines(NamedTuple):
    """Some of a `.bim`."""

    offset: int  # in bytes
    size: int


def split_bim(path: Path, size: int) -> Iterator[tuple[Lines, pa.Table | None]]:
    """Parts of about `size` bytes, each with its variants, or None if it is not plain."""
    with path.open("rb") as file:
        while text := file.read(size) + file.readline(size):
            is_whole = text.endswith(b"\n") or not file.peek(1)
            yield Lines(file.tell() - len(text), len(text)), _parse(text) if is_whole else None


def _parse(text: bytes) -> pa.Table | None:
    delimiter, other = ("\t", b" ") if b"\t" in text else (" ", b"\t")
    if not text.isascii() or other in text or b"#" in text or b"\0" in text:
        return None
    try:
        table = csv.read_csv(
            pa.py_buffer(text),
            csv.ReadOptions(column_names=BIM.names, use_threads=False, block_size=len(text) + 1),
            csv.ParseOptions(delimiter=delimiter, quote_char=False),
            csv.ConvertOptions(column_types=BIM, null_values=[""], strings_can_be_null=True),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) == 0 or any(column.null_count for column in table.columns):
        return None
    has_two_alts = b"," in text and pc.any(pc.match_substring(table["alt"], ",")).as_py()
    return None if has_two_alts or pc.max(table["pos"]).as_py() >= 10**POSITION_DIGITS else table.drop_columns("cm")


def read_bim(path: Path, lines: Lines) -> pa.Table:
    with path.open("rb") as file:
        file.seek(lines.offset)
        return _parse(file.read(lines.size))


def read_calls(
    path: Path, n_samples: int, sites: pa.Table, x_name: str, reading: RecordOptions, counts: Counter[str]
) -> Iterator[pa.Table]:
    """Tables of these sites, whose column `number` is their place in the file."""
    is_skipped = sites["pos"].to_numpy() < 0
    counts[NEGATIVE] += int(is_skipped.sum())
    lacks_alt = pc.is_in(sites["alt"], pa.array([".", "0"])).to_numpy() & ~is_skipped
    if not reading.keep_monomorphic:
        counts[NO_ALT] += int(lacks_alt.sum())
        is_skipped |= lacks_alt
    if is_skipped.any():
        sites, lacks_alt = sites.filter(~is_skipped), lacks_alt[~is_skipped]

    n_donors, width = len(reading.columns), (n_samples + 3) // 4
    columns = np.empty(0, np.int64) if np.array_equal(reading.columns, np.arange(n_samples)) else reading.columns
    # The pseudo-autosomal variants may follow those of X, and must then start a table.
    goes_back = (np.diff(sites["pos"].to_numpy(), prepend=0) < 0) & pc.equal(sites["chrom"], x_name).to_numpy()
    step = max(CALLS // n_samples, min(LEAST_ROWS, MOST_CALLS // n_samples), 1)
    edges = np.unique(np.r_[np.arange(0, len(sites), step), np.flatnonzero(goes_back), len(sites)])
    for start, stop in pairwise(edges.tolist()):
        part, is_of_ref = sites[start:stop].combine_chunks(), lacks_alt[start:stop]
        stored = _read_rows(path, part["number"].to_numpy(), width)
        packed = np.empty((len(part), (n_donors + 3) // 4), np.uint8)
        records = np.zeros((len(part), N_SHARED_COLUMNS), np.int64)
        _repack(stored, columns.astype(np.int64), n_donors, is_of_ref, packed, records)
        named = {name: part[name] for name in ("chrom", "pos", "file_id", "ref", "alt")}
        if is_of_ref.any():  # as `RecordOptions.keep_monomorphic` has it
            named["ref"], named["alt"] = (
                pc.if_else(is_of_ref, new, part[name]) for name, new in (("ref", ""), ("alt", part["ref"]))
            )
        named |= {"passed": np.ones(len(part), bool), "r2": np.full(len(part), np.nan)}
        yield table_of(records, packed.ravel(), named, n_donors, counts)


def has_unlisted_sample(path: Path, n_variants: int, n_samples: int) -> bool:
    """A row is padded to whole bytes, so a short .fam may still fit the size. But true padding never varies."""
    if n_samples % 4 == 0 or n_variants == 0:
        return False
    numbers = np.unique(np.linspace(0, n_variants - 1, CHECKED_ROWS).astype(int))
    padding = _read_rows(path, numbers, (n_samples + 3) // 4)[:, -1] >> 2 * (n_samples % 4)
    return bool(padding.min() != padding.max())


def _read_rows(path: Path, numbers: Array, width: int) -> Array:
    rows = np.empty((len(numbers), width), np.uint8)
    with path.open("rb") as file:
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(numbers) > 1) + 1).tolist(), len(numbers)]):
            file.seek(len(MAGIC) + int(numbers[start]) * width)
            file.readinto(rows[start:stop].data)
    return rows


@compiled
def _repack(stored: Array, columns: Array, n_donors: int, is_of_ref: Array, packed: Array, records: Array) -> None:
    """PLINK's 00, 10 and 11 are two, one and no ALT alleles, and 01 is missing. No `columns` means all, in order."""
    for variant in range(len(stored)):
        source, row = stored[variant], packed[variant]
        if len(columns):
            row[:] = 0
            for donor, column in enumerate(columns):
                row[donor >> 2] |= (source[column >> 2] >> 2 * (column & 3) & 3) << 2 * (donor & 3)
            source = row
        for at in range(len(row)):
            row[at] = (~source[at] & 0xAA) | ((source[at] ^ source[at] >> 1) & 0x55)
        if is_of_ref[variant]:
            for at in range(len(row)):
                row[at] ^= (~row[at] & 0x55) << 1
        row[-1] &= 0xFF >> 2 * (-n_donors % 4)
        total = missing = np.int32(0)
        for at in range(len(row)):
            total = np.int32(total + _sum_of_codes(row[at]))
            missing = np.int32(missing + _sum_of_codes(row[at] & row[at] >> 1 & 0x55))
        records[variant, N_BYTES] = len(row)
        records[variant, ALT_TOTAL] = HALF * (total - 3 * missing)
        records[variant, N_MISSING] = missing


@inlined
def _sum_of_codes(byte: int) -> int:
    pairs = (byte & 0x33) + (byte >> 2 & 0x33)
    return (pairs & 0x0F) + (pairs >> 4)
