"""`assign`: each gene's SNPs, chosen on all donors."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.settings import Settings
from ebtwas.stats.fitting import CONSTANT
from ebtwas.stats.selection import Selection, select
from ebtwas.store.run import Run, read_table
from ebtwas.store.schemas import Rows
from ebtwas.train.cohort import cohort_of
from ebtwas.train.plan import Block


def block_path(run: Run, stage: str, table: str, block: Block) -> Path:
    return run.work(stage) / block.file_name(table)


def selection_of(settings: Settings) -> Selection:
    rule = "window" if settings.gene_snps else settings.selection
    return Selection(rule, settings.stouffer_p, settings.max_snps, settings.min_snps, settings.skip_excess)


def assign_block(run: Run, block: Block) -> dict[str, pa.Table]:
    cohort = cohort_of(run)
    snps, selected = Rows("snps"), Rows("selected")
    for loaded in cohort.load(block.genes, [cohort.design]):
        n_tissues = int(loaded.data.active.sum())
        chosen, reason = select(loaded.data, selection_of(run.settings)) if n_tissues else (np.empty(0, int), CONSTANT)
        snps.add(len(chosen), loaded.describe(chosen))
        selected.add(
            1, {"gene_id": loaded.gene.gene_id, "n_snps": len(chosen), "n_tissues": n_tissues, "reason": reason}
        )
    return {"snps": snps.table(), "selected": selected.table()}


def assigned_snps(run: Run, block: Block) -> dict[str, Array]:
    """The variant numbers of each gene that has some."""
    table = read_table(block_path(run, "assign", "snps", block), ["gene_id", "variant_index"])
    genes, indexes = table["gene_id"].to_numpy(), table["variant_index"].to_numpy()
    return {gene: indexes[genes == gene] for gene in dict.fromkeys(genes)}
