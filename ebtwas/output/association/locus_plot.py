"""A locus as an SVG figure: the GWAS before and after its likeliest cause is taken out, and the genes along it.

A genome has a thousand loci, and Matplotlib would take longer to draw them than it takes to resolve them.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from ebtwas.arrays import Array
from ebtwas.association.loci.locus import LIKELY, NO_GENE, Locus
from ebtwas.association.result import Association
from ebtwas.formats.names import chromosome_key
from ebtwas.output.figures import short
from ebtwas.output.pages import render
from ebtwas.stats.association.significance import log_p_values

# In pixels, from the top left corner.
LEFT, RIGHT = 62, 740
GWAS_TOP, GWAS_BOTTOM = 58, 250
GENES_TOP, GENES_BOTTOM = 276, 346
LABEL_ROWS, ROW_HEIGHT, LETTER_WIDTH = 5, 13, 6.6
GRID = 1.5  # Points closer than this are drawn once.
GENOME_WIDE = -np.log10(5e-8)
LEAST_SPAN = 100_000  # bases


def locus_svg(association: Association, locus: Locus) -> str:
    analysis = locus.signal.conditional
    first = min(analysis.pos.min(initial=locus.start), locus.start - LEAST_SPAN // 2)
    last = max(analysis.pos.max(initial=locus.end), locus.end + LEAST_SPAN // 2)

    def across(pos: Array | float) -> Array:
        return LEFT + (np.clip(pos, first, last) - first) / (last - first) * (RIGHT - LEFT)

    with_gene = analysis.given_gene and (locus.verdict != NO_GENE or not analysis.given_variant)
    conditioned = analysis.given_gene if with_gene else analysis.given_variant
    assert conditioned is not None
    before, after = (-log_p_values(z.astype(float)) / np.log(10) for z in (analysis.z, conditioned.z))
    top = 1.05 * max(before.max(initial=0), after.max(initial=0), GENOME_WIDE + 1)

    def down(height: Array | float) -> Any:
        return GWAS_BOTTOM - height / top * (GWAS_BOTTOM - GWAS_TOP)

    genes = _shown_genes(association.genes, locus, first, last)
    x, linked = across(analysis.pos), conditioned.is_linked
    values = {
        "locus": locus,
        "cause": _cause(association, conditioned.pair),
        "before": _dots(x[~linked], down(before[~linked])),
        "linked": _dots(x[linked], down(before[linked])),
        "after": _dots(x, down(after)),
        "threshold": down(GENOME_WIDE),
        "x_ticks": [(across(tick * 1e6), f"{tick:g}") for tick in _ticks(first / 1e6, last / 1e6)],
        "y_ticks": [(down(tick), f"{tick:g}") for tick in _ticks(0, top)],
        "genes": _gene_marks(genes, across(genes["pos"].to_numpy()), first, last),
        "box": {"left": LEFT, "right": RIGHT, "top": GWAS_TOP, "bottom": GWAS_BOTTOM},
        "track": {"top": GENES_TOP, "bottom": GENES_BOTTOM, "axis": GENES_BOTTOM + ROW_HEIGHT * LABEL_ROWS + 10},
        "likely": LIKELY,
        "knows_tss": genes["is_tss"].all(),
    }
    return render("locus.svg", values)


def _shown_genes(genes: pd.DataFrame, locus: Locus, first: int, last: int) -> pd.DataFrame:
    """The tested ones between these positions, and any other that may cause the signal. The likeliest come first."""
    tested = genes[genes["pip"].notna()]
    nearby = tested[tested["pos"].between(first, last)]
    nearby = nearby[nearby["chrom"].map(chromosome_key) == chromosome_key(locus.chrom)]
    shown = genes.loc[nearby.index.union([cause.gene for cause in locus.genes])]
    return shown.sort_values(["pip", "log_p"], ascending=[False, True])


def _cause(association: Association, pair: int) -> str:
    if pair < 0:
        return "the likeliest variant"
    name = _label(association.genes.at[association.pairs.at[pair, "gene"], "gene_name"])
    if len(association.tissues) == 1:
        return name
    return f"{name} in {short(association.tissues[association.pairs.at[pair, 'tissue']])}"


def as_file(svg: str) -> str:
    """Inside a page the figure needs no namespace, but by itself it does."""
    return svg.replace("<svg ", '<svg xmlns="http://www.w3.org/2000/svg" ', 1)


def _label(name: str) -> str:
    return short(re.sub(r"^(ENS[A-Z]*\d+)\.\d+$", r"\1", name), 22)


def _ticks(low: float, high: float) -> list[float]:
    ticks = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [round(tick, 6) for tick in ticks if low <= tick <= high]


def _dots(x: Array, y: Array) -> str:
    """A path of strokes without length, whose round ends are the dots."""
    points = np.unique(np.round(np.column_stack([x, y]) / GRID), axis=0) * GRID
    return "".join(f"M{across:g} {down:g}h0" for across, down in points.tolist())


def _gene_marks(genes: pd.DataFrame, x: Array, first: int, last: int) -> list[dict[str, Any]]:
    """The likeliest genes come first, and get the first choice of room for their names."""
    taken: list[list[tuple[float, float]]] = [[] for _ in range(LABEL_ROWS)]
    marks = []
    for gene, across in zip(genes.itertuples(), x.tolist(), strict=True):
        label = _label(gene.gene_name)
        if gene.pip >= 0.05:
            label += f" {gene.pip:.2f}"
        if not first <= gene.pos <= last:  # Its eQTL lies here, but its TSS beyond the edge.
            label = f"← {label}" if gene.pos < first else f"{label} →"
        half = LETTER_WIDTH * len(label) / 2 + 3
        middle = min(max(across, LEFT + half - 30), RIGHT - half + 15)
        free = [row for row, spans in enumerate(taken) if all(abs(middle - at) > half + other for at, other in spans)]
        mark = {"x": across, "y": GENES_BOTTOM - gene.pip * (GENES_BOTTOM - GENES_TOP), "pip": gene.pip, "label": label}
        if free:
            taken[free[0]].append((middle, half))
            mark |= {"label_x": middle, "label_y": GENES_BOTTOM + ROW_HEIGHT * (free[0] + 1) + 3}
        marks.append(mark)
    return marks
