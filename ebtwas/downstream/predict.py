"""`predict`: genetically regulated expression of a new cohort."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.downstream.labels import write_tissue_key
from ebtwas.downstream.models import Models, genotype_sd, require_not_an_input
from ebtwas.downstream.reference import match_models
from ebtwas.errors import InputError
from ebtwas.formats.atomic import atomic_folder, atomic_text
from ebtwas.formats.names import file_names
from ebtwas.prepare.alleles import Match
from ebtwas.prepare.lookup import Found, look_up
from ebtwas.prepare.sites import Genome

COVERAGE = ("gene_id", "tissue", "n_snps", "n_found", "weight_found")
TABLE_SUFFIXES = (".tsv", ".txt", ".gz")


def predict(models: Models, genotypes: Sequence[Path], out: Path, min_overlap: float, jobs: int) -> None:
    require_not_an_input(models.run, out, *genotypes)
    if out.suffix in (".csv", ".parquet", ".xlsx"):
        raise InputError(f"{out}: predictions are tab-separated. Give a folder, or a name that ends in .tsv.")
    models.describe("predict")
    settings = models.run.settings
    reading = {"use_ds": settings.dosage_field == "auto", "keep_failed": settings.keep_failed}
    with (
        look_up("predict", genotypes, models.sites, None, jobs, **reading) as found,
        ExitStack() as stack,
    ):
        genome = Genome(found.chromosomes)
        match = match_models("predict", models, genome, genome.sites(found.sites), genotypes[0], min_overlap)
        if out.suffix in TABLE_SUFFIXES:
            coverage = out.with_name(out.name.removesuffix(".gz").rpartition(".")[0] + ".coverage.tsv")
            report = _writer(stack.enter_context(atomic_text(coverage)), COVERAGE)
            table = _writer(stack.enter_context(atomic_text(out)), ("donor", "gene_id", "tissue", "predicted"))
            for gene, tissue, values in _predictions(models, found, match, report):
                table.writerows((donor, gene, tissue, value) for donor, value in zip(found.donors, values, strict=True))
        else:
            folder, coverage = stack.enter_context(atomic_folder(out, "predict")), out / "coverage.tsv"
            report = _writer(stack.enter_context((folder / coverage.name).open("w", encoding="utf-8")), COVERAGE)
            files = {
                tissue: stack.enter_context((folder / f"{name}.predicted.tsv").open("w", encoding="utf-8"))
                for tissue, name in file_names(models.tissues).items()
            }
            write_tissue_key(folder, file_names(models.tissues))
            tables = {tissue: _writer(file, ("gene_id", *found.donors)) for tissue, file in files.items()}
            for gene, tissue, values in _predictions(models, found, match, report):
                tables[tissue].writerow((gene, *values))
    log.say(f"predict: wrote {out}; {coverage} says how much of each model was found")


def _writer(stream: TextIO, header: Sequence[str]) -> Any:
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    writer.writerow(header)
    return writer


def _predictions(models: Models, found: Found, match: Match, report: Any) -> Iterator[tuple[str, str, list[str]]]:
    sd, ploidy = genotype_sd(models.sites), models.sites["ploidy"].to_numpy()
    their_ploidy = found.sites["ploidy"].to_numpy()
    n_lost, their_rows = 0, match.rows
    for model in models:
        ours = model.variants
        have = their_rows[ours] >= 0
        rows = their_rows[ours[have]]
        # As shares of a donor's alleles, so that haploid calls are coded as in training.
        shares: Array = found.dosages(rows) / their_ploidy[rows]
        dosage = np.where(match.swapped[ours[have]], 1 - shares, shares) * ploidy[ours[have]]
        for tissue, weights in zip(model.tissues, model.weights, strict=True):
            size = np.abs(weights) * sd[ours]
            n_found = np.count_nonzero(weights[have])
            report.writerow(
                (model.gene_id, tissue, np.count_nonzero(weights), n_found, f"{size[have].sum() / size.sum():.4f}")
            )
            n_lost += not n_found
            if n_found:
                yield model.gene_id, tissue, [f"{value:.10g}" for value in (dosage @ weights[have]).tolist()]
    log.say_counts("predict", {"gene-tissue models have no variant in the cohort, and no prediction": n_lost})
