"""A locus as an SVG figure: the GWAS before and after its likeliest cause is taken out, and the genes along it.

A genome has a thousand loci, and Matplotlib would take longer to draw them than it takes to resolve them.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from ebtwas.arrays import Array
from ebtwas.association.loci.fine_mapping import MappedLoci
from ebtwas.association.loci.locus import NO_GENE, Locus
from ebtwas.association.loci.ranking import LEAST_NAMED, TESTED
from ebtwas.association.loci.signal import Conditioned
from ebtwas.association.result import Association
from ebtwas.output.association.signals import SignalLine
from ebtwas.output.figures import short
from ebtwas.output.pages import render
from ebtwas.stats.association.significance import log_p_values

# In pixels, from the top left corner.
LEFT, RIGHT = 62, 740
GWAS_TOP, GWAS_BOTTOM = 72, 262
GENES_TOP, ROW_HEIGHT, LETTER_WIDTH = 300, 25, 6.6
EQTL_HEIGHT = 70
FOOT = 24  # for the caption
GRID = 1.5  # Points closer than this are drawn once.
GENOME_WIDE = -np.log10(5e-8)
SHOWN_DECADES = 5  # A run keeps no Bayes factors that are further below the best.
LEAST_SPAN = 100_000  # bases
MOST_NAMED = 50  # In a dense genome, the unlikely genes beyond the nearest so many have only their body and strand.


def locus_svg(association: Association, line: SignalLine) -> str:
    locus, mapped = line.locus, association.mapped
    assert mapped is not None
    pos, z = mapped.sites[locus.conditional.rows].pos, mapped.gwas_z[locus.conditional.rows]
    first = max(min(pos.min(initial=locus.start), min(locus.start, locus.lead.pos) - LEAST_SPAN // 2), 0)
    last = max(pos.max(initial=locus.end), max(locus.end, locus.lead.pos) + LEAST_SPAN // 2)

    def across(pos: Array | float) -> Any:
        return LEFT + (np.clip(pos, first, last) - first) / (last - first) * (RIGHT - LEFT)

    conditioned = _conditioned(locus)
    before, lead_height = -log_p_values(z) / np.log(10), -locus.lead.log_p / np.log(10)
    after = -log_p_values(conditioned.z.astype(float)) / np.log(10) if conditioned else np.empty(0)
    top = 1.05 * max(before.max(initial=lead_height), after.max(initial=0), GENOME_WIDE + 1)

    def down(height: Array | float) -> Any:
        return GWAS_BOTTOM - height / top * (GWAS_BOTTOM - GWAS_TOP)

    eqtl = _eqtl_panel(association, locus, first, last)
    genes_top = GENES_TOP + (EQTL_HEIGHT + 2 * ROW_HEIGHT if eqtl else 0)
    genes = _shown_genes(mapped, locus, first, last)
    marks = _gene_marks(genes, across(genes["start"].to_numpy()), across(genes["end"].to_numpy()), genes_top)
    bottom = max((mark["y"] + ROW_HEIGHT for mark in marks), default=genes_top - 10)
    x, linked = across(pos), conditioned.is_linked if conditioned else np.zeros(len(pos), bool)
    values = {
        "line": line,
        "cause": _cause(association, conditioned.pair) if conditioned else "",
        "lead": {"x": across(locus.lead.pos), "y": down(lead_height)},
        "before": _dots(x[~linked], down(before[~linked])),
        "linked": _dots(x[linked], down(before[linked])),
        "after": _dots(x[: len(after)], down(after)),
        "threshold": down(GENOME_WIDE),
        "x_ticks": [(across(tick * 1e6), f"{tick:g}") for tick in _ticks(first / 1e6, last / 1e6)],
        "y_ticks": [(down(tick), f"{tick:g}") for tick in _ticks(0, top)],
        "eqtl": eqtl,
        "genes": marks,
        "has_bodies": genes["is_annotated"].any(),
        "box": {"left": LEFT, "right": RIGHT, "top": GWAS_TOP, "bottom": GWAS_BOTTOM},
        "track": {"top": min(genes_top - 6, bottom), "bottom": bottom},
        "height": bottom + FOOT,
    }
    return render("locus.svg", values)


def _eqtl_panel(association: Association, locus: Locus, first: int, last: int) -> dict[str, Any] | None:
    """The eQTL of the likeliest gene that colocalises, or else of the likeliest gene that has one."""
    mapped = association.mapped
    assert mapped is not None
    eqtls = mapped.coloc.by_gene[mapped.coloc.by_gene["locus"] == locus.number].set_index("gene")
    if eqtls.empty:
        return None
    genes = mapped.candidates[(mapped.candidates["locus"] == locus.number) & mapped.candidates["coloc_h4"].notna()]
    genes = genes[(genes["probability"] >= LEAST_NAMED) | (genes["coloc_h4"] > 0.5)]
    if genes.empty:
        return None
    gene = genes.iloc[(genes["coloc_h4"] > 0.5).argmax()]
    pos, lbf = eqtls.at[gene["gene"], "eqtl"]
    height = lbf / np.log(10)
    low, high = max(height.max() - SHOWN_DECADES, 0), max(height.max(), 1)
    is_shown = (pos >= first) & (pos <= last) & (height >= low)
    x = LEFT + (pos[is_shown] - first) / (last - first) * (RIGHT - LEFT)
    top = GENES_TOP + ROW_HEIGHT
    return {
        "title": f"an eQTL of {_label(gene['gene_name'])}, with H4 = {gene['coloc_h4']:.2f}",
        "dots": _dots(x, top + (high - height[is_shown]) / (high - low) * EQTL_HEIGHT),
        "ticks": [(top, f"{high:.0f}"), (top + EQTL_HEIGHT, f"{low:.0f}")],
        "top": top,
        "bottom": top + EQTL_HEIGHT,
    }


def _conditioned(locus: Locus) -> Conditioned | None:
    """On the likeliest gene, unless no gene explains the signal."""
    given_gene, given_variant = locus.conditional.given_gene, locus.conditional.given_variant
    if locus.verdict == NO_GENE:
        return given_variant or given_gene
    return given_gene or given_variant


def _shown_genes(mapped: MappedLoci, locus: Locus, first: int, last: int) -> pd.DataFrame:
    """The likely ones, and all between these positions that are coding or modelled. The likeliest come first."""
    genes = mapped.all_genes
    is_here = (genes["chromosome"] == locus.chromosome) & (genes["end"] >= first) & (genes["start"] <= last)
    candidates = mapped.candidates[mapped.candidates["locus"] == locus.number]
    likely = candidates[(candidates["probability"] >= LEAST_NAMED) & (candidates["chromosome"] == locus.chromosome)]
    others = genes[
        is_here & ((genes["weight"] == 1) | (genes["gene"] >= 0)) & ~genes["gene_id"].isin(likely["gene_id"])
    ]
    shown = pd.concat([likely[[*genes, "probability"]], others.sort_values("start").assign(probability=0.0)])
    is_near = (shown["tss"] - locus.lead.pos).abs().rank(method="first").to_numpy() <= MOST_NAMED
    return shown.assign(
        is_beyond=(shown["end"] < first) | (shown["start"] > last), is_named=is_near | (shown["probability"] > 0)
    )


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
    cells = np.unique(np.round(x / GRID) + 1j * np.round(y / GRID)) * GRID  # Complex numbers sort quicker than rows.
    return "".join(map("M{:g} {:g}h0".format, cells.real.tolist(), cells.imag.tolist()))


def _gene_marks(genes: pd.DataFrame, starts: Array, ends: Array, top: int) -> list[dict[str, Any]]:
    """Each gene takes the first row with room for its body and its name."""
    rows: list[list[tuple[float, float]]] = []
    marks: list[dict[str, Any]] = []
    for gene, start, end in zip(genes.itertuples(), starts.tolist(), ends.tolist(), strict=True):
        is_likely = gene.probability >= LEAST_NAMED
        label = _label(gene.gene_name) if gene.is_named else ""
        label += f" {gene.probability:.2f}" * is_likely + " (beyond the edge)" * gene.is_beyond
        label = {"+": f"{label} →", "-": f"← {label}"}.get(gene.strand, label).strip()
        half = LETTER_WIDTH * len(label) / 2 + 3
        middle = min(max((start + end) / 2, LEFT + half - 50), RIGHT - half + 15)
        left, right = min(start - 3, middle - half), max(end + 3, middle + half)
        row = next((at for at, taken in enumerate(rows) if all(right < a or left > b for a, b in taken)), len(rows))
        if row == len(rows):
            rows.append([])
        rows[row].append((left, right))
        mark = {"left": start, "width": max(end - start, 1.5), "y": top + ROW_HEIGHT * row, "label_x": middle}
        kind = {"is_first": is_likely and not marks, "is_likely": is_likely, "is_tested": gene.model == TESTED}
        marks.append(mark | kind | {"label": label})
    return marks
