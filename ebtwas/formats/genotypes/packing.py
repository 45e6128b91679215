"""What the compiled readers share: packing one record's codes, and making a table of the records that they took."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array
from ebtwas.compiled import compiled
from ebtwas.formats.genotypes.calls import FULL, SCHEMA, frequencies
from ebtwas.formats.genotypes.vcf_records import FROM_FIELD, HALF_CALLS, MISSING_CALLS

HALF = FULL // 2
MISSING, HALF_MISSING = -1, -2
# The last columns of a reader's numbers for each record. FIELD is 1 + the index in FIELDS of its dosages, or 0.
FIELD, TAKEN, N_BYTES, ALT_TOTAL, N_MISSING, N_HALF = range(-6, 0)
FIELDS = ("DS", "HDS", "GP")


@dataclass(frozen=True)
class Parsed:
    variants: pa.Table
    taken: Array  # the record of each variant
    declined: list[tuple[int, bytes]]
    n_lines: int

    def with_others(self, origins: list[int], others: pa.Table) -> pa.Table:
        """With the variants of the declined records, in the file's order."""
        if not origins:
            return self.variants
        return pa.concat_tables([self.variants, others]).take(np.argsort(np.r_[self.taken, origins], kind="stable"))


@compiled
def pack(codes: Array, columns: Array, kept: Array, out: Array, record: Array) -> None:
    """Write the codes of `columns` at the start of `out`. `kept` is scratch, padded with zeros to fours."""
    n_donors = len(columns)
    for donor in range(n_donors):
        kept[donor] = codes[columns[donor]]
    total = missing = half = soft = 0
    for donor in range(n_donors):
        code = kept[donor]
        total += max(code, 0)
        missing += code < 0
        half += code == HALF_MISSING
        soft += (code > 0) & (code != HALF) & (code != FULL)
    if soft:
        wide = out[: 2 * n_donors].view(np.int16)
        for donor in range(n_donors):
            wide[donor] = max(kept[donor], MISSING)
    else:
        for index in range(len(kept) // 4):
            byte = 0
            for part in range(4):
                code = kept[4 * index + part]
                byte |= ((code == HALF) | (code == FULL) << 1 | 3 * (code < 0)) << 2 * part
            out[index] = byte
    record[TAKEN], record[N_BYTES] = 1, 2 * n_donors if soft else len(kept) // 4
    record[ALT_TOTAL], record[N_MISSING], record[N_HALF] = total, missing, half


@compiled
def with_room(out: Array, used: int, needed: int) -> Array:
    if used + needed <= len(out):
        return out
    larger = np.empty(2 * (used + needed), np.uint8)
    larger[:used] = out[:used]
    return larger


def strings(data: Array, starts: Array, ends: Array) -> pa.Array:
    offsets = np.r_[0, np.cumsum(ends - starts)].astype(np.int32)
    gathered = data[np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], ends - starts)]
    return pa.StringArray.from_buffers(len(starts), pa.py_buffer(offsets), pa.py_buffer(gathered))


def table_of(records: Array, packed: Array, sites: dict[str, object], n_donors: int, counts: Counter[str]) -> pa.Table:
    """`records` are those taken, and `sites` has their chrom, pos, file_id, ref, alt, passed and r2."""
    af, maf = frequencies(records[:, ALT_TOTAL], FULL * (n_donors - records[:, N_MISSING]))
    offsets = np.r_[0, records[:, N_BYTES].cumsum()].astype(np.int32)
    calls = pa.Array.from_buffers(pa.binary(), len(records), [None, pa.py_buffer(offsets), pa.py_buffer(packed)])
    counts[MISSING_CALLS] += int(records[:, N_MISSING].sum())
    counts[HALF_CALLS] += int(records[:, N_HALF].sum())
    for number, field in enumerate(FIELDS, 1):
        counts[FROM_FIELD.format(field)] += int((records[:, FIELD] == number).sum())
    columns = sites | {name: pc.ascii_upper(sites[name]) for name in ("ref", "alt")}
    columns |= {"ploidy": np.full(len(records), 2, np.int8), "af": af, "maf": maf, "calls": calls}
    return pa.table(columns, schema=SCHEMA)
