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
from ebtwas.errors import InputError
from ebtwas.formats.atomic import atomic_folder, atomic_text
from ebtwas.formats.genotypes.calls import dosages
from ebtwas.formats.genotypes.sources import open_genotypes
from ebtwas.formats.names import file_names
from ebtwas.models.harmonising import Harmonised, harmonise
from ebtwas.models.interface import GeneModel, Models, genotype_sd
from ebtwas.models.published import PublishedModels
from ebtwas.models.trained import RunModels
from ebtwas.output.files import require_not_an_input, write_tissue_key
from ebtwas.settings import Settings
from ebtwas.variants.opening import look_up

COVERAGE_COLUMNS = ("gene_id", "tissue", "n_snps", "n_found", "weight_found")
TABLE_SUFFIXES = (".tsv", ".txt", ".gz")
# Neighbouring genes are read together, up to so many weights or calls. A call takes at most two bytes.
BATCH_WEIGHTS = 1_000_000
BATCH_CALLS = 20_000_000


def predict(models: Models, genotypes: Sequence[Path], out: Path, min_overlap: float, jobs: int) -> None:
    require_not_an_input(models, out, *genotypes)
    if out.suffix in (".csv", ".parquet", ".xlsx"):
        raise InputError(f"{out}: predictions are tab-separated. Give a folder, or a name that ends in .tsv.")
    models.describe("predict")
    settings = models.run.settings if isinstance(models, RunModels) else Settings()
    files = open_genotypes(genotypes)
    use_ds = settings.dosage_field == "auto"
    # Published models may turn out to need their rsIDs.
    ids = models.sites["rsid"].unique() if isinstance(models, PublishedModels) else None
    with look_up("predict", files, models.sites, ids, jobs, use_ds=use_ds, keep_failed=settings.keep_failed) as panel:
        cure = "lift the genotypes over, or lower --min-overlap"
        harmonised = harmonise("predict", models, panel, "cohort", min_overlap, cure)
        write = _write_table if out.suffix in TABLE_SUFFIXES else _write_matrices
        coverage_path = write(harmonised, files[0].samples, out)
    log.say(f"predict: wrote {out}; {coverage_path} says how much of each model was found")


def _write_table(harmonised: Harmonised, donors: list[str], out: Path) -> Path:
    """One long table. Return the path of the coverage."""
    coverage_path = out.with_name(out.name.removesuffix(".gz").rpartition(".")[0] + ".coverage.tsv")
    with atomic_text(coverage_path) as coverage, atomic_text(out) as stream:
        table = _writer(stream, ("donor", "gene_id", "tissue", "predicted"))
        for gene, tissue, values in _predictions(harmonised, _writer(coverage, COVERAGE_COLUMNS)):
            table.writerows((donor, gene, tissue, value) for donor, value in zip(donors, values, strict=True))
    return coverage_path


def _write_matrices(harmonised: Harmonised, donors: list[str], out: Path) -> Path:
    """Genes x donors, in a file for each tissue. Return the path of the coverage."""
    names = file_names(harmonised.models.tissues)
    with atomic_folder(out, "predict") as folder, ExitStack() as stack:
        write_tissue_key(folder, names)
        coverage = stack.enter_context((folder / "coverage.tsv").open("w", encoding="utf-8"))
        tables = {}
        for tissue, name in names.items():
            stream = stack.enter_context((folder / f"{name}.predicted.tsv").open("w", encoding="utf-8"))
            tables[tissue] = _writer(stream, ("gene_id", *donors))
        for gene, tissue, values in _predictions(harmonised, _writer(coverage, COVERAGE_COLUMNS)):
            tables[tissue].writerow((gene, *values))
    return out / "coverage.tsv"


def _writer(stream: TextIO, header: Sequence[str]) -> Any:
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    writer.writerow(header)
    return writer


def _predictions(harmonised: Harmonised, coverage: Any) -> Iterator[tuple[str, str, list[str]]]:
    """The gene, the tissue and each donor's value. Every model gets a row in `coverage`, also one with no values."""
    sd = genotype_sd(harmonised.models.sites)
    trained_ploidy = harmonised.models.sites["ploidy"].to_numpy()
    n_lost = 0
    for model, variants in _with_calls(harmonised):
        is_found = harmonised.rows[model.variants] >= 0
        found = model.variants[is_found]
        # As shares of a donor's alleles, so that haploid calls are coded as in training.
        shares: Array = dosages(variants, harmonised.panel.n_donors) / variants["ploidy"].to_numpy()
        dosage = np.where(harmonised.swapped[found], 1 - shares, shares) * trained_ploidy[found]
        for tissue, weights in zip(model.tissues, model.weights, strict=True):
            size = np.abs(weights) * sd[model.variants]
            n_found = np.count_nonzero(weights[is_found])
            weight_found = f"{size[is_found].sum() / size.sum():.4f}"
            coverage.writerow((model.gene_id, tissue, np.count_nonzero(weights), n_found, weight_found))
            if n_found:
                yield model.gene_id, tissue, [f"{value:.10g}" for value in (dosage @ weights[is_found]).tolist()]
            else:
                n_lost += 1
    log.say_counts("predict", {"gene-tissue models have no variant in the cohort, and no prediction": n_lost})


def _with_calls(harmonised: Harmonised) -> Iterator[tuple[GeneModel, pa.Table]]:
    """Each gene, with the cohort's calls of the variants that were found."""
    for batch in _batches(harmonised):
        rows_by_gene = [rows[rows >= 0] for rows in (harmonised.rows[model.variants] for model in batch)]
        union = np.unique(np.concatenate(rows_by_gene))
        variants = harmonised.panel[union].read(["calls", "af", "ploidy"])
        for model, rows in zip(batch, rows_by_gene, strict=True):
            yield model, variants.take(np.searchsorted(union, rows))


def _batches(harmonised: Harmonised) -> Iterator[list[GeneModel]]:
    batch: list[GeneModel] = []
    n_weights = n_calls = 0
    for model in harmonised.models:
        batch.append(model)
        n_weights += model.weights.size
        n_calls += len(model.variants) * harmonised.panel.n_donors
        if n_weights > BATCH_WEIGHTS or n_calls > BATCH_CALLS:
            yield batch
            batch, n_weights, n_calls = [], 0, 0
    if batch:
        yield batch
