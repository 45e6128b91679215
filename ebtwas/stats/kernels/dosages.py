"""Dosages that stay 16-bit integers during the arithmetic, which halves the memory that a product must read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import compiled, vectorised

DONORS_AT_ONCE = 2048  # Four SNPs' codes then stay in the first-level cache while all rows read them.
ROWS_AT_ONCE = 3  # With four SNPs, their twelve sums fit the registers.


@dataclass(frozen=True)
class ShortDosages:
    """A donors x SNPs matrix, which is `scale * codes[snps].T`. It is indexed as `PackedCalls` is."""

    codes: Array  # variants x donors, roughly centred
    snps: Array  # rows of `codes`, so that taking some copies nothing
    scale: Array  # per SNP
    __array_ufunc__ = None  # so that NumPy leaves `@` to us

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.snps)

    def __len__(self) -> int:
        return int(self.codes.shape[1])

    def __getitem__(self, index: Any) -> Any:
        """`[:, a:b]` stays short. `[:, snps]`, `[donors]` and `[donors, a:b]` are arrays, a SNP in one piece."""
        donors, snps = index if isinstance(index, tuple) else (np.arange(len(self))[index], slice(None))
        if not isinstance(donors, slice):
            if np.array_equal(donors, np.arange(len(self))):  # Gathering would take most of the time.
                return np.asarray(self.take(snps))
            return _of_donors(self.codes, self.snps[snps], self.scale[snps], donors.astype(np.uint32)).T
        if isinstance(snps, slice):
            return self.take(snps)
        columns = _of_snps(self.codes, np.atleast_1d(self.snps[snps]), np.atleast_1d(self.scale[snps]))
        return columns.T if np.ndim(snps) else columns[0]

    def take(self, snps: Array | slice) -> "ShortDosages":
        return replace(self, snps=np.ascontiguousarray(self.snps[snps]), scale=np.ascontiguousarray(self.scale[snps]))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(_of_snps(self.codes, self.snps, self.scale).T, dtype)

    def __rmatmul__(self, rows: Array) -> Array:
        """The product of `rows` (rows x donors) with the dosages, as rows x SNPs in float32."""
        return _sums(np.ascontiguousarray(rows, np.float32), self.codes, self.snps) * self.scale

    def combine(self, weights: Array, snps: Array) -> Array:
        """`weights[:, snps] @ self[:, snps].T`, as rows x donors."""
        scaled = np.ascontiguousarray(weights[:, snps] * self.scale[snps], np.float32)
        return _combined(scaled, self.codes, self.snps[snps])


@compiled
def _of_snps(codes: Array, snps: Array, scale: Array) -> Array:
    result = np.empty((len(snps), codes.shape[1]), np.float32)
    for at, snp in enumerate(snps):
        source, row, factor = codes[snp], result[at], scale[at]
        for donor in range(len(row)):
            row[donor] = np.float32(source[donor]) * factor
    return result


@compiled
def _of_donors(codes: Array, snps: Array, scale: Array, donors: Array) -> Array:
    result = np.empty((len(snps), len(donors)), np.float32)
    gathered = np.empty(len(donors), np.int16)
    for at, snp in enumerate(snps):
        source, row, factor = codes[snp], result[at], scale[at]
        for place in range(len(donors)):
            gathered[place] = source[donors[place]]
        for place in range(len(donors)):  # Apart from the gathering, this loop is vectorised.
            row[place] = np.float32(gathered[place]) * factor
    return result


@vectorised
def _combined(weights: Array, codes: Array, snps: Array) -> Array:
    result = np.zeros((len(weights), codes.shape[1]), np.float32)
    for at, snp in enumerate(snps):
        source = codes[snp]
        for number in range(len(result)):
            row, weight = result[number], weights[number, at]
            for donor in range(len(row)):
                row[donor] += weight * np.float32(source[donor])
    return result


@vectorised
def _sums(rows: Array, codes: Array, snps: Array) -> Array:
    """Four SNPs are read side by side and from end to end, which keeps the memory busy.

    After the last SNP and the last row, each is repeated, into room that is cut off.
    """
    result = np.zeros((len(rows) + ROWS_AT_ONCE, len(snps) + 4), np.float32)
    last_row, last = len(rows) - 1, len(snps) - 1
    for j in range(0, len(snps), 4):
        snp_a, snp_b, snp_c, snp_d = snps[j], snps[min(j + 1, last)], snps[min(j + 2, last)], snps[min(j + 3, last)]
        for start in range(0, rows.shape[1], DONORS_AT_ONCE):
            a = codes[snp_a, start : start + DONORS_AT_ONCE]
            b, c, d = codes[snp_b, start:], codes[snp_c, start:], codes[snp_d, start:]
            for i in range(0, len(rows), ROWS_AT_ONCE):
                r0, r1, r2 = rows[i, start:], rows[min(i + 1, last_row), start:], rows[min(i + 2, last_row), start:]
                a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = np.float32(0)
                for donor in range(len(a)):
                    x0, x1, x2 = r0[donor], r1[donor], r2[donor]
                    code = np.float32(a[donor])
                    a0, a1, a2 = a0 + code * x0, a1 + code * x1, a2 + code * x2
                    code = np.float32(b[donor])
                    b0, b1, b2 = b0 + code * x0, b1 + code * x1, b2 + code * x2
                    code = np.float32(c[donor])
                    c0, c1, c2 = c0 + code * x0, c1 + code * x1, c2 + code * x2
                    code = np.float32(d[donor])
                    d0, d1, d2 = d0 + code * x0, d1 + code * x1, d2 + code * x2
                for k, sums in enumerate(((a0, b0, c0, d0), (a1, b1, c1, d1), (a2, b2, c2, d2))):
                    for place in range(4):
                        result[i + k, j + place] += sums[place]
    return result[: len(rows), : len(snps)]
