"""The steps that a method may take across genes, and the options that they give each gene's fit."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ebtwas.formats.tables.matrix import read_similarity
from ebtwas.prepare.external import ensure_external
from ebtwas.settings import Settings
from ebtwas.stats.finemap.borrowing.external import External
from ebtwas.stats.training import Options
from ebtwas.store.blocks import Block
from ebtwas.store.ingested import tissue_names
from ebtwas.store.run import Run
from ebtwas.train.gene_data import GeneData
from ebtwas.train.prior import ensure_prior, load_prior
from ebtwas.train.transfer import ExternalModels, ensure_transfer, load_transfer

STEPS = {"prior": ensure_prior, "transfer": ensure_transfer}


def read_step_inputs(run: Run, jobs: int) -> None:
    """What the steps need beyond the run's own data. It comes first, so that unusable files show at once."""
    if run.settings.borrow:
        ensure_external(run, jobs)


def learn_across_genes(run: Run, stage: str, jobs: int) -> None:
    """Take those steps of `fit` or `cv` that are not yet done."""
    for step in run.steps(stage):
        read_step_inputs(run, jobs)
        STEPS[step](run, stage, jobs)


def options_of(settings: Settings, tissues: list[str]) -> Options:
    similarity = read_similarity(Path(settings.tissue_similarity), tissues) if settings.tissue_similarity else None
    return Options(
        pooled_variance=settings.pooled_variance,
        components=settings.components,
        inner_folds=settings.inner_folds,
        similarity=similarity,
        max_weights=settings.max_weights,
        seed=settings.seed,
    )


class BlockOptions:
    """The options of a block's genes: one set for `fit`, or one for each fold of `cv`."""

    def __init__(self, run: Run, stage: str, block: Block, methods: Sequence[str]) -> None:
        folds: Sequence[int | None] = [None] if stage == "fit" else range(run.settings.folds)
        steps = run.steps(stage, methods)
        shared = options_of(run.settings, tissue_names(run))
        self._options = [replace(shared, prior=load_prior(run, fold) if "prior" in steps else None) for fold in folds]
        self._external = ExternalModels(run, block) if "transfer" in steps else None
        self._transfers = [load_transfer(run, fold) for fold in folds] if self._external else []

    def of(self, loaded: GeneData) -> tuple[list[Options], External | None]:
        """A gene's options, and its external models if it has any. Its whole window must be loaded."""
        external = self._external.of(loaded) if self._external else None
        if external is None:
            return self._options, None
        by_fold = zip(self._options, self._transfers, strict=True)
        return [replace(part, from_steps={"transfer": (external, transfer)}) for part, transfer in by_fold], external

    @property
    def of_chosen_snps(self) -> list[Options]:
        return self._options
