"""Run a per-gene stage over all blocks or one shard's, and publish its tables."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path

import pyarrow as pa

from ebtwas import log
from ebtwas.errors import InputError
from ebtwas.prepare.check import Inputs
from ebtwas.prepare.filter import filter_variants
from ebtwas.prepare.ingest import ingest
from ebtwas.schedule.shards import Shard, write_receipt
from ebtwas.settings import Settings
from ebtwas.store.run import PUBLISHED, Run, read_table, write_table
from ebtwas.store.schemas import SCHEMAS, STAGE_TABLES
from ebtwas.train.assign import assign_block, block_path
from ebtwas.train.cv import cv_block
from ebtwas.train.fit import fit_block, options_of
from ebtwas.train.genes import gene_table
from ebtwas.train.ols import ols_block
from ebtwas.train.plan import Block, Gene, blocks_of, planned_genes
from ebtwas.train.prior import ensure_priors
from ebtwas.workers import run_tasks

WORKERS: dict[str, Callable[[Run, Block], dict[str, pa.Table]]] = {
    "assign": assign_block,
    "ols": ols_block,
    "fit": fit_block,
    "cv": cv_block,
}


def run_all(inputs: Inputs, out: Path, settings: Settings, jobs: int) -> Run:
    run = ingest(inputs, out, settings, jobs)
    filter_variants(run, jobs)
    for stage in ("assign", "ols"):
        run_stage(run, stage, jobs)
    ensure_priors(run, jobs, for_fit=True, for_cv=settings.cv)
    for stage in ("fit", "cv") if settings.cv else ("fit",):
        run_stage(run, stage, jobs)
    return run


def unfinished(run: Run, stage: str, blocks: list[Block]) -> list[Block]:
    folder = run.work(stage)
    present = {path.name for path in folder.iterdir()} if folder.exists() else set()
    return [block for block in blocks if not all(block.file_name(name) in present for name in STAGE_TABLES[stage])]


def run_stage(run: Run, stage: str, jobs: int, shard: Shard | None = None) -> None:
    genes = planned_genes(run)
    blocks = shard.take(blocks_of(genes)) if shard else blocks_of(genes)
    if stage != "assign" and unfinished(run, "assign", blocks):
        flag = f" --shard {shard}" if shard else ""
        raise InputError(
            f"{run.path}: assign is not done for these settings. Run `ebtwas assign {run.path}{flag}` first."
        )
    if stage in ("fit", "cv"):  # Bad options must fail before earlier results are withdrawn.
        options_of(run.settings, [tissue["name"] for tissue in run.summary("expression")["tissues"]])
    run.commit()
    todo = unfinished(run, stage, blocks)
    if len(todo) < len(blocks):
        log.say(f"{stage}: {len(blocks) - len(todo):,} of {len(blocks):,} blocks of genes are already done")
    if todo:
        ensure_priors(run, jobs, for_fit=stage == "fit", for_cv=stage == "cv")
    tasks = [(run, stage, block) for block in sorted(todo, key=lambda block: -block.work)]
    run_tasks(stage, "blocks of genes", _do_block, tasks, jobs)
    if shard:
        write_receipt(run, stage, shard)
        log.say(f"{stage}: shard {shard} is done, with {sum(len(block.genes) for block in blocks):,} genes")
    else:
        publish_stage(run, stage, genes)


def _do_block(run: Run, stage: str, block: Block) -> None:
    tables = WORKERS[stage](run, block)
    for name in STAGE_TABLES[stage]:
        write_table(block_path(run, stage, name, block), tables[name])


def publish_stage(run: Run, stage: str, genes: list[Gene]) -> None:
    blocks = blocks_of(genes)
    for name in STAGE_TABLES[stage]:
        if name in PUBLISHED and not run.has(name):
            run.publish(name, stage, SCHEMAS[name], (read_table(block_path(run, stage, name, b)) for b in blocks))
    if stage == "fit" or (stage == "assign" and not run.has("genes")):
        table = gene_table(run, genes, fitted=stage == "fit")
        run.publish("genes", stage, SCHEMAS["genes"], [table])
        outcomes = Counter(zip(table["status"].to_pylist(), table["reason"].to_pylist(), strict=True))
        log.say_counts(
            stage, {f"genes {status}: {reason}": count for (status, reason), count in outcomes.most_common()}
        )
    run.tidy(stage)
