"""Lists of IDs and of pairs of IDs. A header is optional."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from ebtwas.errors import InputError
from ebtwas.formats.tables.numbers import is_missing, refuse_thousands_mark
from ebtwas.formats.tables.table import Delimited, Row, is_comment, label

VARIANT_LABELS = ("variantid", "snp", "snps", "snpid", "rsid", "varid", "variant", "marker", "id")
GENE_LABELS = ("geneid", "gene", "genes", "phenotypeid", "id")
SAMPLE_LABELS = ("sampleid", "sample", "sampid")
DONOR_LABELS = ("donorid", "donor", "subjid", "subjectid", "subject", "participantid", "iid")
HEADER_WITHIN = 5  # lines: room for a short title, with little chance of taking an ID further down for a header


def id_columns(
    path: Path, labels: Sequence[Sequence[str]], optional: Sequence[str] = (), *, last_may_be_blank: bool = False
) -> Iterator[Row]:
    """The columns that a header names, or else the first ones. `labels` has the known names of each.

    `optional` has those of one more, which comes last, and is blank where the file or a line lacks it.
    """
    source = Delimited(path)
    head = list(islice(source.cells(), HEADER_WITHIN + 2))  # The last of these is data, and shows the width.
    width = len(head[-1][1])
    if header := _find_header(head[:HEADER_WITHIN], labels, width):
        header_line, indexes = header
    else:
        header_line = 0
        indexes = [1] if ".bim" in path.suffixes else list(range(len(labels)))
    with_optional = _find_header(head[:HEADER_WITHIN], [*labels, optional], width)
    extra = with_optional[1][-1] if with_optional else (None if header else len(labels))
    first_line, first_cells = head[0]
    has_title = len(labels) > 1 and len(first_cells) != width
    if optional and {len(first_cells), width} == {len(labels), len(labels) + 1}:
        has_title = False
    widths = {width, len(labels), len(labels) + 1} if optional else {width}
    for line, cells in source.cells():
        if line <= header_line or (has_title and line == first_line) or is_comment(cells, widths):
            continue
        if last_may_be_blank and (len(cells) <= indexes[-1] or not cells[indexes[-1]]):
            cells = [*cells, *[""] * (width - len(cells))]
            cells[indexes[-1]] = "NA"
        if len(cells) <= max(indexes) or not all(cells[index] for index in indexes):
            raise InputError(f"{path}, line {line}: a cell is missing. Give {len(labels)} ID(s) on each line.")
        found = [cells[index] for index in indexes]
        if optional:
            found.append(cells[extra] if extra is not None and extra < len(cells) else "")
        yield line, found


def _find_header(rows: Sequence[Row], labels: Sequence[Sequence[str]], width: int) -> tuple[int, list[int]] | None:
    """The first line that names every wanted column, and the indexes of those columns."""
    for line, cells in rows:
        names = [label(cell) for cell in cells]
        found = [next((names.index(name) for name in known if name in names), -1) for known in labels]
        if -1 in found or len(set(found)) < len(found):
            continue
        if len(cells) >= width:
            return line, found
        if len(cells) == width - 1:  # R gives its row names no header.
            return line, [index + 1 for index in found]
    return None


def read_variant_list(path: Path) -> Iterator[str]:
    return (cells[0] for _, cells in id_columns(path, [VARIANT_LABELS]))


def read_gene_list(path: Path) -> list[str]:
    return [cells[0] for _, cells in id_columns(path, [GENE_LABELS])]


def read_gene_snps(path: Path) -> list[tuple[str, str]]:
    return [(gene, variant) for _, (gene, variant) in id_columns(path, [GENE_LABELS, VARIANT_LABELS])]


def read_sample_sizes(path: Path) -> dict[str, float]:
    sizes = {}
    for line, (tissue, cell) in id_columns(path, [("tissue", "datasetid", "name"), ("n", "samplesize", "nsamples")]):
        cell = cell.removesuffix(".0")
        if tissue.startswith("#") and not cell.isdecimal():
            continue
        refuse_thousands_mark(cell, f"{path}, line {line}")
        if not cell.isdecimal() or int(cell) < 3 or tissue in sizes:
            raise InputError(f"{path}, line {line}: give each tissue once, with a whole number of 3 or more people.")
        sizes[tissue] = float(cell)
    return sizes


def read_folds(path: Path) -> dict[str, int]:
    """Each donor's fold, numbered from 0 in the order of the labels."""
    labels: dict[str, str] = {}
    for line, (donor, fold) in id_columns(path, [(*DONOR_LABELS, *SAMPLE_LABELS, "id"), ("fold", "folds", "group")]):
        if is_missing(fold):
            raise InputError(f"{path}, line {line}: the fold of '{donor}' is missing. Give one, or remove the row.")
        if labels.setdefault(donor, fold) != fold:
            raise InputError(f"{path}, line {line}: donor '{donor}' has a second fold. Keep one.")
    distinct = sorted(set(labels.values()), key=lambda fold: fold.zfill(9))  # so that 2 comes before 10
    if not 2 <= len(distinct) <= 100:
        raise InputError(f"{path} has {len(distinct)} folds. Give two columns, donor and fold, with 2 to 100 folds.")
    return {donor: distinct.index(fold) for donor, fold in labels.items()}
