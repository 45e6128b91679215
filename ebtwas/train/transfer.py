"""Learn how far the external models carry over, once for the final fit and once without each fold's donors."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ebtwas import log
from ebtwas.errors import CannotFit, examples
from ebtwas.stats.finemap.borrowing.external import READINGS, External, Transfer
from ebtwas.stats.finemap.borrowing.fit import compare_fits, learn_borrowing_share
from ebtwas.stats.finemap.borrowing.learn import LEAST_GENES, gather_external, learn_transfer
from ebtwas.stats.finemap.borrowing.remaining import gather_remaining, learn_remaining
from ebtwas.stats.finemap.prior import Prior
from ebtwas.store.blocks import Block, external_path, read_plan, transfer_path
from ebtwas.store.ingested import tissue_names
from ebtwas.store.parquet import read_arrays, read_table, write_arrays
from ebtwas.store.publishing import make_once, publish
from ebtwas.store.run import Run
from ebtwas.store.schemas import SCHEMAS, Rows
from ebtwas.store.stages import STAGES
from ebtwas.train.cohort import cohort_of
from ebtwas.train.gene_data import Folds, GeneData
from ebtwas.train.prior import MAX_GENES, load_prior, spread
from ebtwas.workers import run_tasks

REVERSED_T = -5
COMPARED_GENES = 100  # They give the one number that is learned from them to about 0.1.
REMAINING = "beside."  # before the stored names of that prior's arrays
Gatherer = Callable[..., Any]  # from a gene's data and `external` to its evidence


class ExternalModels:
    """Those of one block's genes."""

    def __init__(self, run: Run, block: Block) -> None:
        self._n_sources = len(run.record("outside")["sources"])
        table = read_table(external_path(run, block.number))
        self._columns = {name: table[name].to_numpy() for name in table.column_names}

    def of(self, loaded: GeneData) -> External | None:
        """None if no external model of the gene varies among the run's donors."""
        rows = self._columns["gene_id"] == loaded.gene.gene_id
        if not rows.any():
            return None
        source, variant, weight, stated = (
            self._columns[name][rows] for name in ("source", "variant_index", "weight", "r2")
        )
        variants, column = np.unique(variant, return_inverse=True)
        weights = np.zeros((self._n_sources, len(variants)))
        weights[source, column] = weight
        r2 = np.full(self._n_sources, np.nan)
        r2[source] = stated
        external = External(loaded.data.x, loaded.data.distance, np.searchsorted(loaded.indexes, variants), weights, r2)
        return external if external.sd.any() else None


def ensure_transfer(run: Run, stage: str, jobs: int) -> None:
    """That of `fit` or of `cv`, which needs their priors. The first shard to get here learns it."""
    folds: Sequence[int | None] = [None] if stage == "fit" else range(run.settings.folds)
    paths = [transfer_path(run, fold) for fold in folds]
    make_once(run, STAGES[stage].steps["transfer"], paths, lambda: _learn(run, folds, jobs))
    if stage == "fit" and not run.has("carry_over"):
        _publish(run)


def load_transfer(run: Run, fold: int | None) -> Transfer:
    arrays = read_arrays(transfer_path(run, fold))
    remaining = {name.removeprefix(REMAINING): arrays.pop(name) for name in list(arrays) if name.startswith(REMAINING)}
    return Transfer(**arrays, remaining=Prior(**remaining))


def _learn(run: Run, folds: Sequence[int | None], jobs: int) -> None:
    record = run.record("outside")
    with_models = set(record["genes"])
    genes = [gene for gene in read_plan(run) if gene.gene_id in with_models]
    priors = [load_prior(run, fold) for fold in folds]

    def by_fold(purpose: str, gatherers: list[Gatherer], most_genes: int = MAX_GENES) -> list[list[Any]]:
        tasks = [(run, block, folds, gatherers) for block in spread(genes, most_genes)]
        by_block = run_tasks("borrow", f"blocks of genes, for {purpose}", _gather, tasks, jobs)
        return [[gene for block in by_block for gene in block[index]] for index in range(len(folds))]

    def given(gather: Gatherer, transfers: list[Transfer]) -> list[Gatherer]:
        return [
            partial(gather, prior=prior, transfer=transfer) for prior, transfer in zip(priors, transfers, strict=True)
        ]

    evidence = by_fold("what carries over", [partial(gather_external, prior=prior) for prior in priors])
    shape = len(tissue_names(run)), len(record["sources"])
    transfers = run_tasks("borrow", "training sets", learn_transfer, [(each, *shape) for each in evidence], jobs)

    evidence = by_fold("the other effects", given(gather_remaining, transfers))
    remaining_priors = run_tasks("borrow", "training sets", learn_remaining, zip(evidence, priors, strict=True), jobs)
    transfers = [
        replace(transfer, remaining=remaining) for transfer, remaining in zip(transfers, remaining_priors, strict=True)
    ]

    evidence = by_fold("the odds of borrowing", given(compare_fits, transfers), COMPARED_GENES)
    for fold, transfer, lbfs in zip(folds, transfers, evidence, strict=True):
        _write(transfer_path(run, fold), replace(transfer, borrowing_share=learn_borrowing_share(lbfs)))


def _write(path: Path, transfer: Transfer) -> None:
    assert transfer.remaining is not None
    arrays = {name: np.asarray(value) for name, value in vars(transfer).items() if name != "remaining"}
    write_arrays(path, arrays | {REMAINING + name: value for name, value in transfer.remaining.as_arrays().items()})


def _gather(run: Run, block: Block, folds: Folds, gatherers: list[Gatherer]) -> list[list[Any]]:
    """For each fold, what its gatherer makes of the genes."""
    evidence: list[list[Any]] = [[] for _ in folds]
    models = ExternalModels(run, block)
    for loaded in cohort_of(run).load(block.genes, folds):
        external = models.of(loaded)
        if external is None:
            continue
        for fold_evidence, split, gather in zip(evidence, loaded.splits, gatherers, strict=True):
            with suppress(CannotFit):
                fold_evidence.append(gather(split.data, external=external))
    return evidence


def _publish(run: Run) -> None:
    record = run.record("outside")
    transfer = load_transfer(run, None)
    sources = np.array(record["sources"], object)
    is_used = transfer.scale > 0
    rows = Rows("carry_over")
    for tissue, shares, t in zip(tissue_names(run), transfer.shares, transfer.evidence, strict=True):
        columns = {
            "tissue": tissue,
            "outside_tissue": sources,
            "n_genes": np.array(record["n_genes"]),
            "t": np.where(t == 0, np.nan, t),
            "used": is_used,
            "share": shares / max(shares.sum(), 1e-300),
            "reading": np.array(READINGS, object)[transfer.reading.astype(int)],
        }
        rows.add(len(sources), columns)
    publish(run, "carry_over", "carry-over", SCHEMAS["carry_over"], [rows.table()], [transfer_path(run, None)])
    is_reversed = transfer.evidence.min(axis=0) < REVERSED_T
    if is_reversed.any():
        log.warn(
            f"the models of {examples(sources[is_reversed])} predict the opposite of the expression. Their weights, or "
            "the genotypes, may count the wrong allele."
        )
    if not is_used.any():
        log.warn(
            f"no external tissue predicts the expression clearly better than chance, over {len(record['genes']):,} "
            f"genes, so nothing is borrowed. That takes {LEAST_GENES} genes at the very least. carry_over.parquet has "
            "each one's evidence."
        )
        return
    unused = "" if is_used.all() else f"; {examples(sources[~is_used])} showed no clear gain"
    log.say(f"borrow: {is_used.sum()} of {len(sources)} external tissues are used{unused}")
