"""Variants in memory and in the run directory: an Arrow table, with each variant's calls packed into bytes.

A code is 20,000 times the share of a donor's alleles that are ALT, or -1 when missing. Hard calls take two bits a
donor and other dosages sixteen; the length of the bytes tells which.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array

FULL = 20_000  # A diploid dosage keeps four decimals, and its code fits in 16 bits.
CENTRE_STEP = FULL // 32  # the code of a diploid dosage of 1/16
CACHED_CALLS = 200_000  # are centred at once, so that their 0.8 MB of float32 can stay in the processor's cache
MANY_DONORS = 5000  # With more, taking a few SNPs costs more than taking some donors, so SNPs stay in one piece.
SCHEMA = pa.schema(
    {
        "chrom": pa.string(),
        "pos": pa.int64(),
        "file_id": pa.string(),
        "ref": pa.string(),
        "alt": pa.string(),
        "passed": pa.bool_(),
        "ploidy": pa.int8(),  # 1 where every call is haploid, else 2
        "af": pa.float64(),  # NaN without calls
        "maf": pa.float64(),
        "calls": pa.binary(),
        "r2": pa.float64(),  # of imputation, as INFO gives it; NaN if it does not, or if it was not asked for
    }
)
_CODE_OF_TWO_BITS = np.array([0, FULL // 2, FULL, -1], np.int16)
_TWO_BITS_OF_BYTE = (np.arange(256)[:, None] >> np.array([0, 2, 4, 6], np.uint8)) & 3
# Each byte's four codes as one 64-bit word, so that one look-up unpacks four donors.
_FOUR_CODES = _CODE_OF_TWO_BITS[_TWO_BITS_OF_BYTE].view(np.uint64)[:, 0]


class Variant(NamedTuple):
    chrom: str
    pos: int
    file_id: str
    ref: str
    alt: str
    passed: bool
    ploidy: int
    codes: Array
    r2: float = np.nan


def frequencies(alt_total: Array, full_total: Array) -> tuple[Array, Array]:
    """ALT and minor allele frequencies, from integers so that swapping the alleles leaves the MAF exactly alone."""
    called = np.maximum(full_total, 1)
    af = np.where(full_total > 0, alt_total / called, np.nan)
    return af, np.minimum(alt_total, full_total - alt_total) / called


def variant_table(variants: Sequence[Variant]) -> pa.Table:
    if not variants:
        return SCHEMA.empty_table()
    *site_columns, rows, r2 = zip(*variants, strict=True)
    codes = np.array(rows, np.int16)
    af, maf = frequencies(np.maximum(codes, 0).sum(axis=1), FULL * (codes >= 0).sum(axis=1))
    hard = ((codes % (FULL // 2) == 0) | (codes < 0)).all(axis=1)
    two_bits = (codes // (FULL // 2)).astype(np.uint8) & 3  # A missing call becomes 3.
    two_bits = np.pad(two_bits, ((0, 0), (0, -codes.shape[1] % 4)))
    packed = two_bits[:, ::4] | two_bits[:, 1::4] << 2 | two_bits[:, 2::4] << 4 | two_bits[:, 3::4] << 6
    calls = [(packed[row] if hard[row] else codes[row].astype("<i2")).tobytes() for row in range(len(codes))]
    return pa.table([*map(list, site_columns), af, maf, calls, r2], schema=SCHEMA)


def built_ids(variants: pa.Table) -> pa.ChunkedArray:
    """Such as chr1_791101_T_G."""
    pos = variants["pos"].cast(pa.string())
    return pc.binary_join_element_wise(variants["chrom"], pos, variants["ref"], variants["alt"], "_")


def bytes_and_offsets(column: pa.ChunkedArray | pa.Array) -> tuple[Array, Array]:
    if isinstance(column, pa.ChunkedArray):  # Combining copies even one chunk.
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    _, offsets, data = column.buffers()
    return np.frombuffer(data or b"", np.uint8), np.frombuffer(offsets, np.int32, len(column) + 1, 4 * column.offset)


def hashes(ids: pa.ChunkedArray | pa.Array) -> Array:
    """64 bits for each ID, so that repeats can be found among tens of millions in little memory."""
    data, offsets = bytes_and_offsets(ids)
    data = data[offsets[0] : offsets[-1]]
    offsets = offsets - offsets[0]
    # Each byte is scrambled together with its place in the ID, by SplitMix64's constants, and an ID's are summed.
    place = np.arange(len(data)) - np.repeat(offsets[:-1], np.diff(offsets))
    mixed = (place * 256 + data + 1).astype(np.uint64)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed *= np.uint64(multiplier)
        mixed ^= mixed >> np.uint64(31)
    return np.add.reduceat(mixed, offsets[:-1])


def unpack(calls: pa.ChunkedArray | pa.Array, n_donors: int) -> Array:
    """Codes, as variants x donors."""
    if len(calls) == 0:
        return np.empty((0, n_donors), np.int16)
    data, offsets = bytes_and_offsets(calls)
    width = math.ceil(n_donors / 4)
    hard = np.diff(offsets) == width
    if hard.all():
        packed = data[offsets[0] : offsets[-1]].reshape(-1, width)
        return np.ascontiguousarray(_FOUR_CODES.take(packed).view(np.int16)[:, :n_donors])
    codes = np.empty((len(hard), n_donors), np.int16)
    for row, is_hard, start, end in zip(codes, hard, offsets, offsets[1:], strict=False):
        if is_hard:
            row[:] = _FOUR_CODES.take(data[start:end]).view(np.int16)[:n_donors]
        else:
            row[:] = data[start:end].view("<i2")
    return codes


def hard_calls(variants: pa.Table, n_donors: int) -> Array | None:
    """Variants x bytes as they are stored, unless some have dosages."""
    data, offsets = bytes_and_offsets(variants["calls"])
    width = math.ceil(n_donors / 4)
    return data[offsets[0] : offsets[-1]].reshape(-1, width) if (np.diff(offsets) == width).all() else None


def has_dosages(variants: pa.Table, n_donors: int) -> Array:
    return pc.binary_length(variants["calls"]).to_numpy() == 2 * n_donors  # A dosage takes two bytes.


def relative_variance(variants: pa.Table, codes: Array) -> Array:
    """Over that of certain genotypes in outbred donors. It is the imputation r2 of dosages, and 2 in inbred lines."""
    af = variants["af"].to_numpy()
    with warnings.catch_warnings(action="ignore"):  # of a variant that has no call among these donors
        variance = np.var(codes / FULL, axis=1, where=codes >= 0)
    return variance * variants["ploidy"].to_numpy() / (af * (1 - af))


def is_constant(variants: pa.Table, n_donors: int) -> Array:
    """For each polymorphic variant, whether all its dosages lie within half an allele of each other."""
    # Hard calls can be so only if everyone is a heterozygote.
    suspects = np.flatnonzero(has_dosages(variants, n_donors) | (variants["maf"].to_numpy() == 0.5))
    codes = unpack(variants["calls"].take(suspects), n_donors)
    spread = codes.max(axis=1, initial=0) - codes.min(axis=1, initial=FULL, where=codes >= 0)
    constant = np.zeros(len(variants), bool)
    constant[suspects] = spread < FULL / (2.0 * variants["ploidy"].to_numpy()[suspects])
    return constant


def dosages(variants: pa.Table, n_donors: int, dtype: type = float) -> Array:
    """ALT counts as donors x variants. A missing call gets the variant's mean."""
    codes = unpack(variants["calls"], n_donors)
    shares = np.divide(codes, FULL, dtype=dtype)
    if codes.min(initial=0) < 0:
        np.copyto(shares, variants["af"].to_numpy()[:, None], where=codes < 0)
    shares *= variants["ploidy"].to_numpy()[:, None]
    return shares.T


def centred_dosages(variants: pa.Table, n_donors: int) -> Array:
    """`dosages` less a constant near their mean, in float32.

    The constant is a multiple of 1/16, so hard calls stay exact, and swapping the alleles negates every bit exactly.
    """
    result = np.empty((n_donors, len(variants)), np.float32, "F" if n_donors > MANY_DONORS else "C")
    step = max(CACHED_CALLS // n_donors, 1)
    stored = variants["calls"]
    divisors = (FULL / variants["ploidy"].to_numpy().astype(float)).astype(np.float32)
    for start in range(0, len(variants), step):
        codes = unpack(stored.slice(start, step), n_donors)
        missing = codes < 0
        n_missing = missing.sum(axis=1) if missing.any() else np.zeros(len(codes), int)
        n_called = np.maximum(n_donors - n_missing, 1)
        # The called codes are summed as distances from a heterozygote; each missing one has added -1.
        excess = codes.sum(axis=1) + n_missing - n_called * (FULL // 2)
        centre = CENTRE_STEP * np.round(excess / (CENTRE_STEP * n_called))
        centred = (codes - (centre + FULL // 2).astype(np.int16)[:, None]).astype(np.float32)
        if n_missing.any():
            np.copyto(centred, (excess / n_called - centre)[:, None], where=missing)
        centred /= divisors[start : start + step, None]
        result[:, start : start + step] = centred.T
    return result
