"""The cells of a file of statistics, whether it is delimited text, Parquet or a GWAS-VCF."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ebtwas.errors import InputError, examples
from ebtwas.formats.files import first_bytes, local
from ebtwas.formats.statistics.layouts import HEADERLESS, Headerless
from ebtwas.formats.tables.columns import Chunk, read_columns, read_parquet_columns
from ebtwas.formats.tables.numbers import NumberReader, is_missing, looks_numeric
from ebtwas.formats.tables.sites import vcf_table
from ebtwas.formats.tables.table import SPACES, Delimited, Table

# About 10,000 rows: enough to judge a column, and quick even for the thousand files of a consortium.
SAMPLE_CHARACTERS = 1 << 20
SAMPLE_ROWS = 10_000
VCF_SITE = {"CHROM": 0, "POS": 1, "ID": 2, "REF": 3, "ALT": 4}
VCF_KEYS = ("EZ", "ES", "SE", "LP", "SS", "AF")


class Source:
    """A header, and any of the columns below it."""

    def __init__(self, path: Path, *, is_eqtl: bool) -> None:
        self.path = path
        self.is_vcf = False
        self.assumed: Headerless | None = None  # the layout whose header stands in for a missing one
        self._table: Table | None = None
        if first_bytes(path).startswith(b"PAR1"):
            self.header = _parquet_header(path)
            return
        self._table = vcf_table(path)
        if self._table and self._table.labels[8:9] == ["format"]:
            if len(self._table.header) != 10:
                raise InputError(f"{path} is not a GWAS-VCF of one trait. Pick one with `bcftools view -s`.")
            self.is_vcf = True
            self.header = [*VCF_SITE, *VCF_KEYS]
            return
        self._table = self._text_table(is_eqtl)
        self.header = self._table.header

    def _text_table(self, is_eqtl: bool) -> Table:
        lines = Delimited(self.path)
        delimiter = SPACES if lines.is_split_by_any_blank() else None
        first_row = next(Delimited(self.path, delimiter).cells())[1]
        for layout in HEADERLESS if is_eqtl else ():
            if _fits(first_row, layout):
                self.assumed = layout
                return _BlankTable(self.path, layout.header.split(), delimiter=delimiter)
        table = _BlankTable(self.path, delimiter=delimiter)
        if sum(map(looks_numeric, table.header)) >= 2:
            raise InputError(
                f"{self.path} has no header line: it starts with {examples(table.header, 6)}. Put the header of the "
                "whole file above it; `tabix` leaves that out."
            )
        return table

    def read(self, columns: Mapping[str, int], *, only_a_sample: bool = False) -> Iterator[Chunk]:
        """These columns, by role. The chunks of a sample are small."""
        if self._table is None:
            return read_parquet_columns(self.path, self.header, columns, SAMPLE_ROWS if only_a_sample else None)
        size = SAMPLE_CHARACTERS if only_a_sample else None
        if self.is_vcf:
            records = read_columns(self._table, VCF_SITE | {"keys": 8, "values": 9}, size)
            return (_vcf_fields(chunk, {role: self.header[at] for role, at in columns.items()}) for chunk in records)
        return read_columns(self._table, columns, size)

    def sample(self) -> Chunk:
        """The first rows of every column. Each column's role is its number."""
        columns = {str(at): at for at in range(len(self.header))}
        for chunk in self.read(columns, only_a_sample=True):
            return chunk
        empty = pa.table({role: pa.array([], pa.string()) for role in columns})
        headings = dict(zip(columns, self.header, strict=True))
        return Chunk(self.path, empty, np.empty(0, int), headings, NumberReader(self.path, "\t"))


class _BlankTable(Table):
    """Scripts that add columns to a table of tabs often put spaces between them."""

    def split(self, number: int, line: str, *, strict: bool = True) -> list[str]:
        cells = super().split(number, line, strict=strict)
        if self.delimiter == "\t" and len(cells) < len(self.header) == len(line.split()):
            return line.split()
        return cells


def _parquet_header(path: Path) -> list[str]:
    try:
        return pq.read_schema(local(path)).names
    except pa.ArrowException as error:
        raise InputError(f"{path} is damaged Parquet ({error}). Write or copy it again.") from None


def _fits(row: Sequence[str], layout: Headerless) -> bool:
    if len(row) != len(layout.cells):
        return False
    for cell, kind in zip(row, layout.cells, strict=True):
        fits = {
            "n": looks_numeric(cell) or is_missing(cell),
            "a": re.fullmatch("[ACGTN]+", cell) is not None,
            "s": cell in ("+", "-"),
            "t": not looks_numeric(cell),
            ".": True,
        }
        if not fits[kind]:
            return False
    return True


def _vcf_fields(records: Chunk, headings: Mapping[str, str]) -> Chunk:
    """Each record lists its own keys, and may leave out the last values. One with several ALTs gets no values."""
    keys = pc.split_pattern(records.text("keys"), ":")
    values = pc.split_pattern(records.text("values"), ":")
    record = pc.list_parent_indices(keys).to_numpy()
    starts = values.offsets.to_numpy()
    place = np.arange(len(record)) - keys.offsets.to_numpy()[record] + starts[record]
    has_value = place < starts[record + 1]
    several_alts = pc.match_substring(records.text("ALT"), ",").to_numpy(zero_copy_only=False)
    columns = {}
    for role, heading in headings.items():
        if heading in VCF_SITE:
            columns[role] = records.table[heading]
            continue
        is_key = pc.equal(keys.flatten(), heading).to_numpy(zero_copy_only=False) & has_value
        at = np.full(len(records), -1)
        at[record[is_key]] = place[is_key]
        columns[role] = values.flatten().take(pa.array(at, mask=(at < 0) | several_alts))
    return replace(records, table=pa.table(columns), headings=headings)
