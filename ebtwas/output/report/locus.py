"""The locus plot of a gene: marginal associations, inclusion probabilities and credible sets."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from ebtwas.errors import counted
from ebtwas.output.figures import short
from ebtwas.stats.association.significance import log_p_values
from ebtwas.store.blocks import read_plan
from ebtwas.store.run import Run
from ebtwas.train.cohort import cohort_of

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def colour_of(credible_set: int) -> str:
    return COLOURS[(credible_set - 1) % len(COLOURS)]


def draw_locus(figure: FigureBase, run: Run, gene_id: str, tss: int) -> None:
    """The marginal associations need the training data, so a run without `work/` shows the probabilities alone."""
    of_gene = [("gene_id", "==", gene_id)]
    inclusion = pd.read_parquet(run.output("inclusion"), filters=of_gene)
    if run.has("credible_sets"):
        sets = pd.read_parquet(run.output("credible_sets"), filters=of_gene)
    else:
        sets = inclusion[:0].assign(set=0)
    has_training_data = run.is_done("filter")
    panels = figure.subplots(2 if has_training_data else 1, squeeze=False, sharex=True)[:, 0]
    if has_training_data:
        upper = panels[0]
        tissue, pos, height = _strongest_associations(run, gene_id)
        _draw_variants(upper, pos, height, sets, tss)
        upper.set_ylabel("-log10 p")
        upper.set_title(f"{short(tissue)}, the tissue of the strongest association", size=8)
    lower = panels[-1]
    by_variant = inclusion.set_index("variant_id")
    _draw_variants(lower, by_variant["pos"], by_variant["pip"], sets, tss)
    lower.set(xlabel="Mb; the dotted line is the TSS", ylabel="inclusion probability", ylim=(-0.04, 1.04))
    if len(sets):
        lower.legend(title="95% credible sets", loc="upper left", bbox_to_anchor=(1, 1), fontsize=7, title_fontsize=7)


def _strongest_associations(run: Run, gene_id: str) -> tuple[str, pd.Series, pd.Series]:
    """The tissue with the strongest association; and by variant ID, the position and that tissue's -log10 p."""
    cohort = cohort_of(run)
    gene = next(gene for gene in read_plan(run) if gene.gene_id == gene_id)
    variants = cohort.variants.read(gene.candidates())
    z = np.abs(np.nan_to_num(cohort.marginal_z(gene, variants)))
    best = int(z.max(axis=1).argmax())
    pos = pd.Series(variants["pos"].to_numpy(), variants["variant_id"].to_pylist())
    height = pd.Series(-log_p_values(z[best].astype(float)) / np.log(10), pos.index)
    return cohort.tissues[best], pos, height


def _draw_variants(panel: Axes, pos: pd.Series, height: pd.Series, sets: pd.DataFrame, tss: int) -> None:
    """All in grey, and those of each credible set in its colour."""
    panel.axvline(tss / 1e6, color="0.4", linewidth=0.7, linestyle=":")
    panel.scatter(pos / 1e6, height, s=7, color="0.7", linewidths=0)
    for number, members in sets.groupby("set"):
        shown = members["variant_id"][members["variant_id"].isin(pos.index)]
        label = f"set {number}: {counted(len(members), 'SNP')}"
        panel.scatter(pos[shown] / 1e6, height[shown], s=16, color=colour_of(number), label=label)
