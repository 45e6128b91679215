"""A compiled reader for the common VCF line: one ALT, and diploid calls with any FORMAT. It declines all others."""

from collections import Counter
from typing import Any

import numpy as np
import pyarrow.compute as pc
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ebtwas.arrays import Array
from ebtwas.compiled import compiled, inlined
from ebtwas.formats.genotypes.calls import FULL
from ebtwas.formats.genotypes.conventions import PASSING, imputation_r2s
from ebtwas.formats.genotypes.packing import (
    FIELD,
    HALF,
    HALF_MISSING,
    MISSING,
    N_BYTES,
    TAKEN,
    Parsed,
    pack,
    strings,
    table_of,
    with_room,
)
from ebtwas.formats.genotypes.vcf_records import Reading

TAB, NEWLINE, RETURN, COMMA, DOT, SLASH, BAR, ZERO, ONE, HASH, COLON = b"\t\n\r,./|01#:"
GT, DS, HDS, GP, ADS, AP, AP1 = (
    int.from_bytes(key, "big") for key in (b"GT", b"DS", b"HDS", b"GP", b"ADS", b"AP", b"AP1")
)
# Columns of the kernel's numbers for each line. The first ten hold where its first ten fields start.
END, POS = 10, 11
WIDTH = 18
STRIDE = 32


def parse(text: bytes, n_samples: int, reading: Reading, counts: Counter[str]) -> Parsed:
    """`text` is whole lines."""
    data = np.frombuffer(text, np.uint8)
    lines, packed = _scan(data, n_samples, reading.columns.astype(np.uint32), reading.use_ds)
    taken = np.flatnonzero(lines[:, TAKEN])
    declined = [(int(row), text[lines[row, 0] : lines[row, END]]) for row in np.flatnonzero(lines[:, TAKEN] == 0)]
    fast = lines[taken]

    def field(number: int) -> object:
        return strings(data, fast[:, number], fast[:, number + 1] - 1)

    sites = {
        "chrom": field(0), "pos": fast[:, POS], "file_id": field(2), "ref": field(3), "alt": field(4),
        "passed": pc.match_substring_regex(field(6), PASSING),
        "r2": imputation_r2s(field(7)) if reading.with_r2 else np.full(len(fast), np.nan),
    }  # fmt: skip
    return Parsed(table_of(fast, packed, sites, len(reading.columns), counts), taken, declined, len(lines))


@compiled
def _scan(data: Array, n_samples: int, columns: Array, use_ds: bool) -> tuple[Array, Array]:
    lines, packed = np.zeros((len(data) // (4 * n_samples) + 1, WIDTH), np.int64), np.empty(len(data) // 8, np.uint8)
    codes, kept = np.empty(n_samples, np.int16), np.zeros((len(columns) + 3) // 4 * 4, np.int16)
    at = n_lines = used = 0
    while at < len(data):
        if n_lines == len(lines):
            lines = np.concatenate((lines, np.zeros_like(lines)))
        line, end = lines[n_lines], -1
        line[0] = at
        if data[-1] == NEWLINE and _read_site(data, line):
            has_gt, n_keys, place = _read_format(data, line, use_ds)
            if has_gt and n_keys == 1:
                end = _read_calls(data, line[9], codes)
            elif has_gt or place >= 0:
                end = _read_cells(data, line[9], codes, has_gt, n_keys, place, line[FIELD])
        if end < 0:
            end = at
            while end < len(data) and data[end] != NEWLINE:
                end += 1
        else:
            packed = with_room(packed, used, 2 * len(kept))
            pack(codes, columns, kept, packed[used:], line)
            used += line[N_BYTES]
        line[END] = end
        at = end + 1
        n_lines += 1
    return lines[:n_lines], packed[:used]


@compiled
def _read_site(data: Array, line: Array) -> bool:
    at = line[0]
    if data[at] == HASH:
        return False
    for field in range(9):
        start = at
        while data[at] != TAB:
            byte = data[at]
            if byte == NEWLINE or byte == 0 or (field < 5 and not 32 < byte < 127) or (field == 4 and byte == COMMA):
                return False
            if field == 1:
                if not ZERO <= byte <= ZERO + 9 or at - start > 11:
                    return False
                line[POS] = 10 * line[POS] + byte - ZERO
            at += 1
        if at == start or (field == 4 and at == start + 1 and data[start] == DOT):
            return False
        at += 1
        line[field + 1] = at
    return True


@compiled
def _read_format(data: Array, line: Array, use_ds: bool) -> tuple[bool, int, int]:
    """Whether GT leads, the number of keys, and the place of the best dosages or -1. Odd keys give (False, 0, -1)."""
    has_gt, n_keys, word, place, best, has_other = False, 0, 0, -1, 4, False
    for at in range(line[8], line[9]):
        if data[at] != COLON and data[at] != TAB:
            word = (word & 0xFFFFFF) << 8 | data[at]
            continue
        kind = 1 if word == DS else 2 if word == HDS else 3 if word == GP else 5
        if (word == GT and n_keys) or kind == best or word == 0:
            return False, 0, -1
        has_gt, has_other = has_gt or word == GT, has_other or word in (ADS, AP, AP1)
        if use_ds and kind < best:
            place, best = n_keys, kind
        n_keys, word = n_keys + 1, 0
    if use_ds and has_other and best > 2:
        return False, 0, -1
    line[FIELD] = best % 4
    return has_gt, n_keys, place


@compiled
def _line_end(data: Array, at: int) -> int:
    if data[at] == RETURN:
        at += 1
    return at if data[at] == NEWLINE else -1


@compiled
def _read_calls(data: Array, start: int, codes: Array) -> int:
    """Of a line with GT alone, whose calls lie four bytes apart. Return where the line ends, or -1."""
    end = start + 4 * len(codes) - 1
    if end >= len(data):
        return -1
    words = data[start : end + 1].view(np.uint32)
    invalid = tabs = np.uint32(0)
    for sample in range(len(codes)):
        word = words[sample]
        first, mark, second = np.uint8(word), np.uint8(word >> 8), np.uint8(word >> 16)
        first_missing, second_missing = first == DOT, second == DOT
        valid = ((first | 1) == ONE) | first_missing
        valid &= (((second | 1) == ONE) | second_missing) & ((mark == SLASH) | (mark == BAR))
        invalid |= np.uint32(not valid)
        tabs += np.uint32(np.uint8(word >> 24) == TAB)
        gap = np.int16(MISSING if first_missing == second_missing else HALF_MISSING)
        codes[sample] = gap if first_missing | second_missing else np.int16(((first & 1) + (second & 1)) * HALF)
    return -1 if invalid or tabs != len(codes) - 1 else _line_end(data, end)


@compiled
def _read_cells(data: Array, start: int, codes: Array, has_gt: bool, n_keys: int, place: int, kind: int) -> int:
    """Of a line with several keys. The data end in a newline, at which every loop here stops."""
    at, one, any_dosage = np.uint64(start), np.uint64(1), place < 0
    for sample in range(len(codes)):
        code, key = MISSING, 0
        if has_gt:
            first = data[at]
            if not ((first | 1) == ONE or first == DOT) or not (data[at + one] == BAR or data[at + one] == SLASH):
                return -1
            second = data[at + one + one]
            if not ((second | 1) == ONE or second == DOT):
                return -1
            gaps = np.int64(first == DOT) + (second == DOT)
            code = ((first & 1) + (second & 1)) * HALF if gaps == 0 else MISSING if gaps == 2 else HALF_MISSING
            at += np.uint64(3)
            if data[at] > RETURN and data[at] != COLON:
                return -1
        elif data[at] <= RETURN:
            return -1
        while key < place and data[at] > RETURN:
            key += data[at] == COLON
            at += one
        if key == place:
            if data[at] == DOT and not ZERO <= data[at + one] <= ZERO + 9:
                at += one
            else:
                at, dosage = _read_dosage(data, at, kind)
                if dosage < 0:
                    return -1
                code, any_dosage = min(int(np.rint(dosage * HALF)), FULL), True
            if data[at] > RETURN and data[at] != COLON:
                return -1
        at, n_colons = _cell_end(data, at)
        key += n_colons
        codes[sample] = code
        if key >= n_keys or (data[at] == TAB) == (sample == len(codes) - 1):
            return -1
        if sample < len(codes) - 1:
            if data[at] != TAB:
                return -1
            at += one
    return _line_end(data, np.int64(at)) if any_dosage else -1


@intrinsic
def _marks(_: Any, data: Any, at: Any) -> Any:
    """In one step: how many of the STRIDE bytes from `at` come before a cell's end, and how many are colons."""
    lanes = ir.VectorType(ir.IntType(8), STRIDE)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])
        text = builder.load(builder.bitcast(start, lanes.as_pointer()), align=1)
        ends, colons = (
            builder.zext(
                builder.bitcast(builder.icmp_unsigned(test, text, lanes([byte] * STRIDE)), ir.IntType(STRIDE)),
                ir.IntType(64),
            )
            for test, byte in (("<=", RETURN), ("==", COLON))
        )
        ends = builder.or_(ends, ends.type(1 << STRIDE))
        before = builder.and_(builder.sub(ends, ends.type(1)), builder.not_(ends))
        return context.make_tuple(
            builder, signature.return_type, [builder.ctpop(before), builder.ctpop(builder.and_(colons, before))]
        )

    return types.Tuple((types.uint64, types.int64))(data, types.uint64), generate


@inlined
def _cell_end(data: Array, at: np.uint64) -> tuple[np.uint64, int]:
    """And the number of colons before it."""
    n_colons, length = 0, np.uint64(STRIDE)
    while length == STRIDE and np.int64(at) + STRIDE <= len(data):
        length, colons = _marks(data, at)
        at, n_colons = at + length, n_colons + colons
    while data[at] > RETURN:
        at, n_colons = at + np.uint64(1), n_colons + (data[at] == COLON)
    return at, n_colons


@inlined
def _read_dosage(data: Array, at: np.uint64, kind: int) -> tuple[np.uint64, float]:
    """From DS, HDS or GP, which have `kind` values. Negative if they are not plain, or make no dosage."""
    one, total, weighted = np.uint64(1), 0.0, 0.0
    for index in range(kind):
        if index:
            if data[at] != COMMA:
                return at, -1.0
            at += one
        digits, scale, first = 0, 1, at
        while ZERO <= data[at] <= ZERO + 9:
            digits, at = 10 * digits + data[at] - ZERO, at + one
        if data[at] == DOT:
            at += one
            while ZERO <= data[at] <= ZERO + 9:
                digits, scale, at = 10 * digits + data[at] - ZERO, 10 * scale, at + one
        if at - first > 15 or at == first or (scale == 1 and data[first] == DOT):
            return at, -1.0
        value = np.float64(np.float32(digits / scale))  # as htslib holds it
        total, weighted = total + value, weighted + index * value
    dosage = total if kind < 3 else weighted if abs(total - 1) < 0.05 else -1.0
    return at, dosage if dosage <= 2.01 else -1.0
