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
from ebtwas.formats.files import first_bytes
from ebtwas.formats.tables.annotation import Locus, bed_locus
from ebtwas.formats.tables.numbers import NumberReader
from ebtwas.formats.tables.table import CHROMOSOME_LABELS, Row, Table, clean, label, require_unique

CELLS_AT_ONCE = 50_000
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
    loci: list[Locus] | None
    values: Array  # genes x samples, NaN where missing


class ExpressionFile:
    """Opening reads the header alone."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._table = None if first_bytes(path).startswith(b"PAR1") else Table(path)
        if self._table:
            self._header, first_row = self._table.header, next(self._table.rows(), (0, []))[1]
            offset = int(self._table.has_row_numbers())
            if len(self._header) > 1 and label(self._header[1]) in CHROMOSOME_LABELS and not self._header[0]:
                offset = 1
        else:
            self._header, first_row, offset = self._from_parquet(self._parquet_columns), [], 0
        self.has_positions = label(self._header[offset]) in CHROMOSOME_LABELS
        self._chrom_column = offset
        self._gene_column = self._first_sample = offset + 3 * self.has_positions
        has_strand = len(first_row) > offset + 5 and clean(first_row[offset + 5]) in ("+", "-")
        if self.has_positions and (
            has_strand or [label(name) for name in self._header[offset + 5 :][:1]] == ["strand"]
        ):
            self._first_sample += 2
        self._first_sample += 1
        self._has_exons = [label(name) for name in self._header[offset + 1 : offset + 5]] == FEATURE_COUNTS
        if self._has_exons:
            self.has_positions, self._chrom_column, self._first_sample = True, offset + 1, offset + 5
        while self._first_sample < len(self._header) and label(self._header[self._first_sample]) in DESCRIPTIONS:
            self._first_sample += 1
        self._promised_genes = self._read_gct_sizes()
        self.samples = self._header[self._first_sample :]
        if not self.samples:
            raise InputError(f"{path} has no sample columns. Give a header of gene columns, then one column a sample.")
        if len(self.samples) > limits.DONORS:
            raise InputError(f"{path} has more than the limit of {limits.DONORS:,} samples. Keep fewer.")
        require_unique(path, self.samples, "sample")

    def _read_gct_sizes(self) -> int | None:
        preamble = self._table.preamble if self._table else []
        if len(preamble) != 2 or preamble[0][0] not in ("#1.2", "#1.3"):
            return None
        sizes = [
            int(cell) for cell in " ".join(preamble[1]).split() if cell.isascii() and cell.isdigit() and len(cell) < 10
        ]
        if len(sizes) < 2 or not 0 < sizes[1] < len(self._header) or any(sizes[3:]):
            raise InputError(f"{self.path}, line 2: not the gene and sample counts of this GCT. Save it as GCT 1.2.")
        self._first_sample = max(self._first_sample, len(self._header) - sizes[1])
        return sizes[0]

    def _parquet_columns(self) -> list[str]:
        """The columns with the gene ID in its place; pandas writes its index last."""
        schema = pq.read_schema(self.path)
        indexes = [name for name in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]
        names = [name for name in schema.names if name not in indexes]
        indexes = [
            name for name in indexes if not (name.startswith("__") and pa.types.is_integer(schema.field(name).type))
        ]
        if not names:
            raise InputError(f"{self.path} has no columns. Give one column of gene IDs, then one column a sample.")
        at = 3 if label(names[0]) in CHROMOSOME_LABELS else 0
        return names[:at] + indexes + names[at:]

    def _parquet_table(self) -> pa.Table:
        table = self._from_parquet(lambda: pq.read_table(self.path))
        self._from_parquet(lambda: table.validate(full=True))
        return table

    def _from_parquet(self, read: Callable[[], Any]) -> Any:
        try:
            return read()
        except (pa.ArrowException, OSError, ValueError, KeyError) as error:
            raise InputError(f"{self.path} is damaged Parquet ({error}). Write or copy it again.") from None

    def _parquet_rows(self, table: pa.Table) -> Iterator[tuple[int, list[str]]]:
        columns = [table[name].to_pylist() for name in self._header[: self._first_sample]]
        return enumerate((["" if v is None else str(v) for v in row] for row in zip(*columns, strict=True)), 1)

    def chromosomes(self) -> Iterator[str]:
        """Each gene's chromosome, read lazily; its ID instead where the file has no positions."""
        rows = self._table.rows() if self._table else self._parquet_rows(self._parquet_table())
        return (clean(cells[self._chrom_column]).partition(";")[0] for _, cells in rows)

    def first_cells(self) -> dict[str, list[str]]:
        """The top of the first few columns, by name."""
        rows = self._table.rows() if self._table else self._parquet_rows(self._parquet_table())
        return dict(
            zip(
                self._header[:6],
                map(list, zip(*(map(clean, cells[:6]) for _, cells in islice(rows, 50)), strict=True)),
                strict=False,
            )
        )

    def _locus(self, line: int, cells: list[str], numbers: NumberReader) -> Locus:
        if not self._has_exons:
            chrom, start, end = cells[self._chrom_column : self._gene_column]
            interval = numbers.position(start, line, "start"), numbers.position(end, line, "end")
            return bed_locus(self.path, line, clean(chrom), *interval)
        chroms, starts, ends, strands = (clean(cell).split(";") for cell in cells[self._chrom_column :][:4])
        own = [at for at, chrom in enumerate(chroms) if chrom == chroms[0]]
        first, last = (
            [numbers.position(side[at], line, "position") for at in own if at < len(side)] for side in (starts, ends)
        )
        tss = max(last) if strands[0] == "-" else min(first)
        return bed_locus(self.path, line, chroms[0], tss, tss)

    def _text_values(self, rows: list[Row], numbers: NumberReader) -> Array:
        if all(len(cells) < len(self._header) for _, cells in rows):
            return numbers.rows([cells[-1] for _, cells in rows], [line for line, _ in rows], self.samples)
        if len(rows) > 1:
            return np.concatenate([self._text_values([row], numbers) for row in rows])
        return numbers.row(rows[0][1][self._first_sample :], rows[0][0], self.samples)[None]

    def read(self) -> Expression:
        parquet = None if self._table else self._parquet_table()
        numbers = NumberReader(self.path, self._table.delimiter if self._table else "\t")
        rows = self._table.rows(leading=self._first_sample) if self._table else self._parquet_rows(parquet)
        genes, loci, parts, lines = list[str](), list[Locus](), list[Array](), list[int]()
        # The first row goes alone, to show the decimal mark.
        while some := list(islice(rows, CELLS_AT_ONCE // len(self.samples) + 1 if genes else 1)):
            genes += [clean(cells[self._gene_column]) for _, cells in some]
            lines += [line for line, _ in some]
            loci += [self._locus(*row, numbers) for row in some if self.has_positions]
            if self._table:
                parts.append(self._text_values(some, numbers))
        numbers.finish()
        if not genes:
            raise InputError(f"{self.path} has a header but no genes. Add them, or remove the file.")
        if self._promised_genes not in (None, len(genes)):
            raise InputError(
                f"{self.path}, line 2: {self._promised_genes} genes are announced but {len(genes)} follow. "
                "Copy the file again, or correct the count."
            )
        require_unique(self.path, genes, "gene", lines)
        values = np.concatenate(parts) if self._table else self._parquet_values(parquet, genes)
        return Expression(genes, loci if self.has_positions else None, values)

    def _parquet_values(self, table: pa.Table, genes: Sequence[str]) -> Array:
        values = np.empty((len(genes), len(self.samples)))
        for index, sample in enumerate(self.samples):
            try:
                values[:, index] = table[sample].cast(pa.float64()).to_numpy()
            except pa.ArrowException:
                raise InputError(f"{self.path}, column {sample}: not numbers. Convert or remove it.") from None
        for row, column in np.argwhere(np.abs(values) > limits.MAGNITUDE)[:1]:
            raise InputError(
                f"{self.path}, gene {genes[row]}, column {self.samples[column]}: infinite. Replace it with a null."
            )
        return values


def looks_like_counts(values: Array) -> bool:
    if (values < 0).any():
        return False
    known = values[~np.isnan(values)]
    return bool(known.size and known.max() > 50 and (known == np.round(known)).mean() > 0.9)
