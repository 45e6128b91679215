"""`ingest`: check the inputs, then read them into the run directory."""

from pathlib import Path
from typing import Any

from ebtwas.errors import InputError
from ebtwas.formats.chromosomes import chromosome_key, match_chromosomes
from ebtwas.formats.files import digest, local
from ebtwas.prepare.ancestry import find_relatives, report_relatives
from ebtwas.prepare.check import Inputs, Joined, Sources, check
from ebtwas.prepare.donors import Tissue
from ebtwas.prepare.expression import ingest_expression
from ebtwas.prepare.external_checks import models_digest
from ebtwas.prepare.genotypes import ingest_genotypes
from ebtwas.prepare.summary import ingest_summary
from ebtwas.settings import Settings
from ebtwas.store.manifest import earlier_run
from ebtwas.store.publishing import commit, tidy
from ebtwas.store.run import BORROWED, Run, hash_of
from ebtwas.variants.overlap import no_common_chromosome

# Raise it with any change to how summary statistics are read. The stage's own revision would redo expression too.
SUMMARY_REVISION = 3


def ingest(inputs: Inputs, out: Path, settings: Settings, jobs: int) -> Run:
    """An earlier run in `out` stays as it is until the caller commits the new one."""
    out = local(out)
    earlier = earlier_run(out)
    joined = check(inputs, settings)
    paths = dict.fromkeys(_genotype_files(joined) + _tissue_files(joined))
    digests = {path: digest(path) for path in paths}
    keys = _input_keys(joined, digests, out, settings)
    files = {str(path.absolute()): value for path, value in digests.items()}
    for path in settings.borrow:
        if Path(path).resolve() == out.resolve():
            raise InputError(f"{out} is given to both --borrow and --out. Give a new --out.")
        keys[BORROWED + path] = models_digest(Path(path))
    run = Run(out, settings, keys, files, aliases=earlier.aliases if earlier else {})
    run = run.with_settings(settings, "expression", "filter", "plan", "model", "cv")
    if earlier is None:
        commit(run)
    if isinstance(joined, Sources):
        variant_chromosomes = ingest_genotypes(run, joined, jobs)
        gene_chromosomes = ingest_summary(run, joined, jobs)
    else:
        variant_chromosomes, gene_chromosomes = _ingest_individuals(run, joined, jobs)
    _require_common_chromosome(joined, variant_chromosomes, gene_chromosomes)
    tidy(run, "expression")
    tidy(run, "genotypes")
    return run


def _genotype_files(joined: Joined | Sources) -> list[Path]:
    return [path for file in joined.genotypes for path in file.files]


def _tissue_files(joined: Joined | Sources) -> list[Path]:
    if isinstance(joined, Sources):
        return [path for paths in joined.files.values() for path in paths]
    files = []
    for tissue in joined.tissues:
        files.append(tissue.expression)
        if tissue.covariate_file:
            files.append(tissue.covariate_file)
        files.extend(tissue.more_files)
    return files


def _input_keys(joined: Joined | Sources, digests: dict[Path, str], out: Path, settings: Settings) -> dict[str, str]:
    """A hash of the data that each part of `ingest` reads.

    Stored runs are found by these, so neither what is hashed nor its order may change.
    """
    genotype_digests = [digests[path] for path in _genotype_files(joined)]
    keys = {"genotypes": hash_of([genotype_digests, joined.donors])}
    # What is stored of summary statistics, and with genotype PCs, depends on all that shapes the stored genotypes.
    stored_genotypes = Run(out, settings, keys).plain_key("genotypes")
    if isinstance(joined, Sources):
        keys["summary"] = hash_of({name: [digests[path] for path in paths] for name, paths in joined.files.items()})
        keys["expression"] = hash_of([keys["summary"], stored_genotypes, settings.keep_failed, SUMMARY_REVISION])
    else:
        recipe: list[Any] = [[_tissue_recipe(tissue, digests) for tissue in joined.tissues], joined.dropped_tissues]
        if settings.genotype_pcs:
            recipe.append(stored_genotypes)
        keys["expression"] = hash_of(recipe)
    return keys


def _tissue_recipe(tissue: Tissue, digests: dict[Path, str]) -> list[Any]:
    covariates = digests[tissue.covariate_file] if tissue.covariate_file else None
    more_files = [digests[path] for path in tissue.more_files]
    return [tissue.name, digests[tissue.expression], covariates, tissue.donors, *more_files]


def _ingest_individuals(run: Run, joined: Joined, jobs: int) -> tuple[list[str], list[str]]:
    """Return the variants' chromosomes and the genes'."""
    # Expression is quicker to read, so its faults show first, unless it needs the genotypes' PCs.
    if run.settings.genotype_pcs:
        variant_chromosomes = ingest_genotypes(run, joined, jobs)
        gene_chromosomes = ingest_expression(run, joined, jobs)
    else:
        gene_chromosomes = ingest_expression(run, joined, jobs)
        variant_chromosomes = ingest_genotypes(run, joined, jobs)
    find_relatives(run)
    report_relatives(run)
    return variant_chromosomes, gene_chromosomes


def _require_common_chromosome(
    joined: Joined | Sources, variant_chromosomes: list[str], gene_chromosomes: list[str]
) -> None:
    variant_keys = {chromosome_key(name) for name in variant_chromosomes}
    if not match_chromosomes(map(chromosome_key, gene_chromosomes), variant_keys):
        raise no_common_chromosome(
            str(joined.genotypes[0].path), variant_chromosomes, str(_tissue_files(joined)[0]), gene_chromosomes
        )
