"""The covariance experiments: the paper's Figure 1, and its sections S.1 and S.3."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.output.figures import new_figure, save
from ebtwas.stats.shrinkage import spectrum as eigen
from ebtwas.studies.tables import write_table
from ebtwas.workers import run_tasks

MODELS = ("independence", "weak dependence", "strong dependence")
# The oracle takes the best of these multiples of the default bandwidth, from a sixteenth to sixteen times.
ORACLE_FACTORS = 2.0 ** np.arange(-4, 4.01, 0.25)
DENSE_PAIRS = 20_000  # n x p in the PRIAL study, so that every ratio has as much data
REPLICATES = 100  # They trade smooth curves against time.
SAMPLES_PER_CELL = 20_000  # over all replicates of the loss. Large matrices are slow, so they get fewer replicates.


def run_covariance_studies(out: Path, *, quick: bool, seed: int, jobs: int) -> str:
    _shrinkage_rule(out, (100,) if quick else (100, 500, 1000), seed)
    _loss_convergence(out, quick=quick, seed=seed, jobs=jobs)
    return _prial_study(out, 3 if quick else REPLICATES, seed, jobs)


def _loss_convergence(out: Path, *, quick: bool, seed: int, jobs: int) -> None:
    sizes = (50, 100) if quick else (50, 100, 200, 400, 800, 1000, 2000)
    cells = []
    for model, c, n in product(MODELS, (0.1, 0.3, 0.5, 0.7, 0.9), sizes):
        replicates = 2 if quick else min(REPLICATES, SAMPLES_PER_CELL // n)
        cells.append((model, c, n, replicates))
    losses = pd.DataFrame(cells, columns=["model", "c", "n", "replicates"])
    losses["loss"] = run_tasks("loss convergence", "cells", _mean_loss, [(*cell, seed) for cell in cells], jobs)
    _draw_losses(losses, out)


def _prial_study(out: Path, replicates: int, seed: int, jobs: int) -> str:
    tasks = [(tenths / 10, replicates, seed) for tenths in range(1, 10)]
    prial = pd.DataFrame(run_tasks("PRIAL", "ratios", _prial, tasks, jobs))
    figure = new_figure(6, 3.6)
    panel = figure.subplots()
    for column, marker in (("default", "o-"), ("risk estimate", "s--")):
        panel.plot(prial["c"], prial[column], marker, label=column)
    panel.set(xlabel="p / n", ylabel="PRIAL (%)", title="Gain over the sample covariance; the oracle bandwidth is 100")
    panel.legend(title="bandwidth")
    save(figure, out / "prial.png")
    return write_table(prial, out / "prial.tsv")


def savings_loss(spectrum: eigen.Spectrum, truth: Array, d: Array) -> Array:
    """L_1 for each row of eigenvalues `d`, which may be of several estimates. `truth` is Sigma^-1."""
    image = truth @ spectrum.vectors
    squared, plain = (image**2).sum(axis=0), (image * spectrum.vectors).sum(axis=0)
    return (squared - 2 * plain * d + d**2) @ spectrum.values / len(truth)


def _shrinkage_rule(out: Path, sizes: tuple[int, ...], seed: int) -> None:
    rng = np.random.default_rng(seed)
    figure = new_figure(10, 3.4)
    tables = []
    for panel, c in zip(figure.subplots(1, 3, sharey=True), (0.5, 0.6, 0.7), strict=True):
        for n in sizes:
            spectrum = eigen.decompose(rng.normal(size=(n, round(c * n))))
            delta = 1 / eigen.positive_precision(spectrum, spectrum.default_bandwidth)
            panel.plot(spectrum.values, delta, label=f"n = {n}", linewidth=1.2)
            tables.append(pd.DataFrame({"c": c, "n": n, "eigenvalue": spectrum.values, "delta": delta}))
        panel.axhline(1, color="black", linewidth=1, label="optimal")
        panel.set(title=f"p / n = {c}", xlabel="sample eigenvalue", ylim=(0, 2))
    figure.axes[0].set_ylabel("shrunk eigenvalue")
    panel.legend()
    save(figure, out / "shrinkage_rule.png")
    write_table(pd.concat(tables), out / "shrinkage_rule.tsv")


def _covariance(model: str, p: int) -> Array:
    if model == "independence":
        return np.eye(p)
    if model == "weak dependence":
        lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
        return 0.5**lags
    return np.eye(p) + 0.5


def _mean_loss(model: str, c: float, n: int, replicates: int, seed: int) -> float:
    p = round(c * n)
    covariance = _covariance(model, p)
    root, truth = np.linalg.cholesky(covariance), np.linalg.inv(covariance)
    rng = np.random.default_rng([seed, n, p])
    spectra = (eigen.decompose(rng.normal(size=(n, p)) @ root.T) for _ in range(replicates))
    return float(np.mean([savings_loss(s, truth, eigen.positive_precision(s, s.default_bandwidth)) for s in spectra]))


def _draw_losses(losses: pd.DataFrame, out: Path) -> None:
    figure = new_figure(10, 3.4)
    for panel, model in zip(figure.subplots(1, 3), MODELS, strict=True):
        for c, curve in losses[losses["model"] == model].groupby("c"):
            panel.plot(curve["n"], curve["loss"], "o-", markersize=3, label=f"{c}")
        panel.set(title=model, xlabel="n", ylabel="relative savings loss", ylim=(0, None))
    figure.legend(*panel.get_legend_handles_labels(), title="p / n", loc="outside right center")
    save(figure, out / "loss_convergence.png")
    write_table(losses, out / "loss_convergence.tsv")


def _prial(c: float, replicates: int, seed: int) -> dict[str, float]:
    n = round(np.sqrt(DENSE_PAIRS / c))
    p = round(c * n)
    rng = np.random.default_rng([seed, n])
    loadings = rng.normal(size=(p, 5))
    covariance = loadings @ loadings.T + np.eye(p)
    root, truth = np.linalg.cholesky(covariance), np.linalg.inv(covariance)
    losses = []
    for _ in range(replicates):
        spectrum = eigen.decompose(rng.normal(size=(n, p)) @ root.T)
        default = spectrum.default_bandwidth
        chosen = eigen.best_bandwidth(spectrum, lower=eigen.least_precision(spectrum), upper=np.inf) or default
        rules = [eigen.positive_precision(spectrum, h) for h in (default, chosen, *default * ORACLE_FACTORS)]
        losses.append(savings_loss(spectrum, truth, np.array([1 / spectrum.values, *rules])))
    sample, by_default, by_risk, *grid = np.mean(losses, axis=0)
    gains = {
        name: 100 * (sample - loss) / (sample - min(grid))
        for name, loss in (("default", by_default), ("risk estimate", by_risk))
    }
    return {"c": c, "n": n, "p": p, **gains}
