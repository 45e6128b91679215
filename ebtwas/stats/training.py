"""What every method receives and returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ebtwas import limits
from ebtwas.arrays import Array
from ebtwas.errors import CannotFit
from ebtwas.stats.design import Design, covariate_fits, snp_squares
from ebtwas.stats.least_squares import NO_VARIATION, Moments
from ebtwas.stats.packed import Genotypes, in_float32
from ebtwas.stats.prior import Prior
from ebtwas.stats.summary import Marginals

MIN_DOF = 2


@dataclass(frozen=True)
class Options:
    pooled_variance: bool = False
    components: int | None = None  # of `lls`; None chooses on validation data
    inner_folds: int | None = None  # for tuning; None takes the method's own default
    similarity: Array | None = None  # tissues x tissues
    prior: Prior | None = None
    max_weights: int = 200
    seed: int = 0


@dataclass(frozen=True)
class Estimate:
    weights: Array  # tissues x SNPs
    sd: Array | None = None
    # Gives each SNP's probability, and credible sets of SNPs. Cross-validation does not ask.
    fine_mapping: Callable[[], tuple[Array, list[Array]]] | None = None
    tuning: dict[str, float | str] = field(default_factory=dict)


@dataclass(frozen=True)
class Training:
    """One gene's training data. Held-out expression is not in here, so no method can see it."""

    x: Genotypes  # donors x SNPs, roughly centred when there is an intercept
    y: Array  # tissues x donors: residuals after the covariates; zero outside training and in inactive tissues
    design: Design
    distance: Array  # of each SNP to the TSS
    known_squares: Array | None = None  # `squares`, where neighbouring genes have shared the work
    known_products: Callable[[], Array] | None = None  # `products`, where folds share the work
    known_totals: tuple[Array, Array] | None = None  # `design.totals(x)`, likewise
    genotype_cache: dict[str, Any] = field(default_factory=dict)  # work on `x` alone, shared between folds

    @cached_property
    def active(self) -> Array:
        """The tissues with something to fit."""
        return self.y_squares > 0

    @property
    def sizes(self) -> Array:
        return self.design.train.sum(axis=1)

    @cached_property
    def y_squares(self) -> Array:
        return np.vecdot(self.y, self.y)

    @cached_property
    def squares(self) -> Array:
        return snp_squares([self.design], self.x)[0] if self.known_squares is None else self.known_squares

    def products(self) -> Array:
        """X'y for each tissue's y at unit length, in float32."""
        return self.known_products() if self.known_products else unit_products([self.y], self.x)[0]

    @cached_property
    def _explained(self) -> Array:
        return self.design.explained(np.asarray(self.x, float), self.known_totals)

    @cached_property
    def moments(self) -> Moments:
        design = self.design
        if (1 if design.uniform else len(self.y)) * self.x.shape[1] ** 2 > limits.GRAM_ENTRIES:
            raise CannotFit("too many SNPs for least squares; select among them, or use finemap or enet")
        x = np.asarray(self.x, float)
        raw = design.grams(x, self.known_totals)
        gram = raw - self._explained.mT @ self._explained
        # What the subtraction leaves of a constant SNP is rounding error.
        varies = np.einsum("tjj->tj", gram) > 1e-10 * np.einsum(
            "tjj->tj", self.known_totals[0] if self.known_totals else raw
        )
        gram *= varies[:, :, None] & varies[:, None, :]
        return Moments(gram, (self.y @ x) * varies, self.y_squares, design.dof)

    def require_variation(self) -> None:
        if not self.squares[self.active].any():
            raise CannotFit(NO_VARIATION)

    def take_snps(self, snps: Array, totals: tuple[Array, Array] | None = None) -> "Training":
        return Training(self.x[:, snps], self.y, self.design, self.distance[snps], known_totals=totals)

    def take_tissue(self, tissue: int) -> "Training":
        own = np.array([tissue])
        return Training(
            self.x,
            self.y[own],
            self.design.take(own),
            self.distance,
            self.squares[own],
            genotype_cache=self.genotype_cache,
        )

    def hold_out(self, donors: Array) -> tuple["Training", Array]:
        """For tuning: the data without `donors` (a mask), and those donors' adjusted expression, zero elsewhere."""
        design = self.design.restrict(~donors)
        [(y, adjusted)] = adjust_expression(self.y, [design])
        return Training(self.x, y, design, self.distance), adjusted * (self.design.train & donors)

    def predict_held_out(self, weights: Array) -> tuple[Array, Array]:
        """The held-out donors, and their predicted expression net of what the covariates predict of it."""
        donors, basis = self.design.held_out
        if "_explained" in vars(self):  # Least squares has left these sums.
            fitted, coordinates = weights @ self.x[donors].T.astype(float), self._explained @ weights[:, :, None]
        else:
            used = np.flatnonzero(weights.any(axis=0))
            fitted = weights[:, used] @ self.x[:, used].T.astype(float)
            coordinates = self.design.root @ (self.design.basis @ (fitted * self.design.train)[:, :, None])
            fitted = fitted[:, donors]
        return donors, fitted - (coordinates.mT @ basis)[:, 0]

    def predict(self, weights: Array) -> Array:
        """The same as tissues x all donors, with zero for the rest."""
        donors, values = self.predict_held_out(weights)
        predicted = np.zeros(self.y.shape)
        predicted[:, donors] = values
        return predicted


Data = Training | Marginals


def unit_products(ys: Sequence[Array], x: Genotypes) -> Array:
    """`Training.products` of several folds, as one matrix product."""
    unit = np.empty((len(ys), *ys[0].shape), np.float32)
    for rows, y in zip(unit, ys, strict=True):
        squares = np.vecdot(y, y)[:, None]
        np.multiply(y, np.where(squares > 0, squares, np.inf) ** -0.5, out=rows)
    return (unit.reshape(-1, len(x)) @ in_float32(x)).reshape(*unit.shape[:2], -1)


def adjust_expression(expression: Array, designs: Sequence[Design]) -> list[tuple[Array, Array]]:
    """For each design, a `Training.y`, and every donor's expression net of the training donors' covariate fit."""
    train = np.stack([design.train for design in designs], axis=1)
    raw = expression[:, None] * train
    raw_squares = np.vecdot(raw, raw)
    adjusted = covariate_fits(designs, raw)
    np.subtract(expression[:, None], adjusted, out=adjusted)
    y = np.multiply(adjusted, train, out=raw)
    too_few = np.stack([design.dof < MIN_DOF for design in designs], axis=1)
    y[too_few | (np.vecdot(y, y) <= 1e-22 * raw_squares)] = 0
    return [(y[:, index], adjusted[:, index]) for index in range(len(designs))]


def make_training(x: Array, expression: Array, design: Design) -> Training:
    """Training data for predictors that have no positions."""
    return Training(x, adjust_expression(expression, [design])[0][0], design, np.zeros(x.shape[1]))
