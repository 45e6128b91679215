"""One gene's weights as tissue-by-SNP heat maps, method beside method, below its eQTLs."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import FigureBase

from ebtwas import log
from ebtwas.errors import InputError
from ebtwas.evaluation.eqtl import eqtls_of_gene
from ebtwas.formats.gene_names import find_genes, ids_by_symbol
from ebtwas.formats.outputs import require_replaceable
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.output.figures import new_figure, save, short
from ebtwas.output.report import by_genotype
from ebtwas.output.report.effects import draw_effects, effects_inches, gene_effects
from ebtwas.output.report.locus import draw_locus
from ebtwas.store.ingested import gene_symbols, tissue_names
from ebtwas.store.parquet import read_table
from ebtwas.store.run import Run

# More of either would make the figure too wide for a page.
MAX_SNPS = 30
PANELS_PER_ROW = 3
LOCUS_INCHES = 3.6  # the height of the locus plot


def draw_heatmaps(run: Run, gene: str, out: Path) -> None:
    require_replaceable([out], run.own_files)
    path = run.require("weights")
    row = _fitted_gene(run, gene)
    gene_id = row["gene_id"]
    if run.pip_caveat:
        log.warn(run.pip_caveat)
    weights = pd.read_parquet(path, filters=[("gene_id", "==", gene_id)])
    sizes = weights["weight"].abs().groupby([weights["variant_index"], weights["variant_id"]]).max()
    snps = sizes.nlargest(MAX_SNPS).sort_index().index.get_level_values("variant_id")
    tissues = sorted(weights["tissue"].unique())
    methods = run.settings.methods

    n_columns = min(len(methods), PANELS_PER_ROW)
    n_rows = math.ceil(len(methods) / n_columns)
    # In inches: room for the labels, and a line of text for each SNP and each tissue.
    width = 3 + n_columns * max(0.17 * len(snps), 1.6)
    height = 2.2 + n_rows * max(0.16 * len(tissues) + 0.3, 1)
    above: list[tuple[float, Callable[[FigureBase], None]]] = []  # each part's height, and how it is drawn
    if "finemap" in methods:
        above.append((LOCUS_INCHES, partial(draw_locus, run=run, gene_id=gene_id, tss=row["start"])))
        if len(effects := gene_effects(run, gene_id)):
            above.append((effects_inches(effects), partial(draw_effects, effects=effects)))
    if eqtls := eqtls_of_gene(run, gene_id):
        names = tissue_names(run)
        above.append((by_genotype.INCHES, partial(by_genotype.draw_by_genotype, gene=eqtls, tissue_names=names)))
    heights = [*(inches for inches, _ in above), height]
    whole = new_figure(max(width, 2.5 * LOCUS_INCHES) if above else width, sum(heights))
    *parts, figure = whole.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    for part, (_, draw) in zip(parts, above, strict=True):
        draw(part)

    panels = figure.subplots(n_rows, n_columns, sharey=True, squeeze=False).ravel()
    for index, (panel, method) in enumerate(zip(panels, methods, strict=False)):
        table = weights[weights["method"] == method].pivot(index="tissue", columns="variant_id", values="weight")
        values = table.reindex(index=tissues, columns=snps).fillna(0).to_numpy(float)
        image = panel.imshow(values, cmap="RdBu_r", vmin=-sizes.max(), vmax=sizes.max(), aspect="auto")
        panel.set_title(method, family="monospace")
        is_lowest = index >= len(methods) - n_columns
        snp_labels = [short(snp, 26) if is_lowest else "" for snp in snps]
        panel.set_xticks(np.arange(len(snps)), snp_labels, rotation=90, size=7)
        panel.set_yticks(np.arange(len(tissues)), [short(tissue) for tissue in tissues], size=7)
        panel.spines[:].set_visible(True)
    for panel in panels[len(methods) :]:
        panel.set_visible(False)
    figure.colorbar(image, ax=list(panels), label="weight per ALT allele", shrink=0.7)
    symbol = gene_symbols(run).get(gene_id)
    title = f"{symbol} ({gene_id})" if symbol else gene_id
    if len(sizes) > MAX_SNPS:
        title += f": the {MAX_SNPS} largest of {len(sizes)} SNPs"
    if run.pip_caveat:
        title += "\nThe pip is of ebtwas 0.3 or earlier, and should be computed again."
    whole.suptitle(title)
    save(whole, out)


def _fitted_gene(run: Run, gene: str) -> dict[str, Any]:
    """Its row of `genes.parquet`."""
    rows = read_table(run.require("genes"), ["gene_id", "status", "reason", "start"]).to_pylist()
    gene_ids = [row["gene_id"] for row in rows]
    ids = ids_by_symbol(gene_symbols(run).items())
    found = find_genes([gene], gene_ids, lambda name: ids.get(name, name))[gene]
    if not found and run.settings.annotation and Path(run.settings.annotation).is_file():
        found = find_genes([gene], gene_ids, Annotation(Path(run.settings.annotation)).resolve)[gene]
    named = [row for row in rows if row["gene_id"] in found]
    if not named:
        raise InputError(
            f"{run.path} has no gene '{gene}'. Give an ID or symbol of genes.parquet, such as {rows[0]['gene_id']}."
        )
    row = named[0]
    if row["status"] != "ok":
        raise InputError(f"Gene {row['gene_id']} has no weights in {run.path}: {row['reason']}. Choose another.")
    return row
