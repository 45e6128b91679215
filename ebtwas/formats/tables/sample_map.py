"""The table that gives each sample's donor, in every tissue or in one, or drops the sample."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ebtwas.errors import InputError
from ebtwas.formats.atomic import write_text
from ebtwas.formats.names import match_ids
from ebtwas.formats.tables.lists import DONOR_LABELS, SAMPLE_LABELS, id_columns
from ebtwas.formats.tables.numbers import is_missing

DROP = "drop"  # in the place of a donor
EVERY_TISSUE = "*"
TISSUE_LABELS = ("tissue", "tissueid", "context", "condition", "celltype")


class MapRow(NamedTuple):
    sample: str
    donor: str
    tissue: str


def read_sample_map(path: Path) -> list[MapRow]:
    donors: dict[tuple[str, str], str] = {}
    for line, (sample, donor, tissue) in id_columns(path, [SAMPLE_LABELS, DONOR_LABELS], optional=TISSUE_LABELS):
        if is_missing(tissue) or tissue.lower() == "all":
            tissue = EVERY_TISSUE
        if donor.lower() == DROP:
            donor = DROP
        if donors.setdefault((sample, tissue), donor) != donor:
            raise InputError(
                f"{path}, line {line}: sample '{sample}' has a second donor. Keep one, or give each row its tissue."
            )
    return [MapRow(sample, donor, tissue) for (sample, tissue), donor in donors.items()]


def write_sample_map(path: Path, rows: Iterable[MapRow]) -> None:
    write_text(path, "".join("\t".join(row) + "\n" for row in [MapRow._fields, *rows]))


def donors_in(tissue: str, rows: Sequence[MapRow], genotyped: Sequence[str]) -> dict[str, str]:
    """By sample. A row of this tissue overrules one of every tissue."""
    labels = list(dict.fromkeys(row.tissue for row in rows))
    [own] = match_ids([tissue], labels)
    own_label = None if own is None else labels[own]
    elsewhere = defaultdict(set)
    for row in rows:
        if row.tissue not in (own_label, EVERY_TISSUE):
            elsewhere[row.sample].add(row.donor)
    # A table of sample attributes may spell its tissues in its own way. Its rows still serve the samples that would
    # otherwise have no donor.
    donors = {
        sample: next(iter(named))
        for (sample, named), at in zip(elsewhere.items(), match_ids(list(elsewhere), genotyped), strict=True)
        if at is None and len(named) == 1
    }
    for wanted in (EVERY_TISSUE, own_label):
        donors |= {row.sample: row.donor for row in rows if row.tissue == wanted}
    return donors


def unused_tissues(rows: Sequence[MapRow], tissues: Sequence[str], genotyped: Sequence[str]) -> list[str]:
    """The tissues of the rows that would relabel a donor's sample, but are not among these."""
    known = set(genotyped)
    labels = list(dict.fromkeys(row.tissue for row in rows if row.sample in known and row.donor != row.sample))
    return [
        name for name, at in zip(labels, match_ids(labels, tissues), strict=True) if at is None and name != EVERY_TISSUE
    ]
