"""One gene's eQTLs: each credible set's effect in each tissue, with its interval."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import FigureBase

from ebtwas.output.figures import short
from ebtwas.output.report.locus import colour_of
from ebtwas.stats.finemap.sharing import SIGNIFICANT_LFSR
from ebtwas.store.run import Run

SETS_PER_ROW = 4
INTERVAL_SDS = 1.96  # 95%


def gene_effects(run: Run, gene_id: str) -> pd.DataFrame:
    """Its rows of `effects.parquet`, which an earlier release's run lacks."""
    if not run.has("effects"):
        return pd.DataFrame()
    return pd.read_parquet(run.output("effects"), filters=[("gene_id", "==", gene_id)])


def effects_inches(effects: pd.DataFrame) -> float:
    """The height that `draw_effects` needs."""
    return 0.6 + math.ceil(effects["set"].nunique() / SETS_PER_ROW) * (0.8 + 0.14 * effects["tissue"].nunique())


def draw_effects(figure: FigureBase, effects: pd.DataFrame) -> None:
    tissues = pd.Index(sorted(effects["tissue"].unique()))
    by_set = effects.groupby("set")
    n_rows, n_columns = math.ceil(len(by_set) / SETS_PER_ROW), min(len(by_set), SETS_PER_ROW)
    panels = figure.subplots(n_rows, n_columns, sharey=True, squeeze=False).ravel()
    for panel, (number, rows) in zip(panels, by_set, strict=False):
        colour, height = colour_of(number), tissues.get_indexer(rows["tissue"])
        effect, margin = rows["effect"].to_numpy(), INTERVAL_SDS * rows["sd"].to_numpy()
        panel.axvline(0, color="0.4", linewidth=0.7)
        panel.hlines(height, effect - margin, effect + margin, color=colour, linewidth=1)
        faces = np.where(rows["lfsr"] < SIGNIFICANT_LFSR, colour, "white")
        panel.scatter(effect, height, s=16, c=faces, edgecolors=colour, zorder=3)
        panel.set_title(f"set {number}\n{short(rows['variant_id'].iloc[0], 26)}", size=7)
        panel.set_yticks(np.arange(len(tissues)), [short(tissue) for tissue in tissues], size=7)
        panel.set_ylim(len(tissues) - 0.3, -0.7)
        panel.tick_params(axis="x", labelsize=7)
    for panel in panels[len(by_set) :]:
        panel.set_visible(False)
    figure.supxlabel(f"effect per ALT allele, with its 95% interval; filled if lfsr < {SIGNIFICANT_LFSR}", size=9)
