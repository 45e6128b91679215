"""A compiled reader for the common VCF line: one ALT, FORMAT GT, and diploid calls. It declines all others."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array
from ebtwas.compiled import compiled
from ebtwas.formats.genotypes.calls import SCHEMA, frequencies
from ebtwas.formats.genotypes.vcf_records import HALF_CALLS, MISSING_CALLS

TAB, NEWLINE, RETURN, COMMA, DOT, SLASH, BAR, ZERO, ONE, HASH = b"\t\n\r,./|01#"
PASS = int.from_bytes(b"PASS", "big")
GT = int.from_bytes(b"GT", "big")
# Columns of the kernel's per-line numbers; the first ten hold where the line's first ten fields start.
END, TAKEN, POS, PASSED, ALT_COUNT, N_MISSING, N_HALF = range(10, 17)


@dataclass(frozen=True)
class Parsed:
    variants: pa.Table
    taken: Array  # the line of each variant
    declined: list[tuple[int, bytes]]
    n_lines: int


def parse(text: bytes, n_samples: int, columns: Array, counts: Counter[str]) -> Parsed:
    """`text` is whole lines."""
    data = np.frombuffer(text, np.uint8)
    lines, packed = _scan(data, n_samples, columns)
    taken = np.flatnonzero(lines[:, TAKEN])
    declined = [(int(row), text[lines[row, 0] : lines[row, END]]) for row in np.flatnonzero(lines[:, TAKEN] == 0)]
    fast = lines[taken]
    chrom, file_id, ref, alt = (_strings(data, fast[:, field], fast[:, field + 1] - 1) for field in (0, 2, 3, 4))
    af, maf = frequencies(fast[:, ALT_COUNT], 2 * (len(columns) - fast[:, N_MISSING]))
    offsets = np.arange(len(taken) + 1, dtype=np.int32) * np.int32(packed.shape[1])
    calls = pa.Array.from_buffers(pa.binary(), len(taken), [None, pa.py_buffer(offsets), pa.py_buffer(packed)])
    counts[MISSING_CALLS] += int(fast[:, N_MISSING].sum())
    counts[HALF_CALLS] += int(fast[:, N_HALF].sum())
    described = [chrom, fast[:, POS], file_id, pc.ascii_upper(ref), pc.ascii_upper(alt), fast[:, PASSED] == 1]
    variants = pa.table([*described, np.full(len(taken), 2, np.int8), af, maf, calls], schema=SCHEMA)
    return Parsed(variants, taken, declined, len(lines))


def _strings(data: Array, starts: Array, ends: Array) -> pa.Array:
    offsets = np.r_[0, np.cumsum(ends - starts)].astype(np.int32)
    gathered = data[np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], ends - starts)]
    return pa.StringArray.from_buffers(len(starts), pa.py_buffer(offsets), pa.py_buffer(gathered))


@compiled
def _scan(data: Array, n_samples: int, columns: Array) -> tuple[Array, Array]:
    most = len(data) // (4 * n_samples) + 1
    lines = np.zeros((most, N_HALF + 1), np.int64)
    packed = np.zeros((most, (len(columns) + 3) // 4), np.uint8)
    calls = np.empty(n_samples, np.uint8)
    kept = np.zeros(4 * packed.shape[1], np.uint8)
    unsigned_columns = columns.astype(np.uint32)
    at = n_lines = n_taken = 0
    while at < len(data):
        if n_lines == len(lines):
            lines = np.concatenate((lines, np.zeros_like(lines)))
        line = lines[n_lines]
        line[0] = at
        end = _read_line(data, line, calls) if _read_site(data, line) else -1
        if end < 0:
            end = at
            while end < len(data) and data[end] != NEWLINE:
                end += 1
        else:
            _pack(calls, unsigned_columns, kept, packed[n_taken], line)
            n_taken += 1
        line[END] = end
        at = end + 1
        n_lines += 1
    return lines[:n_lines], packed[:n_taken]


@compiled
def _read_site(data: Array, line: Array) -> bool:
    at = line[0]
    if data[at] == HASH:
        return False
    for field in range(9):
        start, word = at, 0
        while at < len(data) and data[at] != TAB:
            byte = data[at]
            if byte == NEWLINE or (field < 5 and not 32 < byte < 127) or (field == 4 and byte == COMMA):
                return False
            if field == 1:
                if not ZERO <= byte <= ZERO + 9 or at - start > 11:
                    return False
                line[POS] = 10 * line[POS] + byte - ZERO
            if at - start < 7:
                word = word << 8 | byte
            at += 1
        if at == len(data) or at == start or (field == 4 and word == DOT) or (field == 8 and word != GT):
            return False
        if field == 6:
            line[PASSED] = word in (PASS, DOT)
        at += 1
        line[field + 1] = at
    return True


@compiled
def _read_line(data: Array, line: Array, calls: Array) -> int:
    """Fill `calls` with 0, 1, 2, 3 for missing or 7 for half missing. Return where the line ends, or -1."""
    n_samples = len(calls)
    end = line[9] + 4 * n_samples - 1
    if end >= len(data):
        return -1
    words = data[line[9] : end + 1].view(np.uint32)
    invalid = tabs = np.uint32(0)
    for sample in range(n_samples):
        word = words[sample]
        first, mark, second = np.uint8(word), np.uint8(word >> 8), np.uint8(word >> 16)
        first_missing, second_missing = first == DOT, second == DOT
        valid = ((first | 1) == ONE) | first_missing
        valid &= (((second | 1) == ONE) | second_missing) & ((mark == SLASH) | (mark == BAR))
        invalid |= np.uint32(not valid)
        tabs += np.uint32(np.uint8(word >> 24) == TAB)
        calls[sample] = (
            ((first & 1) + (second & 1)) | 3 * (first_missing | second_missing) | 4 * (first_missing != second_missing)
        )
    if invalid or tabs != n_samples - 1 or data[end] == TAB:
        return -1
    if data[end] == RETURN and end + 1 < len(data):
        end += 1
    return end if data[end] == NEWLINE else -1


@compiled
def _pack(calls: Array, columns: Array, kept: Array, packed: Array, line: Array) -> None:
    for donor in range(len(columns)):
        kept[donor] = calls[columns[donor]]
    total = missing = half = 0
    for donor in range(len(kept)):
        total += kept[donor] & 3
        missing += kept[donor] >= 3
        half += kept[donor] >> 2
    words = kept.view(np.uint32)
    for index in range(len(packed)):
        word = words[index] & 0x03030303
        packed[index] = (word | word >> 6 | word >> 12 | word >> 18) & 0xFF
    line[TAKEN], line[ALT_COUNT], line[N_MISSING], line[N_HALF] = 1, total - 3 * missing, missing, half
