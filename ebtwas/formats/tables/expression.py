"""One tissue's expression: BED (GTEx, FastQTL, QTLtools), a gene-by-sample matrix, GCT or Parquet."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ebtwas import limits
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.files import first_bytes, local
from ebtwas.formats.gene_names import NO_NAMES
from ebtwas.formats.tables.annotation import Interval, bed_locus
from ebtwas.formats.tables.numbers import NumberReader
from ebtwas.formats.tables.table import CHROMOSOME_LABELS, GCT_VERSIONS, Row, Table, clean, label, require_unique

CELLS_AT_ONCE = 50_000  # More would spread the cost of a call to Arrow further, and hold more text in memory.
FEATURE_COUNTS = ["chr", "start", "end", "strand"]  # after the gene ID, each with a value for every exon
DESCRIPTIONS = (
    "description",
    "genename",
    "genesymbol",
    "symbol",
    "name",
    "gid",
    "groupid",
    "length",
    "strand",
    "genetype",
    "transcriptids",
)


@dataclass(frozen=True)
class Expression:
    genes: list[str]
    loci: list[Interval] | None
    values: Array  # genes x samples, NaN where missing


class ExpressionFile:
    """Opening reads the header alone."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._table = None if first_bytes(path).startswith(b"PAR1") else Table(path)
        if self._table:
            self._header = self._table.header
            _, first_row = next(self._table.rows(), (0, []))
            self._find_columns(_first_column(self._table), first_row)
        else:
            self._header = self._from_parquet(self._parquet_columns)
            self._find_columns(0, [])
        self._promised_genes = self._read_gct_sizes()
        self.samples = self._header[self._first_sample :]
        if not self.samples:
            raise InputError(f"{path} has no sample columns. Give a header of gene columns, then one column a sample.")
        if len(self.samples) > limits.DONORS:
            raise InputError(f"{path} has more than the limit of {limits.DONORS:,} samples. Keep fewer.")
        require_unique(path, self.samples, "sample")

    def _find_columns(self, first: int, first_row: list[str]) -> None:
        """Where the chromosome, the gene ID and the samples stand. Columns before `first` are row names."""
        labels = [label(name) for name in self._header]
        is_bed = labels[first] in CHROMOSOME_LABELS
        self._has_exons = labels[first + 1 : first + 5] == FEATURE_COUNTS
        self.has_positions = is_bed or self._has_exons
        self._chrom_column = first
        self._gene_column = first + 3 if is_bed else first
        self._first_sample: int = self._gene_column + 1
        if self._has_exons:
            self._chrom_column = first + 1
            self._first_sample = first + 5
        elif is_bed:
            # QTLtools puts a group and the strand after the gene ID.
            strand = first + 5
            names_strand = len(labels) > strand and labels[strand] == "strand"
            holds_strand = len(first_row) > strand and clean(first_row[strand]) in ("+", "-")
            if names_strand or holds_strand:
                self._first_sample = strand + 1
        while self._first_sample < len(labels) and labels[self._first_sample] in DESCRIPTIONS:
            self._first_sample += 1

    def _read_gct_sizes(self) -> int | None:
        """The number of genes that a GCT announces. Its number of samples tells where they start."""
        preamble = self._table.preamble if self._table else []
        if len(preamble) != 2 or preamble[0][0] not in GCT_VERSIONS:
            return None
        words = " ".join(preamble[1]).split()
        sizes = [int(word) for word in words if word.isascii() and word.isdigit() and len(word) < 10]
        # GCT 1.3 adds the numbers of columns and of rows that describe; such rows are not read.
        if len(sizes) < 2 or not 0 < sizes[1] < len(self._header) or any(sizes[3:]):
            raise InputError(f"{self.path}, line 2: not the gene and sample counts of this GCT. Save it as GCT 1.2.")
        self._first_sample = max(self._first_sample, len(self._header) - sizes[1])
        return sizes[0]

    def _parquet_columns(self) -> list[str]:
        """The columns with the gene ID in its place; pandas writes its index last."""
        schema = pq.read_schema(local(self.path))
        indexes = [name for name in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]
        names = [name for name in schema.names if name not in indexes]
        # An unnamed index of integers is row numbers.
        indexes = [
            name for name in indexes if not (name.startswith("__") and pa.types.is_integer(schema.field(name).type))
        ]
        if not names:
            raise InputError(f"{self.path} has no columns. Give one column of gene IDs, then one column a sample.")
        at = 3 if label(names[0]) in CHROMOSOME_LABELS else 0
        return names[:at] + indexes + names[at:]

    def _parquet_table(self) -> pa.Table:
        table = self._from_parquet(lambda: pq.read_table(local(self.path), partitioning=None))
        self._from_parquet(lambda: table.validate(full=True))
        return table

    def _from_parquet(self, read: Callable[[], Any]) -> Any:
        try:
            return read()
        except (pa.ArrowException, OSError, ValueError, KeyError) as error:
            raise InputError(f"{self.path} is damaged Parquet ({error}). Write or copy it again.") from None

    def _parquet_rows(self, table: pa.Table) -> Iterator[Row]:
        columns = [table[name].to_pylist() for name in self._header[: self._first_sample]]
        for number, row in enumerate(zip(*columns, strict=True), 1):
            yield number, ["" if value is None else str(value) for value in row]

    def _rows(self) -> Iterator[Row]:
        return self._table.rows() if self._table else self._parquet_rows(self._parquet_table())

    def chromosomes(self) -> Iterator[str]:
        """Each gene's chromosome, read lazily; its ID instead where the file has no positions."""
        return (clean(cells[self._chrom_column]).partition(";")[0] for _, cells in self._rows())

    def first_cells(self) -> dict[str, list[str]]:
        """The top of the first few columns, by name."""
        names = self._header[:6]
        top = [[clean(cell) for cell in cells[: len(names)]] for _, cells in islice(self._rows(), 50)]
        columns = zip(*top, strict=True)
        return {name: list(column) for name, column in zip(names, columns, strict=False)}

    def _locus(self, line: int, cells: list[str], numbers: NumberReader) -> Interval:
        if self._has_exons:
            return self._tss_of_exons(line, cells, numbers)
        chrom, start, end = cells[self._chrom_column : self._gene_column]
        interval = numbers.position(start, line, "start"), numbers.position(end, line, "end")
        return bed_locus(self.path, line, clean(chrom), *interval)

    def _tss_of_exons(self, line: int, cells: list[str], numbers: NumberReader) -> Interval:
        """Only the exons on the first chromosome count, since a pseudo-autosomal gene lists both X and Y."""
        exon_cells = cells[self._chrom_column : self._chrom_column + len(FEATURE_COUNTS)]
        chroms, starts, ends, strands = (clean(cell).split(";") for cell in exon_cells)

        def positions(texts: list[str]) -> list[int]:
            exons = zip(chroms, texts, strict=False)
            return [numbers.position(text, line, "position") for chrom, text in exons if chrom == chroms[0]]

        exon_starts, exon_ends = positions(starts), positions(ends)
        tss = max(exon_ends) if strands[0] == "-" else min(exon_starts)
        return bed_locus(self.path, line, chroms[0], tss, tss)

    def _text_values(self, rows: list[Row], numbers: NumberReader) -> Array:
        values_are_unsplit = all(len(cells) < len(self._header) for _, cells in rows)
        if values_are_unsplit:
            return numbers.rows([cells[-1] for _, cells in rows], [line for line, _ in rows], self.samples)
        if len(rows) > 1:
            return np.concatenate([self._text_values([row], numbers) for row in rows])
        line, cells = rows[0]
        return numbers.row(cells[self._first_sample :], line, self.samples)[None]

    def read(self) -> Expression:
        if self._table:
            parquet = None
            numbers = NumberReader(self.path, self._table.delimiter)
            rows = self._table.rows(leading=self._first_sample)
        else:
            parquet = self._parquet_table()
            numbers = NumberReader(self.path, "\t")
            rows = self._parquet_rows(parquet)
        genes: list[str] = []
        lines: list[int] = []
        loci: list[Interval] = []
        parts: list[Array] = []
        batch_size = 1  # The first row goes alone, to show the decimal mark.
        while batch := list(islice(rows, batch_size)):
            genes += [clean(cells[self._gene_column]) for _, cells in batch]
            lines += [line for line, _ in batch]
            if self.has_positions:
                loci += [self._locus(line, cells, numbers) for line, cells in batch]
            if self._table:
                parts.append(self._text_values(batch, numbers))
            batch_size = CELLS_AT_ONCE // len(self.samples) + 1
        numbers.finish()
        if not genes:
            raise InputError(f"{self.path} has a header but no genes. Add them, or remove the file.")
        if self._promised_genes not in (None, len(genes)):
            raise InputError(
                f"{self.path}, line 2: {self._promised_genes} genes are announced but {len(genes)} follow. "
                "Copy the file again, or correct the count."
            )
        # A blank is more likely a damaged row, and is refused. NA is what a failed search for a symbol leaves.
        named = [at for at, gene in enumerate(genes) if gene not in NO_NAMES or not gene]
        require_unique(self.path, [genes[at] for at in named], "gene", [lines[at] for at in named])
        values = np.concatenate(parts) if self._table else self._parquet_values(parquet, genes)
        return Expression(genes, loci if self.has_positions else None, values)

    def _parquet_values(self, table: pa.Table, genes: Sequence[str]) -> Array:
        values = np.empty((len(genes), len(self.samples)))
        for index, sample in enumerate(self.samples):
            try:
                values[:, index] = table[sample].cast(pa.float64()).to_numpy()
            except pa.ArrowException:
                raise InputError(f"{self.path}, column {sample}: not numbers. Convert or remove it.") from None
        too_large = np.argwhere(np.abs(values) > limits.MAGNITUDE)
        if len(too_large):
            row, column = too_large[0]
            raise InputError(
                f"{self.path}, gene {genes[row]}, column {self.samples[column]}: infinite. Replace it with a null."
            )
        return values


def _first_column(table: Table) -> int:
    """1 where R or pandas has put row numbers or row names first, and else 0."""
    if table.has_row_numbers():
        return 1
    names_before_bed = len(table.header) > 1 and not table.header[0] and table.labels[1] in CHROMOSOME_LABELS
    return 1 if names_before_bed else 0
