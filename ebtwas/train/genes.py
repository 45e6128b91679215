"""`genes.parquet`: what became of every input gene."""

from collections import defaultdict

import pyarrow as pa

from ebtwas.stats.fitting import CONSTANT
from ebtwas.stats.methods import METHODS
from ebtwas.store.blocks import Gene, blocks_of, read_block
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
    for row in read_table(run.output("fits")).to_pylist() if fitted else []:
        fits[row["gene_id"]].append(row)
    takes_window = any(METHODS[name].whole_window for name in run.settings.methods)
    rows = []
    for gene in genes:
        own = selected.get(
            gene.gene_id, {"n_snps": 0, "n_tissues": sum(row >= 0 for row in gene.rows), "reason": gene.reason}
        )
        n_snps, reason, status = own["n_snps"], own["reason"], "skipped"
        if gene.gene_id in fits:
            models = [fit for fit in fits[gene.gene_id] if fit["n_snps"]]
            n_snps, reason = (models[0]["n_snps"], "") if models else (0, fits[gene.gene_id][0]["reason"])
            if models:
                status, reason = "ok", "fitted by " + ", ".join(fit["method"] for fit in models)
        elif not reason or (takes_window and not gene.reason and reason != CONSTANT):
            status, reason = "pending", "ready for fit"
        rows.append({
            "gene_id": gene.gene_id, "status": status, "reason": reason, "n_snps": n_snps,
            "n_candidates": gene.n_candidates, "n_tissues": own["n_tissues"],
            "chrom": gene.chrom, "start": gene.start, "end": gene.end,
        })  # fmt: skip
    return pa.Table.from_pylist(rows, SCHEMAS["genes"])
