"""Stream some columns of a table too large for Python's loops. Arrow splits regular text; `Table` splits the rest."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from ebtwas import limits
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.files import line_too_long, local, open_text
from ebtwas.formats.tables.numbers import MISSING, NumberReader
from ebtwas.formats.tables.table import SAMPLED_LINES, SPACES, Table, clean

# Chunks are large enough for Python's share of the time to vanish, and take some tens of megabytes.
CHUNK_CHARACTERS = 8 << 20
CHUNK_ROWS = 250_000
TINY = 1e-300  # Near here floats begin to lose digits.


@dataclass(frozen=True)
class Chunk:
    """Rows of a file, with the columns named by their roles."""

    path: Path
    table: pa.Table
    lines: Array
    headings: Mapping[str, str]  # each role's name in the file
    reader: NumberReader

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, role: str) -> bool:
        return role in self.table.column_names

    def filter(self, keep: Array) -> "Chunk":
        if keep.all():
            return self
        return Chunk(self.path, self.table.filter(keep), self.lines[keep], self.headings, self.reader)

    def text(self, role: str) -> pa.Array:
        """Empty where the file has no such column."""
        if role not in self:
            return pa.repeat("", len(self))
        return pc.utf8_trim_whitespace(self.table[role].combine_chunks().cast(pa.string())).fill_null("")

    def numbers(self, role: str) -> Array:
        """NaN for missing cells, and where the file has no such column."""
        if role not in self:
            return np.full(len(self), np.nan)
        for cell, line in zip(self.table[role][:SAMPLED_LINES].to_pylist(), self.lines, strict=False):
            self.reader.note_point(str(cell), line, self.headings[role])
        try:
            return self.table[role].cast(pa.float64()).to_numpy()
        except pa.ArrowException:
            cells = self.text(role)
        try:
            known = pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(MISSING)), None, cells)
            return known.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowException:
            places = zip(cells.to_pylist(), self.lines.tolist(), strict=True)
            return np.array([self.reader.cell(cell, line, self.headings[role]) for cell, line in places], float)

    def positions(self, role: str) -> Array:
        """Zero where missing."""
        values = np.nan_to_num(self.numbers(role))
        self.refuse((values != np.floor(values)) | (values >= 1e12), role, "is not a position. Write a whole number")
        return np.maximum(values, 0).astype(np.int64)

    def log_probabilities(self, role: str) -> Array:
        """Natural logs, also of values that are too small for a float."""
        values = self.numbers(role)
        self.refuse((values < 0) | (values > 1.001), role, "is not a p-value. If it is -log10 p, give --log10p-column")
        logs = np.log(np.clip(values, TINY, 1))
        tiny = np.flatnonzero(values < TINY)
        if len(tiny):
            logs[tiny] = [
                float(Decimal(cell.replace(",", ".")).ln()) for cell in self.text(role).take(tiny).to_pylist()
            ]
        return logs

    def refuse(self, faulty: Array, role: str, complaint: str) -> None:
        if faulty.any():
            row = int(faulty.argmax())
            cell = str(self.table[role][row].as_py())[:40]
            raise InputError(
                f"{self.path}, line {self.lines[row]}, column {self.headings[role]}: '{cell}' {complaint}."
            )


def read_columns(table: Table, columns: Mapping[str, int], size: int | None = None) -> Iterator[Chunk]:
    """In chunks of about `size` characters. A repeat of the header, as in files joined with `cat`, is skipped."""
    reader = NumberReader(table.path, table.delimiter)
    headings = {role: table.header[index] for role, index in columns.items()}
    with open_text(table.path) as stream:
        for _ in range(table.header_line):
            stream.readline()
        first = table.header_line + 1
        while text := stream.read(size or CHUNK_CHARACTERS):
            rest = stream.readline(limits.LINE_BYTES)
            if len(rest) == limits.LINE_BYTES:
                raise line_too_long(str(table.path))
            text = (text + rest).removesuffix("\n")
            lines = np.arange(first, first + text.count("\n") + 1)
            first += len(lines)
            cells = _split_regular(text, table, columns)
            if cells is None or len(cells) != len(lines):
                rows = list(table.rows(zip(lines.tolist(), text.rstrip("\x1a").split("\n"), strict=True)))
                lines = np.array([line for line, _ in rows], int)
                cells = pa.table(
                    {role: pa.array([clean(row[at]) for _, row in rows], pa.string()) for role, at in columns.items()}
                )
            is_header = np.all([pc.equal(cells[role], name).to_numpy() for role, name in headings.items()], axis=0)
            chunk = Chunk(table.path, cells, lines, headings, reader).filter(~is_header)
            if len(chunk):
                yield chunk
    reader.finish()


def read_parquet_columns(
    path: Path, header: Sequence[str], columns: Mapping[str, int], size: int | None = None
) -> Iterator[Chunk]:
    """In chunks of `size` rows."""
    headings = {role: header[index] for role, index in columns.items()}
    reader = NumberReader(path, "\t")
    first = 1
    try:
        with pq.ParquetFile(local(path), pre_buffer=False, buffer_size=1 << 20) as file:
            for batch in file.iter_batches(
                size or CHUNK_ROWS, columns=sorted(set(headings.values())), use_threads=False
            ):
                table = pa.table({role: batch[name] for role, name in headings.items()})
                yield Chunk(path, table, np.arange(first, first + len(batch)), headings, reader)
                first += len(batch)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is damaged Parquet ({error}). Write or copy it again.") from None


def _split_regular(text: str, table: Table, columns: Mapping[str, int]) -> pa.Table | None:
    width = len(table.header)
    if "'" in text[:10_000] and table.delimiter != "\t":
        return None
    if table.delimiter == SPACES and '"' not in text:
        lines = pc.ascii_trim_whitespace(pc.split_pattern(pa.array([text]), "\n").flatten())
        cells = pc.ascii_split_whitespace(lines)
        if not pc.all(pc.equal(pc.list_value_length(cells), width)).as_py():
            return None
        return pa.table({role: pc.list_element(cells, index) for role, index in columns.items()})
    wanted = sorted({str(index) for index in columns.values()})
    try:
        parsed = csv.read_csv(
            pa.py_buffer(text.encode()),
            csv.ReadOptions(column_names=[str(index) for index in range(width)], use_threads=False),
            csv.ParseOptions(delimiter=table.delimiter),
            csv.ConvertOptions(column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted),
        )
    except pa.ArrowInvalid:
        return None
    return pa.table({role: parsed[str(index)] for role, index in columns.items()})
