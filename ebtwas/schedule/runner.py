"""Run a stage over all blocks or one shard's, and publish its tables."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path

import pyarrow as pa

from ebtwas import log
from ebtwas.errors import InputError
from ebtwas.prepare.check import Inputs, require_fit_for_summary
from ebtwas.prepare.filter import filter_variants, publish_variants
from ebtwas.prepare.ingest import ingest
from ebtwas.schedule.shards import Shard, write_receipt
from ebtwas.settings import Settings
from ebtwas.store.blocks import Block, Gene, block_paths, blocks_of, plan_path, read_block, unfinished, write_block
from ebtwas.store.ingested import tissue_names
from ebtwas.store.publishing import commit, outdated, publish, tidy
from ebtwas.store.run import Run
from ebtwas.store.schemas import SCHEMAS
from ebtwas.store.stages import STAGES, TABLES_OF_STEPS, stages_of, stages_of_step
from ebtwas.train.assign import assign_block
from ebtwas.train.cv import cv_block
from ebtwas.train.fit import fit_block
from ebtwas.train.folds import chosen_folds
from ebtwas.train.genes import gene_table
from ebtwas.train.heritability import heritability_block
from ebtwas.train.ols import ols_block
from ebtwas.train.plan import ensure_plan
from ebtwas.train.steps import learn_across_genes, options_of, read_step_inputs
from ebtwas.workers import run_tasks

# Each takes the run, a block, and the methods to compute if the stage has any.
WORKERS: dict[str, Callable[..., dict[str, pa.Table]]] = {
    "assign": assign_block,
    "ols": ols_block,
    "fit": fit_block,
    "heritability": heritability_block,
    "cv": cv_block,
}


def run_all(inputs: Inputs, out: Path, settings: Settings, jobs: int) -> Run:
    run = run_ingest(inputs, out, settings, jobs)
    run = run_filter(run, jobs)
    for stage in stages_of(settings):
        run_stage(run, stage, jobs)
    return run


def run_command(run: Run, command: str, jobs: int, shard: Shard | None) -> Run:
    """The stage of this name, and those that a whole run does with it."""
    run = run_stage(run, command, jobs, shard)
    for stage in stages_of(run.settings):
        if stage != command and STAGES[stage].command == command and run.is_done("filter"):
            run = run_stage(run, stage, jobs, shard)
    return run


def run_ingest(inputs: Inputs, out: Path, settings: Settings, jobs: int) -> Run:
    return _adopt(ingest(inputs, out, settings, jobs), jobs)


def run_filter(run: Run, jobs: int) -> Run:
    run = run.with_current_code(["filter"])
    filter_variants(run, jobs)
    publish_variants(_adopt(run, jobs))
    return run


def run_priors(run: Run, jobs: int) -> None:
    stages = [stage for stage in stages_of(run.settings) if run.steps(stage)]
    if stages:
        learned = [part for stage in stages for name in run.steps(stage).values() for part in stages_of_step(name)]
        run = _with_plan(run.with_current_code(learned))
        commit(run)
    for stage in stages:
        learn_across_genes(run, stage, jobs)


def _adopt(run: Run, jobs: int) -> Run:
    """Settings that would withdraw results must first show that they leave variants and genes to work on."""
    if outdated(run):
        filter_variants(run, jobs)
        run = _with_plan(run)
        read_step_inputs(run, jobs)
    commit(run)
    return run


def _with_plan(run: Run) -> Run:
    if not plan_path(run).exists():
        run = run.with_settings(run.settings, "plan").with_current_code(["plan"])
        ensure_plan(run)
    return run


def _at_current_code(run: Run, stage: str) -> Run:
    """New weights also withdraw the scores of an older revision. New scores leave the weights alone."""
    if stage == "fit":
        return run.with_current_code(["fit", "cv"], run.methods("fit"))
    return run.with_current_code(["plan", "assign"] if stage == "assign" else [stage])


def run_stage(run: Run, stage: str, jobs: int, shard: Shard | None = None) -> Run:
    if not shard and not run.is_done("filter") and run.is_published(stage):  # a finished run, copied without work/
        if stage == "fit" and run.pip_caveat:
            raise InputError(f"{run.path} has no work/, so its pip cannot be computed again. Use the whole run.")
        commit(run)
        return run
    run = _at_current_code(run, stage)
    flag = f" --shard {shard}" if shard else ""
    not_assigned = f"{run.path}: assign is not done for these settings. Run `ebtwas assign {run.path}{flag}` first."
    if stage != "assign" and run.is_done("filter") and not plan_path(run).exists():
        raise InputError(not_assigned)
    genes = ensure_plan(run)
    blocks = shard.take(blocks_of(genes)) if shard else blocks_of(genes)
    if stage != "assign" and unfinished(run, "assign", blocks):
        raise InputError(not_assigned)
    _check_options(run, stage)
    commit(run)
    lacking = unfinished(run, stage, blocks)
    _say_what_is_done(run, stage, lacking, len(blocks))
    if lacking:
        learn_across_genes(run, stage, jobs)
    # The largest go first, so that no worker is left alone with one at the end.
    todo = sorted((block for block in blocks if block.number in lacking), key=lambda block: -block.work)
    tasks = [(run, stage, block, lacking[block.number]) for block in todo]
    run_tasks(stage, "blocks of genes", _do_block, tasks, jobs)
    if shard:
        write_receipt(run, stage, shard)
        log.say(f"{stage}: shard {shard} is done, with {sum(len(block.genes) for block in blocks):,} genes")
    else:
        publish_stage(run, stage, genes)
    return run


def _check_options(run: Run, stage: str) -> None:
    """Bad options must fail before earlier results are withdrawn."""
    if not run.methods(stage):
        return
    options_of(run.settings, tissue_names(run))
    if run.is_summary:
        require_fit_for_summary(run.settings)
    elif stage == "cv":
        chosen_folds(run)


def _say_what_is_done(run: Run, stage: str, lacking: dict[int, list[str]], total: int) -> None:
    left = Counter(part for parts in lacking.values() for part in parts)
    for part in run.parts(stage):
        if done := total - left[part]:
            by_method = f" by {part}" if part else ""
            log.say(f"{stage}: {done:,} of {total:,} blocks of genes are already done{by_method}")


def _do_block(run: Run, stage: str, block: Block, parts: list[str]) -> None:
    methods = [part for part in parts if part]  # A stage without methods has one blank part.
    tables = WORKERS[stage](run, block, *methods)
    write_block(run, stage, block, parts, tables)


def publish_stage(run: Run, stage: str, genes: list[Gene]) -> None:
    blocks = blocks_of(genes)
    declared = STAGES[stage]
    sources = [path for block in blocks for path in block_paths(run, stage, declared.tables[-1], block)]
    for name in declared.tables:
        # Shards of an earlier release lack these, and an empty table would say that it found none.
        if run.predates(name):
            continue
        if name in TABLES_OF_STEPS and TABLES_OF_STEPS[name] not in run.steps(stage):
            continue
        if name in declared.publishes and not run.has(name):
            _publish_blocks(run, stage, name, blocks, sources)
    if stage == "assign" and run.is_summary:
        n_removed = sum(sum(read_block(run, stage, "selected", block)["n_removed"].to_pylist()) for block in blocks)
        log.say_counts(stage, {"gene-variant pairs are removed: their z contradicts their neighbours'": n_removed})
    if stage == "fit" or (stage == "assign" and not run.has("genes", "fit")):
        _publish_genes(run, stage, genes, sources)
    if stage == "fit":
        learn_across_genes(run, stage, 1)
    tidy(run, stage)


def _publish_blocks(run: Run, stage: str, name: str, blocks: list[Block], sources: list[Path]) -> None:
    schema = SCHEMAS[name]
    tables = (read_block(run, stage, name, block) for block in blocks)
    if name == "credible_sets" and run.predates("effects"):  # `alpha` came with them.
        schema = schema.remove(schema.get_field_index("alpha"))
        tables = (table.select(schema.names) for table in tables)
    if name == "scores" and run.score_caveat:
        schema = schema.append(pa.field("validation", pa.string()))
        tables = (table.append_column("validation", pa.repeat(run.validation, len(table))) for table in tables)
    publish(run, name, stage, schema, tables, sources)


def _publish_genes(run: Run, stage: str, genes: list[Gene], sources: list[Path]) -> None:
    table = gene_table(run, genes, fitted=stage == "fit")
    publish(run, "genes", stage, table.schema, [table], sources)
    outcomes = Counter(zip(table["status"].to_pylist(), table["reason"].to_pylist(), strict=True))
    log.say_counts(stage, {f"genes {status}: {reason}": count for (status, reason), count in outcomes.most_common()})
