"""The regression simulations of the paper's sections 5 and S.4."""

from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.output.figures import new_figure, save
from ebtwas.stats.design import make_design
from ebtwas.stats.methods import METHODS
from ebtwas.stats.training import Options, make_training
from ebtwas.studies.tables import write_table
from ebtwas.workers import run_tasks

# The paper's grid. A shape is (n, p): the numbers of responses and of predictors.
SETTINGS = ("low-rank", "approximately sparse", "horseshoe", "mixture")
SHAPES = ((40, 10), (40, 20), (40, 30), (50, 20), (50, 30), (50, 40))
HIGH_SHAPES = ((200, 100), (200, 120), (200, 150), (200, 500))
RHOS = (0.0, 0.5, 0.8)
LABELS = ("ols", "ls", "uls", "lls-2", "lls-3", "lls-4", "utmost", "isa", "mash")
HIGH_LABELS = ("ols", "ls", "uls", "utmost", "isa")
REPLICATES = 20  # They trade steady means against time.
WIDE_REPLICATES = 5  # for the cells with p > n, which are the largest and slowest
TEST_SAMPLES = 20  # for the prediction error, which is also averaged over responses and replicates
DRAWN_RHO = 0.5  # The figures and the quick run take the middle of RHOS.
# The MSE that the paper prints for LS: for each of SHAPES in turn, at each of RHOS.
PAPER_LS = {
    "horseshoe": (5, 9, 19, 5, 10, 24, 6, 11, 27, 5, 10, 23, 6, 7, 28, 6, 12.1, 31),
    "mixture": (5, 9, 25, 6, 10, 27, 6, 11, 28, 6, 11, 26, 6, 11, 29, 6, 12, 30),
}
PAPER_UNIT = 0.001


@dataclass(frozen=True)
class Cell:
    setting: str
    n: int
    p: int
    rho: float

    @property
    def n_samples(self) -> int:
        return 1000 if self.p >= 200 else 200


def draw_effects(cell: Cell, rng: np.random.Generator) -> Array:
    shape = (cell.n, cell.p)
    if cell.setting == "low-rank":
        return rng.normal(size=(cell.n, 8)) @ rng.normal(size=(8, cell.p))
    if cell.setting == "horseshoe":
        return rng.normal(size=shape) * np.abs(rng.standard_cauchy(shape)) * rng.random((cell.n, 1))
    if cell.setting == "mixture":
        return rng.normal(size=shape) * rng.choice([0.1, 10], (cell.n, 1))
    return rng.normal(size=shape) * 0.2


def simulate_cell(cell: Cell, labels: tuple[str, ...], replicates: int, seed: int) -> list[dict[str, Any]]:
    """One row for each method and replicate. As in the paper, there is no intercept and the noise is pooled."""
    rows = []
    inner_folds = 1 if (cell.n, cell.p) in HIGH_SHAPES else None  # One validation split keeps the large grid quick.
    design = make_design(np.ones((cell.n, cell.n_samples), bool), intercept=False)
    for replicate in range(replicates):
        rng = np.random.default_rng(
            [seed, SETTINGS.index(cell.setting), cell.n, cell.p, round(10 * cell.rho), replicate]
        )
        size = cell.n_samples + TEST_SAMPLES
        x = np.sqrt(1 - cell.rho) * rng.normal(size=(size, cell.p)) + np.sqrt(cell.rho) * rng.normal(size=(size, 1))
        train, test = x[: cell.n_samples], x[cell.n_samples :]
        truth = draw_effects(cell, rng)
        data = make_training(train, truth @ train.T + rng.normal(size=(cell.n, cell.n_samples)), design)
        for label in labels:
            method, _, components = label.partition("-")
            options = Options(
                pooled_variance=True,
                components=int(components) if components else None,
                inner_folds=inner_folds,
                seed=replicate,
            )
            fit = METHODS[method].fit(data, options)
            error = fit.weights - truth
            row = {
                **asdict(cell),
                "method": label,
                "mse": (error**2).mean(),
                "pe": ((error @ test.T) ** 2).mean(),
                "coverage": np.nan if fit.sd is None else (np.abs(error) <= 1.96 * fit.sd).mean(),  # of 95% intervals
            }
            rows.append(row)
    return rows


def run_simulations(out: Path, *, high_dimensional: bool, quick: bool, seed: int, jobs: int) -> str:
    shapes: tuple[tuple[int, int], ...] = HIGH_SHAPES if high_dimensional else SHAPES
    labels = HIGH_LABELS if high_dimensional else LABELS
    name = "high_dimensional" if high_dimensional else "grid"
    rhos: tuple[float, ...] = RHOS
    if quick:
        shapes = shapes[:1]
        rhos = (DRAWN_RHO,)
    cells = [Cell(setting, n, p, rho) for setting, (n, p), rho in product(SETTINGS, shapes, rhos)]
    tasks = [(cell, labels, _replicates(cell, quick), seed) for cell in cells]
    by_cell = run_tasks("simulations", "cells", simulate_cell, tasks, jobs)
    results = pd.DataFrame([row for rows in by_cell for row in rows])
    return _write_results(results, labels, out, name)


def _replicates(cell: Cell, quick: bool) -> int:
    if quick:
        return 1
    return WIDE_REPLICATES if cell.p > cell.n else REPLICATES


def _write_results(results: pd.DataFrame, labels: tuple[str, ...], out: Path, name: str) -> str:
    keys = ["setting", "n", "p", "rho"]
    means = {
        measure: results.pivot_table(measure, keys, "method", sort=False)[list(labels)] for measure in ("mse", "pe")
    }
    for measure, table in means.items():
        for n in sorted(set(results["n"])):
            _draw(
                table.xs((n, DRAWN_RHO), level=("n", "rho")),
                f"{measure.upper()}, n = {n}, rho = {DRAWN_RHO}",
                out / f"{name}_{measure}_n{n}.png",
            )
    ratios = means["mse"].div(means["mse"]["ols"], axis=0).drop(columns="ols")
    means["mse"]["paper_ls"] = [_paper_ls(Cell(*key)) for key in means["mse"].index]
    overview = ratios.groupby("setting", sort=False).median()
    overview.loc["worst cell"] = ratios.max()
    text = write_table(overview.reset_index(), out / f"{name}_summary.tsv")
    coverage = results.pivot_table("coverage", keys, "method", sort=False)
    write_table(coverage.reset_index(), out / f"{name}_coverage.tsv")
    for measure in ("pe", "mse"):  # make's target comes last.
        write_table(means[measure].reset_index(), out / f"{name}_{measure}.tsv")
    return f"MSE as a share of OLS's, median over cells:\n{text}"


def _paper_ls(cell: Cell) -> float:
    if cell.setting not in PAPER_LS or (cell.n, cell.p) not in SHAPES:
        return np.nan
    return PAPER_UNIT * PAPER_LS[cell.setting][SHAPES.index((cell.n, cell.p)) * len(RHOS) + RHOS.index(cell.rho)]


def _draw(table: pd.DataFrame, title: str, path: Path) -> None:
    figure = new_figure(9, 6)
    for panel, setting in zip(figure.subplots(2, 2).ravel(), SETTINGS, strict=True):
        errors = table.loc[setting]
        offsets = np.linspace(-0.3, 0.3, len(errors.columns))
        for method, offset, marker in zip(errors, offsets, "xosD^v*PX", strict=False):
            panel.plot(np.arange(len(errors)) + offset, np.log10(errors[method].to_numpy()), marker, label=method)
        panel.set_xticks(np.arange(len(errors)), [f"p = {p}" for p in errors.index])
        panel.set(title=setting, ylabel="log10 error")
        panel.grid(axis="y", color="0.92")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(title)
    save(figure, path)
