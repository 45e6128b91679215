"""Which donors train each tissue, and the projection that removes that tissue's covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import vectorised
from ebtwas.stats.kernels import projection
from ebtwas.stats.kernels.dosages import ShortDosages
from ebtwas.stats.kernels.packed import Genotypes, PackedCalls
from ebtwas.stats.kernels.projection import Samples

# The eigenvalues in question lie in [0, 1]. One this small is a covariate that the training donors lack, plus rounding.
RANK_TOLERANCE = 1e-9
# A covariate that keeps less of its length after centring is constant, as far as float64 can tell.
CONSTANT_COVARIATE = 1e-13
# Files round their numbers, so a collinear column is collinear to about six digits only.
COLLINEAR_COVARIATE = 1e-5
# A SNP that keeps less of its sum of squares after the covariates is constant, as far as float32 can tell.
CONSTANT_SHARE = 1e-4
# A smaller correction to a sum of squares is lost in float32.
NEGLIGIBLE_CORRECTION = 1e-8
# Up to this many SNPs, cross-products come from a compiled loop. BLAS is quicker for more.
FEW_SNPS = 64
# With more covariates, a product with the packed calls is quicker, although it includes donors that a tissue lacks.
MANY_COVARIATES = 12
# `snp_squares` works on this many dosages at once, which is 600 kB, so that they stay in the processor's cache.
CACHED_CALLS = 150_000
# It takes at least this many SNPs, so that Python's cost for each batch stays small when donors are many.
LEAST_SNPS = 64


@dataclass(frozen=True)
class Design:
    """One training set. All folds share `basis` and differ only in the small matrices."""

    basis: Array  # tissues x covariates x donors; orthonormal over each tissue's donors, padded with zeros
    basis32: Array  # the same in float32
    observed: Array  # tissues x donors, boolean
    samples: Samples  # the same donors
    train: Array  # tissues x donors, boolean; some or all of `observed`
    root: Array  # tissues x covariates x covariates; `root @ basis` is orthonormal over the training donors
    dof: Array  # training donors minus the rank of the covariates
    uniform: bool  # every tissue has the same donors and covariates
    has_intercept: bool

    def project(self, values: Array, tissues: Array | None = None) -> Array:
        """The training donors' residuals after the covariates, and zero for all others.

        `values` has a row for each index in `tissues`, or for every tissue, and a column for each donor. The result has
        its shape, type and units.
        """
        basis = self.basis32 if values.dtype == np.float32 else self.basis
        tissues = np.arange(len(self.train)) if tissues is None else tissues
        return projection.project(np.ascontiguousarray(values), tissues, basis, self.root, self.train)

    def shares_totals(self, n_snps: int) -> bool:
        """Whether `sums` should start from `totals` for so many SNPs."""
        return not self.uniform and n_snps <= FEW_SNPS

    def totals(self, x: Array) -> Array:
        """X'X above basis @ X (tissues x (SNPs + covariates) x SNPs), over all observed donors.

        These are the same for every fold.
        """
        return projection.cross_products(np.ascontiguousarray(x.T, float), *self.samples)

    def sums(self, x: Array, totals: Array | None) -> tuple[Array, Array]:
        """X'X and the coordinates of X in the covariates, over the training donors; of one tissue if all are alike."""
        if totals is not None:
            kept = totals - projection.cross_products(np.ascontiguousarray(x.T), *self.left_out)
            return kept[:, : x.shape[1]], self.root @ kept[:, x.shape[1] :]
        n_distinct = 1 if self.uniform else len(self.train)
        grams, sums = [], []
        for tissue in range(n_distinct):
            train = self.train[tissue]
            rows = x[train]
            grams.append(rows.T @ rows)
            sums.append(self.basis[tissue][:, train] @ rows)
        return np.array(grams), self.root[: len(sums)] @ np.array(sums)

    @cached_property
    def left_out(self) -> Samples:
        """The donors who are observed but do not train."""
        return Samples.of(self.basis, self.observed & ~self.train)

    def restrict(self, keep: Array) -> "Design":
        """The design that trains on the donors who are also in `keep`, a mask of tissues x donors or of donors."""
        train = self.train & keep
        changed = np.flatnonzero((train != self.train).any(axis=1))
        root, dof = self.root.copy(), self.dof.copy()
        root[changed], dof[changed] = _orthonormaliser(self.basis[changed], train[changed])
        uniform = self.uniform and bool((train == train[0]).all())
        return replace(self, train=train, root=root, dof=dof, uniform=uniform)

    def take(self, tissues: Array) -> "Design":
        """The design of the tissues with these indexes."""
        names = ("basis", "basis32", "observed", "train", "root", "dof")
        samples = Samples(*(values[tissues] for values in self.samples))
        return replace(self, samples=samples, **{name: getattr(self, name)[tissues] for name in names})


def make_design(observed: Array, covariates: Sequence[Array] | None = None, *, intercept: bool = True) -> Design:
    """The design that trains on all who are `observed`, a mask of tissues x donors.

    `covariates[t]` is tissue t's observed donors x covariates, in any units. Constant and collinear columns are
    harmless.
    """
    if covariates is None:
        covariates = [np.empty((int(have.sum()), 0)) for have in observed]
    bases = [covariate_basis(covariates[tissue], intercept=intercept) for tissue in range(len(observed))]
    largest_rank = max(len(tissue_basis) for tissue_basis in bases)
    basis = np.zeros((len(observed), max(largest_rank, 1), observed.shape[1]))
    for padded, tissue_basis, have in zip(basis, bases, observed, strict=True):
        padded[: len(tissue_basis), have] = tissue_basis
    uniform = bool((observed == observed[0]).all() and (basis == basis[0]).all())
    root, dof = _orthonormaliser(basis, observed)
    return Design(
        basis=basis,
        basis32=basis.astype(np.float32),
        observed=observed,
        samples=Samples.of(basis, observed),
        train=observed,
        root=root,
        dof=dof,
        uniform=uniform,
        has_intercept=intercept,
    )


def covariate_basis(covariates: Array, *, intercept: bool = True) -> Array:
    """Orthonormal rows (rank x donors) that span the intercept, if any, and the covariates.

    `covariates` is donors x covariates, in any units.
    """
    n_donors = len(covariates)
    if n_donors == 0:
        return np.empty((0, 0))
    columns = covariates - covariates.mean(axis=0) if intercept else covariates
    norms = np.linalg.norm(columns, axis=0)
    varying = norms > CONSTANT_COVARIATE * np.linalg.norm(covariates, axis=0)
    columns = columns[:, varying] / norms[varying]
    if intercept:
        columns = np.column_stack([np.full(n_donors, n_donors**-0.5), columns])
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, singular > COLLINEAR_COVARIATE].T


def _orthonormaliser(basis: Array, train: Array) -> tuple[Array, Array]:
    """A `Design`'s `root` and `dof`."""
    values, vectors = np.linalg.eigh((basis * train[:, None, :]) @ basis.transpose(0, 2, 1))
    kept = values > RANK_TOLERANCE
    scale = kept / np.sqrt(np.where(kept, values, 1.0))
    return np.ascontiguousarray(scale[:, :, None] * vectors.mT), train.sum(axis=1) - kept.sum(axis=1)


def snp_squares(designs: Sequence[Design], x: Genotypes) -> Array:
    """Each SNP's sum of squares over the training donors, after the covariates; zero where it is constant.

    `x` is donors x SNPs. The result is designs x tissues x SNPs, in float32 and in squared dosages. The designs share a
    basis, so sums are taken once for each cell of donors who train the same designs.
    """
    if isinstance(x, PackedCalls) and x.distinct:
        part, places = x.distinct
        return snp_squares(designs, part).take(places, axis=2)
    squares = np.zeros((len(designs), len(designs[0].train), x.shape[1]), np.float32)
    for tissue in range(squares.shape[1]):
        _write_squares(squares[:, tissue], designs, tissue, x)
    return squares


def _write_squares(out: Array, designs: Sequence[Design], tissue: int, x: Genotypes) -> None:
    """One tissue's part of `snp_squares`, into designs x SNPs."""
    trains, donors, real = _cells(np.stack([design.train[tissue] for design in designs]))
    if donors.size == 0:
        return
    corrections = _corrections(np.stack([design.root[tissue] for design in designs]))
    basis = designs[0].basis32[tissue]
    cell_basis = basis[:, donors].transpose(1, 0, 2) * real[:, None]  # cells x covariates x places
    cell_sizes = real.sum(axis=1)
    known_sums = None
    if isinstance(x, PackedCalls) and len(designs) == 1 and len(basis) > MANY_COVARIATES:
        known_sums = (basis * designs[0].train[tissue]) @ x
    step = max(CACHED_CALLS // donors.size, LEAST_SNPS)
    for start in range(0, x.shape[1], step):
        snps = slice(start, start + step)
        if isinstance(x, ShortDosages):  # It gives each SNP in one piece, and transposing that would take long.
            by_snp = x[donors.ravel(), snps].T.reshape(-1, *donors.shape)
            by_snp[:, ~real] = 0
            dosages, cell_squares = by_snp.transpose(1, 2, 0), np.vecdot(by_snp, by_snp).T
        else:
            dosages = np.ascontiguousarray(x[donors.ravel(), snps], np.float32).reshape(*donors.shape, -1)
            cell_squares = _square_sums(dosages, cell_sizes)
        if known_sums is None:
            sums = trains @ (cell_basis @ dosages).reshape(len(dosages), -1)
        else:
            sums = known_sums[:, snps].copy()
        sums = sums.reshape(len(designs), len(basis), -1)
        raw = trains @ cell_squares
        left = raw - _square_sums(sums, None) - _square_sums(corrections @ sums, None)
        out[:, snps] = np.where(left > CONSTANT_SHARE * raw, left, 0)


def _corrections(roots: Array) -> Array:
    """For each root R, a C with |R s|^2 = |s|^2 + |C s|^2. It has a row at most for each donor who is left out."""
    square_lengths = np.vecdot(roots, roots)
    excess = np.where(square_lengths > 1 + NEGLIGIBLE_CORRECTION, 1 - 1 / np.maximum(square_lengths, 1), 0)
    n_needed = np.count_nonzero(excess, axis=1).max()
    needed = np.argsort(-excess, axis=1, kind="stable")[:, :n_needed, None]
    return np.take_along_axis(roots * np.sqrt(excess)[:, :, None], needed, axis=1).astype(np.float32)


def _cells(train: Array) -> tuple[Array, Array, Array]:
    """Group the donors who train the same designs into cells. `train` is designs x donors.

    Returns which cells train each design (designs x cells); each cell's donors, padded to one length (cells x places);
    and a mask of the places that are not padding.
    """
    used = np.flatnonzero(train.any(axis=0))
    used = used[np.lexsort(train[:, used])]
    starts = np.flatnonzero(np.diff(train[:, used], prepend=False).any(axis=0))
    sizes = np.diff(starts, append=len(used))
    real = np.arange(sizes.max(initial=0)) < sizes[:, None]
    donors = np.zeros(real.shape, int)
    donors[real] = used
    return train[:, used[starts]].astype(np.float32), donors, real


@vectorised
def _square_sums(stack: Array, n_rows: Array | None) -> Array:
    """Each column's sum of squares, over the first `n_rows` of each matrix or over all."""
    result = np.zeros((len(stack), stack.shape[2]), np.float32)
    for at in range(len(stack)):
        for row in range(stack.shape[1] if n_rows is None else n_rows[at]):
            for column in range(stack.shape[2]):
                result[at, column] += stack[at, row, column] * stack[at, row, column]
    return result
