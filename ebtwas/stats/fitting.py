"""Apply methods to training data. The final fit and every fold go through the same function."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebtwas.arrays import Array
from ebtwas.errors import CannotFit
from ebtwas.stats.design import Design
from ebtwas.stats.folds import Scores, score_predictions
from ebtwas.stats.methods import METHODS
from ebtwas.stats.training import Estimate, Options, Training, adjust_expression

CONSTANT = "expression is constant or has too few values in every tissue"


@dataclass(frozen=True)
class Split:
    data: Training
    target: Array  # every donor's expression, net of the training donors' covariate fit
    held_out: Array


@dataclass(frozen=True)
class Validation:
    scores: Scores
    folds_with_model: Array  # per tissue
    obstacles: list[str]  # why folds had no estimate


def make_splits(
    x: Array,
    expression: Array,
    observed: Array,
    designs: Sequence[Design],
    distance: Array,
    squares: Array | None = None,
) -> list[Split]:
    """`squares` is the designs' `snp_squares`, where that is known."""
    cache: dict[str, Any] = {}
    splits = []
    for index, (design, (y, target)) in enumerate(zip(designs, adjust_expression(expression, designs), strict=True)):
        data = Training(x, y, design, distance, None if squares is None else squares[index], cache)
        splits.append(Split(data, target, observed & ~design.train))
    return splits


def fit_methods(
    data: Training, chosen: Array, methods: Sequence[str], options: Options
) -> Iterator[tuple[str, Array, Training, Estimate | str]]:
    """Each method, the SNPs and data it was given, and its estimate or why it has none (blank if it had no SNP)."""
    selected = data.take_snps(chosen)
    for name in methods:
        method = METHODS[name]
        snps, given = (np.arange(data.x.shape[1]), data) if method.whole_window else (chosen, selected)
        outcome: Estimate | str = ""
        try:
            if not data.active.any():
                outcome = CONSTANT
            elif len(snps):
                outcome = method.fit(given, options)
        except CannotFit as obstacle:
            outcome = str(obstacle)
        if isinstance(outcome, Estimate) and not np.isfinite(outcome.weights).all():
            raise FloatingPointError(f"{name} returned weights that are not finite")
        yield name, snps, given, outcome


def cross_validate(
    splits: Sequence[Split], chosen: Sequence[Array], methods: Sequence[str], options: Sequence[Options]
) -> dict[str, Validation]:
    """`chosen` and `options` are per fold. A fold without a model predicts the covariate fit alone."""
    target = np.zeros(splits[0].target.shape)
    predicted = {name: np.zeros_like(target) for name in methods}
    with_model = {name: np.zeros(len(target), int) for name in methods}
    obstacles: dict[str, list[str]] = {name: [] for name in methods}
    for split, snps, own in zip(splits, chosen, options, strict=True):
        held_out = np.flatnonzero(split.held_out)
        target.flat[held_out] = split.target.take(held_out)
        for name, _, given, outcome in fit_methods(split.data, snps, methods, own):
            if isinstance(outcome, str):
                obstacles[name].append(outcome)
            elif outcome.weights.any():
                predicted[name].flat[held_out] = given.predict(outcome.weights).take(held_out)
                with_model[name] += outcome.weights.any(axis=1)
    scored = np.any([split.held_out for split in splits], axis=0)
    return {
        name: Validation(score_predictions(target, predicted[name], scored), with_model[name], obstacles[name])
        for name in methods
    }
