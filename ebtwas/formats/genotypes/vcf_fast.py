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
from ebtwas.formats.genotypes.conventions import GP_SUM_TOLERANCE, MAX_DOSAGE, PASSING, imputation_r2s
from ebtwas.formats.genotypes.packing import (
    FIELD,
    HALF,
    HALF_MISSING,
    MISSING,
    N_BYTES,
    N_SHARED_COLUMNS,
    TAKEN,
    Parsed,
    pack,
    strings,
    table_of,
    with_room,
)
from ebtwas.formats.genotypes.vcf_records import RecordOptions

TAB = ord("\t")
NEWLINE = ord("\n")
RETURN = ord("\r")  # the largest of the three bytes that end a cell, so one comparison finds any of them
SPACE = ord(" ")
DELETE = 127  # Visible ASCII lies between SPACE and this.
COMMA = ord(",")
DOT = ord(".")
SLASH = ord("/")
BAR = ord("|")
ZERO = ord("0")
ONE = ord("1")  # `byte | 1 == ONE` holds for 0 and 1 alone, and `byte & 1` is then the allele.
HASH = ord("#")
COLON = ord(":")

# FORMAT keys, as the integers that their bytes spell.
GT = int.from_bytes(b"GT", "big")
DS = int.from_bytes(b"DS", "big")
HDS = int.from_bytes(b"HDS", "big")
GP = int.from_bytes(b"GP", "big")
ADS = int.from_bytes(b"ADS", "big")
AP = int.from_bytes(b"AP", "big")
AP1 = int.from_bytes(b"AP1", "big")

# The kinds of FORMAT key, the best dosages first. The first three are also the key's number of values, and its FIELD.
DS_KIND = 1
HDS_KIND = 2
GP_KIND = 3
NO_DOSAGE = 4
OTHER_KIND = 5

# Columns of the kernel's numbers for each line. The first ten hold where its first ten fields start.
CHROM, POS, ID, REF, ALT, QUAL, FILTER, INFO, FORMAT, CALLS = range(10)
END = 10  # where the line ends
POSITION = 11  # the value of POS
WIDTH = 12 + N_SHARED_COLUMNS

STRIDE = 32  # bytes that are compared at once: one AVX2 register
NO_CALL = -2.0  # in the place of the dosage of GP=0,0,0
NUMBER_CHARACTERS = 15  # at most, so that a number's digits are exact in a float64


def parse(text: bytes, n_samples: int, reading: RecordOptions, counts: Counter[str]) -> Parsed:
    """`text` is whole lines."""
    data = np.frombuffer(text, np.uint8)
    lines, packed = _scan(data, n_samples, reading.columns.astype(np.uint32), reading.use_ds)
    taken = np.flatnonzero(lines[:, TAKEN])
    declined = [(int(row), text[lines[row, CHROM] : lines[row, END]]) for row in np.flatnonzero(lines[:, TAKEN] == 0)]
    fast = lines[taken]

    def field(number: int) -> object:
        return strings(data, fast[:, number], fast[:, number + 1] - 1)

    sites = {
        "chrom": field(CHROM),
        "pos": fast[:, POSITION],
        "file_id": field(ID),
        "ref": field(REF),
        "alt": field(ALT),
        "passed": pc.match_substring_regex(field(FILTER), PASSING),
        "r2": imputation_r2s(field(INFO)) if reading.with_r2 else np.full(len(fast), np.nan),
    }
    return Parsed(table_of(fast, packed, sites, len(reading.columns), counts), taken, declined, len(lines))


@compiled
def _scan(data: Array, n_samples: int, columns: Array, use_ds: bool) -> tuple[Array, Array]:
    """A row of numbers for each line, and the packed calls of the lines that were taken."""
    # Both sizes are guesses, from four bytes a call, and grow when needed.
    lines = np.zeros((len(data) // (4 * n_samples) + 1, WIDTH), np.int64)
    packed = np.empty(len(data) // 8, np.uint8)
    codes = np.empty(n_samples, np.int16)
    kept = np.zeros((len(columns) + 3) // 4 * 4, np.int16)
    at = n_lines = used = 0
    while at < len(data):
        if n_lines == len(lines):
            lines = np.concatenate((lines, np.zeros_like(lines)))
        line = lines[n_lines]
        end = -1
        line[CHROM] = at
        if data[-1] == NEWLINE and _read_site(data, line):
            has_gt, n_keys, place = _read_format(data, line, use_ds)
            if has_gt and n_keys == 1:
                end = _read_calls(data, line[CALLS], codes)
            elif has_gt or place >= 0:
                end = _read_cells(data, line[CALLS], codes, has_gt, n_keys, place, line[FIELD])
        if end < 0:  # The line is declined.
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
    """Note where the fields start, and the position. False unless they are plain and there is one ALT."""
    at = line[CHROM]
    if data[at] == HASH:
        return False
    for field in range(CALLS):
        start = at
        while data[at] != TAB:
            byte = data[at]
            if (
                byte == NEWLINE
                or byte == 0
                or (field < QUAL and not SPACE < byte < DELETE)
                or (field == ALT and byte == COMMA)
            ):
                return False
            if field == POS:
                if not ZERO <= byte <= ZERO + 9 or at - start > 11:  # A position has at most 12 digits.
                    return False
                line[POSITION] = 10 * line[POSITION] + byte - ZERO
            at += 1
        if at == start or (field == ALT and at == start + 1 and data[start] == DOT):
            return False
        at += 1
        line[field + 1] = at
    return True


@compiled
def _read_format(data: Array, line: Array, use_ds: bool) -> tuple[bool, int, int]:
    """Whether GT leads, the number of keys, and the place of the best dosages or -1. Odd keys give (False, 0, -1)."""
    has_gt = False
    has_other = False  # dosages that only the slow path reads
    n_keys = 0
    word = 0  # the last four bytes of the key so far
    place = -1
    best = NO_DOSAGE
    for at in range(line[FORMAT], line[CALLS]):
        if data[at] != COLON and data[at] != TAB:
            word = (word & 0xFFFFFF) << 8 | data[at]
            continue
        kind = DS_KIND if word == DS else HDS_KIND if word == HDS else GP_KIND if word == GP else OTHER_KIND
        # Decline a late GT, a repeat of the best key, and an empty key.
        if (word == GT and n_keys) or kind == best or word == 0:
            return False, 0, -1
        has_gt = has_gt or word == GT
        has_other = has_other or word in (ADS, AP, AP1)
        if use_ds and kind < best:
            place = n_keys
            best = kind
        n_keys += 1
        word = 0
    if use_ds and has_other and best > HDS_KIND:  # Those others rank between HDS and GP.
        return False, 0, -1
    line[FIELD] = best % NO_DOSAGE  # 0 without dosages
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
    # Faults are only gathered here, since a loop with no early exit can be vectorised.
    for sample in range(len(codes)):
        word = words[sample]
        first = np.uint8(word)
        mark = np.uint8(word >> 8)
        second = np.uint8(word >> 16)
        first_missing = first == DOT
        second_missing = second == DOT
        valid = ((first | 1) == ONE) | first_missing
        valid &= (((second | 1) == ONE) | second_missing) & ((mark == SLASH) | (mark == BAR))
        invalid |= np.uint32(not valid)
        tabs += np.uint32(np.uint8(word >> 24) == TAB)
        gap = np.int16(MISSING if first_missing == second_missing else HALF_MISSING)
        codes[sample] = gap if first_missing | second_missing else np.int16(((first & 1) + (second & 1)) * HALF)
    return -1 if invalid or tabs != len(codes) - 1 else _line_end(data, end)


@compiled
def _read_cells(data: Array, start: int, codes: Array, has_gt: bool, n_keys: int, place: int, kind: int) -> int:
    """Of a line with several keys. Return where the line ends, or -1.

    The data end in a newline, at which every loop here stops. Offsets are unsigned, which spares Numba's check for
    negative indexes.
    """
    at = np.uint64(start)
    one = np.uint64(1)
    any_dosage = place < 0
    for sample in range(len(codes)):
        code = MISSING
        key = 0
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
        # Move on to the dosage, which replaces the call unless it is "." or left out.
        while key < place and data[at] > RETURN:
            key += data[at] == COLON
            at += one
        if key == place:
            if data[at] == DOT and not ZERO <= data[at + one] <= ZERO + 9:
                at += one
            else:
                at, dosage = _read_dosage(data, at, kind)
                if dosage == NO_CALL:
                    code = MISSING
                elif dosage < 0:
                    return -1
                else:
                    code = min(int(np.rint(dosage * HALF)), FULL)
                    any_dosage = True
            if data[at] > RETURN and data[at] != COLON:
                return -1
        at, n_colons = _cell_end(data, at)
        key += n_colons
        codes[sample] = code
        # A cell has no more entries than FORMAT has keys, and a tab follows every cell but the last.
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

        def bits_where(test: str, byte: int) -> Any:
            matches = builder.icmp_unsigned(test, text, lanes([byte] * STRIDE))
            return builder.zext(builder.bitcast(matches, ir.IntType(STRIDE)), ir.IntType(64))

        ends = bits_where("<=", RETURN)
        colons = bits_where("==", COLON)
        ends = builder.or_(ends, ends.type(1 << STRIDE))  # With no end in sight, all STRIDE bytes count.
        before = builder.and_(builder.sub(ends, ends.type(1)), builder.not_(ends))  # the bits below the first end
        return context.make_tuple(
            builder, signature.return_type, [builder.ctpop(before), builder.ctpop(builder.and_(colons, before))]
        )

    return types.Tuple((types.uint64, types.int64))(data, types.uint64), generate


@inlined
def _cell_end(data: Array, at: np.uint64) -> tuple[np.uint64, int]:
    """Where the cell ends, and the number of colons on the way."""
    n_colons = 0
    length = np.uint64(STRIDE)
    while length == STRIDE and np.int64(at) + STRIDE <= len(data):
        length, colons = _marks(data, at)
        at += length
        n_colons += colons
    while data[at] > RETURN:
        n_colons += data[at] == COLON
        at += np.uint64(1)
    return at, n_colons


@inlined
def _read_dosage(data: Array, at: np.uint64, kind: int) -> tuple[np.uint64, float]:
    """From DS, HDS or GP, which have `kind` values. Negative if they are not plain, or make no dosage."""
    one = np.uint64(1)
    total = 0.0
    weighted = 0.0
    for index in range(kind):
        if index:
            if data[at] != COMMA:
                return at, -1.0
            at += one
        digits = 0
        scale = 1
        first = at
        while ZERO <= data[at] <= ZERO + 9:
            digits = 10 * digits + data[at] - ZERO
            at += one
        if data[at] == DOT:
            at += one
            while ZERO <= data[at] <= ZERO + 9:
                digits = 10 * digits + data[at] - ZERO
                scale *= 10
                at += one
        if at - first > NUMBER_CHARACTERS or at == first or (scale == 1 and data[first] == DOT):
            return at, -1.0
        value = np.float64(np.float32(digits / scale))  # as htslib holds it
        total += value
        weighted += index * value
    if kind == GP_KIND and total == 0:
        return at, NO_CALL
    # DS and HDS add up to the dosage. GP gives its expectation, if it sums to 1.
    dosage = total if kind < GP_KIND else weighted if abs(total - 1) < GP_SUM_TOLERANCE else -1.0
    return at, dosage if dosage <= MAX_DOSAGE else -1.0
