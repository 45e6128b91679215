"""Apply methods to training data. The final fit and every fold go through the same function."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from ebtwas.arrays import Array
from ebtwas.errors import CannotFit
from ebtwas.stats.design import Design
from ebtwas.stats.folds import Scores, score_predictions, scores_of
from ebtwas.stats.kernels.packed import Genotypes
from ebtwas.stats.marginals import Marginals
from ebtwas.stats.methods import METHODS
from ebtwas.stats.training import Data, Estimate, Options, Training, adjust_expression, unit_products

CONSTANT = "expression is constant or has too few values in every tissue"


@dataclass(frozen=True)
class Split:
    """One fold of individual data."""

    data: Training
    target: Array  # tissues x donors: expression, net of the covariate fit of the fold that holds the donor out
    held_out: Array  # tissues x donors, boolean

    def test(self, snps: Array, given: Any, weights: Array, sums: Array | None) -> Array:
        """Add this fold's predictions to the `sums` that `scores` takes."""
        return given.predict(weights, sums)

    @staticmethod
    def scores(splits: Sequence[Any], sums: Iterable[Array | None]) -> list[Scores]:
        """Each method's scores, from its out-of-fold predictions.

        These are tissues x donors in the units of expression, or None if no fold had a model.
        """
        target = splits[0].target
        scored = np.any([split.held_out for split in splits], axis=0)
        results = []
        for predicted in sums:
            if predicted is None:
                predicted = 0 * target
            results.append(score_predictions(target, predicted, scored))
        return results


@dataclass(frozen=True)
class ThinnedSplit:
    """One fold of summary statistics, as `Marginals.thinned` makes it."""

    data: Marginals
    correlations: Array  # tissues x SNPs, of the held-out part

    def test(self, snps: Array, given: Any, weights: Array, sums: Array | None) -> Array:
        """Add the predictor's covariance with standardised expression, and its variance, to `sums` (2 x tissues)."""
        used = np.flatnonzero(weights.any(axis=0))
        x = given.x[:, used].astype(float)
        weights = weights[:, used] / given.scale[:, None]
        covariance = np.vecdot(weights * x.std(axis=0), self.correlations[:, snps[used]])
        variance = (weights @ x.T).var(axis=1)
        return np.stack([covariance, variance]) + (0 if sums is None else sums)

    @staticmethod
    def scores(splits: Sequence[Any], sums: Iterable[Array | None]) -> list[Scores]:
        """Each method's scores, from what `test` has summed, which is None if no fold had a model."""
        data = splits[0].data
        n_folds = len(splits)
        n_samples = np.round(data.sizes * n_folds / (n_folds - 1)).astype(int)
        null_pmse = data.scale**2
        results = []
        for method_sums in sums:
            if method_sums is None:
                method_sums = np.zeros((2, len(null_pmse)))
            covariance, variance = method_sums / n_folds
            r = covariance / np.sqrt(np.where(variance > 0, variance, np.inf))
            pmse = null_pmse * np.maximum(1 - 2 * covariance + variance, 0)
            results.append(scores_of(n_samples, pmse, null_pmse, r, variance > 0))
        return results


@dataclass(frozen=True)
class Validation:
    scores: Scores
    folds_with_model: Array  # per tissue
    obstacles: list[str]  # why folds had no estimate


def make_splits(
    x: Genotypes,
    expression: Array,
    observed: Array,
    designs: Sequence[Design],
    distance: Array,
    squares: Array | None = None,
) -> list[Split]:
    """One gene's split for each design.

    `x` is donors x SNPs; `expression` and the mask `observed` are tissues x donors; `distance` is each SNP's to the
    TSS, in bases. `squares` is the designs' `snp_squares`, where that is known.
    """
    ys, target = adjust_expression(expression, designs)
    genotype_cache: dict[str, Any] = {}
    # One matrix product serves all folds, and is taken only when one of them asks.
    all_products = cache(lambda: unit_products(ys, x))

    def products_of(fold: int) -> Array:
        return all_products()[fold]

    splits = []
    for fold, (design, y) in enumerate(zip(designs, ys, strict=True)):
        data = Training(
            x,
            y,
            design,
            distance,
            known_squares=None if squares is None else squares[fold],
            known_products=partial(products_of, fold),
            genotype_cache=genotype_cache,
        )
        splits.append(Split(data, target, observed & ~design.train))
    return splits


def fit_methods(
    data: Data, chosen: Array, methods: Sequence[str], options: Options, totals: Array | None = None
) -> Iterator[tuple[str, Array, Data, Estimate | str]]:
    """Yield each method's name, the SNPs and data it was given, and its estimate or why it has none.

    `chosen` and the SNPs that are yielded index the columns of `data.x`, and the weights are tissues x those SNPs. The
    reason is blank if there was no SNP. `totals` is `Design.totals` of the chosen SNPs, where that is known.
    """
    selected = data.take_snps(chosen, totals)
    for name in methods:
        method = METHODS[name]
        if method.whole_window:
            snps, given = np.arange(data.x.shape[1]), data
        else:
            snps, given = chosen, selected
        outcome: Estimate | str = ""
        try:
            if not data.active.any():
                outcome = CONSTANT
            elif len(snps):
                outcome = method.fit(given, options)
                if isinstance(given, Marginals):
                    given.require_possible(outcome.weights)
        except CannotFit as obstacle:
            outcome = str(obstacle)
        if isinstance(outcome, Estimate) and not np.isfinite(outcome.weights).all():
            raise FloatingPointError(f"{name} returned weights that are not finite")
        yield name, snps, given, outcome


def _totals(data: Data, chosen: Sequence[Array]) -> list[Array | None]:
    """Folds choose much the same few SNPs, so sums over all donors are taken once, and each subtracts its own part."""
    union = np.unique(np.concatenate(chosen))
    if not (len(union) and data.design.shares_totals(len(union))):
        return [None] * len(chosen)
    totals = data.design.totals(data.x[:, union])
    covariates = np.arange(len(union), totals.shape[1])
    by_fold: list[Array | None] = []
    for snps in chosen:
        at = union.searchsorted(snps)
        by_fold.append(totals.take(np.append(at, covariates), axis=1).take(at, axis=2))
    return by_fold


def cross_validate(
    splits: Sequence[Split | ThinnedSplit], chosen: Sequence[Array], methods: Sequence[str], options: Sequence[Options]
) -> dict[str, Validation]:
    """Fit one gene in every fold, and return each method's scores by its name.

    `chosen`, which holds indexes of SNPs, and `options` have an entry for each split. A fold without a model predicts
    the covariate fit alone.
    """
    sums: dict[str, Array | None] = dict.fromkeys(methods)
    with_model = {name: np.zeros(len(splits[0].data.active), int) for name in methods}
    obstacles: dict[str, list[str]] = {name: [] for name in methods}
    all_totals = _totals(splits[0].data, chosen)
    for split, snps, fold_options, totals in zip(splits, chosen, options, all_totals, strict=True):
        for name, used, given, outcome in fit_methods(split.data, snps, methods, fold_options, totals):
            if isinstance(outcome, str):
                obstacles[name].append(outcome)
            elif outcome.weights.any():
                sums[name] = split.test(used, given, outcome.weights, sums[name])
                with_model[name] += outcome.weights.any(axis=1)
    scores = dict(zip(methods, splits[0].scores(splits, sums.values()), strict=True))
    return {name: Validation(scores[name], with_model[name], obstacles[name]) for name in methods}
