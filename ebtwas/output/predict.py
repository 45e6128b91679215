"""`predict`: write predicted expression, and how much of each model was found."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

from ebtwas import log
from ebtwas.errors import InputError
from ebtwas.evaluation.predict import Prediction, predictions
from ebtwas.formats.atomic import atomic_text
from ebtwas.formats.names import file_names
from ebtwas.formats.outputs import output_files, output_folder
from ebtwas.models.interface import Models
from ebtwas.output.files import write_tissue_key

COVERAGE_COLUMNS = ("gene_id", "tissue", "n_snps", "n_found", "weight_found")
TABLE_SUFFIXES = (".tsv", ".txt", ".gz")


def predict(
    models: Models, genotypes: Sequence[Path], out: Path, min_overlap: float, jobs: int, rsid_map: Path | None = None
) -> None:
    if out.suffix in (".csv", ".parquet", ".xlsx"):
        raise InputError(f"{out}: predictions are tab-separated. Give a folder, or a name that ends in .tsv.")
    inputs = [*models.files, *genotypes, rsid_map]
    is_one_table = out.suffix in TABLE_SUFFIXES
    with ExitStack() as stack:
        if is_one_table:
            coverage = out.with_name(out.name.removesuffix(".gz").rpartition(".")[0] + ".coverage.tsv")
            paths = stack.enter_context(output_files([out, coverage], inputs))
        else:
            coverage = out / "coverage.tsv"
            folder = stack.enter_context(output_folder(out, "predict", inputs))
        donors, predicted = stack.enter_context(predictions(models, genotypes, min_overlap, jobs, rsid_map))
        if is_one_table:
            _write_table(predicted, donors, *paths)
        else:
            _write_matrices(predicted, donors, models.tissues, folder)
    log.say(f"predict: wrote {out}; {coverage} says how much of each model was found")


def _write_table(predicted: Iterator[Prediction], donors: list[str], out: Path, coverage_path: Path) -> None:
    """One long table."""
    with atomic_text(coverage_path) as coverage, atomic_text(out) as stream:
        table = _writer(stream, ("donor", "gene_id", "tissue", "predicted"))
        for gene, tissue, values in _rows(predicted, _writer(coverage, COVERAGE_COLUMNS)):
            table.writerows((donor, gene, tissue, value) for donor, value in zip(donors, values, strict=True))


def _write_matrices(predicted: Iterator[Prediction], donors: list[str], tissues: list[str], folder: Path) -> None:
    """Genes x donors, in a file for each tissue."""
    names = file_names(tissues)
    with ExitStack() as stack:
        write_tissue_key(folder, names)
        coverage = stack.enter_context((folder / "coverage.tsv").open("w", encoding="utf-8"))
        tables = {}
        for tissue, name in names.items():
            stream = stack.enter_context((folder / f"{name}.predicted.tsv").open("w", encoding="utf-8"))
            tables[tissue] = _writer(stream, ("gene_id", *donors))
        for gene, tissue, values in _rows(predicted, _writer(coverage, COVERAGE_COLUMNS)):
            tables[tissue].writerow((gene, *values))


def _writer(stream: TextIO, header: Sequence[str]) -> Any:
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    writer.writerow(header)
    return writer


def _rows(predicted: Iterator[Prediction], coverage: Any) -> Iterator[tuple[str, str, list[str]]]:
    """The gene, the tissue and each donor's value. Every model gets a row in `coverage`, also one with no values."""
    for model in predicted:
        coverage.writerow((model.gene_id, model.tissue, model.n_snps, model.n_found, f"{model.weight_found:.4f}"))
        if model.values is not None:
            yield model.gene_id, model.tissue, [f"{value:.10g}" for value in model.values.tolist()]
