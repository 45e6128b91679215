"""`prior`: learn `finemap`'s prior across genes, once for the final fit and for each fold without its donors."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ebtwas.arrays import Array
from ebtwas.errors import CannotFit
from ebtwas.stats.finemap.evidence import Evidence, gather_evidence, noise_products
from ebtwas.stats.finemap.learn import learn_prior, noise_prior
from ebtwas.stats.finemap.prior import Prior, fixed_prior
from ebtwas.stats.finemap.tissue_effects import learn_outcomes
from ebtwas.stats.selection import stepwise
from ebtwas.stats.training import Training
from ebtwas.store.blocks import Block, Gene, blocks_of, prior_path, read_plan
from ebtwas.store.ingested import tissue_names
from ebtwas.store.parquet import read_arrays, read_table, write_arrays
from ebtwas.store.publishing import make_once, publish
from ebtwas.store.run import Run
from ebtwas.store.stages import STAGES
from ebtwas.train.cohort import cohort_of
from ebtwas.train.gene_data import Folds
from ebtwas.workers import run_tasks

MAX_GENES = 800  # More genes would steady the prior, but the evidence of all is held at once, for every fold.
# Folds share so many priors, each learned without all the folds that it serves. The prior's quality rests on the number
# of genes far more than on the last third of the donors.
FOLD_PRIORS = 3
# The background has few unknowns, and takes longer for a gene than the effects do. Each further tissue adds evidence,
# so this is divided by the root of their number.
BACKGROUND_GENES = 250
NOISE_GENES = 50  # The noise needs fewer, since each gene gives a residual for every donor.
NOISE_SNPS = 800  # Through LD, part of a window is enough to take out the large effects, and is quicker to search.
NOISE_EFFECTS = 3  # So many are taken out at most. Those left in pass for shared noise, and each costs a search.
N_PRODUCTS = 4  # `noise_products` gives this many matrices of tissues x tissues.


def ensure_prior(run: Run, stage: str, jobs: int) -> None:
    """The prior of `fit` or of `cv`. The first shard to get here learns it, from the same genes whichever it is."""
    groups = [None] if stage == "fit" else fold_groups(run.settings.folds)
    paths = [path for group in groups for path in _paths(run, group)]
    make_once(run, STAGES[stage].steps["prior"], paths, lambda: _learn(run, groups, jobs))
    if stage == "fit" and not run.has("prior"):
        path = prior_path(run, None)
        table = read_table(path)
        publish(run, "prior", "prior", table.schema, [table], [path])


def load_prior(run: Run, fold: int | None) -> Prior:
    return Prior(**read_arrays(prior_path(run, fold)))


def fold_groups(n_folds: int) -> list[range]:
    """The folds that share each prior."""
    groups = np.array_split(range(n_folds), min(FOLD_PRIORS, n_folds))
    return [range(group[0], group[-1] + 1) for group in groups]


def _paths(run: Run, group: range | None) -> list[Path]:
    return [prior_path(run, fold) for fold in group or [None]]


def _learn(run: Run, folds: Sequence[range | None], jobs: int) -> None:
    genes = read_plan(run)
    starts = _starting_priors(run, genes, folds, jobs)
    blocks = spread(genes, MAX_GENES)
    n_background = round(BACKGROUND_GENES / len(tissue_names(run)) ** 0.5)
    fewer = spread([gene for block in blocks for gene in block.genes], n_background)
    with_background = {gene.gene_id for block in fewer for gene in block.genes}
    sampled = [(run, block, folds, starts, with_background) for block in blocks]
    evidence = run_tasks("prior", "blocks of genes, for the effects", _evidence, sampled, jobs)
    pooled = [
        (run, fold, [gene for block in evidence for gene in block[index]], starts[index])
        for index, fold in enumerate(folds)
    ]
    run_tasks("prior", "training sets", _write_prior, pooled, jobs)


def _starting_priors(run: Run, genes: list[Gene], folds: Folds, jobs: int) -> list[Prior]:
    """For each training set, a prior that knows only how the tissues' noise is correlated."""
    n_tissues = len(tissue_names(run))
    if run.is_summary:
        # Summary statistics come with their null correlation.
        correlation = np.array(run.record("expression")["null_correlation"])
        return [fixed_prior(n_tissues, correlation)] * len(folds)
    products = np.zeros((len(folds), N_PRODUCTS, n_tissues, n_tissues))
    if n_tissues > 1:
        tasks = [(run, block, folds) for block in spread(genes, NOISE_GENES)]
        for block_products in run_tasks("prior", "blocks of genes, for the noise", _noise, tasks, jobs):
            products += block_products
    return [noise_prior(fold_products) for fold_products in products]


def spread(genes: list[Gene], most: int) -> list[Block]:
    """At most so many single genes, evenly spaced through the genome. Those of one block are loaded together."""
    fitted = [gene for gene in genes if gene.block >= 0]
    return blocks_of([fitted[at] for at in np.linspace(0, len(fitted) - 1, min(most, len(fitted))).astype(int)])


def _noise(run: Run, block: Block, folds: Folds) -> Array:
    cohort = cohort_of(run)
    products = np.zeros((len(folds), N_PRODUCTS, len(cohort.tissues), len(cohort.tissues)))
    snps = [gene.candidates()[:: math.ceil(gene.n_candidates / NOISE_SNPS)] for gene in block.genes]
    for loaded in cohort.load(block.genes, folds, snps):
        chosen = stepwise([split.data for split in loaded.splits], max_snps=NOISE_EFFECTS)
        for fold_products, split, large in zip(products, loaded.splits, chosen, strict=True):
            assert isinstance(split.data, Training)
            fold_products += noise_products(split.data, large)
    return products


def _evidence(
    run: Run, block: Block, folds: Folds, starts: list[Prior], with_background: set[str]
) -> list[list[Evidence]]:
    evidence: list[list[Evidence]] = [[] for _ in folds]
    for loaded in cohort_of(run).load(block.genes, folds):
        has_background = loaded.gene.gene_id in with_background
        for fold_evidence, split, start in zip(evidence, loaded.splits, starts, strict=True):
            with suppress(CannotFit):
                fold_evidence.append(gather_evidence(split.data, start, with_background=has_background))
    return evidence


def _write_prior(run: Run, folds: range | None, evidence: list[Evidence], start: Prior) -> None:
    prior = learn_prior(evidence, start)
    if folds is None:  # Cross-validation asks for no effects by tissue.
        prior = replace(prior, outcome_weights=learn_outcomes(evidence, prior))
    for path in _paths(run, folds):
        write_arrays(path, prior.as_arrays())
