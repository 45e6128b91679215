"""Marginal eQTL statistics: one row per gene, tissue and variant."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ebtwas.errors import InputError
from ebtwas.formats.tables.lists import GENE_LABELS, VARIANT_LABELS
from ebtwas.formats.tables.numbers import NumberReader
from ebtwas.formats.tables.table import Table, clean

REQUIRED = {
    "gene_id": GENE_LABELS[:-1],
    "variant_id": VARIANT_LABELS,
    "beta": ("beta", "slope", "effect"),
    "se": ("se", "slopese", "stderr", "standarderror"),
    "n": ("n", "nsamples", "samplesize"),
}


class Statistic(NamedTuple):
    gene: str
    tissue: str
    variant: str
    allele: str  # the counted one; empty for ALT
    beta: float
    se: float
    n: float
    line: int


def read_statistics(path: Path, default_tissue: str) -> Iterator[Statistic]:
    table = Table(path)
    found = {name: table.column(*labels) for name, labels in REQUIRED.items()}
    if absent := [name for name, index in found.items() if index is None]:
        raise InputError(
            f"{path}, line {table.header_line}: no column {', '.join(absent)}. Give {', '.join(REQUIRED)}."
        )
    gene, variant, *numeric = (index for index in found.values() if index is not None)
    tissue, allele = table.column("tissue"), table.column("effectallele", "effallele", "a1")
    numbers = NumberReader(path, table.delimiter)
    for line, cells in table.rows():
        beta, se, n = (numbers.cell(cells[index], line, table.header[index]) for index in numeric)
        if se < 0 or n < 3:
            raise InputError(f"{path}, line {line}: se is negative or n is below 3. Mend the row.")
        own_tissue = default_tissue if tissue is None else clean(cells[tissue])
        counted = "" if allele is None else clean(cells[allele]).upper()
        yield Statistic(clean(cells[gene]), own_tissue, clean(cells[variant]), counted, beta, se, n, line)
    numbers.finish()
