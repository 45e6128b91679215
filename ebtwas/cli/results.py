"""The commands that use a finished run."""

from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal

import typer

from ebtwas import log
from ebtwas.cli.options import Covariates, Genotypes, Jobs, MethodName, RunPath, with_gwas_columns
from ebtwas.errors import InputError
from ebtwas.formats.statistics.roles import keyword
from ebtwas.settings import FUSION_WINDOW, MIN_COVERAGE

ModelPaths = Annotated[
    list[Path],
    typer.Argument(
        metavar="MODELS...",
        help="A run, exported weights, a PredictDB .db, a FUSION .pos, or a folder of those.",
        show_default=False,
    ),
]
MinR2 = Annotated[float | None, typer.Option(min=0, max=1, help="Keep models with at least this cross-validated r2.")]
MaxPval = Annotated[float | None, typer.Option(min=0, max=1, help="Keep models with at most this p-value.")]
DropFailed = Annotated[
    bool,
    typer.Option("--drop-failed", help="Leave out models that predicted no better than no SNPs in cross-validation."),
]
Tissues = Annotated[list[str] | None, typer.Option("--tissue", help="Only this tissue. Repeat for several.")]
RsidMap = Annotated[Path | None, typer.Option(help="GTEx's lookup table, a VCF or a .bim, with rsIDs.")]
Gtf = Annotated[Path | None, typer.Option(help="GTF, GFF3 or BED with the genes' names, types and positions.")]
Panel = Annotated[list[Path] | None, typer.Option(help="Genotypes to take LD from. [default: the run's]")]
ChainFile = Annotated[Path | None, typer.Option(help="Chain file from the GWAS's genome build to the models'.")]
IgnoreFrequencies = Annotated[bool, typer.Option("--ignore-frequencies", help="Do not check alleles by frequency.")]
MinCoverage = Annotated[float, typer.Option(min=0, max=1, help="Least share of a model that must survive the move.")]


def _sample_size(text: str) -> float:
    from ebtwas.formats.tables.numbers import refuse_thousands_mark

    refuse_thousands_mark(text, "--gwas-n")
    if not float(text) >= 1:
        raise typer.BadParameter(f"{text} is not a sample size. Give at least 1.")
    return float(text)


class Format(StrEnum):
    tsv = "tsv"
    predictdb = "predictdb"
    fusion = "fusion"
    ctwas = "ctwas"


@with_gwas_columns
def associate(
    models: ModelPaths,
    out: Annotated[Path, typer.Option(help="A folder for the tables and the page.")],
    gwas: Annotated[list[Path] | None, typer.Option(help="GWAS results. Repeat it for one file a chromosome.")] = None,
    traits: Annotated[
        Path | None, typer.Option(help="In place of --gwas, a table of trait and gwas, and maybe n and h2.")
    ] = None,
    shard: Annotated[str | None, typer.Option(metavar="I/N", help="Do only part I of N of the traits.")] = None,
    gwas_h2: Annotated[
        str | None,
        typer.Option(
            metavar="auto|H2", help="Correct polygenic inflation: from the GWAS itself, or by its heritability."
        ),
    ] = None,
    gwas_n: Annotated[
        float | None,
        typer.Option(parser=_sample_size, metavar="N", help="The sample size. [default: the file's median]"),
    ] = None,
    method: MethodName = None,
    reference: Panel = None,
    covariance: Annotated[
        Path | None, typer.Option(help="PredictDB's covariance file or folder. [default: beside the .db]")
    ] = None,
    rsid_map: RsidMap = None,
    chain: ChainFile = None,
    gtf: Gtf = None,
    groups: Annotated[
        Path | None, typer.Option(help="Table of trait and gene, and maybe kind, for introns, isoforms or CpGs.")
    ] = None,
    tissues: Tissues = None,
    min_coverage: MinCoverage = MIN_COVERAGE,
    min_r2: MinR2 = None,
    max_pval: MaxPval = None,
    drop_failed: DropFailed = False,
    ignore_frequencies: IgnoreFrequencies = False,
    no_loci: Annotated[bool, typer.Option("--no-loci", help="Only test; do not say which genes are causal.")] = False,
    jobs: Jobs = None,
    *,
    columns: dict[str, str],
) -> None:
    """Test every gene against a GWAS, and say which are likely causal."""
    h2 = _heritability(gwas_h2)
    if bool(gwas) == bool(traits) or (shard and not traits):
        raise InputError("Give either --gwas, or --traits and maybe --shard.")
    if gwas:
        from ebtwas import api
        from ebtwas.formats.outputs import output_folder

        inputs = [*models, *gwas, *(reference or ()), covariance, rsid_map, chain, gtf, groups]
        with output_folder(out, "associate", inputs) as folder:
            result = api.associate(
                models,
                gwas,
                reference=reference,
                gtf=gtf,
                gwas_h2=h2,
                gwas_n=gwas_n,
                method=method,
                tissues=tissues or (),
                min_r2=min_r2,
                max_pval=max_pval,
                drop_failed=drop_failed,
                min_coverage=min_coverage,
                covariance=covariance,
                rsid_map=rsid_map,
                chain=chain,
                columns={keyword(role): name for role, name in columns.items()},
                ignore_frequencies=ignore_frequencies,
                loci=not no_loci,
                jobs=jobs,
                scratch=folder,
                groups=groups,
            )
            result._write_into(folder)
        log.say(f"associate: wrote the tables and report.html in {out}")
        print(result.summary())
        return

    from ebtwas.association.inputs import Setup, Trait
    from ebtwas.formats.statistics.reader import Reading
    from ebtwas.models.interface import Choice
    from ebtwas.models.opening import open_models
    from ebtwas.output.association import traits as batches
    from ebtwas.schedule.shards import parse_shard
    from ebtwas.variants.gwas import GwasInput
    from ebtwas.workers import job_count

    assert traits is not None
    trait = Trait(GwasInput([], Reading(columns, ignore_frequencies), chain), gwas_n, h2)
    setup = Setup(reference or (), covariance, rsid_map, gtf, min_coverage, not no_loci, groups)
    choice = Choice(min_r2, max_pval, drop_failed, tissues or ())
    jobs = job_count(jobs)
    part = parse_shard(shard)
    batch = batches.Batch(batches.read_traits(traits, trait), out, batches.recipe_of(models, method, choice, setup))
    batch.require_writable(traits)
    opened = open_models(models, method, choice, jobs, gtf)
    comparison, failure = batches.associate_traits(opened, batch, setup, part, jobs)
    print(comparison)
    if failure:
        raise InputError(failure)


def _heritability(text: str | None) -> float | Literal["auto"] | None:
    if text is None:
        return None
    if text == "auto":
        return "auto"
    with suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise typer.BadParameter(f"'{text}' is neither auto nor a number from 0 to 1.", param_hint="--gwas-h2")


@with_gwas_columns
def export(
    models: ModelPaths,
    out: Annotated[Path, typer.Option(help="A file for tsv, and otherwise a folder.")],
    kind: Annotated[Format, typer.Option("--format")] = Format.tsv,
    method: MethodName = None,
    rsid_map: RsidMap = None,
    gtf: Gtf = None,
    gwas: Annotated[
        list[Path] | None, typer.Option(help="Move the weights to this GWAS's, .bim's or list's variants.")
    ] = None,
    snp_list: Annotated[
        Path | None, typer.Option(help="Keep to these variants too, such as an LD panel's .bim.")
    ] = None,
    chain: ChainFile = None,
    reference: Panel = None,
    tissues: Tissues = None,
    min_coverage: MinCoverage = MIN_COVERAGE,
    genome_build: Annotated[
        str | None, typer.Option(help="The build to record, such as GRCh38. [default: as the genotypes show it]")
    ] = None,
    fusion_window: Annotated[
        int, typer.Option(min=0, help="Bases on each side of the TSS in a FUSION file.")
    ] = FUSION_WINDOW,
    min_r2: MinR2 = None,
    max_pval: MaxPval = None,
    drop_failed: DropFailed = False,
    ignore_frequencies: IgnoreFrequencies = False,
    jobs: Jobs = None,
    *,
    columns: dict[str, str],
) -> None:
    """Write the weights as a table, or for S-PrediXcan, cTWAS or FUSION."""
    from ebtwas.formats.statistics.reader import Reading
    from ebtwas.models.interface import Choice
    from ebtwas.models.opening import open_models
    from ebtwas.output.export import export as stage
    from ebtwas.variants.gwas import GwasInput
    from ebtwas.workers import job_count

    source = GwasInput(gwas, Reading(columns, ignore_frequencies), chain) if gwas else None
    request = stage.Request(
        kind.value, out, rsid_map, gtf, source, snp_list, reference or (), min_coverage, fusion_window, genome_build
    )
    opened = open_models(models, method, Choice(min_r2, max_pval, drop_failed, tissues or ()), job_count(jobs), gtf)
    commands = stage.export(opened, request, job_count(jobs))
    if commands:
        print(commands)


def predict(
    models: ModelPaths,
    genotypes: Genotypes,
    out: Annotated[Path, typer.Option(help="A folder, for a matrix a tissue; or a .tsv, for one long table.")],
    method: MethodName = None,
    min_overlap: Annotated[float, typer.Option(min=0, max=1, help="Least share of model variants to find.")] = 0.1,
    proxies: Annotated[bool, typer.Option("--proxies", help="Move the weights of SNPs that the cohort lacks.")] = False,
    reference: Panel = None,
    expression: Annotated[
        list[Path] | None, typer.Option(help="Measured expression of the cohort, to score each model against.")
    ] = None,
    covariates: Covariates = None,
    sample_map: Annotated[Path | None, typer.Option(help="Table of sample and donor, for --expression.")] = None,
    rsid_map: RsidMap = None,
    tissues: Tissues = None,
    min_r2: MinR2 = None,
    max_pval: MaxPval = None,
    drop_failed: DropFailed = False,
    jobs: Jobs = None,
) -> None:
    """Predict expression from a new cohort's genotypes."""
    if reference and not proxies:
        raise InputError("--reference gives the LD for --proxies. Give both, or neither.")
    if (covariates or sample_map) and not expression:
        raise InputError("--covariates and --sample-map are for scoring. Give --expression too.")
    from ebtwas.evaluation.accuracy import Measured
    from ebtwas.evaluation.predict import Cohort
    from ebtwas.models.interface import Choice
    from ebtwas.models.opening import open_models
    from ebtwas.output import predict as stage
    from ebtwas.workers import job_count

    opened = open_models(models, method, Choice(min_r2, max_pval, drop_failed, tissues or ()), job_count(jobs))
    measured = Measured(expression, covariates or (), sample_map) if expression else None
    cohort = Cohort(genotypes, min_overlap, rsid_map, proxies, reference or ())
    stage.predict(opened, cohort, measured, out, job_count(jobs))


def eqtl(
    run: RunPath,
    out: Annotated[Path, typer.Option(help="A folder for the tables.")],
    all_pairs: Annotated[bool, typer.Option("--all-pairs", help="Also every SNP's test, in GTEx's layout.")] = False,
    lbf: Annotated[bool, typer.Option("--lbf", help="Also each credible set's Bayes factors, for coloc.")] = False,
    jobs: Jobs = None,
) -> None:
    """Write each tissue's eGenes, and the credible sets of their eQTLs."""
    from ebtwas.output.eqtl import write_eqtls
    from ebtwas.store.manifest import open_run
    from ebtwas.workers import job_count

    print(write_eqtls(open_run(run), out, all_pairs=all_pairs, lbf=lbf, jobs=job_count(jobs)))


def report(
    run: RunPath,
    out: Annotated[Path | None, typer.Option(help="[default: RUN/report.html, or RUN/GENE.png]")] = None,
    gene: Annotated[str | None, typer.Option(help="Draw this gene's eQTLs and weights instead, as PNG or PDF.")] = None,
) -> None:
    """Describe a run on one HTML page, or draw one gene's weights."""
    from ebtwas.formats.names import file_names
    from ebtwas.output.report.run_page import default_path, write_report
    from ebtwas.store.manifest import open_run

    opened = open_run(run)
    if gene is None:
        out = out or default_path(opened, "report.html")
        write_report(opened, out)
    else:
        from ebtwas.output.report.heatmap import draw_heatmaps

        out = out or default_path(opened, f"{file_names([gene])[gene]}.png")
        draw_heatmaps(opened, gene, out)
    log.say(f"report: wrote {out}")
