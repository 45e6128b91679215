"""The one reader of delimited text: it finds the delimiter and the header, and checks each row's width."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import islice, pairwise
from pathlib import Path

from ebtwas import limits
from ebtwas.errors import InputError
from ebtwas.formats.files import read_lines
from ebtwas.formats.tables.numbers import is_missing, looks_numeric

# The layout is told from the top of a file. These bounds trade evidence against the time to open a wide table.
SAMPLED_LINES = 40  # The delimiter comes from the later half, so up to 20 lines of titles do not sway it.
SAMPLED_CHARACTERS = 100_000  # of a line, to find the delimiter
CELLS_TO_TELL_DATA = 50  # of a row, to tell data from names
CELLS_TO_TELL_COUNTS = 12  # of a row, to tell a column of IDs from one of counts
ROW_NUMBER_DIGITS = 17  # A longer number is taken for an ID.
SPACES = " "  # As a delimiter, it stands for any run of white space.
GCT_VERSIONS = ("#1.2", "#1.3")
ID_LABELS = (
    "id",
    "iid",
    "sample",
    "sampleid",
    "donor",
    "donorid",
    "geneid",
    "eid",
    "feid",
    "subject",
    "subjectid",
    "subjid",
    "participant",
    "participantid",
    "individual",
    "individualid",
    "patientid",
    "phenotypeid",
    "entrezid",
    "entrez",
)
# What R, readr, data.table and pandas call the column of row numbers that they wrote, once they have read it again.
NUMBERING_LABELS = ("x", "x1", "1", "v1", "index", "level0", "row", "rownumber", "rownames", "no", "nr")
CHROMOSOME_LABELS = ("chr", "chrom", "chromosome", "seqname", "seqnames", "contig")
DECIMAL_COMMA = re.compile(r"(?<!\S)-?\d+,\d+(e[-+]?\d+)?(?!\S)", re.IGNORECASE)
CONTENT = re.compile(r'[^\s,;"]')
Row = tuple[int, list[str]]
Lines = Iterator[tuple[int, str]]

csv.field_size_limit(limits.LINE_BYTES)


def clean(cell: str) -> str:
    """Without the white space, invisible marks and single quotes around it."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).strip("\ufeff\u200b")
    cell = cell.strip()
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == "'"
    return cell[1:-1] if is_quoted else cell


def clean_all(cells: list[str]) -> list[str]:
    joined = "".join(cells)
    is_clean = joined.isascii() and joined.isprintable() and " " not in joined and "'" not in joined
    return cells if is_clean else [clean(cell) for cell in cells]


def as_cell(name: str) -> str:
    """For a tab-separated table: in quotes, if it would otherwise read back as something else."""
    if re.search(r'^#|["\t]', name):
        return '"' + name.replace('"', '""') + '"'
    return name


def label(cell: str) -> str:
    """A column name without case, punctuation, or the X. that R makes of a leading #."""
    return re.sub(r"^x\.|[^a-z0-9]", "", cell.lower())


class Delimited:
    """Rows of any width, for lists that may have no header."""

    def __init__(self, path: Path, delimiter: str | None = None) -> None:
        self.path = path
        self._sample = list(islice(self._lines(), SAMPLED_LINES))
        if not self._sample:
            raise InputError(f"{path} is empty. Give a file with data.")
        later_half = self._sample[len(self._sample) // 2 :]
        self.delimiter = delimiter or _delimiter([line for _, line in later_half])

    def is_split_by_any_blank(self) -> bool:
        """Whether tabs and spaces both part the cells: the lines are equally wide only if both do."""
        lines = [line for _, line in self._sample if not line.startswith("# ")]
        widths = {len(line.split()) for line in lines}
        tab_widths = {len(line.strip().split("\t")) for line in lines}
        return self.delimiter == "\t" and len(widths) == 1 and len(tab_widths | widths) > 1

    def _lines(self, lines: Lines | None = None) -> Iterator[tuple[int, str]]:
        if lines is None:
            lines = read_lines(self.path)
        return ((number, line) for number, line in lines if CONTENT.search(line) and not line.startswith("##"))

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

    def __init__(
        self, path: Path, header: Sequence[str] | None = None, header_line: int = 0, delimiter: str | None = None
    ) -> None:
        """Give `header` for a format that fixes its columns."""
        super().__init__(path, delimiter)
        self.preamble: list[list[str]] = []
        self.header = list(header or ())
        self.header_line = header_line
        if header is None:
            self._read_header()
        self.labels = [label(name) for name in self.header]

    def _read_header(self) -> None:
        sample = [clean_all(self.split(number, line, strict=False)) for number, line in self._sample]
        rows = [_trimmed(cells) for cells in sample]
        # A GCT gives its version, then its sizes, then its header.
        is_gct = sample[0][0] in GCT_VERSIONS and len(sample) > 2
        start = 2 if is_gct else self._find_header(rows)
        self.preamble = sample[:start]
        self.header_line = self._sample[start][0]
        header = rows[start]
        widths = [len(cells) for cells in rows[start + 1 :]]
        # Most rows must be wider: one alone is a damaged row, not R's row names.
        has_row_names = sum(width == len(header) + 1 for width in widths) > len(widths) / 2
        self.header = ["", *header] if has_row_names else header

    def _find_header(self, rows: Sequence[list[str]]) -> int:
        """The index of the first row that is about as wide as the table and is no title."""
        widths = Counter(len(cells) for cells in rows[len(rows) // 2 :])
        usual_width = max(widths, key=lambda width: (widths[width], width))
        least_width = max(usual_width / 2, min(usual_width - 1, 2))
        candidates = [index for index, cells in enumerate(rows) if len(cells) >= least_width]
        for index, below in pairwise(candidates):
            # A line of names below, and numbers only further down, makes this line a title.
            is_title = (
                self._may_be_title(rows[index], rows[below])
                and not _is_data(rows[below])
                and any(map(_is_data, rows[below + 1 :]))
            )
            if not is_title:
                return index
        return 0

    def _may_be_title(self, cells: list[str], following: list[str]) -> bool:
        is_remark = cells[0].startswith("# ")
        # Neither R's short header nor one above a covariate of repeated categories is a title.
        is_short_header = 2 < len(cells) == len(following) - 1 and self.delimiter != SPACES and not is_remark
        above_categories = len(set(following)) <= len(following) / 2
        if is_short_header or above_categories:
            return False
        if is_remark or cells[0] == "#" or len(cells) != len(following):
            return True
        # A sentence may have as many words as the table has columns.
        return self.delimiter == SPACES and not any(map(looks_numeric, following))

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
            if cells[0] == self.header[0]:
                names = [clean(cell) for cell in cells[:width]]
                if names == self.header:
                    continue  # Files that were joined with `cat` repeat their header.
                if set(names) == set(self.header):
                    raise InputError(
                        f"{self.path}, line {number}: a second header, in another order. Give the parts one header."
                    )
            yield number, cells[:width] if len(cells) > width else cells

    def column(self, *names: str) -> int | None:
        """The index of the first of these labels that the header has."""
        return next((self.labels.index(name) for name in names if name in self.labels), None)

    def has_row_numbers(self, are_ids: Callable[[list[str]], bool] | None = None) -> bool:
        """Whether R or pandas has put its own row numbers before the IDs. `are_ids` can tell real ones."""
        top = [
            [clean(cell) for cell in cells[:CELLS_TO_TELL_COUNTS]] for _, cells in islice(self.rows(), SAMPLED_LINES)
        ]
        if len(self.header) < 3 or not top:
            return False
        first_column = [cells[0] for cells in top]
        if not all(cell.isdecimal() and len(cell) <= ROW_NUMBER_DIGITS for cell in first_column):
            return False
        if self.labels[:2] == ["id", "name"]:  # as in GTEx's GCT files of single tissues
            return True
        numbers = [int(cell) for cell in first_column]
        counts_up = numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
        is_unnamed = self.labels[0] in ("", "unnamed0")
        if is_unnamed or (counts_up and self.labels[0] in NUMBERING_LABELS):
            return self._second_column_names_rows(top, counts_up, are_ids)
        return False

    def _second_column_names_rows(
        self, top: list[list[str]], counts_up: bool, are_ids: Callable[[list[str]], bool] | None
    ) -> bool:
        """If it does not, the numbers in the first column are themselves the IDs."""
        if self.labels[1] in (*ID_LABELS, "fid", "gene", "name"):
            return True
        second_column = [cells[1] for cells in top]
        distinct = len(set(second_column)) == len(second_column)
        is_text = not any(looks_numeric(cell) or is_missing(cell) for cell in second_column)
        if is_text:
            return distinct or self.labels[1] in CHROMOSOME_LABELS
        may_be_ids = distinct and len(second_column) > 3 and all(cell.isdecimal() for cell in second_column)
        if not may_be_ids:
            return False
        if are_ids:
            return are_ids(second_column)
        # Among other whole numbers, such as counts, a column of them is no sign of IDs.
        among_counts = len(self.header) > 4 and all(cell.isdecimal() for cells in top for cell in cells[2:])
        if counts_up and not among_counts:
            raise InputError(
                f"{self.path}: the first column looks like row numbers, and '{self.header[1]}' could be the IDs. "
                "Name the column of IDs 'id', and remove any row numbers."
            )
        return False

    def id_and_values(self, are_ids: Callable[[list[str]], bool] | None = None) -> tuple[int, list[int]]:
        """The column of row IDs, and the remaining columns.

        It is the first, unless the header names another or `are_ids` finds them in another.
        """
        first = 1 if self.has_row_numbers(are_ids) else 0
        if self.labels[first : first + 2] == ["fid", "iid"]:
            first += 1
        columns = range(first, len(self.header))
        named = [column for column in columns if self.labels[column] in ID_LABELS]
        _, first_row = next(self.rows(), (0, self.header))
        id_column = first
        if named and self.labels[first] and looks_numeric(first_row[first]):
            id_column = named[0]
        if are_ids is None or are_ids(self.header[id_column + 1 :]):
            return id_column, [column for column in columns if column != id_column]
        rows = [clean_all(cells) for _, cells in self.rows()]
        cells = {column: [row[column] for row in rows] for column in columns}
        is_numbered = self.labels[0] in ("", "unnamed0") and all(row[0].isdecimal() for row in rows)
        # Row numbers can pass for numeric IDs, so they are tried last.
        tried = sorted((id_column, *named, *columns), key=lambda at: is_numbered and at == 0)
        id_column = next((at for at in tried if are_ids(cells[at])), id_column)
        # Row numbers, PLINK's family IDs and a second copy of the IDs are no values.
        values = [column for column in columns if cells[column] != cells[id_column] and self.labels[column] != "fid"]
        return id_column, [column for column in values if column > 0 or not is_numbered]


def is_comment(cells: Sequence[str], widths: Collection[int]) -> bool:
    """A name too may start with #, so a row of one of the table's widths is a comment only if a blank follows."""
    return cells[0].startswith("#") and (cells[0] == "#" or cells[0][1] == " " or len(cells) not in widths)


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end > 1 and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _is_data(cells: Sequence[str]) -> bool:
    return any(looks_numeric(cell) or is_missing(cell) for cell in cells[1:CELLS_TO_TELL_DATA])


def _delimiter(lines: Sequence[str]) -> str:
    """The first delimiter that half of the lines have, outside quotes."""
    unquoted = [re.sub(r'"[^"]*"', "q", line[:SAMPLED_CHARACTERS]).strip() for line in lines]
    for delimiter in "\t;,|":
        having = [line for line in unquoted if delimiter in line]
        if 2 * len(having) >= len(lines):
            if delimiter == "," and all(map(_has_only_decimal_commas, having)):
                return SPACES
            return delimiter
    return SPACES


def _has_only_decimal_commas(line: str) -> bool:
    return " " in line and "," not in DECIMAL_COMMA.sub("", line)


def require_unique(path: Path, names: Sequence[str], what: str, lines: Sequence[int] | None = None) -> None:
    seen: dict[str, int] = {}
    for index, name in enumerate(names):
        if not name:
            place = f"line {lines[index]}" if lines else f"number {index + 1}"
            raise InputError(f"{path}: the {what} at {place} has no name. Name it, or remove it.")
        if seen.setdefault(name, index) != index:
            place = f", on lines {lines[seen[name]]} and {lines[index]}" if lines else ""
            raise InputError(f"{path}: {what} '{name}' is repeated{place}. Keep one, or rename the other.")
