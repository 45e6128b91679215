"""The table that gives each sample's donor, in every tissue or in one, or drops the sample."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ebtwas.errors import InputError
from ebtwas.formats.names import match_ids
from ebtwas.formats.outputs import write_output
from ebtwas.formats.tables.lists import DONOR_LABELS, SAMPLE_LABELS, id_columns
from ebtwas.formats.tables.numbers import is_missing
from ebtwas.formats.tables.table import as_cell

DROP = "drop\n"  # in the place of a donor. No donor's name can hold a line break.
EVERY_TISSUE = "*"
TISSUE_LABELS = ("tissue", "tissueid", "context", "condition", "celltype")


class MapRow(NamedTuple):
    sample: str
    donor: str
    tissue: str


def read_sample_map(path: Path, tissues: Collection[str], genotyped: Collection[str]) -> list[MapRow]:
    """The words all, NA and drop have their own meaning only where no tissue or donor is called so."""
    donors: dict[tuple[str, str], str] = {}
    for line, (sample, donor, tissue) in id_columns(path, [SAMPLE_LABELS, DONOR_LABELS], optional=TISSUE_LABELS):
        if tissue not in tissues and (is_missing(tissue) or tissue.lower() == "all"):
            tissue = EVERY_TISSUE
        if donor not in genotyped and donor.lower() == "drop":
            donor = DROP
        if donors.setdefault((sample, tissue), donor) != donor:
            raise InputError(
                f"{path}, line {line}: sample '{sample}' has a second donor. Keep one, or give each row its tissue."
            )
    return [MapRow(sample, donor, tissue) for (sample, tissue), donor in donors.items()]


def write_sample_map(path: Path, rows: Iterable[MapRow]) -> None:
    lines = ("\t".join(as_cell(name.strip()) for name in row) + "\n" for row in [MapRow._fields, *rows])
    write_output(path, "".join(lines))


def donors_in(tissue: str, rows: Sequence[MapRow], tissues: Sequence[str], genotyped: Sequence[str]) -> dict[str, str]:
    """By sample. A row of this tissue overrules one of every tissue."""
    labels = list(dict.fromkeys(row.tissue for row in rows))
    tissue_of = {
        label: tissues[at] for label, at in zip(labels, match_ids(labels, tissues), strict=True) if at is not None
    }
    elsewhere = defaultdict(set)
    for row in rows:
        if row.tissue not in tissue_of and row.tissue != EVERY_TISSUE:
            elsewhere[row.sample].add(row.donor)
    # A table of sample attributes may spell its tissues in its own way. Its rows still serve the samples that would
    # otherwise have no donor.
    donors = {
        sample: next(iter(named))
        for (sample, named), at in zip(elsewhere.items(), match_ids(list(elsewhere), genotyped), strict=True)
        if at is None and len(named) == 1
    }
    donors |= {row.sample: row.donor for row in rows if row.tissue == EVERY_TISSUE}
    return donors | {row.sample: row.donor for row in rows if tissue_of.get(row.tissue) == tissue}


def unused_tissues(rows: Sequence[MapRow], tissues: Sequence[str], genotyped: Sequence[str]) -> list[str]:
    """The tissues of the rows that would relabel a donor's sample, but are not among these."""
    known = set(genotyped)
    labels = list(dict.fromkeys(row.tissue for row in rows if row.sample in known and row.donor != row.sample))
    return [
        name for name, at in zip(labels, match_ids(labels, tissues), strict=True) if at is None and name != EVERY_TISSUE
    ]
