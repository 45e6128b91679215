"""`predict`: genetically regulated expression of a new cohort."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.downstream.models import Models, genotype_sd, require_not_an_input
from ebtwas.errors import InputError, examples
from ebtwas.formats.atomic import atomic_folder, atomic_text
from ebtwas.formats.names import chromosome_key, file_names, match_chromosomes
from ebtwas.prepare.alleles import Match, match_alleles
from ebtwas.prepare.check import no_common_chromosome
from ebtwas.prepare.lookup import Found, look_up

COVERAGE = ("gene_id", "tissue", "n_snps", "n_found", "weight_found")
TABLE_SUFFIXES = (".tsv", ".txt", ".gz")


def predict(models: Models, genotypes: Sequence[Path], out: Path, min_overlap: float, jobs: int) -> None:
    require_not_an_input(models.run, out, *genotypes)
    if out.suffix in (".csv", ".parquet", ".xlsx"):
        raise InputError(f"{out}: predictions are tab-separated. Give a folder, or a name that ends in .tsv.")
    settings = models.run.settings
    reading = {"use_ds": settings.dosage_field == "auto", "keep_failed": settings.keep_failed}
    with look_up("predict", genotypes, models.sites["pos"].unique(), jobs, **reading) as found, ExitStack() as stack:
        match = _match(models, found, genotypes[0], min_overlap)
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
            tables = {tissue: _writer(file, ("gene_id", *found.donors)) for tissue, file in files.items()}
            for gene, tissue, values in _predictions(models, found, match, report):
                tables[tissue].writerow((gene, *values))
    log.say(f"predict: wrote {out}; {coverage} says how much of each model was found")


def _writer(stream: TextIO, header: Sequence[str]) -> Any:
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    writer.writerow(header)
    return writer


def _match(models: Models, found: Found, path: Path, min_overlap: float) -> Match:
    keys = np.array([chromosome_key(name) for name in models.sites["chrom"].to_pylist()])
    chromosomes = match_chromosomes(keys.tolist(), {chromosome_key(name) for name in found.chromosomes})
    if not chromosomes:
        raise no_common_chromosome(
            str(path), found.chromosomes, str(models.run.path), models.sites["chrom"].unique().to_pylist()
        )
    match = match_alleles(models.sites, found.sites, chromosomes)
    log.say_counts("predict", {f"model variants {outcome}": count for outcome, count in match.counts.most_common()})
    overlap = (match.rows >= 0)[np.isin(keys, list(chromosomes))].mean()
    if overlap < min_overlap or overlap == 0:
        absent = models.sites.filter(pa.array(match.rows < 0)).slice(0, 5).to_pylist()
        sites = examples("{chrom}:{pos}:{ref}:{alt}".format(**site) for site in absent)
        raise InputError(
            f"{path} has only {overlap:.1%} of the models' variants on its chromosomes; it lacks {sites}. "
            "The genome builds probably differ: lift the genotypes over, or lower --min-overlap."
        )
    return match


def _predictions(models: Models, found: Found, match: Match, report: Any) -> Iterator[tuple[str, str, list[str]]]:
    sd, ploidy = genotype_sd(models.sites), models.sites["ploidy"].to_numpy()
    their_ploidy = found.sites["ploidy"].to_numpy()
    n_lost = 0
    for model in models:
        ours = np.searchsorted(models.indexes, model.indexes)
        have = match.rows[ours] >= 0
        rows = match.rows[ours[have]]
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
