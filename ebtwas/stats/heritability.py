"""cis-heritability by REML, from every SNP of a gene's window.

After the covariates, a tissue's expression y has covariance s2 (h2 K + (1 - h2) I). K is the relatedness matrix of the
standardised cis-SNPs, scaled to a mean diagonal of 1. In K's eigenbasis the squared coordinates u_i^2 of y are
independent, with mean s2 (h2 lambda_i + 1 - h2), so REML is a reweighted regression of u^2 on lambda. A large tissue
takes only K's leading principal components, and the other directions share their mean eigenvalue.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, eigh_tridiagonal, lapack
from scipy.special import ndtr

from ebtwas.arrays import Array
from ebtwas.stats.design import Design
from ebtwas.stats.kernels.packed import Genotypes
from ebtwas.stats.linear_algebra import orthonormal, unit_rows

EXACT_DONORS = 1000  # in a tissue. The time of its exact spectrum grows with their cube.
EXACT_DONORS_IN_ALL = 3000  # in all such tissues together, whose K is held at once
NODES = 40  # of the quadrature that stands for u^2. They give h2 to 1e-4.
COMPONENTS = 200  # They hold about 95% of K in a human window of 2 Mb.
LD_DONORS = 2000  # The components are found in so many, and then computed for all.
CALLS_AT_ONCE = 8_000_000
ITERATIONS = 25  # Each goes half of the way to its estimate, so 25 leave about 2^-25 of the start.
MIN_DOF = 10  # With fewer, the standard error would cover most of the range of h2.
MAX_WORKING_H2 = 0.99  # At 1, a direction with the eigenvalue zero would get an infinite weight.
ZERO_COMPONENT = 1e-6  # The components come from float32, so a smaller eigenvalue may be rounding error.


@dataclass(frozen=True)
class Heritability:
    """One value per tissue; NaN where there is none."""

    h2: Array
    se: Array
    pval: Array


class Spectrum(NamedTuple):
    """One tissue's eigenvalues of K, and for each the number of directions and the sum of u^2 that it stands for."""

    values: Array
    counts: Array
    squares: Array


def heritability(x: Genotypes, y: Array, design: Design) -> Heritability:
    """Each tissue's h2, as a share of the variance that the covariates leave.

    `x` is donors x SNPs. `y` is tissues x donors, net of the covariates and zero where unmeasured.
    """
    is_usable = y.any(axis=1) & (design.dof >= MIN_DOF)
    is_exact = is_usable & (design.train.sum(axis=1) <= EXACT_DONORS)
    if design.train[is_exact].any(axis=0).sum() > EXACT_DONORS_IN_ALL:
        is_exact[:] = False
    spectra: dict[int, Spectrum] = {}
    for find, is_wanted in ((_exact_spectra, is_exact), (_leading_spectra, is_usable & ~is_exact)):
        if is_wanted.any():
            spectra |= dict(find(x, y, design, np.flatnonzero(is_wanted)))
    return _estimates(spectra, len(y))


def _standardised(x: Genotypes) -> Iterator[tuple[slice, Array]]:
    """A few SNPs at a time, as rows of unit length over all donors."""
    step = max(CALLS_AT_ONCE // len(x), 1)
    for start in range(0, x.shape[1], step):
        snps = slice(start, start + step)
        yield snps, unit_rows(np.ascontiguousarray(np.asarray(x[:, snps]).T, np.float32))


def _exact_spectra(x: Genotypes, y: Array, design: Design, tissues: Array) -> Iterator[tuple[int, Spectrum]]:
    """A reduction to three diagonals that starts from y costs a fraction of the eigenvectors, and needs none."""
    donors = np.flatnonzero(design.train[tissues].any(axis=0))
    kernel = np.zeros((len(donors), len(donors)), np.float32)
    for _, unit in _standardised(x):
        rows = unit if len(donors) == len(x) else unit.take(donors, axis=1)
        kernel += rows.T @ rows
    for tissue in tissues:
        # The first donor comes twice, to make room for a border that holds y.
        have = np.flatnonzero(design.train[tissue, donors])
        have = np.r_[have[0], have]
        basis = design.root[tissue].astype(np.float32) @ design.basis32[tissue].take(donors[have], axis=1)
        basis[:, 0] = 0
        own = kernel[have].take(have, axis=1)
        whole_trace = float(np.trace(own))
        along = basis @ own
        along -= along @ basis.T @ basis / 2
        bordered = blas.ssyr2k(-1, basis.T, along.T, 1, own.T, lower=1, overwrite_c=1)  # K net of the covariates
        if not bordered.diagonal()[1:].sum() > 100 * ZERO_COMPONENT * whole_trace:
            continue
        bordered[:, 0] = y[tissue, donors[have]] / np.linalg.norm(y[tissue])
        _, diagonal, beside, *_ = lapack.ssytrd(bordered, lower=1, lwork=32 * len(bordered), overwrite_a=1)
        diagonal, beside = diagonal[1:].astype(float), beside[1:].astype(float)
        # The large eigenvalues lie in the leading corner. Cutting the rest into blocks hardly moves the small ones.
        beside[3 * NODES :: NODES] = 0
        values = lapack.dsterf(diagonal, beside)[0][-design.dof[tissue] :]
        # The leading corner gives a Gauss quadrature of u^2 over the eigenvalues (Golub and Welsch 1969).
        nodes, vectors = eigh_tridiagonal(diagonal[:NODES], beside[: NODES - 1])
        counts = np.r_[np.ones(len(values)), np.zeros(len(nodes))]
        yield tissue, Spectrum(np.maximum(np.r_[values, nodes], 0), counts, np.r_[0 * values, vectors[0] ** 2])


def _snp_loadings(x: Genotypes) -> Array:
    """Orthonormal rows over the standardised SNPs, which span their leading principal components."""
    sampled = x[np.arange(0, len(x), math.ceil(len(x) / LD_DONORS))]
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
    for snps, unit in _standardised(x):
        features += loadings[:, snps] @ unit
        n_varying += unit.any(axis=1).sum()
    return features, min(float(np.square(features).sum(dtype=float)) / max(n_varying, 1), 1.0)


def _leading_spectra(x: Genotypes, y: Array, design: Design, tissues: Array) -> Iterator[tuple[int, Spectrum]]:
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


def _with_remainder(values: Array, squares: Array, dof: int, share: float) -> Spectrum:
    """Add one eigenvalue for all other directions. `squares` are shares of y'y, and `values` hold this `share` of K."""
    n_rest = max(dof - len(values), 0)
    rest_value = values.sum() * (1 / share - 1) / max(n_rest, 1)
    rest_square = max(1 - squares.sum(), 0) if n_rest else 0
    return Spectrum(np.r_[values, rest_value], np.r_[np.ones(len(values)), n_rest], np.r_[squares, rest_square])


def _estimates(spectra: dict[int, Spectrum], n_tissues: int) -> Heritability:
    result = np.full((3, n_tissues), np.nan)
    if spectra:
        padded = np.zeros((len(spectra), 3, max(len(spectrum.values) for spectrum in spectra.values())))
        for rows, spectrum in zip(padded, spectra.values(), strict=True):
            rows[:, : len(spectrum.values)] = spectrum
        values, counts, squares = padded.transpose(1, 0, 2)
        dof = counts.sum(axis=1)
        # The eigenvalues and u^2 get a mean of 1.
        values = values * (dof / np.vecdot(counts, values))[:, None]
        result[:, list(spectra)] = _reml(counts, values, squares * dof[:, None], dof)
    return Heritability(*result)


def _reml(counts: Array, values: Array, squares: Array, dof: Array) -> tuple[Array, Array, Array]:
    """Each tissue's h2, its standard error and its one-sided p, by regressing u^2 on lambda - 1.

    The weights stop at h2 = 0, where this becomes Haseman and Elston's regression. The estimate may then be negative,
    which keeps it unbiased for genes with no heritability.
    """
    excess = values - 1
    working_h2 = np.zeros(len(dof))
    for _ in range(ITERATIONS):
        precision = 1 / (1 + working_h2[:, None] * excess) ** 2
        weights = counts * precision
        mean_excess = np.vecdot(weights, excess) / weights.sum(axis=1)
        mean_square = np.vecdot(precision, squares) / weights.sum(axis=1)
        centred = excess - mean_excess[:, None]
        information = np.maximum(np.vecdot(weights, centred**2), 1e-12)
        slope = np.vecdot(precision, centred * squares) / information  # s2 h2
        intercept = mean_square - slope * mean_excess  # s2
        h2 = np.clip(slope / np.maximum(intercept, 1e-12), -1, 1)
        working_h2 = (working_h2 + np.clip(h2, 0, MAX_WORKING_H2)) / 2
    se = np.sqrt(2 / information) * (1 + working_h2 * mean_excess)
    chi_square = _likelihood_ratio(counts, squares, 1 + working_h2[:, None] * excess, dof)
    z = np.where(h2 > 0, np.sqrt(chi_square), h2 / se)
    return h2, se, ndtr(-z)


def _likelihood_ratio(counts: Array, squares: Array, variance: Array, dof: Array) -> Array:
    """Twice the log likelihood ratio of these relative variances against equal ones, each at its best s2."""
    scale = (squares / variance).sum(axis=1) / dof
    log_determinant = np.vecdot(counts, np.log(variance))
    return np.maximum(-log_determinant - dof * np.log(scale), 0)
