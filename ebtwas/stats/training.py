"""What every method receives and returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ebtwas import limits
from ebtwas.arrays import Array
from ebtwas.compiled import vectorised
from ebtwas.errors import CannotFit
from ebtwas.stats.design import Design, snp_squares
from ebtwas.stats.finemap.prior import Prior
from ebtwas.stats.kernels.packed import Genotypes, in_float32
from ebtwas.stats.kernels.projection import project_folds, write_predictions
from ebtwas.stats.least_squares import NO_VARIATION, Moments
from ebtwas.stats.marginals import Marginals

MIN_DOF = 2  # One SNP's effect takes one degree of freedom, and the noise needs another.
# The covariates are subtracted in float64. If they leave less of a SNP's sum of squares, that is rounding error.
CONSTANT_SNP_SHARE = 1e-10


@dataclass(frozen=True)
class Options:
    pooled_variance: bool = False
    components: int | None = None  # of `lls`; None chooses on validation data
    inner_folds: int | None = None  # for tuning; None takes the method's own default
    similarity: Array | None = None  # tissues x tissues
    prior: Prior | None = None
    from_steps: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)  # for this gene: see `Method.with_step`
    max_weights: int = 200
    seed: int = 0


@dataclass(frozen=True)
class CredibleSet:
    snps: Array  # likeliest first
    alpha: Array  # each one's probability of being the SNP with this effect
    tissues: Array  # those in which the likeliest SNP varies. The next three have a value for each.
    effect: Array  # of that SNP, in expression per allele
    sd: Array
    lfsr: Array  # the probability that the effect is zero, or has the other sign
    lbf: Array  # the log Bayes factor of every SNP of the window for having this effect


class FineMapping(NamedTuple):
    pip: Array  # each SNP's probability of having an effect
    sets: list[CredibleSet]


@dataclass(frozen=True)
class Estimate:
    weights: Array  # tissues x SNPs, in expression per allele
    # These three are functions, because cross-validation asks for none.
    find_sd: Callable[[], Array] | None = None  # the weights' SDs
    fine_mapping: Callable[[], FineMapping] | None = None
    support: Callable[[], dict[str, Array]] | None = None  # by tissue, how far a borrowing model is the data's own
    tuning: dict[str, float | str] = field(default_factory=dict)

    @cached_property
    def sd(self) -> Array | None:
        """The weights' SDs, in their shape and units, if the method has them."""
        return self.find_sd() if self.find_sd else None


@dataclass(frozen=True)
class Training:
    """One gene's training data. Held-out expression is not in here, so no method can see it."""

    x: Genotypes  # donors x SNPs, roughly centred when there is an intercept
    y: Array  # tissues x donors: residuals after the covariates; zero outside training and in inactive tissues
    design: Design
    distance: Array  # of each SNP to the TSS, in bases
    known_squares: Array | None = None  # `squares`, where neighbouring genes have shared the work
    known_products: Callable[[], Array] | None = None  # `products`, where folds share the work
    known_totals: Array | None = None  # `design.totals(x)`, likewise
    genotype_cache: dict[str, Any] = field(default_factory=dict)  # work on `x` alone, shared between folds

    @cached_property
    def active(self) -> Array:
        """A mask of the tissues with something to fit."""
        return self.y_squares > 0

    @property
    def sizes(self) -> Array:
        """Each tissue's number of training donors."""
        return self.design.train.sum(axis=1)

    @cached_property
    def y_squares(self) -> Array:
        """Each tissue's y'y."""
        return np.vecdot(self.y, self.y)

    @cached_property
    def expression_sd(self) -> float:
        """The geometric mean over the active tissues, after the covariates."""
        variances = self.y_squares[self.active] / self.design.dof[self.active]
        return float(np.exp(np.log(variances).mean() / 2))

    @cached_property
    def squares(self) -> Array:
        """Each SNP's sum of squared dosages after the covariates (tissues x SNPs); zero where it is constant."""
        return snp_squares([self.design], self.x)[0] if self.known_squares is None else self.known_squares

    def products(self) -> Array:
        """X'y (tissues x SNPs) for each tissue's y at unit length, in float32."""
        return self.known_products() if self.known_products else unit_products(self.y[None], self.x)[0]

    @cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(np.asarray(self.x).T, float)

    @cached_property
    def _sums(self) -> tuple[Array, Array, Array]:
        """Those of `design.sums`, and each SNP's sum of squares before anything is subtracted."""
        x = self._columns.T
        totals = self.known_totals
        if totals is None and self.design.shares_totals(x.shape[1]):
            totals = self.design.totals(x)
        raw, explained = self.design.sums(x, totals)
        whole = raw if totals is None else totals
        return raw, explained, whole.diagonal(axis1=1, axis2=2)

    @cached_property
    def moments(self) -> Moments:
        """The cross-products after the covariates, in the units of dosages and expression."""
        n_grams = 1 if self.design.uniform else len(self.y)
        if n_grams * self.x.shape[1] ** 2 > limits.GRAM_ENTRIES:
            raise CannotFit("too many SNPs for least squares; select among them, or use finemap or enet")
        raw, explained, whole = self._sums
        gram = raw - explained.mT @ explained
        products = self.y @ self._columns.T
        varies = gram.diagonal(axis1=1, axis2=2) > CONSTANT_SNP_SHARE * whole
        if not varies.all():
            gram *= varies[:, :, None] & varies[:, None, :]
        return Moments(gram, products * varies, self.y_squares, self.design.dof)

    def require_variation(self) -> None:
        """Raise `CannotFit` unless some SNP varies in an active tissue."""
        if not self.squares[self.active].any():
            raise CannotFit(NO_VARIATION)

    def take_snps(self, snps: Array, totals: Array | None = None) -> "Training":
        """The data of the SNPs with these indexes. `totals` is their `Design.totals`, where that is known."""
        return Training(self.x[:, snps], self.y, self.design, self.distance[snps], known_totals=totals)

    def take_tissue(self, tissue: int) -> "Training":
        """The data of the one tissue with this index; the arrays keep their tissue axis."""
        rows = np.array([tissue])
        return Training(
            self.x,
            self.y[rows],
            self.design.take(rows),
            self.distance,
            self.squares[rows],
            genotype_cache=self.genotype_cache,
        )

    def hold_out(self, donors: Array) -> tuple["Training", Array]:
        """For tuning: the data without `donors`, a mask over all donors, and what it is to predict.

        That is those donors' expression net of the others' covariate fit, as tissues x donors with zeros elsewhere.
        """
        design = self.design.restrict(~donors)
        [y], adjusted = adjust_expression(self.y, [design])
        return Training(self.x, y, design, self.distance), adjusted * (self.design.train & donors)

    def predict(self, weights: Array, out: Array | None = None) -> Array:
        """The held-out donors' predicted expression, net of what the covariates predict of it.

        `weights` is tissues x SNPs. The result is tissues x donors, and is written among zeros or into `out`.
        """
        design = self.design
        if out is None:
            out = np.zeros(self.y.shape)
        if "_sums" in vars(self):  # Least squares has already cached the SNPs' coordinates in the covariates.
            _, explained, _ = self._sums
            columns = self._columns
            coordinates = explained @ weights[:, :, None]
        else:
            used = np.flatnonzero(weights.any(axis=0))
            columns = np.ascontiguousarray(self.x[:, used].T, float)
            weights = weights[:, used]
            coordinates = design.root @ (design.basis @ (weights @ columns * design.train)[:, :, None])
        covariate_fit = (coordinates.mT @ design.root).reshape(len(weights), -1)
        write_predictions(out, columns, np.ascontiguousarray(weights, float), covariate_fit, *design.left_out)
        return out


Data = Training | Marginals


def unit_products(ys: Array, x: Genotypes) -> Array:
    """`Training.products` of several folds as one matrix product. `ys` is folds x tissues x donors."""
    rows = _unit_rows(np.ascontiguousarray(ys).reshape(-1, len(x)))
    return (rows @ in_float32(x)).reshape(*ys.shape[:2], -1)


@vectorised
def _unit_rows(rows: Array) -> Array:
    unit = np.empty(rows.shape, np.float32)
    for at in range(len(rows)):
        row = rows[at]
        squares = 0.0
        for donor in range(len(row)):
            squares += row[donor] * row[donor]
        scale = 1 / np.sqrt(squares) if squares > 0 else 0.0
        for donor in range(len(row)):
            unit[at, donor] = row[donor] * scale
    return unit


def adjust_expression(expression: Array, designs: Sequence[Design]) -> tuple[Array, Array]:
    """Take the covariates out of `expression` (tissues x donors, NaN where unmeasured), which keeps its units.

    Returns each design's `Training.y` (designs x tissues x donors), and each held-out donor's expression net of its
    training donors' covariate fit (tissues x donors). The designs share a basis, and hold out different donors.
    """
    roots = np.array([design.root for design in designs])
    trains = np.array([design.train for design in designs])
    dof = np.array([design.dof for design in designs])
    ys, target = project_folds(np.ascontiguousarray(expression, float), roots, trains, *designs[0].samples)
    ys[dof < MIN_DOF] = 0
    return ys, target


def make_training(x: Array, expression: Array, design: Design) -> Training:
    """Training data for predictors `x` (donors x predictors) that have no positions.

    `expression` is tissues x donors, with the covariates still in it.
    """
    [y], _ = adjust_expression(expression, [design])
    return Training(x, y, design, np.zeros(x.shape[1]))
