"""The commands that simulate data and repeat the paper's experiments."""

from pathlib import Path
from typing import Annotated

import typer

from ebtwas.cli.options import Jobs

Folder = Annotated[Path, typer.Option(help="A new or empty folder.")]
Results = Annotated[Path, typer.Option(help="The folder for tables and figures.")]
Quick = Annotated[bool, typer.Option("--quick", help="A small size, to see that it runs.")]
Seed = Annotated[int, typer.Option(min=0, help="Seed of the random numbers.")]

study = typer.Typer(
    help="Repeat the paper's experiments; the Makefile calls these.", no_args_is_help=True, rich_markup_mode=None
)


def _writable(out: Path) -> Path:
    from ebtwas.formats.files import local
    from ebtwas.formats.outputs import require_writable

    require_writable(out)
    return local(out)


def simulate(
    out: Folder,
    donors: Annotated[int, typer.Option(min=40, max=20_000)] = 400,
    tissues: Annotated[int, typer.Option(min=1, max=200)] = 8,
    genes: Annotated[int, typer.Option(min=1, max=30_000)] = 40,
    chromosomes: Annotated[int, typer.Option(min=1, max=22)] = 2,
    snps_per_gene: Annotated[int, typer.Option(min=10, max=2000, help="Variants in the file for each gene.")] = 100,
    gwas_donors: Annotated[int, typer.Option(min=10, max=50_000, help="People in the second cohort.")] = 2000,
    seed: Seed = 0,
) -> None:
    """Simulate a multi-tissue cohort with known effects, and a GWAS."""
    from ebtwas.studies.cohort import Size
    from ebtwas.studies.cohort_files import write_cohort

    write_cohort(out, Size(donors, tissues, genes, chromosomes, snps_per_gene, gwas_donors), seed)


def demo(
    out: Annotated[Path, typer.Option(help="A new or empty folder.")] = Path("ebtwas-demo"), jobs: Jobs = None
) -> None:
    """Simulate a small cohort, and take it to weights and a TWAS."""
    from ebtwas.studies.demo import run_demo
    from ebtwas.workers import job_count

    print(run_demo(_writable(out), job_count(jobs)))


@study.command()
def simulations(
    out: Results,
    high_dimensional: Annotated[bool, typer.Option("--high-dimensional", help="The grid with 200 tissues.")] = False,
    quick: Quick = False,
    seed: Seed = 0,
    jobs: Jobs = None,
) -> None:
    """MSE and PE of every method over the paper's grid."""
    from ebtwas.studies.simulations import run_simulations
    from ebtwas.workers import job_count

    print(
        run_simulations(_writable(out), high_dimensional=high_dimensional, quick=quick, seed=seed, jobs=job_count(jobs))
    )


@study.command()
def verify(
    out: Results,
    quick: Quick = False,
    only: Annotated[list[str] | None, typer.Option(help="Only the scenario of this name. Repeat it.")] = None,
    seed: Seed = 0,
    jobs: Jobs = None,
) -> None:
    """Check p-values, probabilities and estimates where the truth is known."""
    from ebtwas.studies.verify.run import run_verification
    from ebtwas.workers import job_count

    table, has_passed = run_verification(_writable(out), only or [], quick=quick, seed=seed, jobs=job_count(jobs))
    print(table)
    if not has_passed:
        raise typer.Exit(1)


@study.command()
def covariance(out: Results, quick: Quick = False, seed: Seed = 0, jobs: Jobs = None) -> None:
    """The shrinkage rule, the convergence of its loss, and PRIAL."""
    from ebtwas.studies.covariance import run_covariance_studies
    from ebtwas.workers import job_count

    print(run_covariance_studies(_writable(out), quick=quick, seed=seed, jobs=job_count(jobs)))


@study.command()
def yeast(
    data: Annotated[Path, typer.Argument(help="A folder with x.tsv and y.tsv, or spls's yeast.RData.")],
    out: Results,
    quick: Quick = False,
    seed: Seed = 0,
    jobs: Jobs = None,
) -> None:
    """The yeast cell cycle data, under both fold schemes."""
    from ebtwas.studies.yeast import run_yeast
    from ebtwas.workers import job_count

    print(run_yeast(data, _writable(out), quick=quick, seed=seed, jobs=job_count(jobs)))


@study.command()
def gtex_table(
    run: Annotated[Path, typer.Argument(help="The run.")],
    scores: Annotated[list[Path], typer.Argument(help="Copies of scores.parquet, each named by its protocol.")],
    out: Annotated[Path, typer.Option(help="The table.")],
) -> None:
    """The paper's Table 1."""
    from ebtwas.studies.gtex import table_one

    print(table_one(run, scores, out))


@study.command()
def accuracy(
    cohort: Annotated[Path, typer.Argument(help="A simulated cohort, with truth/truth.npz.")],
    out: Results,
    slow_genes: Annotated[int, typer.Option(min=1, help="Genes for enet and utmost.")] = 20,
    jobs: Jobs = None,
) -> None:
    """Presets and methods against known truth, with CPU time."""
    from ebtwas.studies.accuracy import run_accuracy
    from ebtwas.workers import job_count

    print(run_accuracy(cohort, _writable(out), slow_genes, job_count(jobs)))


@study.command()
def peers(
    out: Results,
    every: Annotated[int, typer.Option(min=1, help="Take every Nth of the 608 genes.")] = 6,
    folds: Annotated[int, typer.Option(min=2, max=100, help="Number of folds.")] = 4,
    jobs: Jobs = None,
) -> None:
    """The real susieR and glmnet beside our presets, on GEUVADIS."""
    from ebtwas.studies.peers import run_peers
    from ebtwas.workers import job_count

    print(run_peers(_writable(out), every, folds, job_count(jobs)))


@study.command()
def borrowing(
    out: Results,
    every: Annotated[int, typer.Option(min=1, help="Take every Nth of the 608 genes.")] = 1,
    folds: Annotated[int, typer.Option(min=2, max=100, help="Number of folds.")] = 10,
    jobs: Jobs = None,
) -> None:
    """Each GEUVADIS population borrows from models of the other three."""
    from ebtwas.studies.borrowing import run_borrowing
    from ebtwas.workers import job_count

    print(run_borrowing(_writable(out), every, folds, job_count(jobs)))
