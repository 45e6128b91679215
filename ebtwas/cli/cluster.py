"""The commands that run on a cluster, and look after a run directory."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from ebtwas.cli.options import Config, Covariates, Expression, Flags, Genotypes, RunPath, Summary, with_settings
from ebtwas.cli.stages import inputs_of, show_scores
from ebtwas.settings import FIELDS, resolve

SbatchFlags = Annotated[str, typer.Option(help="More sbatch options for that job. They override our estimates.")]


@with_settings(*FIELDS)
def submit(
    shards: Annotated[int, typer.Argument(metavar="SHARDS", min=1, max=100_000, help="The number of array tasks.")],
    run: RunPath,
    genotypes: Genotypes,
    expression: Expression = None,
    covariates: Covariates = None,
    summary: Summary = None,
    config: Config = None,
    jobs: Annotated[int | None, typer.Option(min=1, help="CPUs a job. [default: 2 to prepare, 1 a shard]")] = None,
    array: Annotated[str, typer.Option(help="Only these shards, such as 2,5-7; %10 runs ten at a time.")] = "",
    prepare_flags: SbatchFlags = "",
    shard_flags: SbatchFlags = "",
    merge_flags: SbatchFlags = "",
    command: Annotated[str, typer.Option(help="The words that start ebtwas on a node. [default: this one]")] = "",
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Write the scripts, and submit nothing.")] = False,
    *,
    flags: Flags,
) -> None:
    """Submit a whole run to SLURM, and print the last job's ID. Submitting again resumes."""
    settings = resolve(flags, config)
    from ebtwas.schedule import slurm
    from ebtwas.schedule.sbatch import split_words

    # A program's path may hold a space.
    node_command = [command] if os.path.isfile(command) else split_words(command, "--command")
    node_command = node_command or [sys.executable, "-P", "-m", "ebtwas"]
    request = slurm.JobRequest(shards, node_command, jobs, array, prepare_flags, shard_flags, merge_flags, dry_run)
    inputs = inputs_of(genotypes, expression, covariates, summary)
    job = slurm.submit(inputs, run, settings, request)
    if job:
        print(job)


def merge(
    run: RunPath,
    require: Annotated[str | None, typer.Option(help="Fail even if no shard began this stage.")] = None,
    prepared: Annotated[Path | None, typer.Option(help="Fail unless the run is as this copy of its manifest.")] = None,
) -> None:
    """Join finished shards, or name those to run again."""
    from ebtwas.schedule import merge as stage
    from ebtwas.store.manifest import open_run

    opened = open_run(run)
    if prepared:
        stage.require_prepared(opened, prepared)
    stage.merge(opened, require)
    if opened.has("scores"):
        show_scores(opened)


def status(run: RunPath) -> None:
    """Show which stages and shards are done, and what is kept."""
    from ebtwas.schedule.status import status as describe
    from ebtwas.store.manifest import open_run

    print(describe(open_run(run)))


def restore(
    run: RunPath,
    state: Annotated[int | None, typer.Argument(metavar="[N]", help="As status lists it. [default: the last]")] = None,
) -> None:
    """Go back to earlier inputs and settings, and their tables."""
    from ebtwas.store import publishing
    from ebtwas.store.manifest import open_run

    publishing.restore(open_run(run), state)


def clean(
    run: RunPath, dry_run: Annotated[bool, typer.Option("--dry-run", help="List it, and delete nothing.")] = False
) -> None:
    """Delete the kept work that the run's present settings do not use."""
    from ebtwas.schedule.status import listing, size_text
    from ebtwas.store import kept

    unused = kept.clean(run, dry_run=dry_run)
    total = size_text(sum(entry.size for entry in unused))
    verb = "Would delete" if dry_run else "Deleted"
    print(*listing(unused), f"{verb} {total}.", sep="\n")
