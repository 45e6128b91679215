"""The one reader of delimited text: it finds the delimiter and the header, and checks each row's width."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise
from pathlib import Path

from ebtwas import limits
from ebtwas.errors import InputError
from ebtwas.formats.files import read_lines
from ebtwas.formats.tables.numbers import is_missing, looks_numeric

SAMPLED_LINES = 40
SPACES = " "
ID_LABELS = (
    "id", "iid", "sample", "sampleid", "donor", "donorid", "geneid", "eid", "feid", "subject", "subjectid", "subjid",
    "participant", "participantid", "individual", "individualid", "patientid", "phenotypeid", "entrezid", "entrez",
)  # fmt: skip
# What R, readr, data.table and pandas call the column of row numbers that they wrote, once they have read it again.
NUMBERING_LABELS = ("x", "x1", "1", "v1", "index", "level0", "row", "rownumber", "rownames", "no", "nr")
CHROMOSOME_LABELS = ("chr", "chrom", "chromosome", "seqname", "seqnames", "contig")
DECIMAL_COMMA = re.compile(r"(?<!\S)-?\d+,\d+(e[-+]?\d+)?(?!\S)", re.IGNORECASE)
CONTENT = re.compile(r'[^\s,;"]')
Row = tuple[int, list[str]]
Lines = Iterator[tuple[int, str]]

csv.field_size_limit(limits.LINE_BYTES)


def clean(cell: str) -> str:
    cell = cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell).strip("\ufeff\u200b").strip()
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell


def clean_all(cells: list[str]) -> list[str]:
    joined = "".join(cells)
    is_clean = joined.isascii() and joined.isprintable() and " " not in joined and "'" not in joined
    return cells if is_clean else [clean(cell) for cell in cells]


def label(cell: str) -> str:
    """A column name without case, punctuation, or the X. that R makes of a leading #."""
    return re.sub(r"^x\.|[^a-z0-9]", "", cell.lower())


class Delimited:
    """Rows of any width, for lists that may have no header."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._sample = list(islice(self._lines(), SAMPLED_LINES))
        if not self._sample:
            raise InputError(f"{path} is empty. Give a file with data.")
        self.delimiter = _delimiter([line for _, line in self._sample[len(self._sample) // 2 :]])

    def _lines(self, lines: Lines | None = None) -> Iterator[tuple[int, str]]:
        return (
            (n, line)
            for n, line in lines or read_lines(self.path)
            if CONTENT.search(line) and not line.startswith("##")
        )

    def split(self, number: int, line: str, *, strict: bool = True) -> list[str]:
        if '"' not in line:
            return line.split() if self.delimiter == SPACES else line.split(self.delimiter)
        if strict and line.count('"') % 2:
            raise InputError(
                f"{self.path}, line {number}: a quote is not closed. Remove it, or the line break after it."
            )
        if self.delimiter == SPACES:
            line = line.strip().replace("\t", " ")
        return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))

    def cells(self) -> Iterator[Row]:
        return ((number, _trimmed(clean_all(self.split(number, line)))) for number, line in self._lines())


class Table(Delimited):
    """A header, and rows of its width. The name that R leaves out of a header becomes an empty one."""

    def __init__(self, path: Path, header: Sequence[str] | None = None, header_line: int = 0) -> None:
        """Give `header` for a format that fixes its columns."""
        super().__init__(path)
        self.preamble: list[list[str]] = []
        self.header, self.header_line = list(header or ()), header_line
        if header is None:
            self._read_header()
        self.labels = [label(name) for name in self.header]

    def _read_header(self) -> None:
        sample = [(n, clean_all(self.split(n, line, strict=False))) for n, line in self._sample]
        start = 2 if sample[0][1][0] in ("#1.2", "#1.3") and len(sample) > 2 else self._find_header(sample)
        self.preamble = [cells for _, cells in sample[:start]]
        self.header_line, header = sample[start][0], _trimmed(sample[start][1])
        widths = [len(_trimmed(cells)) for _, cells in sample[start + 1 :]]
        # Most rows must be wider: one alone is a damaged row, not R's row names.
        has_row_names = sum(width == len(header) + 1 for width in widths) > len(widths) / 2
        self.header = ["", *header] if has_row_names else header

    def _find_header(self, sample: Sequence[Row]) -> int:
        rows = [_trimmed(cells) for _, cells in sample]
        width = max(Counter(map(len, rows[len(rows) // 2 :])).items(), key=lambda entry: entry[::-1])[0]
        wide = [
            index for index, cells in enumerate(rows) if 2 * len(cells) >= width and len(cells) >= min(width - 1, 2)
        ]
        for index, below in pairwise(wide):
            cells, following = rows[index], rows[below]
            is_prose = cells[0].startswith("# ") or cells[0] == "#" or len(cells) != len(following)
            if self.delimiter == SPACES and len(cells) == len(following):
                is_prose = is_prose or not any(map(looks_numeric, following))
            # Neither R's short header nor one above a covariate of repeated categories is a title.
            is_short = len(cells) == len(following) - 1 and self.delimiter != SPACES and not cells[0].startswith("# ")
            is_prose = is_prose and not (is_short and len(cells) > 2) and len(set(following)) > len(following) / 2
            # A line of names below, and numbers only further down, makes this line a title.
            if not (is_prose and not _is_data(following) and any(map(_is_data, rows[below + 1 :]))):
                return index
        return 0

    def rows(self, lines: Lines | None = None, leading: int = 0) -> Iterator[Row]:
        """Of these lines, or of all. The cells are as written; pass names through `clean`.

        Where a row is plain, what follows its `leading` cells is left as one, since splitting takes the time.
        """
        width = len(self.header)
        for number, line in self._lines(lines):
            if number <= self.header_line:
                continue
            if leading and self.delimiter != SPACES and '"' not in line and line.count(self.delimiter) == width - 1:
                cells = line.split(self.delimiter, leading)
                if cells[0] != self.header[0]:
                    yield number, cells
                    continue
            cells = self.split(number, line)
            if len(cells) != width and (len(cells) < width or any(cell.strip() for cell in cells[width:])):
                if line.startswith("#"):
                    continue
                raise InputError(
                    f"{self.path}, line {number}: {len(cells)} cells, but the header on line {self.header_line} has "
                    f"{width}. Mend the row, and write NA for a missing value."
                )
            if cells[0] == self.header[0] and (own := [clean(cell) for cell in cells[:width]]) == self.header:
                continue  # Files that were joined with `cat` repeat their header.
            if cells[0] == self.header[0] and set(own) == set(self.header):
                raise InputError(
                    f"{self.path}, line {number}: a second header, in another order. Give the parts one header."
                )
            yield number, cells[:width] if len(cells) > width else cells

    def column(self, *names: str) -> int | None:
        """The index of the first of these labels that the header has."""
        return next((self.labels.index(name) for name in names if name in self.labels), None)

    def has_row_numbers(self, are_ids: Callable[[list[str]], bool] | None = None) -> bool:
        """Whether R or pandas has put its own row numbers before the IDs. `are_ids` can tell real ones."""
        first = [[clean(cell) for cell in cells[:12]] for _, cells in islice(self.rows(), SAMPLED_LINES)]
        if len(self.header) < 3 or not first or not all(cells[0].isdecimal() and len(cells[0]) < 18 for cells in first):
            return False
        numbers, second = [int(cells[0]) for cells in first], [cells[1] for cells in first]
        counting, unnamed = (
            numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(first))),
            self.labels[0] in ("", "unnamed0"),
        )
        if self.labels[:2] == ["id", "name"]:  # as in GTEx's GCT files of single tissues
            return True
        if not (unnamed or (counting and self.labels[0] in NUMBERING_LABELS)):
            return False
        if self.labels[1] in (*ID_LABELS, "fid", "gene", "name"):
            return True
        distinct = len(set(second)) == len(second)
        if not any(looks_numeric(cell) or is_missing(cell) for cell in second):
            return distinct or self.labels[1] in CHROMOSOME_LABELS
        if not (distinct and len(second) > 3 and all(cell.isdecimal() for cell in second)):
            return False
        if are_ids:
            return are_ids(second)
        # Among other whole numbers, such as counts, a column of them is no sign of IDs.
        if counting and not (len(self.header) > 4 and all(cell.isdecimal() for cells in first for cell in cells[2:])):
            raise InputError(
                f"{self.path}: the first column looks like row numbers, and '{self.header[1]}' could be the IDs. "
                "Name the column of IDs 'id', and remove any row numbers."
            )
        return False

    def id_and_values(self, are_ids: Callable[[list[str]], bool] | None = None) -> tuple[int, list[int]]:
        """The column of row IDs, which is the first unless the header names another, and the remaining columns."""
        columns = list(range(int(self.has_row_numbers(are_ids)), len(self.header)))
        if self.labels[columns[0] : columns[0] + 2] == ["fid", "iid"]:
            del columns[0]
        named = [column for column in columns if self.labels[column] in ID_LABELS]
        first_row = next(self.rows(), (0, self.header))[1]
        chosen = named[0] if named and self.labels[columns[0]] and looks_numeric(first_row[columns[0]]) else columns[0]
        return chosen, [column for column in columns if column != chosen]


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end > 1 and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _is_data(cells: Sequence[str]) -> bool:
    return any(looks_numeric(cell) or is_missing(cell) for cell in cells[1:50])


def _delimiter(lines: Sequence[str]) -> str:
    unquoted = [re.sub(r'"[^"]*"', "q", line[:100_000]).strip() for line in lines]
    for delimiter in "\t;,|":
        having = [line for line in unquoted if delimiter in line]
        if 2 * len(having) >= len(lines):
            only_decimal = delimiter == "," and all(" " in s and "," not in DECIMAL_COMMA.sub("", s) for s in having)
            return SPACES if only_decimal else delimiter
    return SPACES


def require_unique(path: Path, names: Sequence[str], what: str, lines: Sequence[int] | None = None) -> None:
    seen: dict[str, int] = {}
    for index, name in enumerate(names):
        if not name:
            place = f"line {lines[index]}" if lines else f"number {index + 1}"
            raise InputError(f"{path}: the {what} at {place} has no name. Name it, or remove it.")
        if seen.setdefault(name, index) != index:
            place = f", on lines {lines[seen[name]]} and {lines[index]}" if lines else ""
            raise InputError(f"{path}: {what} '{name}' is repeated{place}. Keep one, or rename the other.")
