"""`regress`: multi-response regression on two tables."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError, examples
from ebtwas.formats.atomic import atomic_text
from ebtwas.formats.names import match_ids
from ebtwas.formats.tables.matrix import read_matrix
from ebtwas.settings import Settings
from ebtwas.stats.design import make_design
from ebtwas.stats.fitting import cross_validate, fit_methods, make_splits
from ebtwas.stats.folds import Scores
from ebtwas.stats.training import make_training
from ebtwas.train.folds import random_folds
from ebtwas.train.steps import options_of

MIN_SAMPLES = 4  # With one held out, three are left for an intercept, a slope and a residual.
# From this many predictors a sample, least squares has few residual degrees of freedom, so `finemap` is tried too.
WIDE_RATIO = 0.8
WIDE_DEFAULTS = ("ls", "ols", "finemap")


@dataclass(frozen=True)
class Tables:
    predictors: list[str]
    responses: list[str]
    x: Array  # samples x predictors
    y: Array  # responses x samples, NaN where missing


@dataclass(frozen=True)
class Fitted:
    intercepts: Array
    coefficients: Array  # responses x predictors
    sd: Array | None
    scores: Scores
    tuning: dict[str, float | str]


def join_tables(x_path: Path, y_path: Path) -> Tables:
    x, y = read_matrix(x_path), read_matrix(y_path)
    # Sorted by ID, so that the folds do not depend on the order of the rows.
    pairs = sorted((x.rows[at], at, row) for row, at in enumerate(match_ids(y.rows, x.rows)) if at is not None)
    if len(pairs) < MIN_SAMPLES:
        raise InputError(
            f"{x_path} ({examples(x.rows)}) and {y_path} ({examples(y.rows)}) share {len(pairs)} row IDs, and "
            f"{MIN_SAMPLES} are needed. Put the same IDs in the first column of both."
        )
    _, x_rows, y_rows = (list(column) for column in zip(*pairs, strict=True))
    missing = np.argwhere(np.isnan(x.values[x_rows]))
    if len(missing):
        row, column = missing[0]
        raise InputError(
            f"{x_path}, line {x.lines[x_rows[row]]}, column {x.columns[column]}: a predictor is missing. "
            "Fill it in, or remove the row."
        )
    values = y.values[y_rows].T
    sparse = np.flatnonzero((~np.isnan(values)).sum(axis=1) < MIN_SAMPLES)
    if len(sparse):
        response = y.columns[sparse[0]]
        raise InputError(f"{y_path}, column {response}: fewer than {MIN_SAMPLES} values. Remove the column.")
    counts = {
        "samples": len(pairs),
        "missing responses": int(np.isnan(values).sum()),
        f"rows of {x_path} are left out: not in the other table": len(x.rows) - len(pairs),
        f"rows of {y_path} are left out: not in the other table": len(y.rows) - len(pairs),
    }
    log.say_counts("regress", counts)
    return Tables(x.columns, y.columns, x.values[x_rows], values)


def default_methods(tables: Tables) -> Sequence[str]:
    n_samples, n_predictors = tables.x.shape
    return WIDE_DEFAULTS if n_predictors >= WIDE_RATIO * n_samples else Settings().methods


def _standardised(x: Array, *, centre: bool) -> tuple[Array, Array]:
    """The predictors with a mean square of one, and the scale that each was divided by."""
    if centre:
        # Rounding could leave a constant column slightly off zero, and scaling would blow that up.
        varies = np.ptp(x, axis=0) > 0
        x = (x - x.mean(axis=0)) * varies
    scale = np.sqrt((x**2).mean(axis=0))
    scale[scale == 0] = 1
    return x / scale, scale


def regress(tables: Tables, settings: Settings, *, intercept: bool) -> dict[str, Fitted | str]:
    """Each method's fit, or why it has none."""
    observed = ~np.isnan(tables.y)
    y = np.nan_to_num(tables.y)
    x, scale = _standardised(tables.x, centre=intercept)
    design = make_design(observed, intercept=intercept)
    options = options_of(settings, tables.responses)
    everything = np.arange(x.shape[1])
    fits = fit_methods(make_training(x, y, design), everything, settings.methods, options)
    outcomes = {name: outcome for name, _, _, outcome in fits}

    labels = random_folds(observed, settings)
    designs = [design.restrict(labels != fold) for fold in range(labels.max() + 1)]
    splits = make_splits(x, y, observed, designs, np.zeros(len(everything)))
    able = [name for name, outcome in outcomes.items() if not isinstance(outcome, str)]
    validations = cross_validate(splits, [everything] * len(splits), able, [options] * len(splits))

    results: dict[str, Fitted | str] = {}
    for name, outcome in outcomes.items():
        if isinstance(outcome, str):
            results[name] = outcome
        elif validations[name].obstacles:
            results[name] = f"in cross-validation, {validations[name].obstacles[0]}"
        else:
            coefficients = outcome.weights / scale
            residual = (y - coefficients @ tables.x.T) * observed
            intercepts = residual.sum(axis=1) / observed.sum(axis=1) if intercept else np.zeros(len(y))
            sd = None if outcome.sd is None else outcome.sd / scale
            results[name] = Fitted(intercepts, coefficients, sd, validations[name].scores, outcome.tuning)
            if name == "ols":
                _warn_of_unfitted(tables.responses, coefficients)
    return results


def _warn_of_unfitted(responses: list[str], coefficients: Array) -> None:
    for response, row in zip(responses, coefficients, strict=True):
        if not row.any():
            log.warn(
                f"response {response} is constant or has too few values for least squares; it gets no coefficients"
            )


def as_json(tables: Tables, results: dict[str, Fitted | str]) -> dict[str, Any]:
    methods: dict[str, Any] = {}
    for name, result in results.items():
        if isinstance(result, str):
            methods[name] = {"pmse": None, "reason": result}
            continue
        scores = result.scores
        responses = {
            response: {
                "pmse": scores.pmse[row],
                "r": scores.r[row],
                "intercept": result.intercepts[row],
                "coefficients": dict(zip(tables.predictors, result.coefficients[row].tolist(), strict=True)),
            }
            for row, response in enumerate(tables.responses)
        }
        methods[name] = {
            "pmse": scores.pmse.mean(),
            "pmse_sd": spread(scores.pmse),
            "null_pmse": scores.null_pmse.mean(),
            "tuning": result.tuning,
            "responses": responses,
        }
    return {"n_samples": len(tables.x), "methods": methods}


def spread(values: Array) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else 0.0


def as_text(results: dict[str, Fitted | str]) -> str:
    lines = [f"{'method':<10}{'PMSE':>11}{'SD':>11}{'no model':>11}{'mean r':>9}"]
    for name, result in results.items():
        if isinstance(result, str):
            lines.append(f"{name:<10}cannot run: {result}")
        else:
            scores = result.scores
            errors = (scores.pmse.mean(), spread(scores.pmse), scores.null_pmse.mean())
            lines.append(f"{name:<10}" + "".join(f"{value:>11.4g}" for value in errors) + f"{scores.r.mean():>9.3f}")
    return "\n".join(lines)


def write_coefficients(path: Path, tables: Tables, results: dict[str, Fitted | str]) -> None:
    with atomic_text(path) as stream:
        writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
        writer.writerow(["method", "response", "predictor", "coefficient", "sd"])
        for name, result in results.items():
            if isinstance(result, str):
                continue
            for row, response in enumerate(tables.responses):
                writer.writerow([name, response, "(intercept)", result.intercepts[row], "NA"])
                for column, predictor in enumerate(tables.predictors):
                    sd = "NA" if result.sd is None else result.sd[row, column]
                    writer.writerow([name, response, predictor, result.coefficients[row, column], sd])
