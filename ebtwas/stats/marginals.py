"""One gene's marginal statistics and a reference panel, in the place of its training data.

With D the diagonal of root sample sizes, B the standardised effects, R the SNPs' correlation and C the tissues' null
correlation, the tissues x SNPs z-scores are N(D B R, C (x) R). The panel's R is off by a variance `ld_error` an entry.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ebtwas import limits
from ebtwas.arrays import Array
from ebtwas.errors import CannotFit
from ebtwas.stats.design import Design, make_design
from ebtwas.stats.least_squares import NO_VARIATION, Moments

# Least squares on one SNP spends two samples, so a tissue with no more than this leaves next to nothing for the noise.
TOO_FEW_SAMPLES = 3
# A correlation of 1 would have a standard error of zero.
MAX_CORRELATION = 0.999
# Least squares gets a ridge of so many times `ld_error`. More biases the effects; less lets the inverse magnify errors.
RIDGE_PER_LD_ERROR = 2
TOO_MUCH_EXPLAINED = "the SNPs would explain more than all variance: the reference LD does not fit the statistics"


def marginal_correlation(effect: Array, se: Array, dof: Array) -> Array:
    """Each SNP's correlation with expression, from its effect and standard error; all are tissues x SNPs.

    `dof` is each tissue's sample size less the covariates and the intercept.
    """
    return effect / np.sqrt(effect**2 + se**2 * (dof[:, None] - 1))


def moments_from_summary(effect: Array, se: Array, dof: Array, reference: Array, ridge: float = 0) -> Moments:
    """The cross-products that marginal statistics imply, with the LD of a `reference` panel (donors x SNPs).

    Effects and errors are tissues x SNPs, in expression per allele, and NaN where not reported. `dof` is as in
    `marginal_correlation`. `ridge` is the share by which the panel's correlations are shrunk towards zero.

    Each SNP's statistics fix y'y / x'x. The panel gives the LD and the common level, which cancels from the weights.
    """
    covariance = np.atleast_2d(np.cov(reference, rowvar=False))
    covariance = (1 - ridge) * covariance + ridge * np.diag(covariance.diagonal())
    reported = ~np.isnan(effect)
    yty_per_xtx = effect**2 + se**2 * (dof[:, None] - 1)
    yty_by_snp = np.where(reported, yty_per_xtx * covariance.diagonal() * dof[:, None], 0)
    yty = yty_by_snp.sum(axis=1) / np.maximum(reported.sum(axis=1), 1)
    squares = np.where(reported, yty[:, None] / yty_per_xtx, 0)
    scale = np.sqrt(squares / np.maximum(covariance.diagonal(), 1e-300))
    gram = scale[:, :, None] * covariance * scale[:, None]
    moments = Moments(gram, np.nan_to_num(effect) * squares, yty, dof)
    fit = moments.least_squares
    if ((fit.whitened**2).sum(axis=1) >= yty[fit.usable]).any():
        raise CannotFit(TOO_MUCH_EXPLAINED)
    return moments


@dataclass(frozen=True)
class Marginals:
    """Offers what selection and the methods on moments ask of a `Training`."""

    x: Array  # the panel: donors x SNPs, centred; zero for SNPs that are not to be used
    z: Array  # tissues x SNPs: correlations times the root of `sizes`
    sizes: Array  # per tissue; zero where it lacks the gene
    scale: Array  # each tissue's SD of expression
    null_correlation: Array  # tissues x tissues
    ld_error: float
    distance: Array  # of each SNP to the TSS, in bases
    genotype_cache: dict[str, Any] = field(default_factory=dict)

    @property
    def active(self) -> Array:
        """A mask of the tissues with something to fit."""
        return self.sizes > TOO_FEW_SAMPLES

    @cached_property
    def design(self) -> Design:
        """A design that centres the panel, and has the study's degrees of freedom."""
        if "design" not in self.genotype_cache:
            self.genotype_cache["design"] = make_design(np.ones((len(self.z), len(self.x)), bool))
        return replace(self.genotype_cache["design"], dof=np.maximum(self.sizes.astype(int) - 1, 0))

    @cached_property
    def squares(self) -> Array:
        """Each SNP's sum of squared dosages in the panel (tissues x SNPs); zero in inactive tissues."""
        if "squares" not in self.genotype_cache:
            self.genotype_cache["squares"] = np.einsum("np,np->p", self.x, self.x)
        return self.genotype_cache["squares"] * self.active[:, None]

    @cached_property
    def correlations(self) -> Array:
        """Each SNP's correlation with expression (tissues x SNPs)."""
        root_sizes = np.sqrt(np.maximum(self.sizes, 1), dtype=np.float32)
        return np.clip(self.z / root_sizes[:, None], -MAX_CORRELATION, MAX_CORRELATION)

    def products(self) -> Array:
        """X'y (tissues x SNPs) as it would be in the panel, for each tissue's y at unit length."""
        return self.correlations * np.sqrt(self.squares)

    @cached_property
    def moments(self) -> Moments:
        """The cross-products that the statistics imply, in the units of dosages and expression."""
        self.require_variation()
        if len(self.z) * self.x.shape[1] ** 2 > limits.GRAM_ENTRIES:
            raise CannotFit("too many SNPs for least squares; select among them, or use finemap")
        sd = self.x.std(axis=0, ddof=1, dtype=float)
        effect_per_r = np.where(self.squares > 0, self.scale[:, None] / np.where(sd > 0, sd, 1), np.nan)
        r = self.correlations.astype(float)
        dof = self.design.dof
        se = effect_per_r * np.sqrt((1 - r**2) / np.maximum(dof - 1, 1)[:, None])
        return moments_from_summary(r * effect_per_r, se, dof, self.x, ridge=RIDGE_PER_LD_ERROR * self.ld_error)

    def require_variation(self) -> None:
        """Raise `CannotFit` unless some SNP varies and some tissue is active."""
        if not self.squares.any():
            raise CannotFit(NO_VARIATION)

    def require_possible(self, weights: Array) -> None:
        """Raise `CannotFit` if a model (tissues x SNPs) would vary more than expression does.

        That happens when the panel lacks the study's LD, so that one signal counts many times.
        """
        used = np.flatnonzero(weights.any(axis=0))
        if ((weights[:, used] @ self.x[:, used].T).std(axis=1) > self.scale).any():
            raise CannotFit(TOO_MUCH_EXPLAINED)

    def take_snps(self, snps: Array, totals: object = None) -> "Marginals":
        """The data of the SNPs with these indexes. `totals` is of use to a `Training` only."""
        shared = {name: value for name, value in self.genotype_cache.items() if name == "design"}
        return replace(self, x=self.x[:, snps], z=self.z[:, snps], distance=self.distance[snps], genotype_cache=shared)

    def take_tissue(self, tissue: int) -> "Marginals":
        """The data of the one tissue with this index; the arrays keep their tissue axis."""
        rows = {name: getattr(self, name)[[tissue]] for name in ("z", "sizes", "scale")}
        return replace(self, **rows, null_correlation=np.eye(1))

    def thinned(
        self, n_folds: int, rng: np.random.Generator, groups: Sequence[int | range]
    ) -> list[tuple["Marginals", Array]]:
        """For each fold or range of folds in `groups`, the statistics without it, and its own correlations.

        Adding simulated noise that sums to zero splits z into parts that are independent, as if from other people.
        """
        lengths = np.sqrt(np.where(self.squares.any(axis=0), self.squares.max(axis=0), np.inf))
        noise = np.linalg.cholesky(self.null_correlation) @ rng.normal(size=(n_folds, len(self.z), len(self.x)))
        noise = (noise - noise.mean(axis=0)).astype(np.float32)
        # The product with the panel gives the noise the SNPs' LD.
        parts = (
            self.z / np.float32(n_folds**0.5)
            + (noise.reshape(-1, len(self.x)) @ self.x).reshape(n_folds, *self.z.shape) / lengths
        )
        root_fold_sizes = np.sqrt(np.maximum(self.sizes, 1) / n_folds)[:, None]
        folds = []
        for group in groups:
            held_out = parts[np.atleast_1d(group)]
            training_z = (n_folds**0.5 * self.z - held_out.sum(axis=0)) / (n_folds - len(held_out)) ** 0.5
            training = replace(self, z=training_z, sizes=self.sizes * (1 - len(held_out) / n_folds))
            folds.append((training, held_out.mean(axis=0) / root_fold_sizes))
        return folds
