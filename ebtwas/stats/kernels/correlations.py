"""Correlations between SNPs, which for hard calls are counted from bits, 64 donors at a time.

Code a call as -1, 0 or 1, from no ALT allele to two. The sum of products of two SNPs is then the number of donors who
are homozygous at both, less twice the number of those whose two homozygotes differ.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from ebtwas.arrays import Array
from ebtwas.compiled import vectorised
from ebtwas.stats.linear_algebra import products_with_rows

WORD = 64  # donors
LOW_BITS = np.uint64(0x5555555555555555)  # This marks the lower bit of each stored call.


class CallBits(NamedTuple):
    """Each array's last axis is of SNPs. A donor who is not in use has no bit set."""

    is_homozygous: Array  # words x SNPs
    is_alt: Array  # the same, of the ALT homozygotes
    total: Array  # of the calls, as -1, 0 and 1
    scale: Array  # 1 / (n SD), or 0 for a constant SNP
    n_donors: int

    def take(self, snps: Array) -> "CallBits":
        is_homozygous, is_alt = self.is_homozygous.take(snps, axis=1), self.is_alt.take(snps, axis=1)
        return CallBits(is_homozygous, is_alt, self.total[snps], self.scale[snps], self.n_donors)

    def between(self, rows: Array, columns: Array) -> Array:
        """The matrix of these SNPs' correlations."""
        return _between(self, rows, self.take(columns))


def call_bits(calls: Array, is_used: Array) -> CallBits | None:
    """Of stored hard calls (SNPs x bytes), in the donors of the mask `is_used`. None if one of theirs is missing."""
    n_bytes = math.ceil(len(is_used) / WORD) * WORD // 4

    def planes(stored: Array) -> tuple[Array, Array]:
        """The calls' lower and upper bits. The order of the donors does not matter, so two halves are interleaved."""
        padded = np.zeros((len(stored), n_bytes), np.uint8)
        padded[:, : stored.shape[1]] = stored
        first, second = np.hsplit(padded.view(np.uint64), 2)
        return first & LOW_BITS | (second & LOW_BITS) << 1, first >> 1 & LOW_BITS | second & ~LOW_BITS

    used, _ = planes(np.packbits(np.repeat(is_used, 2), bitorder="little")[None])
    low, high = planes(calls)
    if (low & high & used).any():
        return None
    is_homozygous, is_alt = np.ascontiguousarray((~low & used).T), np.ascontiguousarray((high & used).T)
    n_donors = int(is_used.sum())
    square = np.bitwise_count(is_homozygous).sum(axis=0, dtype=float)
    total = 2 * np.bitwise_count(is_alt).sum(axis=0, dtype=float) - square
    spread = n_donors * square - total**2
    return CallBits(is_homozygous, is_alt, total, 1 / np.sqrt(np.where(spread > 0, spread, np.inf)), n_donors)


class Correlations(NamedTuple):
    """Of some SNPs. They come from `bits` if there are any, which is several times as quick."""

    unit: Array  # SNPs x donors, centred and at unit length
    bits: CallBits | None = None

    def between(self, rows: Array, columns: Array) -> Array:
        """A matrix of these SNPs. `columns` is sorted."""
        if self.bits is None:
            return products_with_rows(self.unit[rows], self.unit, columns)
        return self.bits.between(rows, columns)


@vectorised
def _between(bits: CallBits, rows: Array, others: CallBits) -> Array:
    r = np.empty((len(rows), len(others.total)), np.float32)
    for at, snp in enumerate(rows):
        correlate(bits, snp, others, r[at])
    return r


@vectorised
def correlate(bits: CallBits, snp: int, others: CallBits, out: Array) -> None:
    """Write the correlations of one SNP of `bits` with all `others`."""
    products = np.zeros(len(out), np.int64)
    for word in range(len(bits.is_homozygous)):
        own_homozygous, own_alt = bits.is_homozygous[word, snp], bits.is_alt[word, snp]
        homozygous, alt = others.is_homozygous[word], others.is_alt[word]
        for at in range(len(out)):
            both = own_homozygous & homozygous[at]
            products[at] += _count_bits(both) - 2 * _count_bits(both & (own_alt ^ alt[at]))
    total, scale, totals, scales = bits.total[snp], bits.scale[snp], others.total, others.scale
    for at in range(len(out)):
        out[at] = (bits.n_donors * np.float64(np.int32(products[at])) - total * totals[at]) * (scale * scales[at])


@intrinsic
def _count_bits(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, values: builder.ctpop(values[0])
