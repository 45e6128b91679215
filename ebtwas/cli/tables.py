"""The commands that fit without a run directory."""

import json
from contextlib import nullcontext
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ebtwas.cli.options import Flags, Genotypes, Jobs, with_settings
from ebtwas.errors import InputError
from ebtwas.settings import READING, names_for, resolve


class FoldsBy(StrEnum):
    sample = "sample"
    response = "response"


class SummarySelection(StrEnum):
    window = "window"
    stouffer = "stouffer"


@with_settings("methods", "folds", *names_for("model"), shown={"methods": "ls,ols, and finemap if X is wide"})
def regress(
    x: Annotated[Path, typer.Argument(metavar="X.tsv", help="Samples x predictors, with row IDs.")],
    y: Annotated[Path, typer.Argument(metavar="Y.tsv", help="Samples x responses; NA is allowed.")],
    folds_by: Annotated[FoldsBy, typer.Option(help="'response' is the paper's scheme, which leaks.")] = FoldsBy.sample,
    intercept: Annotated[bool, typer.Option(help="Fit an intercept for each response.")] = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print scores and coefficients as JSON.")] = False,
    out: Annotated[Path | None, typer.Option(help="Write the coefficients to this TSV.")] = None,
    *,
    flags: Flags,
) -> None:
    """Regress many responses on shared predictors, and score it."""
    # The settings know samples as donors, and responses as tissues.
    held_out = "donor" if folds_by is FoldsBy.sample else "tissue"
    settings = resolve(flags | {"folds_by": held_out})
    from ebtwas.formats.outputs import output_file
    from ebtwas.train import regress as stage

    with output_file(out, [x, y]) if out else nullcontext() as temporary:
        tables = stage.join_tables(x, y)
        if "methods" not in flags:
            settings = replace(settings, methods=tuple(stage.default_methods(tables)))
        results = stage.regress(tables, settings, intercept=intercept)
        if all(isinstance(result, str) for result in results.values()):
            reasons = "; ".join(f"{name}: {result}" for name, result in results.items())
            raise InputError(
                f"{x}: no method can run ({reasons}). finemap, utmost and enet take more predictors than samples."
            )
        if temporary:
            stage.write_coefficients(temporary, tables, results)
    if as_json:
        print(json.dumps(stage.as_json(tables, results)))
    else:
        print(stage.as_text(results))


@with_settings(
    "methods",
    "snp_list",
    "stouffer_p",
    "min_snps",
    "max_snps",
    "pooled_variance",
    "tissue_similarity",
    "components",
    "seed",
    "sample_sizes",
    *READING,
    shown={"methods": "ls"},
)
def fit_summary(
    summary: Annotated[
        list[Path], typer.Option(help="Table of gene_id, tissue, variant_id, beta, se and n; or a folder.")
    ],
    genotypes: Genotypes,
    out: Annotated[Path, typer.Option(help="A folder for weights.tsv and genes.tsv.")],
    selection: Annotated[
        SummarySelection, typer.Option(help="'window' uses every listed SNP.")
    ] = SummarySelection.window,
    n_covariates: Annotated[int, typer.Option(min=0, help="Covariates behind the statistics.")] = 0,
    jobs: Jobs = None,
    *,
    flags: Flags,
) -> None:
    """Fit weights from summary statistics and reference genotypes."""
    settings = resolve({"methods": ["ls"], "selection": selection.value} | flags)
    from ebtwas.train import fit_summary as stage
    from ebtwas.workers import job_count

    stage.fit_summary(summary, genotypes, out, settings, n_covariates, job_count(jobs))
