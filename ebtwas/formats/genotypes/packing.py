"""Compiled work on stored calls: packing one record's codes, making a table of such records, and unpacking it."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array
from ebtwas.compiled import compiled, vectorised
from ebtwas.formats.genotypes.calls import FULL, SCHEMA, bytes_and_offsets, frequencies
from ebtwas.formats.genotypes.vcf_records import FROM_FIELD, HALF_CALLS, MISSING_CALLS

HALF = FULL // 2  # the code of a heterozygote
MISSING = -1
HALF_MISSING = -2  # such as ./1; it is counted, and then stored as missing
FIELDS = ("DS", "HDS", "GP")

# A reader keeps a row of integers for each record. These are its last columns.
FIELD = -6  # 1 + the index in FIELDS of its dosages, or 0
TAKEN = -5  # 1 if the compiled reader took the record, and 0 if it declined
N_BYTES = -4  # of its packed calls
ALT_TOTAL = -3  # the sum of the codes that are not missing
N_MISSING = -2
N_HALF = -1
N_SHARED_COLUMNS = 6


@dataclass(frozen=True)
class Parsed:
    variants: pa.Table
    taken: Array  # the record of each variant
    declined: list[tuple[int, bytes]]  # the number and the bytes of each record that is left to cyvcf2
    n_lines: int

    def with_others(self, origins: list[int], others: pa.Table) -> pa.Table:
        """With the variants of the declined records, in the file's order."""
        if not origins:
            return self.variants
        order = np.argsort(np.r_[self.taken, origins], kind="stable")
        return pa.concat_tables([self.variants, others]).take(order)


@compiled
def pack(codes: Array, columns: Array, kept: Array, out: Array, record: Array) -> None:
    """Write the codes of `columns` at the start of `out`. `kept` is scratch, padded with zeros to fours."""
    n_donors = len(columns)
    for donor in range(n_donors):
        kept[donor] = codes[columns[donor]]
    total = missing = half = fractional = 0
    for donor in range(n_donors):
        code = kept[donor]
        total += max(code, 0)
        missing += code < 0
        half += code == HALF_MISSING
        fractional += (code > 0) & (code != HALF) & (code != FULL)
    if fractional:
        wide = out[: 2 * n_donors].view(np.int16)
        for donor in range(n_donors):
            wide[donor] = max(kept[donor], MISSING)
    else:
        for index in range(len(kept) // 4):
            byte = 0
            for part in range(4):
                code = kept[4 * index + part]
                # The two bits are the number of ALT alleles, or 3 for a missing call.
                byte |= ((code == HALF) | (code == FULL) << 1 | 3 * (code < 0)) << 2 * part
            out[index] = byte
    record[TAKEN] = 1
    record[N_BYTES] = 2 * n_donors if fractional else len(kept) // 4
    record[ALT_TOTAL] = total
    record[N_MISSING] = missing
    record[N_HALF] = half


def centre_codes(variants: pa.Table, out: Array) -> None:
    """Write the codes (variants x donors) less their means, to the nearest whole code. A missing call becomes 0."""
    af, maf = (np.nan_to_num(variants[name].to_numpy()) for name in ("af", "maf"))
    # By way of the MAF, swapping the alleles negates every code exactly.
    means = np.where(af > 0.5, FULL - np.round(maf * FULL), np.round(maf * FULL)).astype(np.int16)
    _unpack_centred(*bytes_and_offsets(variants["calls"]), means, out)


@compiled
def _unpack_centred(data: Array, offsets: Array, means: Array, out: Array) -> None:
    for variant, mean in enumerate(means):
        row, stored = out[variant], data[offsets[variant] : offsets[variant + 1]]
        if len(stored) == 2 * len(row):
            codes = stored.view(np.int16)
            for donor in range(len(row)):
                row[donor] = codes[donor] - mean if codes[donor] >= 0 else 0
        else:
            for donor in range(len(row)):
                n_alt = stored[donor // 4] >> 2 * (donor % 4) & 3
                row[donor] = n_alt * HALF - mean if n_alt < 3 else 0


def write_unit_rows(variants: pa.Table, n_donors: int, donors: Array | slice, out: Array) -> None:
    """Write the dosages of these donors (variants x donors, float32), centred and at unit length.

    A missing call gets the variant's mean over all donors, and a constant variant becomes zero.
    """
    some = np.empty(0, np.int64) if isinstance(donors, slice) else donors.astype(np.int64)
    _unit_rows(*bytes_and_offsets(variants["calls"]), np.nan_to_num(variants["af"].to_numpy()), n_donors, some, out)


@vectorised
def _unit_rows(data: Array, offsets: Array, af: Array, n_donors: int, some: Array, out: Array) -> None:
    whole = np.empty(n_donors + 3, np.float32)
    for variant in range(len(af)):
        row, stored, mean = out[variant], data[offsets[variant] : offsets[variant + 1]], np.float32(2 * af[variant])
        if len(stored) == 2 * n_donors:
            codes = stored.view(np.int16)
            for donor in range(n_donors):
                whole[donor] = np.float32(codes[donor]) / np.float32(HALF) if codes[donor] >= 0 else mean
        else:
            for at in range(len(stored)):
                for part in range(4):
                    n_alt = np.float32(np.int32(stored[at] >> 2 * part & 3))
                    whole[4 * at + part] = n_alt if n_alt < 3 else mean
        for at in range(len(some)):  # They are in order, so none is overwritten before it is read.
            whole[at] = whole[some[at]]
        first, total, square = whole[0], np.float32(0), np.float32(0)
        for at in range(len(row)):
            total += whole[at] - first
        centre = first + total / np.float32(len(row))
        for at in range(len(row)):
            square += (whole[at] - centre) * (whole[at] - centre)
        scale = np.float32(1) / np.sqrt(square) if square > 0 else np.float32(0)
        for at in range(len(row)):
            row[at] = (whole[at] - centre) * scale


@compiled
def with_room(out: Array, used: int, needed: int) -> Array:
    if used + needed <= len(out):
        return out
    larger = np.empty(2 * (used + needed), np.uint8)
    larger[:used] = out[:used]
    return larger


def strings(data: Array, starts: Array, ends: Array) -> pa.Array:
    """The slices `data[start:end]`, gathered without a loop."""
    offsets = np.r_[0, np.cumsum(ends - starts)].astype(np.int32)
    gathered = data[np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], ends - starts)]
    return pa.StringArray.from_buffers(len(starts), pa.py_buffer(offsets), pa.py_buffer(gathered))


def table_of(records: Array, packed: Array, sites: dict[str, object], n_donors: int, counts: Counter[str]) -> pa.Table:
    """`records` are those taken. `sites` has their chrom, pos, file_id, ref, alt, passed, r2 and any ploidy."""
    af, maf = frequencies(records[:, ALT_TOTAL], FULL * (n_donors - records[:, N_MISSING]))
    offsets = np.r_[0, records[:, N_BYTES].cumsum()].astype(np.int32)
    calls = pa.Array.from_buffers(pa.binary(), len(records), [None, pa.py_buffer(offsets), pa.py_buffer(packed)])
    counts[MISSING_CALLS] += int(records[:, N_MISSING].sum())
    counts[HALF_CALLS] += int(records[:, N_HALF].sum())
    for number, field in enumerate(FIELDS, 1):
        counts[FROM_FIELD.format(field)] += int((records[:, FIELD] == number).sum())
    columns = sites | {name: pc.ascii_upper(sites[name]) for name in ("ref", "alt")}
    columns.setdefault("ploidy", np.full(len(records), 2, np.int8))
    columns |= {"af": af, "maf": maf, "calls": calls}
    return pa.table(columns, schema=SCHEMA)
