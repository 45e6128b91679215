"""Hard calls at two bits each, which stand in for the donors x SNPs matrix of centred dosages.

`rows @ calls` never unpacks them. For each four donors, a table holds the sums of 16 rows under every combination of
their calls, so one byte of a SNP costs one look-up in place of 64 multiplications.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import compiled, inlined, vectorised
from ebtwas.stats.kernels.dosages import ShortDosages
from ebtwas.stats.kernels.lanes import LANES, add, aligned_zeros, load, store

# LANES rows share a look-up. A 32-bit word also holds that many donors.
MISSING = 3  # The codes 0, 1 and 2 count alleles.
LOW_BITS = 0x55555555  # This marks the lower bit of each call in a word.
FEW_ROWS = 3  # These are multiplied out, since they would leave most lanes empty.
# Repeated SNPs are sought among so many SNPs or more, in so many donors or fewer, and used if at most this share stays.
MANY_SNPS = 500
DONORS_WITH_REPEATS = 5000
WORTHWHILE_SHARE = 0.85
TILE = 256  # So many SNPs are transposed at once. A cache line of each makes 16 kB, which fits the first-level cache.
TABLE = 269  # A table has 256 entries, and a gap that keeps four tables from competing for the same cache lines.


@dataclass(frozen=True)
class PackedCalls:
    """A dosage is `scale * (minor allele count - centre)`. A missing call counts `mean` alleles."""

    by_snp: Array  # SNPs x groups of 16 donors
    words: Array  # the same transposed, for products with all SNPs
    n_donors: int
    scale: Array  # per SNP, as are the next two
    centre: Array
    mean: Array
    has_missing: bool
    __array_ufunc__ = None  # so that NumPy leaves `@` to us

    @staticmethod
    def of(calls: Array, n_donors: int, af: Array, maf: Array, ploidy: Array) -> "PackedCalls":
        """The donors x SNPs matrix of roughly centred ALT dosages.

        `calls` is SNPs x bytes, with four donors' codes in a byte and the first in its lowest bits. The ALT and minor
        allele frequencies and the ploidy have a value for each SNP. Counting the minor allele keeps the sums of rare
        SNPs precise.
        """
        padded = np.zeros((len(calls), math.ceil(n_donors / LANES) * 4), np.uint8)
        padded[:, : calls.shape[1]] = calls
        by_snp = padded.view("<u4")
        alt_is_major = af > 0.5
        has_missing = _count_minor(by_snp, alt_is_major)
        scale = (np.where(alt_is_major, -0.5, 0.5) * ploidy).astype(np.float32)
        # The centre is the mean rounded to sixteenths, so that the dosages are exact in float32.
        centre = (1 + np.round(32 * maf - 16) / 16).astype(np.float32)
        mean = (2 * maf).astype(np.float32)
        return PackedCalls(by_snp, _transposed(by_snp), n_donors, scale, centre, mean, has_missing)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_donors, self.words.shape[1]

    def __len__(self) -> int:
        return self.n_donors

    def __getitem__(self, index: Any) -> Any:
        """`[:, a:b]` stays packed. `[:, snps]`, `[donors]` and `[donors, a:b]` are arrays."""
        if isinstance(index, tuple):
            donors, snps = index
        else:
            donors = np.arange(self.n_donors)[index]
            snps = slice(None)
        if not isinstance(snps, slice):
            columns = _of_snps(self.by_snp, np.atleast_1d(snps), self.n_donors, self.scale, self.centre, self.mean)
            return columns.T if np.ndim(snps) else columns[0]
        if isinstance(donors, slice):
            return self.take(snps)
        rows = np.arange(self.n_donors)[donors]
        return _of_donors(self.words, rows, snps.start or 0, self.scale[snps], self.centre[snps], self.mean[snps])

    def take(self, snps: Array | slice) -> "PackedCalls":
        """`[:, snps]`, but still packed."""
        by_snp = self.by_snp[snps]
        words = np.ascontiguousarray(self.words[:, snps]) if isinstance(snps, slice) else _transposed(by_snp)
        per_snp = self.scale[snps], self.centre[snps], self.mean[snps]
        return PackedCalls(by_snp, words, self.n_donors, *per_snp, self.has_missing)

    @cached_property
    def distinct(self) -> tuple["PackedCalls", Array] | None:
        """One of each set of SNPs with the same calls, and every SNP's place among those; None if it would save little.

        Among some hundreds of people, nearly half of a window's SNPs repeat another.
        """
        if self.shape[1] < MANY_SNPS or self.n_donors > DONORS_WITH_REPEATS:
            return None
        rows = np.column_stack([self.by_snp, self.scale.view(np.uint32)])
        multipliers = np.random.default_rng(0).integers(1 << 63, size=rows.shape[1], dtype=np.uint64)
        _, firsts, places = np.unique(rows @ multipliers, return_index=True, return_inverse=True)
        # Equal hashes nearly always mean equal calls, but that is made sure of.
        if len(firsts) > WORTHWHILE_SHARE * len(rows) or (rows[firsts[places]] != rows).any():
            return None
        part = self.take(firsts)
        vars(part)["distinct"] = None
        return part, places

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[:, np.arange(self.shape[1])], dtype)

    def __rmatmul__(self, rows: Array) -> Array:
        """The product of `rows` (rows x donors) with the dosages, as rows x SNPs in float32."""
        if self.distinct:
            part, places = self.distinct
            return (rows @ part).take(places, axis=1)
        rows = np.ascontiguousarray(rows, np.float32)
        sums = _sums if len(rows) > FEW_ROWS else _direct_sums
        totals = rows.sum(axis=1, dtype=float).astype(np.float32)
        result = sums(rows, self.words, self.has_missing, False, totals, self.scale, self.scale * self.centre)
        if self.has_missing:  # The first pass counted no allele for a missing call, and this one adds the mean.
            result += sums(rows, self.words, True, True, totals, self.scale * self.mean, 0 * self.scale)
        return result


Genotypes = Array | PackedCalls | ShortDosages


def in_float32(x: Genotypes) -> Genotypes:
    """The same donors x SNPs dosages in float32, with no copy if they are so already."""
    return x.astype(np.float32, copy=False) if isinstance(x, np.ndarray) else x


def some_snps(x: Genotypes, snps: Array, n_rows: int) -> Genotypes:
    """`x[:, snps]` (donors x those indexes), in the form that is quicker for products with `n_rows` rows."""
    return x[:, snps] if isinstance(x, np.ndarray) or n_rows > FEW_ROWS else x.take(snps)


def combine(weights: Array, x: Genotypes, used: Array) -> Array:
    """`weights @ x.T` (rows x donors), of the SNPs in the mask `used`. `weights` is rows x all SNPs."""
    if isinstance(x, np.ndarray):
        return weights * used @ x.T
    if len(weights) > FEW_ROWS:
        return weights[:, used] @ x[:, np.flatnonzero(used)].T
    if isinstance(x, ShortDosages):
        return x.combine(weights, np.flatnonzero(used))
    rows = np.ascontiguousarray(weights, np.float32)
    return _combined(rows, x.by_snp, np.flatnonzero(used), x.n_donors, x.scale, x.centre, x.mean)


@compiled
def _count_minor(by_snp: Array, swap: Array) -> bool:
    """Exchange 0 and 2 where `swap` holds. Return whether any call is missing."""
    missing = np.uint32(0)
    for snp in range(len(by_snp)):
        row = by_snp[snp]
        flipped = np.uint32(LOW_BITS if swap[snp] else 0)
        for group in range(len(row)):
            word = row[group]
            row[group] = word ^ ((~word & flipped) << 1)  # The high bit flips where the low one is clear.
            missing |= np.uint32(word & (word >> 1) & LOW_BITS)
    return bool(missing)


@compiled
def _transposed(by_snp: Array) -> Array:
    """The transpose, made in tiles that fit the cache."""
    words = np.empty(by_snp.shape[::-1], np.uint32)
    for start in range(0, len(by_snp), TILE):
        tile = by_snp[start : start + TILE]
        for group in range(len(words)):
            row = words[group, start:]
            for snp in range(len(tile)):
                row[snp] = tile[snp, group]
    return words


@compiled
def _of_donors(words: Array, donors: Array, first: int, scale: Array, centre: Array, mean: Array) -> Array:
    """These donors' dosages (donors x SNPs), at as many SNPs from `first` on as `scale` has."""
    result = np.empty((len(donors), len(scale)), np.float32)
    for at, donor in enumerate(donors):
        source = words[donor // LANES, first:]
        row = result[at]
        shift = np.uint32(donor % LANES * 2)
        for snp in range(len(row)):
            call = np.int32(np.uint32(source[snp] >> shift) & np.uint32(3))
            imputed = mean[snp]
            row[snp] = scale[snp] * ((imputed if call == MISSING else np.float32(call)) - centre[snp])
    return result


@compiled
def _of_snps(by_snp: Array, snps: Array, n_donors: int, scale: Array, centre: Array, mean: Array) -> Array:
    """These SNPs' dosages (SNPs x donors)."""
    result = np.empty((len(snps), n_donors), np.float32)
    calls = np.empty(by_snp.shape[1] * LANES, np.uint8)
    for at, snp in enumerate(snps):
        _unpack(by_snp[snp], calls, scale[snp], centre[snp], mean[snp], result[at])
    return result


@vectorised
def _combined(
    weights: Array, by_snp: Array, snps: Array, n_donors: int, scale: Array, centre: Array, mean: Array
) -> Array:
    """`weights[:, snps] @ _of_snps(...)`, with one SNP unpacked at a time."""
    result = np.zeros((len(weights), n_donors), np.float32)
    column = np.empty(n_donors, np.float32)
    calls = np.empty(by_snp.shape[1] * LANES, np.uint8)
    for snp in snps:
        _unpack(by_snp[snp], calls, scale[snp], centre[snp], mean[snp], column)
        for at in range(len(result)):
            row = result[at]
            weight = weights[at, snp]
            for donor in range(n_donors):
                row[donor] += weight * column[donor]
    return result


@compiled
def _unpack(words: Array, calls: Array, scale: float, centre: float, mean: float, out: Array) -> None:
    """One SNP's dosages. `calls` is scratch."""
    packed = words.view(np.uint8)
    fours = calls.view(np.uint32)
    for index in range(len(packed)):
        byte = np.uint32(packed[index])
        fours[index] = (byte | byte << 6 | byte << 12 | byte << 18) & 0x03030303  # Each call gets its own byte.
    for donor in range(len(out)):
        out[donor] = scale * ((mean if calls[donor] == MISSING else np.float32(calls[donor])) - centre)


@inlined
def _sum_four(source: Array, a: int, b: int, c: int, d: int) -> Any:
    return add(add(load(source, a), load(source, b)), add(load(source, c), load(source, d)))


@compiled
def _sums(
    rows: Array, words: Array, has_missing: bool, of_missing: bool, totals: Array, scale: Array, shift: Array
) -> Array:
    """`rows @ (g * scale - shift)`, given the rows' `totals`. g counts the alleles, or else marks the missing calls."""
    n_snps = words.shape[1]
    result = np.empty((len(rows), n_snps), np.float32)
    sums = aligned_zeros(n_snps)
    tables = aligned_zeros(4 * TABLE)  # one for each byte of a word
    single = aligned_zeros(4 * LANES)
    for first in range(0, len(rows), LANES):
        batch = rows[first : first + LANES]
        for group in range(len(words)):
            _fill_tables(tables, single, batch[:, group * LANES : (group + 1) * LANES], of_missing, 3 + has_missing)
            calls = words[group].view(np.uint8)
            for snp in range(n_snps):
                a, b, c, d = calls[4 * snp], calls[4 * snp + 1], calls[4 * snp + 2], calls[4 * snp + 3]
                store(sums, snp, add(load(sums, snp), _sum_four(tables, a, TABLE + b, 2 * TABLE + c, 3 * TABLE + d)))
        for start in range(0, n_snps, TILE):
            part = sums[start : start + TILE]
            factors = scale[start:]
            shifts = shift[start:]
            for lane in range(len(batch)):
                row = result[first + lane, start:]
                total = totals[first + lane]
                for snp in range(len(part)):
                    row[snp] = part[snp, lane] * factors[snp] - total * shifts[snp]
            part.fill(0)
    return result


@compiled
def _fill_tables(tables: Array, single: Array, values: Array, of_missing: bool, n_codes: int) -> None:
    """For each byte of a word, tabulate the sums of `values` (up to 16 rows x 16 donors) under its four calls.

    `single` is scratch, for each donor's part under each code. `n_codes` is 4 if calls can be missing, and else 3.
    """
    if values.shape[1] < LANES:
        single.fill(0)
    for donor in range(values.shape[1]):
        none = 4 * donor  # This row of `single` stays zero.
        one = 4 * donor + (MISSING if of_missing else 1)
        for lane in range(len(values)):
            single[one, lane] = values[lane, donor]
        if not of_missing:
            store(single, none + 2, add(load(single, one), load(single, one)))
    for byte in range(4):
        at = 16 * byte
        for d in range(n_codes):
            for c in range(n_codes):
                for b in range(n_codes):
                    for a in range(n_codes):
                        entry = TABLE * byte + 64 * d + 16 * c + 4 * b + a
                        store(tables, entry, _sum_four(single, at + a, at + 4 + b, at + 8 + c, at + 12 + d))


@vectorised
def _direct_sums(
    rows: Array, words: Array, has_missing: bool, of_missing: bool, totals: Array, scale: Array, shift: Array
) -> Array:
    """The same as `_sums`, without tables."""
    result = np.zeros((len(rows), words.shape[1]), np.float32)
    padded = np.zeros(len(words) * LANES, np.float32)
    recoded = np.empty(words.shape[1], np.uint32)
    per_place = np.empty_like(padded)
    # `_byte` masks a call without shifting it down, so its value is divided by 4 for each place in the byte.
    for place in range(4):
        per_place[place::4] = 0.25**place
    for at in range(len(rows)):
        padded[: rows.shape[1]] = rows[at] * per_place[: rows.shape[1]]
        sums = result[at]
        for group in range(len(words)):
            calls = words[group]
            values = padded[group * LANES :]
            if has_missing:
                for snp in range(len(recoded)):
                    missing = calls[snp] & (calls[snp] >> 1) & LOW_BITS
                    recoded[snp] = missing if of_missing else calls[snp] ^ (missing | missing << 1)
                calls = recoded
            for snp in range(len(sums)):
                low, high = calls[snp], calls[snp] >> 16
                sums[snp] += (
                    _byte(low, values, 0)
                    + _byte(low >> 8, values, 4)
                    + _byte(high, values, 8)
                    + _byte(high >> 8, values, 12)
                )
        result[at] = sums * scale - totals[at] * shift
    return result


@inlined
def _byte(word: int, values: Array, at: int) -> Any:
    """The four calls in the lowest byte of `word`, each where it stands, times the four `values` from `at` on."""
    real, whole = np.float32, np.int32
    first = values[at] * real(whole(word & 3)) + values[at + 1] * real(whole(word & 12))
    return first + values[at + 2] * real(whole(word & 48)) + values[at + 3] * real(whole(word & 192))
