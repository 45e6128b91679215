"""cis-heritability by REML, from every SNP of a gene's window.

K is the relatedness matrix of the standardised cis-SNPs, net of a tissue's covariates and scaled to a mean diagonal
of 1. A large tissue takes only K's leading principal components, and the other directions share their mean eigenvalue.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas
from scipy.special import ndtr

from ebtwas.arrays import Array
from ebtwas.stats.design import Design
from ebtwas.stats.kernels.packed import Genotypes
from ebtwas.stats.kernels.tridiagonal import submatrix, tridiagonal
from ebtwas.stats.linear_algebra import orthonormal, unit_rows
from ebtwas.stats.reml import Reduced, reml
from ebtwas.stats.sampling import sample_donors

EXACT_DONORS = 1000  # in a tissue. The time of its exact reduction grows with their cube.
EXACT_DONORS_IN_ALL = 3000  # in all such tissues together, whose K is held at once
COMPONENTS = 200  # They hold about 95% of K in a human window of 2 Mb.
LD_DONORS = 2000  # The components are found in so many, and then computed for all.
CALLS_AT_ONCE = 8_000_000
MIN_DOF = 10  # With fewer, the standard error would cover most of the range of h2.
ZERO_COMPONENT = 1e-6  # The components come from float32, so a smaller eigenvalue may be rounding error.


@dataclass(frozen=True)
class Heritability:
    """One value per tissue; NaN where there is none."""

    h2: Array
    se: Array
    pval: Array


class Windows:
    """The heritabilities of neighbouring genes, whose SNPs are all in `x` (donors x SNPs)."""

    def __init__(self, x: Genotypes) -> None:
        self._x = x
        # The last gene's K, before the covariates, and the donors and SNPs that it is of.
        self._kernel = np.zeros((0, 0), np.float32)
        self._donors = self._snps = np.empty(0, int)

    def heritability(self, snps: Array | slice, y: Array, design: Design) -> Heritability:
        """Each tissue's h2 from these columns of `x`, as a share of the variance that the covariates leave.

        `y` is tissues x donors, net of the covariates and zero where unmeasured.
        """
        is_usable = y.any(axis=1) & (design.dof >= MIN_DOF)
        is_exact = is_usable & (design.train.sum(axis=1) <= EXACT_DONORS)
        donors = np.flatnonzero(design.train[is_exact].any(axis=0))
        if len(donors) > EXACT_DONORS_IN_ALL:
            is_exact[:] = False
        reductions: dict[int, Reduced] = {}
        if is_exact.any():
            self._move_kernel(np.arange(self._x.shape[1])[snps], donors)
            reductions |= _exact_reductions(self._kernel, self._donors, y, design, np.flatnonzero(is_exact))
        if (is_large := is_usable & ~is_exact).any():
            reductions |= _leading_reductions(self._x[:, snps], y, design, np.flatnonzero(is_large))
        estimates = np.full((3, len(y)), np.nan)
        for tissue, reduced in reductions.items():
            estimates[:, tissue] = reml(reduced)
        h2, se, z = estimates
        return Heritability(h2, se, ndtr(-z))

    def _move_kernel(self, snps: Array, donors: Array) -> None:
        """Windows overlap, so it is mostly quicker to add the SNPs that enter and take off those that leave."""
        entering, leaving = np.setdiff1d(snps, self._snps), np.setdiff1d(self._snps, snps)
        if len(entering) + len(leaving) >= len(snps) or not np.isin(donors, self._donors).all():
            self._kernel = np.zeros((len(donors), len(donors)), np.float32)
            self._donors = donors
            entering, leaving = snps, snps[:0]
        for sign, changed in ((1, entering), (-1, leaving)):
            for _, unit in _standardised(self._x, changed):
                rows = unit.take(self._donors, axis=1)
                # BLAS reads our rows as its columns, and fills what to us is the lower triangle.
                self._kernel = blas.ssyrk(sign, rows.T, 1, self._kernel.T, overwrite_c=1).T
        self._snps = snps


def _standardised(x: Genotypes, snps: Array) -> Iterator[tuple[Array, Array]]:
    """A few of these SNPs at a time, as rows of unit length over all donors."""
    step = max(CALLS_AT_ONCE // len(x), 1)
    for start in range(0, len(snps), step):
        some = snps[start : start + step]
        yield some, unit_rows(np.ascontiguousarray(x[:, some].T, np.float32))


def _exact_reductions(
    kernel: Array, donors: Array, y: Array, design: Design, tissues: Array
) -> Iterator[tuple[int, Reduced]]:
    """`kernel` is the lower triangle of K among `donors`. A reduction that starts from y needs no eigenvectors."""
    for tissue in tissues:
        # The last donor comes twice, to make room for a border that holds y.
        have = np.flatnonzero(design.train[tissue, donors])
        have = np.r_[have, have[-1]]
        basis = design.root[tissue].astype(np.float32) @ design.basis32[tissue].take(donors[have], axis=1)
        basis[:, -1] = 0
        own = submatrix(kernel, have)
        whole_trace = float(np.trace(own))
        along = blas.ssymm(1, own.T, basis.T).T
        along -= along @ basis.T @ basis / 2
        bordered = blas.ssyr2k(-1, basis.T, along.T, 1, own.T, overwrite_c=1).T  # K net of the covariates
        if not bordered.diagonal()[:-1].sum() > 100 * ZERO_COMPONENT * max(whole_trace, 1):
            continue
        bordered[-1] = y[tissue, donors[have]] / np.linalg.norm(y[tissue])
        diagonal, beside = tridiagonal(bordered)
        # Without the border, y is the first direction. A last row takes off the covariates' eigenvalues of zero.
        n_donors = len(have) - 1
        counts = np.r_[np.ones(n_donors), design.dof[tissue] - n_donors]
        squares = np.r_[1, np.zeros(n_donors)]
        yield tissue, Reduced(np.r_[diagonal[1:], 0], np.r_[beside[1:], 0, 0], counts, squares)


def _snp_loadings(x: Genotypes) -> Array:
    """Orthonormal rows over the standardised SNPs, which span their leading principal components."""
    sampled = x[sample_donors(x, LD_DONORS)]
    unit = unit_rows(np.ascontiguousarray(sampled.T, np.float32))
    varies = unit.any(axis=1)
    if varies.sum() <= COMPONENTS:
        return np.eye(len(unit), dtype=np.float32)[varies]
    # Sums of neighbours span more of K than single SNPs, and power steps sharpen them. Each SNP takes the sign of its
    # correlation with the first of its group, so that they do not cancel.
    groups = np.array_split(unit[varies], COMPONENTS)
    start = np.stack([np.copysign(1, group @ group[0]) @ group for group in groups])
    sharpened = orthonormal(orthonormal(start)[0] @ unit.T)[0] @ unit
    return orthonormal(orthonormal(sharpened)[0] @ unit.T)[0]


def _components(x: Genotypes, loadings: Array) -> tuple[Array, float]:
    """Rows F over the donors with F'F near a multiple of K, and the share of K's trace that they hold."""
    features = np.zeros((len(loadings), len(x)), np.float32)
    n_varying = 0
    for snps, unit in _standardised(x, np.arange(x.shape[1])):
        features += loadings[:, snps] @ unit
        n_varying += unit.any(axis=1).sum()
    return features, min(float(np.square(features).sum(dtype=float)) / max(n_varying, 1), 1.0)


def _leading_reductions(x: Genotypes, y: Array, design: Design, tissues: Array) -> Iterator[tuple[int, Reduced]]:
    features, share = _components(x, _snp_loadings(x))
    features = features.astype(float)
    for tissue in tissues if len(features) else []:
        own = features[:, design.train[tissue]]
        explained = design.root[tissue] @ (design.basis[tissue][:, design.train[tissue]] @ own.T)
        values, vectors = np.linalg.eigh(own @ own.T - explained.T @ explained)
        kept = values > ZERO_COMPONENT * max(values[-1], 1)
        if kept.any():
            squares = (features @ y[tissue] @ vectors[:, kept]) ** 2 / values[kept] / (y[tissue] @ y[tissue])
            yield tissue, _with_remainder(values[kept], squares, design.dof[tissue], share)


def _with_remainder(values: Array, squares: Array, dof: int, share: float) -> Reduced:
    """Add one eigenvalue for all other directions. `squares` are shares of y'y, and `values` hold this `share` of K."""
    n_rest = max(dof - len(values), 0)
    rest_value = values.sum() * (1 / share - 1) / max(n_rest, 1)
    rest_square = max(1 - squares.sum(), 0) if n_rest else 0
    counts = np.r_[np.ones(len(values)), n_rest]
    return Reduced(np.r_[values, rest_value], np.zeros(len(counts)), counts, np.r_[squares, rest_square])
