"""`prior`: learn `finemap`'s prior across genes, once for the final fit and once without each fold's donors."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.errors import CannotFit
from ebtwas.formats.atomic import locked
from ebtwas.stats.finemap.evidence import Evidence, gather_evidence, noise_products
from ebtwas.stats.finemap.learn import learn_prior, noise_prior
from ebtwas.stats.prior import Prior
from ebtwas.stats.selection import stepwise
from ebtwas.stats.training import Training
from ebtwas.store.blocks import Block, blocks_of, prior_path, read_plan
from ebtwas.store.parquet import read_table, write_table
from ebtwas.store.publishing import publish, tidy
from ebtwas.store.run import Run
from ebtwas.store.stages import STAGES
from ebtwas.train.cohort import cohort_of
from ebtwas.workers import run_tasks

MAX_GENES = 800
NOISE_GENES = 50
Folds = Sequence[int | None]  # None stands for all donors


def ensure_prior(run: Run, stage: str, jobs: int) -> None:
    """The prior of `fit` or of `cv`. The first shard to get here learns it, from the same genes whichever it is."""
    folds: Folds = [None] if stage == "fit" else range(run.settings.folds)
    if run.learns_prior(stage) and _missing(run, folds):
        with locked(run.path / "work" / f".{STAGES[stage].prior}.lock"):
            if _missing(run, folds):
                _learn(run, folds, jobs)
        tidy(run, STAGES[stage].prior)
    if stage == "fit" and run.learns_prior(stage) and not run.has("prior"):
        table = read_table(path := prior_path(run, None))
        publish(run, "prior", "prior", table.schema, [table], [path])


def load_prior(run: Run, fold: int | None) -> Prior:
    rows = read_table(prior_path(run, fold)).to_pylist()
    return Prior(**{row["name"]: np.array(row["values"], float).reshape(row["shape"]) for row in rows})


def _missing(run: Run, folds: Folds) -> bool:
    return not all(prior_path(run, fold).exists() for fold in folds)


def _learn(run: Run, folds: Folds, jobs: int) -> None:
    blocks = blocks_of(read_plan(run))
    n_tissues = len(run.summary("expression")["tissues"])
    tasks = [(run, block, folds) for block in _spread(blocks, NOISE_GENES) if n_tissues > 1]
    parts = run_tasks("prior", "blocks of genes, for the noise", _noise, tasks, jobs)
    starts = [noise_prior(products) for products in sum(parts, np.zeros((len(folds), 2, n_tissues, n_tissues)))]
    sampled = [(run, block, folds, starts) for block in _spread(blocks, MAX_GENES)]
    evidence = run_tasks("prior", "blocks of genes, for the effects", _evidence, sampled, jobs)
    pooled = [
        (prior_path(run, fold), [gene for block in evidence for gene in block[index]], starts[index])
        for index, fold in enumerate(folds)
    ]
    run_tasks("prior", "training sets", _write_prior, pooled, jobs)


def _spread(blocks: list[Block], most: int) -> list[Block]:
    """Blocks from all over the genome, with about `most` genes at most."""
    return blocks[:: max(-(-sum(len(block.genes) for block in blocks) // most), 1)]


def _training_sets(run: Run, block: Block, folds: Folds) -> Iterator[tuple[int, Training]]:
    cohort = cohort_of(run)
    designs = [cohort.design if fold is None else cohort.fold_designs[fold] for fold in folds]
    for loaded in cohort.load(block.genes, designs):
        yield from enumerate(split.data for split in loaded.splits)


def _noise(run: Run, block: Block, folds: Folds) -> Array:
    n_tissues = len(cohort_of(run).tissues)
    products = np.zeros((len(folds), 2, n_tissues, n_tissues))
    for index, data in _training_sets(run, block, folds):
        products[index] += noise_products(data, stepwise(data, max_snps=3))
    return products


def _evidence(run: Run, block: Block, folds: Folds, starts: list[Prior]) -> list[list[Evidence]]:
    evidence: list[list[Evidence]] = [[] for _ in folds]
    for index, data in _training_sets(run, block, folds):
        with suppress(CannotFit):
            evidence[index].append(gather_evidence(data, starts[index]))
    return evidence


def _write_prior(path: Path, evidence: list[Evidence], start: Prior) -> None:
    arrays = learn_prior(evidence, start).as_arrays()
    rows = [{"name": name, "shape": array.shape, "values": array.ravel()} for name, array in arrays.items()]
    write_table(path, pa.Table.from_pylist(rows))
