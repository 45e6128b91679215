"""Apply methods to training data. The final fit and every fold go through the same function."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.errors import CannotFit
from ebtwas.stats.folds import Scores, score_predictions
from ebtwas.stats.methods import METHODS
from ebtwas.stats.training import Estimate, Options, Training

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


def fit_methods(
    data: Training, chosen: Array, methods: Sequence[str], options: Options
) -> Iterator[tuple[str, Array, Estimate | str]]:
    """Each method, the SNPs it was given, and its estimate or why it has none; no reason if no SNP was chosen."""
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
        yield name, snps, outcome


def cross_validate(
    splits: Sequence[Split], chosen: Sequence[Array], methods: Sequence[str], options: Sequence[Options]
) -> dict[str, Validation]:
    """`chosen` and `options` are per fold. A fold without a model predicts the covariate fit alone."""
    target = np.zeros(splits[0].target.shape)
    predicted = {name: np.zeros_like(target) for name in methods}
    with_model = {name: np.zeros(len(target), int) for name in methods}
    obstacles: dict[str, list[str]] = {name: [] for name in methods}
    for split, snps, own in zip(splits, chosen, options, strict=True):
        np.copyto(target, split.target, where=split.held_out)
        for name, given, outcome in fit_methods(split.data, snps, methods, own):
            if isinstance(outcome, str):
                obstacles[name].append(outcome)
            elif len(used := np.flatnonzero(outcome.weights.any(axis=0))):
                prediction = split.data.take_snps(given[used]).predict(outcome.weights[:, used])
                np.copyto(predicted[name], prediction, where=split.held_out)
                with_model[name] += outcome.weights.any(axis=1)
    scored = np.any([split.held_out for split in splits], axis=0)
    return {
        name: Validation(score_predictions(target, predicted[name], scored), with_model[name], obstacles[name])
        for name in methods
    }
