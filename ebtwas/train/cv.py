"""`cv`: out-of-fold predictions and their scores. Each fold repeats all that looks at expression."""

from dataclasses import asdict, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.stats.fitting import cross_validate
from ebtwas.stats.methods import METHODS
from ebtwas.stats.selection import select
from ebtwas.store.run import Run, read_table
from ebtwas.store.schemas import Rows
from ebtwas.train.assign import assigned_snps, selection_of
from ebtwas.train.cohort import cohort_of
from ebtwas.train.fit import options_of
from ebtwas.train.plan import Block
from ebtwas.train.prior import load_prior


def cv_block(run: Run, block: Block) -> dict[str, pa.Table]:
    cohort, settings = cohort_of(run), run.settings
    methods, selection = settings.scored_methods, selection_of(settings)
    options = [options_of(settings, cohort.tissues)] * settings.folds
    if "finemap" in methods:
        options = [replace(own, prior=load_prior(run, fold)) for fold, own in enumerate(options)]
    needs_selection = not all(METHODS[name].whole_window for name in methods)
    assigned = assigned_snps(run, block) if settings.select_once else {}
    genes = [gene for gene in block.genes if gene.gene_id in assigned or not settings.select_once]
    rows, names = Rows("scores"), np.array(cohort.tissues, object)
    for loaded in cohort.load(genes, cohort.fold_designs):
        if needs_selection and not settings.select_once:
            chosen = [select(split.data, selection)[0] for split in loaded.splits]
        else:
            chosen = [np.searchsorted(loaded.indexes, assigned.get(loaded.gene.gene_id, []))] * settings.folds
        scored = np.flatnonzero(np.any([split.data.active for split in loaded.splits], axis=0))
        for name, result in cross_validate(loaded.splits, chosen, methods, options).items():
            columns = {**asdict(result.scores), "folds_with_model": result.folds_with_model, "tissue": names}
            columns = {column: values[scored] for column, values in columns.items()}
            rows.add(len(scored), {"gene_id": loaded.gene.gene_id, "method": name, **columns})
    return {"scores": rows.table()}


def comparison(run: Run) -> str:
    """The methods side by side, averaged over gene-tissue pairs."""
    scores = read_table(run.require("scores"), ["method", "pmse", "null_pmse", "r2", "pval"])
    if len(scores) == 0:
        return "No gene could be scored; genes.parquet says why."
    lines = [f"{'method':<10}{'pairs':>10}{'PMSE':>12}{'PMSE/mean':>11}{'mean r2':>9}{'p < 0.05':>10}"]
    for method in run.settings.scored_methods:
        own = scores.filter(pc.equal(scores["method"], method))
        pmse, null, r2, pval = (own[name].to_numpy() for name in ("pmse", "null_pmse", "r2", "pval"))
        lines.append(
            f"{method:<10}{len(own):>10,}{pmse.mean():>12.5g}{(pmse / null).mean():>11.4f}{r2.mean():>9.4f}"
            f"{(pval < 0.05).mean():>10.1%}"
        )
    lines.append(f"{'mean alone':<10}{len(own):>10,}{null.mean():>12.5g}{1:>11.4f}")
    return "\n".join(lines)
