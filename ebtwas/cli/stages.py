"""The commands that build a run. Each imports its work late, so that `--help` is quick."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ebtwas.cli.options import (
    Config,
    Covariates,
    Expression,
    Flags,
    Genotypes,
    Jobs,
    RunPath,
    ShardText,
    Summary,
    with_settings,
)
from ebtwas.errors import InputError
from ebtwas.settings import FIELDS, READING, names_for, resolve

if TYPE_CHECKING:
    from ebtwas.prepare.check import Inputs
    from ebtwas.store.run import Run

Out = Annotated[Path, typer.Option(help="The run directory: new, empty, or an earlier run to resume.")]


@with_settings(*FIELDS)
def run(
    genotypes: Genotypes,
    out: Out,
    expression: Expression = None,
    covariates: Covariates = None,
    summary: Summary = None,
    config: Config = None,
    jobs: Jobs = None,
    *,
    flags: Flags,
) -> None:
    """Run every stage, from the input files to weights and scores."""
    settings = resolve(flags, config)
    from ebtwas.schedule.runner import run_all
    from ebtwas.workers import job_count

    inputs = inputs_of(genotypes, expression, covariates, summary)
    finished = run_all(inputs, out, settings, job_count(jobs))
    if settings.cv:
        show_scores(finished)


@with_settings(*FIELDS)
def check(
    genotypes: Annotated[list[Path] | None, typer.Option(help="As for run. With --gwas alone it is optional.")] = None,
    expression: Expression = None,
    covariates: Covariates = None,
    summary: Summary = None,
    gwas: Annotated[list[Path] | None, typer.Option(help="GWAS results, to show how they would be read.")] = None,
    chain: Annotated[Path | None, typer.Option(help="Chain file from the GWAS's build to the genotypes'.")] = None,
    config: Config = None,
    *,
    flags: Flags,
) -> None:
    """Check the inputs' headers against each other, or a GWAS, and write nothing."""
    settings = resolve(flags, config)
    if not genotypes and (expression or summary or not gwas):
        raise InputError("Give --genotypes with --expression or --summary; or give --gwas.")
    if expression or summary or not gwas:
        from ebtwas.prepare import check as stage

        # Beside expression, the options that name columns can only be the GWAS's.
        if gwas and not summary:
            flags = {name: value for name, value in flags.items() if name not in READING}
        stage.check(inputs_of(genotypes or [], expression, covariates, summary), resolve(flags, config))
        print("The headers agree.")
    if gwas:
        from ebtwas.prepare.check_gwas import check_gwas
        from ebtwas.workers import job_count

        print(check_gwas(gwas, genotypes or [], settings, job_count(None), chain))


@with_settings(*FIELDS)
def ingest(
    genotypes: Genotypes,
    out: Out,
    expression: Expression = None,
    covariates: Covariates = None,
    summary: Summary = None,
    config: Config = None,
    jobs: Jobs = None,
    *,
    flags: Flags,
) -> None:
    """Read the input files into a run directory, and record the settings of all stages."""
    settings = resolve(flags, config)
    from ebtwas.schedule.runner import run_ingest
    from ebtwas.workers import job_count

    inputs = inputs_of(genotypes, expression, covariates, summary)
    run_ingest(inputs, out, settings, job_count(jobs))


def inputs_of(genotypes: Genotypes, expression: Expression, covariates: Covariates, summary: Summary) -> "Inputs":
    from ebtwas.prepare.check import Inputs

    return Inputs(genotypes, expression or [], covariates or [], summary or [])


def show_scores(finished: "Run") -> None:
    from ebtwas.evaluation.mixups import report_mixups
    from ebtwas.output.report.comparison import comparison

    report_mixups(finished)
    print(comparison(finished))


def _reopen(path: Path, flags: Flags, config: Path | None, *stages: str) -> "Run":
    from ebtwas.store.manifest import open_run

    stored = open_run(path)
    return stored.with_settings(resolve(flags, config, stored.settings), *stages)


def _per_gene(stage: str, opened: "Run", jobs: int | None, shard: str | None) -> "Run":
    from ebtwas.schedule.runner import run_command
    from ebtwas.schedule.shards import parse_shard
    from ebtwas.workers import job_count

    return run_command(opened, stage, job_count(jobs), parse_shard(shard))


@with_settings(*names_for("filter"))
def filter_(run: RunPath, config: Config = None, jobs: Jobs = None, *, flags: Flags) -> None:
    """Filter variants by frequency and lists, then prune by LD."""
    from ebtwas.schedule.runner import run_filter
    from ebtwas.workers import job_count

    run_filter(_reopen(run, flags, config, "filter"), job_count(jobs))


@with_settings(*names_for("plan", "assign"))
def assign(run: RunPath, shard: ShardText = None, config: Config = None, jobs: Jobs = None, *, flags: Flags) -> None:
    """Choose each gene's cis-SNPs."""
    _per_gene("assign", _reopen(run, flags, config, "plan"), jobs, shard)


@with_settings("pooled_variance")
def ols(run: RunPath, shard: ShardText = None, config: Config = None, jobs: Jobs = None, *, flags: Flags) -> None:
    """Fit least squares per tissue, with covariates."""
    _per_gene("ols", _reopen(run, flags, config), jobs, shard)


def prior(run: RunPath, jobs: Jobs = None) -> None:
    """Learn finemap's prior, and what it borrows, ahead of an array job. Otherwise fit and cv do it."""
    from ebtwas.schedule.runner import run_priors
    from ebtwas.workers import job_count

    run_priors(_reopen(run, {}, None), job_count(jobs))


@with_settings(*names_for("fit", "model"))
def fit(run: RunPath, shard: ShardText = None, config: Config = None, jobs: Jobs = None, *, flags: Flags) -> None:
    """Fit the weights. Each method's results are kept, so only new ones are computed."""
    _per_gene("fit", _reopen(run, flags, config, "model"), jobs, shard)


@with_settings("methods", "seed", "folds", "folds_by", "folds_file", "group_relatives", "select_once")
def cv(run: RunPath, shard: ShardText = None, config: Config = None, jobs: Jobs = None, *, flags: Flags) -> None:
    """Cross-validate, and compare the methods. --method here leaves the weights alone."""
    renamed = {"methods": "cv_methods"}
    flags = {renamed.get(name, name): value for name, value in flags.items()}
    opened = _reopen(run, flags, config, "model", "cv")
    opened = _per_gene("cv", opened, jobs, shard)
    if shard is None:
        show_scores(opened)
