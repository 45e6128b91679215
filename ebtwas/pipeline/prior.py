"""`prior`: learn `finemap`'s prior across genes, once for the final fit and once without each fold's donors."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas.errors import CannotFit
from ebtwas.pipeline.cohort import cohort_of
from ebtwas.pipeline.plan import Block, blocks_of, planned_genes
from ebtwas.pipeline.rundir import Run, locked, read_table, write_table
from ebtwas.pipeline.workers import run_tasks
from ebtwas.stats.finemap.evidence import gather_evidence, noise_products
from ebtwas.stats.finemap.learn import learn_prior, noise_prior
from ebtwas.stats.finemap.prior import Prior
from ebtwas.stats.selection import stepwise
from ebtwas.stats.training import Training

MAX_GENES = 1000
NOISE_GENES = 100


def prior_path(run: Run, fold: int | None) -> Path:
    return run.work("prior") / "prior.parquet" if fold is None else run.work("fold-priors") / f"fold-{fold}.parquet"


def ensure_priors(run: Run, jobs: int, *, for_fit: bool, for_cv: bool) -> None:
    """The first shard to get here learns what is missing, from the same genes whichever shard it is."""
    folds: list[int | None] = [None] if for_fit and "finemap" in run.settings.methods else []
    if for_cv and "finemap" in run.settings.scored_methods:
        folds += range(run.settings.folds)
    if not all(prior_path(run, fold).exists() for fold in folds):
        blocks = blocks_of(planned_genes(run))
        with locked(run.path / "work" / ".prior.lock"):
            tasks = [(run, blocks, fold) for fold in folds if not prior_path(run, fold).exists()]
            run_tasks("prior", "training sets", _learn, tasks, jobs)
        run.tidy("prior")
        run.tidy("fold-priors")
    if None in folds and not run.has("prior"):
        table = read_table(prior_path(run, None))
        run.publish("prior", "prior", table.schema, [table])


def load_prior(run: Run, fold: int | None) -> Prior:
    rows = read_table(prior_path(run, fold)).to_pylist()
    return Prior(**{row["name"]: np.array(row["values"], float).reshape(row["shape"]) for row in rows})


def _sample(run: Run, blocks: Sequence[Block], fold: int | None, most: int) -> Iterator[Training]:
    """About `most` genes, from blocks spread over the genome."""
    cohort = cohort_of(run)
    design = cohort.design if fold is None else cohort.fold_designs[fold]
    stride = -(-sum(len(block.genes) for block in blocks) // most)
    for block in blocks[:: max(stride, 1)]:
        yield from (loaded.data for loaded in cohort.load(block.genes, [design]))


def _learn(run: Run, blocks: Sequence[Block], fold: int | None) -> None:
    n_tissues = len(cohort_of(run).tissues)
    products = np.zeros((2, n_tissues, n_tissues))
    for data in _sample(run, blocks, fold, NOISE_GENES) if n_tissues > 1 else []:
        products += noise_products(data, stepwise(data, max_snps=10))
    start = noise_prior(products)
    evidence = []
    for data in _sample(run, blocks, fold, MAX_GENES):
        with suppress(CannotFit):
            evidence.append(gather_evidence(data, start))
    arrays = learn_prior(evidence, start).as_arrays()
    rows = [{"name": name, "shape": array.shape, "values": array.ravel()} for name, array in arrays.items()]
    write_table(prior_path(run, fold), pa.Table.from_pylist(rows))
