"""The commands that use a finished run."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ebtwas import log
from ebtwas.cli.options import Genotypes, Jobs, MethodName, RunPath

MinR2 = Annotated[float | None, typer.Option(min=0, max=1, help="Keep models with at least this cross-validated r2.")]
MaxPval = Annotated[float | None, typer.Option(min=0, max=1, help="Keep models with at most this p-value.")]


class Format(StrEnum):
    tsv = "tsv"
    predictdb = "predictdb"
    fusion = "fusion"


def export(
    run: RunPath,
    out: Annotated[Path, typer.Option(help="A file for tsv, and otherwise a folder.")],
    kind: Annotated[Format, typer.Option("--format")] = Format.tsv,
    method: MethodName = None,
    rsid_map: Annotated[Path | None, typer.Option(help="GTEx's lookup table, a VCF or a .bim, with rsIDs.")] = None,
    gtf: Annotated[Path | None, typer.Option(help="GTF with gene names.")] = None,
    min_r2: MinR2 = None,
    max_pval: MaxPval = None,
    jobs: Jobs = None,
) -> None:
    """Write the weights as a table, or for S-PrediXcan or FUSION."""
    from ebtwas.downstream import export as stage
    from ebtwas.downstream.models import Models, Thresholds
    from ebtwas.store.manifest import open_run
    from ebtwas.workers import job_count

    models = Models(open_run(run), method, Thresholds(min_r2, max_pval))
    if commands := stage.export(models, kind.value, out, rsid_map, gtf, job_count(jobs)):
        print(commands)


def predict(
    run: RunPath,
    genotypes: Genotypes,
    out: Annotated[Path, typer.Option(help="A folder, for a matrix a tissue; or a .tsv, for one long table.")],
    method: MethodName = None,
    min_overlap: Annotated[float, typer.Option(min=0, max=1, help="Least share of model variants to find.")] = 0.1,
    min_r2: MinR2 = None,
    max_pval: MaxPval = None,
    jobs: Jobs = None,
) -> None:
    """Predict expression from a new cohort's genotypes."""
    from ebtwas.downstream import predict as stage
    from ebtwas.downstream.models import Models, Thresholds
    from ebtwas.store.manifest import open_run
    from ebtwas.workers import job_count

    stage.predict(
        Models(open_run(run), method, Thresholds(min_r2, max_pval)), genotypes, out, min_overlap, job_count(jobs)
    )


def report(
    run: RunPath,
    out: Annotated[Path | None, typer.Option(help="[default: RUN/report.html, or RUN/GENE.png]")] = None,
    gene: Annotated[str | None, typer.Option(help="Draw this gene's heat maps instead, as PNG or PDF.")] = None,
) -> None:
    """Describe a run on one HTML page, or draw one gene's weights."""
    from ebtwas.downstream.report import default_path, write_report
    from ebtwas.formats.names import file_names
    from ebtwas.store.manifest import open_run

    opened = open_run(run)
    if gene is None:
        write_report(opened, out := out or default_path(opened, "report.html"))
    else:
        from ebtwas.downstream.heatmap import draw_heatmaps

        draw_heatmaps(opened, gene, out := out or default_path(opened, f"{file_names([gene])[gene]}.png"))
    log.say(f"report: wrote {out}")
