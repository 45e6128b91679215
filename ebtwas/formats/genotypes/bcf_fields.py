"""Make a BCF record safe for cyvcf2, which crashes or exits on FORMAT fields of a type that it does not expect."""

from collections.abc import Sequence

from ebtwas.formats.genotypes.bcf_fast import (
    CALLS_LENGTH_AT,
    FIXED_BYTES,
    FLOAT,
    INT8,
    INT32,
    LENGTHS_BYTES,
    N_FORMAT_AT,
    N_SAMPLES_AT,
    TYPE_BYTES,
)
from ebtwas.formats.genotypes.conventions import DOSAGE_FIELDS


class Malformed(Exception):
    """What is wrong with a record."""


def without_odd_fields(record: bytes, keys: Sequence[str], n_samples: int, float_keys: set[str]) -> bytes:
    """Without an empty GT or field of dosages, which bcftools reads as missing in every sample.

    `float_keys` are those that the header declares as Float.
    """
    calls_start = LENGTHS_BYTES + int.from_bytes(record[:4], "little")
    if calls_start < FIXED_BYTES or int.from_bytes(record[N_SAMPLES_AT:N_FORMAT_AT], "little") != n_samples:
        raise Malformed("a record is too short, or has another number of samples than the header")
    at = calls_start
    fields = []
    for _ in range(record[N_FORMAT_AT]):
        start = at
        key, at = _integer(record, at)
        kind, length = _byte(record, at) & 15, _byte(record, at) >> 4
        at += 1
        if length == 15:
            length, at = _integer(record, at)
        at += n_samples * length * int(TYPE_BYTES[kind])
        if length < 0 or at > len(record) or not 0 <= key < len(keys):
            raise Malformed("a FORMAT field is undeclared, or runs past its record")
        name = keys[key]
        if name in ("GT", "AP2", *DOSAGE_FIELDS):
            if length == 0 and (kind == 0 or TYPE_BYTES[kind]):
                continue
            is_expected = INT8 <= kind <= INT32 if name == "GT" else (kind == FLOAT) == (name in float_keys)
            if not is_expected:
                raise Malformed(f"{name} is not of the type that the header declares")
        fields.append(record[start:at])
    calls = b"".join(fields)
    site = record[LENGTHS_BYTES:N_FORMAT_AT] + bytes([len(fields)]) + record[FIXED_BYTES:calls_start]
    return record[:CALLS_LENGTH_AT] + len(calls).to_bytes(4, "little") + site + calls


def _byte(record: bytes, at: int) -> int:
    if at >= len(record):
        raise Malformed("a FORMAT field runs past its record")
    return record[at]


def _integer(record: bytes, at: int) -> tuple[int, int]:
    """A typed integer, and where it ends."""
    kind = _byte(record, at) & 15
    if not INT8 <= kind <= INT32:
        raise Malformed("a FORMAT key or length is no integer")
    end = at + 1 + int(TYPE_BYTES[kind])
    return int.from_bytes(record[at + 1 : end], "little", signed=True), end
