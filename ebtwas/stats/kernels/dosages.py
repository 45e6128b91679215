"""Dosages that stay 16-bit integers during the arithmetic, which halves the memory that a product must read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import compiled, vectorised

DONORS_AT_ONCE = 8192  # Five rows of them, in float32, stay in the second-level cache.
ROWS_AT_ONCE = 5  # With two SNPs, their ten sums fit the registers.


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
        rows = np.ascontiguousarray(rows, np.float32)
        sums = _one_row_sums if len(rows) == 1 else _sums
        return sums(rows, self.codes, self.snps) * self.scale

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
def _one_row_sums(rows: Array, codes: Array, snps: Array) -> Array:
    """Four SNPs are read side by side, which keeps more of the memory busy. At the end, the last is repeated."""
    row, last = rows[0], len(snps) - 1
    result = np.empty((1, len(snps)), np.float32)
    for j0 in range(0, len(snps), 4):
        j1, j2, j3 = min(j0 + 1, last), min(j0 + 2, last), min(j0 + 3, last)
        a, b, c, d = codes[snps[j0]], codes[snps[j1]], codes[snps[j2]], codes[snps[j3]]
        p = q = r = s = np.float32(0)
        for donor in range(len(row)):
            p += row[donor] * np.float32(a[donor])
            q += row[donor] * np.float32(b[donor])
            r += row[donor] * np.float32(c[donor])
            s += row[donor] * np.float32(d[donor])
        result[0, j3], result[0, j2], result[0, j1], result[0, j0] = s, r, q, p
    return result


@vectorised
def _sums(rows: Array, codes: Array, snps: Array) -> Array:
    """Two SNPs and five rows at a time. At the ends, the last of each is repeated, into room that is cut off."""
    result = np.zeros((len(rows) + ROWS_AT_ONCE, len(snps) + 1), np.float32)
    last = len(rows) - 1
    for start in range(0, rows.shape[1], DONORS_AT_ONCE):
        stop = start + DONORS_AT_ONCE
        for j in range(0, len(snps), 2):
            a, b = codes[snps[j], start:stop], codes[snps[min(j + 1, len(snps) - 1)], start:stop]
            for i in range(0, len(rows), ROWS_AT_ONCE):
                r0, r1, r2 = rows[i, start:], rows[min(i + 1, last), start:], rows[min(i + 2, last), start:]
                r3, r4 = rows[min(i + 3, last), start:], rows[min(i + 4, last), start:]
                p0 = p1 = p2 = p3 = p4 = q0 = q1 = q2 = q3 = q4 = np.float32(0)
                for donor in range(len(a)):
                    x, y = np.float32(a[donor]), np.float32(b[donor])
                    p0, q0 = p0 + x * r0[donor], q0 + y * r0[donor]
                    p1, q1 = p1 + x * r1[donor], q1 + y * r1[donor]
                    p2, q2 = p2 + x * r2[donor], q2 + y * r2[donor]
                    p3, q3 = p3 + x * r3[donor], q3 + y * r3[donor]
                    p4, q4 = p4 + x * r4[donor], q4 + y * r4[donor]
                for k, (p, q) in enumerate(((p0, q0), (p1, q1), (p2, q2), (p3, q3), (p4, q4))):
                    result[i + k, j] += p
                    result[i + k, j + 1] += q
    return result[: len(rows), : len(snps)]
