"""The yeast cell cycle analysis of the paper's section S.5."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas.errors import InputError
from ebtwas.formats.files import first_bytes
from ebtwas.output.figures import new_figure, save
from ebtwas.settings import METHOD_NAMES, Settings
from ebtwas.studies.tables import write_table
from ebtwas.train.regress import Fitted, Tables, join_tables, regress
from ebtwas.workers import run_tasks

PAPER_PMSE = {"ls": 0.164, "ols": 0.216, "utmost": 0.188, "isa": 0.171, "mash": 0.188}
# Each scheme's folds, and whether it has an intercept.
SCHEMES = {"per response": ("tissue", False), "per sample": ("donor", True)}


def read_yeast(path: Path) -> Tables:
    if path.is_dir():
        return join_tables(path / "x.tsv", path / "y.tsv")
    import rdata

    first_bytes(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data = rdata.read_rda(path)["yeast"]
        x, y = (pd.DataFrame(m.to_pandas() if hasattr(m, "to_pandas") else m) for m in (data["x"], data["y"]))
    except Exception as error:  # rdata has no exception type of its own.
        raise InputError(
            f"{path} is not spls's yeast.RData ({error!r}). Give that, or a folder with x.tsv and y.tsv."
        ) from None
    order = np.argsort([str(row + 1) for row in range(len(x))])  # as `join_tables` orders the TSVs, for the same folds
    predictors, responses = list(map(str, x.columns)), list(map(str, y.columns))
    return Tables(predictors, responses, x.to_numpy(float)[order], y.to_numpy(float)[order].T)


def _score(tables: Tables, scheme: str, method: str, seed: int) -> pd.DataFrame:
    folds_by, intercept = SCHEMES[scheme]
    settings = replace(Settings(), methods=(method,), folds_by=folds_by, seed=seed)
    result = regress(tables, settings, intercept=intercept)[method]
    if not isinstance(result, Fitted):
        raise InputError(f"{method} cannot run on these tables: {result}. Give the yeast cell cycle data.")
    columns = {"response": tables.responses, "pmse": result.scores.pmse, "r": result.scores.r}
    return pd.DataFrame({"folds": scheme, "method": method, **columns})


def run_yeast(path: Path, out: Path, *, quick: bool, seed: int, jobs: int) -> str:
    tables = read_yeast(path)
    methods = ("ols", "ls") if quick else METHOD_NAMES
    tasks = [(tables, scheme, method, seed) for method in methods for scheme in SCHEMES]
    scores = pd.concat(run_tasks("yeast", "fits", _score, tasks, jobs))
    write_table(scores, out / "responses.tsv")
    _draw_responses(scores, out / "responses.png")
    return write_table(_pmse_by_method(scores), out / "pmse.tsv")


def _draw_responses(scores: pd.DataFrame, path: Path) -> None:
    figure = new_figure(11, 7.5)
    for panels, scheme in zip(figure.subplots(2, 2), SCHEMES, strict=True):
        shown = scores[(scores["folds"] == scheme) & scores["method"].isin(list(PAPER_PMSE))]
        for panel, (measure, name) in zip(panels, {"pmse": "PMSE", "r": "correlation"}.items(), strict=True):
            for (method, curve), marker in zip(shown.groupby("method", sort=False), "xosD^", strict=False):
                panel.plot(
                    curve["response"].tolist(), curve[measure], marker + "-", label=method, markersize=4, linewidth=1
                )
            panel.set(title=f"Folds {scheme}", ylabel=name)
            panel.tick_params("x", rotation=90)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right center")
    save(figure, path)


def _pmse_by_method(scores: pd.DataFrame) -> pd.DataFrame:
    """The mean and SD over responses under each scheme, beside the paper's figure."""
    wide = scores.groupby(["method", "folds"], sort=False)["pmse"].agg(PMSE="mean", SD="std").unstack(sort=False)
    table = pd.DataFrame({f"{stat} {scheme}": wide[stat, scheme] for scheme in SCHEMES for stat in ("PMSE", "SD")})
    return table.assign(paper=pd.Series(PAPER_PMSE)).rename_axis("method").reset_index()
