"""`genes.parquet`: what became of every input gene."""

from collections import defaultdict
from typing import Any

import pyarrow as pa

from ebtwas.stats.fitting import CONSTANT
from ebtwas.stats.methods import METHODS
from ebtwas.store.blocks import Gene, blocks_of, read_block
from ebtwas.store.ingested import symbols_path
from ebtwas.store.parquet import read_table
from ebtwas.store.run import Run
from ebtwas.store.schemas import SCHEMAS


def gene_table(run: Run, genes: list[Gene], *, fitted: bool) -> pa.Table:
    selected = {
        row["gene_id"]: row
        for block in blocks_of(genes)
        for row in read_block(run, "assign", "selected", block).to_pylist()
    }
    fits = defaultdict(list)
    if fitted:
        for row in read_table(run.output("fits")).to_pylist():
            fits[row["gene_id"]].append(row)
    takes_window = any(METHODS[name].whole_window for name in run.settings.methods)
    rows = []
    for gene in genes:
        unassigned = {"n_snps": 0, "n_tissues": gene.n_tissues, "reason": gene.reason}
        selection = selected.get(gene.gene_id, unassigned)
        gene_fits = fits.get(gene.gene_id)
        outcome = _after_fit(gene_fits) if gene_fits else _before_fit(gene, selection, takes_window)
        rows.append(
            {
                "gene_id": gene.gene_id,
                **outcome,
                "n_candidates": gene.n_candidates,
                "n_tissues": selection["n_tissues"],
                "chrom": gene.chrom,
                "start": gene.start,
                "end": gene.end,
            }
        )
    table = pa.Table.from_pylist(rows, SCHEMAS["genes"])
    if symbols_path(run).exists():  # Its genes are in the order of the plan.
        table = table.append_column("gene_name", read_table(symbols_path(run))["gene_name"])
    return table


def _after_fit(fits: list[dict[str, Any]]) -> dict[str, Any]:
    """`fits` has the gene's row of each method."""
    models = [fit for fit in fits if fit["n_snps"]]
    if not models:
        return {"status": "skipped", "reason": fits[0]["reason"], "n_snps": 0}
    methods = ", ".join(fit["method"] for fit in models)
    return {"status": "ok", "reason": f"fitted by {methods}", "n_snps": models[0]["n_snps"]}


def _before_fit(gene: Gene, selection: dict[str, Any], takes_window: bool) -> dict[str, Any]:
    reason = selection["reason"]
    # A method that takes the whole window can fit a gene for which no SNP was chosen.
    window_suffices = takes_window and not gene.reason and reason != CONSTANT
    if not reason or window_suffices:
        return {"status": "pending", "reason": "ready for fit", "n_snps": selection["n_snps"]}
    return {"status": "skipped", "reason": reason, "n_snps": selection["n_snps"]}
