"""Which donors train each tissue, and the projection that removes that tissue's covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import vectorised
from ebtwas.stats.packed import Genotypes

RANK_TOLERANCE = 1e-9
# A SNP that keeps less of its sum of squares after the covariates is constant, as far as float32 can tell.
CONSTANT_SHARE = 1e-4
CACHED_CALLS, LEAST_SNPS = 150_000, 64


@dataclass(frozen=True)
class Design:
    """One training set. All folds share `basis` and differ only in the small matrices."""

    basis: Array  # tissues x covariates x donors; orthonormal over each tissue's donors, padded with zeros
    basis32: Array
    observed: Array  # tissues x donors, boolean
    train: Array
    root: Array  # tissues x covariates x covariates; `root @ basis` is orthonormal over the training donors
    dof: Array  # training donors minus the rank of the covariates
    uniform: bool  # every tissue has the same donors and covariates

    def project(self, values: Array, tissues: Array | None = None) -> Array:
        """The training donors' residuals after the covariates, and zero for all others (tissues x donors)."""
        basis = self.basis32 if values.dtype == np.float32 else self.basis
        tissues = np.arange(len(self.train)) if tissues is None else tissues
        return _project(np.ascontiguousarray(values), tissues, basis, self.root, self.train)

    def totals(self, x: Array) -> tuple[Array, Array]:
        """X'X and basis @ X over all observed donors, which are the same for every fold."""
        return _grams(self.observed, x), self.basis @ x

    def grams(self, x: Array, totals: tuple[Array, Array] | None) -> Array:
        """X'X over each tissue's training donors; of one tissue if the design is uniform."""
        if totals:
            donors, masks, _ = self._left_out
            return totals[0] - _grams(masks, x[donors])
        return _grams(self.train[:1] if self.uniform else self.train, x)

    def explained(self, x: Array, totals: tuple[Array, Array] | None) -> Array:
        """The coordinates of X in the covariates, over the same donors as `grams`."""
        if totals:
            donors, _, basis = self._left_out
            return self.root @ (totals[1] - basis @ x[donors])
        tissues = slice(1 if self.uniform else None)
        train = self.train[tissues]
        masked = x if (train == self.observed[tissues]).all() else train[:, :, None] * x  # A basis is zero elsewhere.
        return self.root[tissues] @ (self.basis[tissues] @ masked)

    @cached_property
    def _left_out(self) -> tuple[Array, Array, Array]:
        masks = self.observed & ~self.train
        donors = np.flatnonzero(masks.any(axis=0))
        return donors, masks[:, donors], self.basis[:, :, donors] * masks[:, None, donors]

    @cached_property
    def held_out(self) -> tuple[Array, Array]:
        """The donors that some tissue holds out, and their part of `root @ basis`."""
        donors, _, basis = self._left_out
        return donors, self.root @ basis

    def restrict(self, keep: Array) -> "Design":
        """Train on the donors that are also in `keep` (tissues x donors, or donors)."""
        train = self.train & keep
        changed = np.flatnonzero((train != self.train).any(axis=1))
        root, dof = self.root.copy(), self.dof.copy()
        root[changed], dof[changed] = _orthonormaliser(self.basis[changed], train[changed])
        return replace(self, train=train, root=root, dof=dof, uniform=self.uniform and bool((train == train[0]).all()))

    def take(self, tissues: Array) -> "Design":
        names = ("basis", "basis32", "observed", "train", "root", "dof")
        return replace(self, **{name: getattr(self, name)[tissues] for name in names})


@vectorised
def _project(values: Array, tissues: Array, basis: Array, root: Array, train: Array) -> Array:
    result, sums = np.empty_like(values), np.empty(basis.shape[1])
    for at, tissue in enumerate(tissues):
        row, own, have = result[at], basis[tissue], train[tissue]
        for donor in range(len(row)):
            row[donor] = values[at, donor] * have[donor]
        for k in range(len(own)):
            total = values.dtype.type(0)
            for donor in range(len(row)):
                total += row[donor] * own[k, donor]
            sums[k] = total
        coefficients = (
            ((root[tissue] * sums).sum(axis=1).reshape(-1, 1) * root[tissue]).sum(axis=0).astype(values.dtype)
        )
        for k, coefficient in enumerate(coefficients):
            for donor in range(len(row)):
                row[donor] -= coefficient * own[k, donor]
        for donor in range(len(row)):
            row[donor] *= have[donor]
    return result


def _grams(train: Array, x: Array) -> Array:
    """X'X over each tissue's donors."""
    n_snps = x.shape[1]
    if n_snps > min(2 * len(train), 64):
        return np.stack([x[rows].T @ x[rows] for rows in train])
    masks, columns = train.astype(float), np.ascontiguousarray(x.T)
    grams = np.empty((len(train), n_snps, n_snps))
    for snp, column in enumerate(columns):
        grams[:, snp, snp:] = grams[:, snp:, snp] = masks @ (columns[snp:] * column).T
    return grams


def covariate_fits(designs: Sequence[Design], training_values: Array) -> Array:
    """Every donor's value as fitted on the training donors' covariates, for designs that share a basis.

    Both arrays are tissues x designs x donors, and the values are zero outside each design's training donors.
    """
    basis, roots = designs[0].basis, np.stack([design.root for design in designs], axis=1)
    coordinates = roots @ (training_values @ basis.mT)[..., None]
    return (coordinates.mT @ roots)[:, :, 0] @ basis


def make_design(observed: Array, covariates: Sequence[Array] | None = None, *, intercept: bool = True) -> Design:
    """`covariates[t]` has one row per observed donor of tissue t. Constant and collinear columns are harmless."""
    bases = [
        covariate_basis(np.empty((int(have.sum()), 0)) if covariates is None else covariates[t], intercept=intercept)
        for t, have in enumerate(observed)
    ]
    basis = np.zeros((len(observed), max(1, *(len(own) for own in bases)), observed.shape[1]))
    for padded, own, have in zip(basis, bases, observed, strict=True):
        padded[: len(own), have] = own
    uniform = bool((observed == observed[0]).all() and (basis == basis[0]).all())
    root, dof = _orthonormaliser(basis, observed)
    return Design(basis, basis.astype(np.float32), observed, observed, root, dof, uniform)


def covariate_basis(covariates: Array, *, intercept: bool = True) -> Array:
    """Orthonormal rows that span the covariates (donors x covariates), whatever their units."""
    n_donors = len(covariates)
    if n_donors == 0:
        return np.empty((0, 0))
    columns = covariates - covariates.mean(axis=0) if intercept else covariates
    norms = np.linalg.norm(columns, axis=0)
    varying = norms > 1e-13 * np.linalg.norm(covariates, axis=0)
    columns = columns[:, varying] / norms[varying]
    if intercept:
        columns = np.column_stack([np.full(n_donors, n_donors**-0.5), columns])
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    # Files round their numbers, so a collinear column is collinear to about six digits only.
    return left[:, singular > 1e-5].T


def _orthonormaliser(basis: Array, train: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh((basis * train[:, None, :]) @ basis.transpose(0, 2, 1))
    kept = values > RANK_TOLERANCE
    scale = kept / np.sqrt(np.where(kept, values, 1.0))
    return scale[:, :, None] * vectors.transpose(0, 2, 1), train.sum(axis=1) - kept.sum(axis=1)


def snp_squares(designs: Sequence[Design], x: Genotypes) -> Array:
    """Each SNP's sum of squares after the covariates (designs x tissues x SNPs); zero where it is constant.

    The designs share a basis, so sums are taken once for each cell of donors who train the same designs.
    """
    squares = np.zeros((len(designs), len(designs[0].train), x.shape[1]), np.float32)
    for tissue, basis in enumerate(designs[0].basis32):
        trains, donors, real = _cells(np.stack([design.train[tissue] for design in designs]))
        roots = np.stack([design.root[tissue] for design in designs]).astype(np.float32)
        basis, step = (
            basis[:, donors].transpose(1, 0, 2) * real[:, None],
            max(CACHED_CALLS // max(donors.size, 1), LEAST_SNPS),
        )
        for start in range(0, x.shape[1] if donors.size else 0, step):
            part = np.ascontiguousarray(x[donors.ravel(), start : start + step], np.float32).reshape(*donors.shape, -1)
            sums = trains @ (basis @ part).reshape(len(part), -1)
            explained = roots @ sums.reshape(len(designs), roots.shape[2], -1)
            raw = trains @ _square_sums(part, real.sum(axis=1))
            left = raw - _square_sums(explained, np.full(len(designs), roots.shape[1]))
            squares[:, tissue, start : start + step] = np.where(left > CONSTANT_SHARE * raw, left, 0)
    return squares


def _cells(train: Array) -> tuple[Array, Array, Array]:
    """Which cells train each design; each cell's donors, padded to one length; and which of those are no padding."""
    used = np.flatnonzero(train.any(axis=0))
    used = used[np.lexsort(train[:, used])]
    starts = np.flatnonzero(np.diff(train[:, used], prepend=False).any(axis=0))
    sizes = np.diff(starts, append=len(used))
    real = np.arange(sizes.max(initial=0)) < sizes[:, None]
    donors = np.zeros(real.shape, int)
    donors[real] = used
    return train[:, used[starts]].astype(np.float32), donors, real


@vectorised
def _square_sums(stack: Array, n_rows: Array) -> Array:
    """Over the first `n_rows` of each matrix."""
    result = np.zeros((len(stack), stack.shape[2]), np.float32)
    for at in range(len(stack)):
        for row in range(n_rows[at]):
            for column in range(stack.shape[2]):
                result[at, column] += stack[at, row, column] * stack[at, row, column]
    return result
