"""`predict`: write predicted expression, and how much of each model was found."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

from ebtwas import log
from ebtwas.errors import InputError
from ebtwas.evaluation.accuracy import Measured, Scorer
from ebtwas.evaluation.predict import Cohort, Prediction, predictions
from ebtwas.formats.atomic import atomic_text
from ebtwas.formats.genotypes.sources import open_genotypes
from ebtwas.formats.names import companion, file_names
from ebtwas.formats.outputs import output_files, output_folder
from ebtwas.models.interface import Models
from ebtwas.output.files import write_tissue_key

Row = tuple[str, str, list[str]]  # the gene, the tissue and each donor's value
COVERAGE_COLUMNS = ("gene_id", "tissue", "n_snps", "n_found", "weight_found")
TABLE_SUFFIXES = (".tsv", ".txt", ".gz")


def predict(models: Models, cohort: Cohort, measured: Measured | None, out: Path, jobs: int) -> None:
    if out.suffix in (".csv", ".parquet", ".xlsx"):
        raise InputError(f"{out}: predictions are tab-separated. Give a folder, or a name that ends in .tsv.")
    inputs = [*models.files, *cohort.genotypes, *cohort.reference, cohort.rsid_map]
    names = ["coverage.tsv"]
    if measured:
        inputs += [*measured.expression, *measured.covariates, measured.sample_map]
        names.append("accuracy.tsv")
    is_one_table = out.suffix in TABLE_SUFFIXES
    with ExitStack() as stack:
        if is_one_table:
            shown = [companion(out, name) for name in names]
            target, *paths = stack.enter_context(output_files([out, *shown], inputs))
        else:
            shown = [out / name for name in names]
            target = stack.enter_context(output_folder(out, "predict", inputs))
            paths = [target / name for name in names]
        scorer = Scorer(models, measured, open_genotypes(cohort.genotypes)[0].samples) if measured else None
        donors, predicted = stack.enter_context(predictions(models, cohort, jobs))
        coverage = stack.enter_context(atomic_text(paths[0]))
        rows = _rows(scorer.scoring(predicted) if scorer else predicted, coverage, with_proxies=cohort.proxies)
        if is_one_table:
            _write_table(rows, donors, target)
        else:
            _write_matrices(rows, donors, models.tissues, target)
        if scorer:
            scorer.table().to_csv(paths[1], sep="\t", index=False, na_rep="NA", float_format="%.6g")
    log.say(f"predict: wrote {out}; {shown[0]} says how much of each model was found")


def _write_table(rows: Iterator[Row], donors: list[str], out: Path) -> None:
    """One long table."""
    with atomic_text(out) as stream:
        table = _writer(stream, ("donor", "gene_id", "tissue", "predicted"))
        for gene, tissue, values in rows:
            table.writerows((donor, gene, tissue, value) for donor, value in zip(donors, values, strict=True))


def _write_matrices(rows: Iterator[Row], donors: list[str], tissues: list[str], folder: Path) -> None:
    """Genes x donors, in a file for each tissue."""
    names = file_names(tissues)
    write_tissue_key(folder, names)
    with ExitStack() as stack:
        tables = {}
        for tissue, name in names.items():
            stream = stack.enter_context((folder / f"{name}.predicted.tsv").open("w", encoding="utf-8"))
            tables[tissue] = _writer(stream, ("gene_id", *donors))
        for gene, tissue, values in rows:
            tables[tissue].writerow((gene, *values))


def _writer(stream: TextIO, header: Sequence[str]) -> Any:
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    writer.writerow(header)
    return writer


def _rows(predicted: Iterator[Prediction], stream: TextIO, *, with_proxies: bool) -> Iterator[Row]:
    """Every model also gets a row of its coverage in `stream`, even one with no values."""
    coverage = _writer(stream, [*COVERAGE_COLUMNS, *["coverage"] * with_proxies])
    for model in predicted:
        shares = [f"{share:.4f}" for share in (model.weight_found, *[model.coverage] * with_proxies)]
        coverage.writerow((model.gene_id, model.tissue, model.n_snps, model.n_found, *shares))
        if model.values is not None:
            yield model.gene_id, model.tissue, [f"{value:.10g}" for value in model.values.tolist()]
