"""Cells to numbers. A cell that could mean two numbers is refused."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas import limits
from ebtwas.arrays import Array
from ebtwas.errors import InputError

MISSING = frozenset({"", "na", "n/a", "nan", "-nan", ".", "#n/a", "#na", "null", "<na>"})
NUMBER = re.compile(r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.ASCII | re.IGNORECASE)
MAYBE_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
POSITION_DIGITS = 12  # at most: more than any chromosome needs, and well within 64 bits


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def looks_numeric(cell: str) -> bool:
    return NUMBER.fullmatch(cell.strip()) is not None


def refuse_thousands_mark(cell: str, place: str) -> None:
    """For a number of people, where 120.000 is far more likely thousands than 120."""
    if re.fullmatch(r"[1-9]\d{0,2}([.,' ]\d{3})+", cell.strip()):
        raise InputError(
            f"{place}: '{cell}' seems to have a mark between its thousands. Write the sample size in digits alone."
        )


class NumberReader:
    """Reads one file's numbers. Call `finish` at the end: the decimal mark is a property of the whole file."""

    def __init__(self, path: Path, delimiter: str) -> None:
        self.path = path
        self._delimiter = delimiter
        self._first: dict[str, str] = {}  # where each decimal mark first stands
        self._noted: dict[str, str] = {}  # the same, of cells that were read elsewhere
        self._proven: set[str] = set()  # marks that cannot be thousands separators

    def row(self, cells: Sequence[str], line: int, columns: Sequence[str]) -> Array:
        """NaN for missing cells. `columns` names the cells in messages."""
        joined = "".join(cells)
        # `float` is quick, but it takes underscores and other scripts' digits, and notes no decimal mark.
        if joined.isascii() and "_" not in joined and ("." in self._proven or "." not in joined):
            try:
                values = np.fromiter(map(float, cells), float, len(cells))
                if np.abs(values).max(initial=0) <= limits.MAGNITUDE:
                    return values
            except ValueError:
                pass
        return np.array([self.cell(cell, line, column) for cell, column in zip(cells, columns, strict=True)])

    def rows(self, texts: Sequence[str], lines: Sequence[int], columns: Sequence[str]) -> Array:
        """`row` of several that are not split yet."""
        if "." in self._proven or not any("." in text for text in texts):
            with suppress(pa.ArrowInvalid):
                cells = pc.split_pattern(pa.array(texts, pa.string()), self._delimiter).flatten()
                values = cells.cast(pa.float64()).to_numpy()
                if np.abs(values).max(initial=0) <= limits.MAGNITUDE:
                    return values.reshape(len(texts), len(columns))
        pairs = zip(texts, lines, strict=True)
        return np.array([self.row(text.split(self._delimiter), line, columns) for text, line in pairs])

    def cell(self, cell: str, line: int, column: str) -> float:
        text = cell.strip().strip("'")
        if NUMBER.fullmatch(text) is None:
            if text.lower() in MISSING:
                return np.nan
            raise InputError(
                f"{self._place(text, line, column)} is not a number. "
                "Write plain numbers, without units or thousands separators, and NA for a missing value."
            )
        mark = "," if "," in text else "."
        if mark in text and mark not in self._proven:
            self._first.setdefault(mark, self._place(text, line, column))
            if not MAYBE_THOUSANDS.fullmatch(text):
                self._proven.add(mark)
        value = float(text.replace(",", ".").replace("\u2212", "-"))
        if abs(value) > limits.MAGNITUDE:
            raise InputError(f"{self._place(text, line, column)} is infinite or too large. Replace it with NA.")
        return value

    def note_point(self, cell: str, line: int, column: str) -> None:
        """Of a cell that is read elsewhere, with a decimal point. Beside decimal commas, 12.345 would be thousands."""
        text = cell.strip()
        if "." in text and MAYBE_THOUSANDS.fullmatch(text):
            self._noted.setdefault(".", self._place(text, line, column))

    def position(self, cell: str, line: int, column: str) -> int:
        """A base position. R writes 100000 as 1e+05."""
        text = cell.strip()
        if text.isascii() and text.isdigit() and len(text) <= POSITION_DIGITS:
            return int(text)
        if re.fullmatch(r"\d{1,12}[.,]0{1,2}|\d([.,]\d{1,12})?[eE]\+?0?\d", text, re.ASCII):
            value = float(text.replace(",", "."))
            if value.is_integer():
                return int(value)
        raise InputError(f"{self._place(text, line, column)} is not a position. Write a whole number, from 0 up.")

    def finish(self) -> None:
        first = self._noted | self._first
        if "." in first and "," in first:
            point = first["."].removeprefix(f"{self.path}, ")
            raise InputError(f"{first[',']} has a comma, but {point} has a point. Use one decimal mark throughout.")
        # Semicolons go with decimal commas, and other delimiters with decimal points.
        doubtful = "." if self._delimiter == ";" else ","
        if doubtful in self._first and doubtful not in self._proven:
            raise InputError(
                f"{self._first[doubtful]} may have a decimal mark or a thousands separator. "
                "Save the file with tabs, decimal points and no separators."
            )

    def _place(self, text: str, line: int, column: str) -> str:
        return f"{self.path}, line {line}, column {column}: '{text[:40]}'"
