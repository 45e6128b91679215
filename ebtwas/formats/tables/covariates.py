"""Covariates in either orientation, numeric or categorical."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ebtwas.arrays import Array
from ebtwas.errors import InputError, examples
from ebtwas.formats.tables.numbers import NumberReader, is_missing, looks_numeric
from ebtwas.formats.tables.table import Table, clean, clean_all, require_unique

Matcher = Callable[[Sequence[str]], list[int | None]]


@dataclass(frozen=True)
class Covariates:
    samples: list[str]
    names: list[str]
    columns: list[Array]  # floats with NaN, or strings with '' where missing

    def encode(self, rows: Sequence[int]) -> tuple[Array, list[str], int]:
        """These samples' numbers, their names, and how many were missing. Those get the mean, or their own level."""
        blocks, n_missing = [np.empty((len(rows), 0))], 0
        names: list[str] = []
        for name, column in zip(self.names, self.columns, strict=True):
            values = column[list(rows)]
            if values.dtype.kind == "f":
                names.append(name)
                missing = np.isnan(values)
                blocks.append(np.where(missing, 0 if missing.all() else values[~missing].mean(), values)[:, None])
            else:
                names += [f"{name}={level}" for level in np.unique(values)[1:]]
                missing = values == ""
                blocks.append(values[:, None] == np.unique(values)[1:])
            n_missing += int(missing.sum())
        return np.hstack(blocks), names, n_missing


def read_covariates(path: Path, match: Matcher, wanted: Sequence[str]) -> Covariates:
    """`match` finds names among the `wanted` samples; the side of the table where it finds more holds the samples."""

    def are_samples(names: list[str]) -> bool:
        return (
            len(set(names)) == len(names)
            and sum(at is not None for at in match(names)) >= min(len(names), len(wanted)) / 2
        )

    table = _with_header(Table(path), match)
    rows = [(line, clean_all(cells)) for line, cells in table.rows()]
    lines = [line for line, _ in rows]
    id_column, others = table.id_and_values(are_samples)
    if "iid" in table.labels:  # PLINK's codes for a missing number and a missing category
        rows = [
            (line, [("" if at in others and cell in ("-9", "-9.0", "NONE") else cell) for at, cell in enumerate(cells)])
            for line, cells in rows
        ]
    across, down = [table.header[index] for index in others], [cells[id_column] for _, cells in rows]
    if not across or not down:
        raise InputError(f"{path} has no covariates. Add them, or leave out --covariates.")
    found_across, found_down = (sum(i is not None for i in match(list(dict.fromkeys(side)))) for side in (across, down))
    if found_across == found_down == 0:
        raise InputError(
            f"{path} shares no sample with the expression, which has {examples(wanted)}. Its header has "
            f"{examples(across)} and its first column {examples(down)}. Use the same IDs, or give --sample-map."
        )
    if found_across == found_down:
        raise InputError(f"{path}: both the header and the first column hold sample IDs. Give the covariates names.")
    numbers = NumberReader(path, table.delimiter)
    if found_across > found_down:
        require_unique(path, across, "sample")
        samples, names = across, down
        columns = [
            _column([cells[index] for index in others], [line] * len(across), across, numbers) for line, cells in rows
        ]
    else:
        require_unique(path, down, "sample", lines)
        samples, names = down, across
        columns = [
            _column([cells[index] for _, cells in rows], lines, [name] * len(rows), numbers)
            for index, name in zip(others, across, strict=True)
        ]
    numbers.finish()
    for name, column in zip(names, columns, strict=True):
        if column.dtype.kind != "f" and len(np.unique(column)) > max(len(samples) / 2, 4):
            raise InputError(
                f"{path}: covariate '{name}' is text with another value for most samples ({examples(column)}). "
                "Remove it, or write it as plain numbers."
            )
    return Covariates(samples, names, columns)


def _with_header(table: Table, match: Matcher) -> Table:
    """PLINK 1.9 writes FID, IID and the values with no header. A first line that is a sample's is none."""

    def count(names: Sequence[str]) -> int:
        return sum(at is not None for at in match(list(dict.fromkeys(names))))

    rows = [table.header[:2], *([clean(cell) for cell in cells[:2]] for _, cells in table.rows())]
    for column in (1, 0)[len(table.header) < 3 :]:
        names = [cells[column] for cells in rows]
        if (
            len(set(names)) == len(names)
            and count(names[:1])
            and count(names) > max(count(table.header), len(names) / 2, 2)
        ):
            header = [
                *("FID", "IID")[1 - column :],
                *(f"column {at + 1}" for at in range(column + 1, len(table.header))),
            ]
            return Table(table.path, header, table.header_line - 1)
    return table


def _column(cells: Sequence[str], lines: Sequence[int], places: Sequence[str], numbers: NumberReader) -> Array:
    """Mostly numbers makes a numeric covariate, in which text is an error."""
    if lines[0] == lines[-1] and all(map(looks_numeric, cells)):
        return numbers.row(cells, lines[0], places)
    present = [cell for cell in cells if not is_missing(cell)]
    if 2 * sum(map(looks_numeric, present)) >= len(present):
        return np.array([numbers.cell(*entry) for entry in zip(cells, lines, places, strict=True)], float)
    return np.array(
        ["" if is_missing(cell) else unicodedata.normalize("NFKC", cell).casefold().rstrip(".") for cell in cells]
    )
