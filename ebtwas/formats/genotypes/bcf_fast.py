"""A compiled reader for the common BCF record: one ALT, diploid GT, and perhaps DS. It declines all others."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array
from ebtwas.compiled import compiled, inlined
from ebtwas.formats.genotypes.calls import FULL
from ebtwas.formats.genotypes.conventions import DOSAGE_FIELDS, MAX_DOSAGE, MIN_DOSAGE, R2_DECIMALS, R2_KEYS, passes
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

# BCF's type codes, and the size of an item of each.
INT8 = 1
INT32 = 3
FLOAT = 5
CHARACTER = 7
TYPE_BYTES = np.array([0, 1, 2, 4, 0, 4, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0])
EXPONENT = 0x7F800000  # A float32 with all of these bits is not finite, as BCF's missing one is not.
NAN_FLOAT = 0x7FC00000
ODD = -1  # in the place of a type, for a value that is not written as the format asks

# Where the fixed fields lie in a record. It starts with two lengths: of the site, and of the calls.
CALLS_LENGTH_AT = 4
LENGTHS_BYTES = 8
CONTIG_AT = 8
POS_AT = 12
N_INFO_AT = 24
N_ALLELES_AT = 26
N_SAMPLES_AT = 28
N_FORMAT_AT = 31
FIXED_BYTES = 32

# What a key of the header's dictionary is to us. R2 + k stands for R2_KEYS[k].
UNDECLARED, OTHER, PASSING, GT, DS, OTHER_DOSAGE, R2 = range(7)
IN_FILTER, IN_INFO, IN_FORMAT = range(3)  # the rows of the table of roles
# Columns of the kernel's numbers for each record. ID, REF and ALT each take two, for where they start and end.
START, END, CONTIG, POS, PASSED, R2_BITS, TEXTS = range(7)
WIDTH = TEXTS + 6 + N_SHARED_COLUMNS


@dataclass(frozen=True)
class Dictionary:
    contigs: list[str]
    keys: list[str]  # of FILTER, INFO and FORMAT together
    declared: dict[str, set[str]]  # the keys of each of those three
    float_keys: set[str]  # of FORMAT

    def roles(self, reading: RecordOptions) -> Array:
        of_filter = {key: PASSING if passes(key) else OTHER for key in self.declared["FILTER"] | {"PASS"}}
        of_info = dict.fromkeys(self.declared["INFO"], OTHER)
        of_format = {key: GT if key == "GT" else OTHER for key in self.declared["FORMAT"]}
        if reading.with_r2:
            of_info |= {key: R2 + rank for rank, key in enumerate(R2_KEYS) if key in of_info}
        if reading.use_ds:
            of_format |= {key: OTHER_DOSAGE for key in DOSAGE_FIELDS if key in of_format}
            if "DS" in self.float_keys:
                of_format["DS"] = DS
        return np.array(
            [[known.get(key, UNDECLARED) for key in self.keys] for known in (of_filter, of_info, of_format)]
        )


def parse(
    content: bytes, names: Dictionary, n_samples: int, reading: RecordOptions, counts: Counter[str]
) -> tuple[Parsed, int]:
    """The whole records at the start of `content`, and where they end."""
    data = np.frombuffer(content, np.uint8)
    has_name = np.array([bool(name) for name in names.contigs], bool)
    records, packed = _scan(data, names.roles(reading), has_name, n_samples, reading.columns.astype(np.uint32))
    taken = np.flatnonzero(records[:, TAKEN])
    declined = [
        (int(row), content[records[row, START] : records[row, END]]) for row in np.flatnonzero(records[:, TAKEN] == 0)
    ]
    fast = records[taken]
    file_id, ref, alt = (strings(data, fast[:, at], fast[:, at + 1]) for at in range(TEXTS, TEXTS + 6, 2))
    r2 = fast[:, R2_BITS].astype(np.uint32).view(np.float32)
    sites = {
        "chrom": pa.array(names.contigs, pa.string()).take(fast[:, CONTIG]),
        "pos": fast[:, POS],
        "file_id": pc.if_else(pc.equal(file_id, ""), ".", file_id),
        "ref": ref,
        "alt": alt,
        "passed": fast[:, PASSED] == 1,
        "r2": r2.astype(float).round(R2_DECIMALS),
    }
    parsed = Parsed(table_of(fast, packed, sites, len(reading.columns), counts), taken, declined, len(records))
    return parsed, int(records[-1, END]) if len(records) else 0


@inlined
def _integer(data: Array, at: int, size: int) -> int:
    """Unsigned, and little-endian. Bytes beyond the data count as zero, so a damaged record cannot lead outside."""
    value = 0
    for byte in range(max(min(size, len(data) - at), 0)):
        value |= int(np.int64(data[at + byte])) << 8 * byte
    return value


@inlined
def _count(data: Array, at: int) -> tuple[int, int]:
    """One typed integer, or -1 if it is negative or none; and where it ends."""
    byte = _integer(data, at, 1)
    size = TYPE_BYTES[byte & 15]
    value = _integer(data, at + 1, size)
    is_plain = byte >> 4 == 1 and INT8 <= byte & 15 <= INT32 and value < 1 << (8 * size - 1)
    return value if is_plain else -1, at + 1 + size


@compiled
def _typed(data: Array, at: int) -> tuple[int, int, int]:
    """A typed value's type or ODD, its length, and where its items start."""
    byte = _integer(data, at, 1)
    # The low four bits are the type, and the high four the length. 15 means that a typed length follows.
    kind, length = byte & 15, byte >> 4
    at += 1
    if length == 15:
        length, at = _count(data, at)
    if length < 0 or not (TYPE_BYTES[kind] or byte == 0):
        return ODD, 0, at
    return kind, length, at


@compiled
def _keyed(data: Array, at: int, roles: Array) -> tuple[int, int, int, int]:
    """The role of an INFO or FORMAT key, and `_typed` of its value. Any fault gives the role UNDECLARED."""
    key, at = _count(data, at)
    kind, length, at = _typed(data, at)
    return roles[key] if 0 <= key < len(roles) and kind != ODD else UNDECLARED, kind, length, at


@compiled
def _scan(data: Array, roles: Array, is_contig: Array, n_samples: int, columns: Array) -> tuple[Array, Array]:
    """A row of numbers for each whole record, and the packed calls of the records that were taken."""
    # Both sizes are guesses, from two bytes a call, and grow when needed.
    records = np.zeros((len(data) // (2 * n_samples + FIXED_BYTES) + 1, WIDTH), np.int64)
    packed = np.empty(len(data) // 4, np.uint8)
    codes = np.empty(n_samples, np.int16)
    kept = np.zeros((len(columns) + 3) // 4 * 4, np.int16)
    at = count = used = 0
    while at + LENGTHS_BYTES <= len(data):
        calls_start = at + LENGTHS_BYTES + _integer(data, at, 4)
        end = calls_start + _integer(data, at + CALLS_LENGTH_AT, 4)
        if end > len(data):
            break
        if count == len(records):
            records = np.concatenate((records, np.zeros_like(records)))
        record = records[count]
        record[START] = at
        record[END] = end
        record[CONTIG] = _integer(data, at + CONTIG_AT, 4)
        usual = (
            record[CONTIG] < len(is_contig)
            and is_contig[record[CONTIG]]
            and _integer(data, at + N_ALLELES_AT, 2) == 2
            and _integer(data, at + N_SAMPLES_AT, 3) == n_samples
        )
        usual = usual and _read_site(data[:calls_start], at, roles, record)
        n_fields = _integer(data, at + N_FORMAT_AT, 1)
        if usual and _read_calls(data[:end], calls_start, n_fields, roles[IN_FORMAT], codes, record):
            packed = with_room(packed, used, 2 * len(kept))
            pack(codes, columns, kept, packed[used:], record)
            used += record[N_BYTES]
        at = end
        count += 1
    return records[:count], packed[:used]


@compiled
def _read_site(data: Array, start: int, roles: Array, record: Array) -> bool:
    """Note the position, the texts, the filters and the imputation quality. False unless they are plain."""
    record[POS] = (_integer(data, start + POS_AT, 4) + 1) & 0xFFFFFFFF  # BCF counts from 0, and writes POS 0 as -1.
    record[PASSED] = 1
    record[R2_BITS] = NAN_FLOAT
    if record[POS] > 1 << 31:  # It was negative.
        return False
    at = start + FIXED_BYTES
    for text in range(3):  # ID, REF and ALT, of which only ID may be empty
        kind, length, at = _typed(data, at)
        if at + length > len(data) or kind != CHARACTER or (text and not length):
            return False
        for byte in data[at : at + length]:
            if not 32 < byte < 127:  # visible ASCII
                return False
        record[TEXTS + 2 * text] = at
        at += length
        record[TEXTS + 2 * text + 1] = at
    kind, length, at = _typed(data, at)  # FILTER
    if kind == ODD or (length and not INT8 <= kind <= INT32) or at + length * TYPE_BYTES[kind] > len(data):
        return False
    for _ in range(length):
        key = _integer(data, at, TYPE_BYTES[kind])
        at += TYPE_BYTES[kind]
        if key >= min(roles.shape[1], 1 << (8 * TYPE_BYTES[kind] - 1)) or roles[IN_FILTER, key] == UNDECLARED:
            return False
        record[PASSED] &= roles[IN_FILTER, key] == PASSING
    best = R2 + len(R2_KEYS)
    for _ in range(_integer(data, start + N_INFO_AT, 2)):
        role, kind, length, at = _keyed(data, at, roles[IN_INFO])
        if role == UNDECLARED or (role >= R2 and kind != FLOAT):
            return False
        if R2 <= role < best and length and _integer(data, at, 4) & EXPONENT != EXPONENT:
            best = role
            record[R2_BITS] = _integer(data, at, 4)
        at += length * TYPE_BYTES[kind]
    return at == len(data)


@compiled
def _read_calls(data: Array, at: int, n_fields: int, roles: Array, codes: Array, record: Array) -> bool:
    """Fill `codes`. False unless GT comes first, and any dosages include DS."""
    n_samples = len(codes)
    has_other = False
    for field in range(n_fields):
        role, kind, length, at = _keyed(data, at, roles)
        if role == UNDECLARED:
            return False
        values = data[at : at + n_samples * length * TYPE_BYTES[kind]]
        at += n_samples * length * TYPE_BYTES[kind]
        if at > len(data) or (role == GT) != (field == 0):
            return False
        if role == GT and not (kind == INT8 and length == 2 and _read_gt(values, codes)):
            return False
        if role == DS:
            if record[FIELD] or not (kind == FLOAT and length == 1 and _read_ds(values.view(np.float32), codes)):
                return False
            record[FIELD] = 1
        has_other |= role == OTHER_DOSAGE
    return n_fields > 0 and at == len(data) and (record[FIELD] == 1 or not has_other)


@compiled
def _read_gt(values: Array, codes: Array) -> bool:
    """A byte is twice one more than the allele, plus its phase; 0 stands for a missing allele."""
    words = values.view(np.uint16)
    largest = np.uint8(0)
    for sample in range(len(codes)):
        first = np.uint8(words[sample]) >> 1
        second = np.uint8(words[sample] >> 9)
        largest = max(largest, np.uint8(first), second)
        gap = np.int16(MISSING if first == second else HALF_MISSING)
        codes[sample] = (
            gap if (first == 0) | (second == 0) else np.int16((np.int16(first) + np.int16(second) - 2) * HALF)
        )
    return bool(largest <= 2)  # More is a second ALT, or the filler after a haploid call.


@compiled
def _read_ds(values: Array, codes: Array) -> bool:
    n_given = n_outside = 0
    for sample in range(len(codes)):
        value = np.float64(values[sample])
        if value == value:  # not NaN
            n_given += 1
            n_outside += not MIN_DOSAGE <= value <= MAX_DOSAGE
            codes[sample] = np.int16(min(max(np.rint(value * HALF), 0), FULL))
    return n_given > 0 and n_outside == 0
