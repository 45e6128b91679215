"""`cv`: out-of-fold predictions and their scores. Each fold repeats all that looks at expression."""

from dataclasses import asdict
from functools import cache, partial

import numpy as np
import pyarrow as pa

from ebtwas.stats.fitting import cross_validate
from ebtwas.stats.methods import METHODS
from ebtwas.stats.selection import select
from ebtwas.stats.window_test import TRUSTED_P, bounded
from ebtwas.store.blocks import Block, assigned_snps
from ebtwas.store.run import Run
from ebtwas.store.schemas import Rows
from ebtwas.train.assign import selection_of
from ebtwas.train.cohort import cohort_of
from ebtwas.train.steps import BlockOptions


def cv_block(run: Run, block: Block, *methods: str) -> dict[str, pa.Table]:
    cohort = cohort_of(run)
    settings = run.settings
    selection = selection_of(settings)
    block_options = BlockOptions(run, "cv", block, methods)
    needs_selection = not all(METHODS[name].whole_window for name in methods)
    assigned = assigned_snps(run, block) if settings.select_once else {}
    genes = [gene for gene in block.genes if gene.gene_id in assigned or not settings.select_once]
    rows = Rows("scores")
    tissue_names = np.array(cohort.tissues, object)
    for loaded in cohort.load(genes, range(settings.folds)):
        if needs_selection and not settings.select_once:
            chosen = [snps for snps, _ in select([split.data for split in loaded.splits], selection)]
        else:
            chosen = [np.searchsorted(loaded.indexes, assigned.get(loaded.gene.gene_id, []))] * settings.folds
        options, external = block_options.of(loaded)
        window_p = cache(partial(cohort.window_p, loaded))
        scored = np.flatnonzero(np.any([split.data.active for split in loaded.splits], axis=0))
        for name, result in cross_validate(loaded.splits, chosen, methods, options).items():
            columns = {**asdict(result.scores), "folds_with_model": result.folds_with_model, "tissue": tissue_names}
            if (columns["pval"] < TRUSTED_P).any():
                if external and "transfer" in METHODS[name].steps:
                    bound = cohort.window_p(loaded, external.predicted[external.sd > 0])
                else:
                    bound = window_p()
                columns["pval"] = bounded(columns["pval"], bound)
            columns = {column: values[scored] for column, values in columns.items()}
            rows.add(len(scored), {"gene_id": loaded.gene.gene_id, "method": name, **columns})
    return {"scores": rows.table()}
