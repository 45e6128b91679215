"""`report`: one HTML page about a run, with its figures inside it."""

import os
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from matplotlib.figure import Figure

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.evaluation.mixups import mixups
from ebtwas.formats.outputs import output_file
from ebtwas.models.trained import RunModels
from ebtwas.output.figures import new_figure, short
from ebtwas.output.pages import embedded, write_html
from ebtwas.output.report.borrowing import borrowed_facts
from ebtwas.output.report.comparison import borrowing
from ebtwas.output.report.methods_text import methods_text
from ebtwas.output.report.relabelling import write_relabelling
from ebtwas.output.report.sharing import LEAST_EQTLS, sharing_figure, sharing_of_effects, similarity_of_weights
from ebtwas.prepare.ancestry import relatives
from ebtwas.store.parquet import stamps
from ebtwas.store.run import Run
from ebtwas.train.plan import NOT_LISTED

BEST_GENES = 15  # a table that fits on a screen; scores.parquet has them all
MOST_POINTS = 10_000  # More would only blacken a plot.
WRITE_BITS = 0o222  # Root may write anywhere, so a folder's mode is asked too.
DROPPED = "variants dropped: "


def default_path(run: Run, name: str) -> Path:
    """In the run, or in the working directory if the run is read-only."""
    writable = os.access(run.path, os.W_OK) and run.path.stat().st_mode & WRITE_BITS
    return run.path / name if writable else Path(f"{run.path.resolve().name}.{name}")


def write_report(run: Run, out: Path) -> None:
    with output_file(out, run.own_files) as temporary:
        write_html(temporary, "report.html", _page(run, out))


def _page(run: Run, out: Path) -> dict[str, Any]:
    if run.pip_caveat:
        log.warn(run.pip_caveat)
    models = RunModels(run)
    genes = pd.read_parquet(run.require("genes"))
    fits = pd.read_parquet(run.require("fits"), columns=["method", "n_snps"])
    by_method = {name: int(((fits["method"] == name) & (fits["n_snps"] > 0)).sum()) for name in run.settings.methods}
    n_fitted = by_method.pop(models.method)
    page: dict[str, Any] = {
        **_input_facts(run),
        "name": run.path.resolve().name,
        "version": stamps(run.output("weights"))["version"],
        "settings": asdict(run.settings),
        "method": models.method,
        "caveat": run.score_caveat,
        "pip_caveat": run.pip_caveat,
        "n_tissues": len(models.tissues),
        "n_genes": int((genes["reason"] != NOT_LISTED).sum()),
        "n_fitted": n_fitted,
        "n_by_other_methods": by_method,
        "symbols": models.gene_names,
        "methods_text": methods_text(run, models.method, n_fitted),
        "skipped": Counter(genes.loc[genes["status"] != "ok", "reason"]).most_common(),
    }
    if run.has("scores") and pq.read_metadata(run.output("scores")).num_rows:
        page |= _accuracy(models)
    if "transfer" in run.steps("fit"):
        page["outside"] = borrowed_facts(run)
    if run.is_done("expression") and not run.is_summary:
        page["checks"] = _sample_checks(run, out)
    if n_fitted and len(models.tissues) > 1 and models.n_genes:
        page |= _sharing(models)
    return page


def _sharing(models: RunModels) -> dict[str, Any]:
    """By `finemap`'s effects where the run has them, and else by the weights."""
    by_effects = "finemap" in models.run.methods("fit") and models.run.has("effects")
    if by_effects:
        sharing, label = sharing_of_effects(models.run, models.tissues), "share of eQTLs"
    else:
        sharing, label = similarity_of_weights(models), "similarity of weights"
    is_blank = np.isnan(sharing[np.triu_indices(len(sharing), 1)]).all()
    figure = "" if is_blank else embedded(sharing_figure(sharing, models.tissues, label))
    return {"sharing": {"by_effects": by_effects, "figure": figure, "least": LEAST_EQTLS}}


def _input_facts(run: Run) -> dict[str, Any]:
    """What was read, and how many variants each filter dropped and kept."""
    # A format 1 run kept these facts in work/ alone, so a copy without it has none.
    expression, genotypes, filtered = (run.facts(stage) or {} for stage in ("expression", "genotypes", "filter"))
    counts = genotypes.get("counts", {}) | filtered.get("counts", {})
    n_kept = genotypes.get("n_variants") or pq.read_metadata(run.require("variants")).num_rows
    steps = []
    notes = {}
    for what, count in counts.items():
        if what.startswith(DROPPED):
            n_kept -= count
            steps.append((what.removeprefix(DROPPED), count, n_kept))
        else:
            notes[what] = count
    return {"expression": expression, "genotypes": genotypes, "steps": steps, "n_kept": n_kept, "notes": notes}


def _sample_checks(run: Run, out: Path) -> dict[str, Any]:
    kinship = run.record("relatives") if run.is_done("relatives") else {"skipped": "they were not sought"}
    related = relatives(run)
    mixed_up, n_checked = mixups(run)
    if related or mixed_up:
        log.warn(f"{out} names donors, as relatives or mix-ups. To share it, make it from a copy without work/.")
    sample_map = write_relabelling(run, mixed_up, out) if mixed_up else None
    return {"kinship": kinship, "relatives": related, "mixups": (mixed_up, n_checked), "sample_map": sample_map}


def _accuracy(models: RunModels) -> dict[str, Any]:
    """From genes x tissues arrays of one method at a time, since the scores may have millions of rows."""
    methods = models.run.settings.scored_methods
    by_method = []
    r2_by_tissue = {}
    ratio_by_gene = {}
    for method in methods:
        r2, pval, pmse, null = models.by_pair("scores", ["r2", "pval", "pmse", "null_pmse"], method).transpose(2, 0, 1)
        r2 = pd.DataFrame(r2, models.genes, models.tissues, copy=False)
        ratio = np.divide(pmse, null, out=pmse)
        significant = pval < 0.05
        n_pairs = r2.count().sum()
        by_method.append((method, r2.sum().sum() / n_pairs, np.nansum(ratio) / n_pairs, significant.sum() / n_pairs))
        r2_by_tissue[method] = r2.mean().dropna()
        ratio_by_gene[method] = pd.DataFrame(ratio, copy=False).mean(axis=1)
        if method == methods[0]:
            best = _best_genes(r2, significant, models.run, method)
            against_h2 = embedded(_h2_figure(models, r2.to_numpy(), method)) if models.run.has("heritability") else ""
    table = pd.DataFrame(r2_by_tissue)
    return {
        "by_method": by_method,
        "borrowing": borrowing(models.run, ratio_by_gene),
        "by_tissue": table.to_dict("index"),
        "scored_methods": list(table),
        "accuracy": embedded(_accuracy_figure(table)),
        "against_h2": against_h2,
        "best": list(best.itertuples()),
    }


def _best_genes(r2: pd.DataFrame, significant: Array, run: Run, method: str) -> pd.DataFrame:
    """Those of the highest mean r2. `r2` and `significant` are genes x tissues."""
    mean_r2 = r2.mean(axis=1).dropna().nlargest(BEST_GENES)
    best_ids = mean_r2.index
    best_r2 = r2.loc[best_ids]
    fits = pd.read_parquet(run.require("fits"), columns=["gene_id", "method", "n_snps"])
    columns = {
        "mean_r2": mean_r2,
        "passing": pd.Series(significant.sum(axis=1), r2.index)[best_ids],
        "scored": best_r2.count(axis=1),
        "tissue": best_r2.idxmax(axis=1),
        "r2": best_r2.max(axis=1),
        "n_snps": fits[fits["method"] == method].set_index("gene_id")["n_snps"].reindex(best_ids).astype("Int64"),
    }
    return pd.DataFrame(columns)


def _h2_figure(models: RunModels, r2: Array, method: str) -> Figure:
    """`r2` is genes x tissues."""
    both = np.array([models.by_pair("heritability", ["h2"]).ravel(), r2.ravel()])
    h2, r2 = both[:, ~np.isnan(both).any(axis=0)][:, :: max(r2.size // MOST_POINTS, 1)]
    figure = new_figure(4.5, 4)
    panel = figure.subplots()
    panel.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    panel.plot(h2, r2, ".", markersize=3, alpha=0.5)
    panel.set(xlabel="cis heritability h²", ylabel=f"cross-validated r² of {method}")
    return figure


def _accuracy_figure(by_tissue: pd.DataFrame) -> Figure:
    ordered = by_tissue.sort_values(by_tissue.columns[0])
    figure = new_figure(7.5, 1.1 + 0.19 * len(ordered))
    panel = figure.subplots()
    for method, marker in zip(ordered, "osD^vP*X<>h", strict=False):
        panel.plot(
            ordered[method].to_numpy(), np.arange(len(ordered)), marker, label=method, markersize=6, fillstyle="none"
        )
    panel.set_yticks(np.arange(len(ordered)), [short(name) for name in ordered.index])
    panel.set(
        xlabel="mean cross-validated r²",
        xlim=(0, max(1.08 * ordered.max().max(), 0.01)),
        ylim=(-0.7, len(ordered) - 0.3),
    )
    panel.grid(color="0.92")
    figure.legend(loc="outside upper center", ncols=5, prop={"family": "monospace"})
    return figure
