"""The gene of each molecular trait, such as an intron, an isoform or a CpG: from a table, or from the trait's ID."""

import re
from pathlib import Path
from typing import NamedTuple

from ebtwas.errors import counted, examples
from ebtwas.formats.chromosomes import chromosome_key
from ebtwas.formats.gene_names import NO_NAMES, without_version
from ebtwas.formats.tables.lists import id_columns

EXPRESSION, SPLICING, OTHER = "expression", "splicing", "other"
NO_GENE = (*NO_NAMES, "-", "--", "---", "None", "null")
TRAIT_LABELS = ("trait", "traitid", "phenotypeid", "moleculartraitid", "intronid", "intron", "transcriptid")
GENE_LABELS = ("gene", "geneid", "groupid", "group", "genename")
# As LeafCutter and GTEx write it, and as PredictDB does.
INTRON = re.compile(r"(?P<chrom>[^:]+):(?P<start>\d+):(?P<end>\d+):clu_[^:]+(?::(?P<gene>.+))?")
PREDICTDB_INTRON = re.compile(r"intron_(?P<chrom>.+)_(?P<start>\d+)_(?P<end>\d+)")


class Group(NamedTuple):
    gene: str  # blank if it is not known
    kind: str


def _intron(trait: str) -> re.Match[str] | None:
    return INTRON.fullmatch(trait) or PREDICTDB_INTRON.fullmatch(trait)


def _key(trait: str) -> str:
    """An intron goes by its place, since each study numbers its clusters anew."""
    intron = _intron(trait)
    return f"{chromosome_key(intron['chrom'])}:{intron['start']}:{intron['end']}" if intron else without_version(trait)


class Groups:
    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._by_name: dict[str, Group] = {}
        self._by_key: dict[str, Group] = {}
        shared = []
        rows = id_columns(path, [TRAIT_LABELS, GENE_LABELS], ["kind"], last_may_be_blank=True) if path else ()
        for _, (trait, genes, kind) in rows:
            gene, *others = [name for name in genes.split(";") if name not in NO_GENE] or [""]
            group = Group(gene, "" if kind in NO_GENE else kind)
            self._by_name.setdefault(trait, group)
            first = self._by_key.setdefault(_key(trait), group).gene
            if {without_version(name) for name in (gene, *others)} != {without_version(first)}:
                shared.append(trait)
        some = f"{counted(len(shared), 'trait')} ({examples(shared)})"
        self.warning = f"{path} has a second gene for {some}. Each is put under its first." if shared else ""

    def is_listed(self, trait: str) -> bool:
        return _key(trait) in self._by_key

    def of(self, trait: str) -> Group:
        intron = _intron(trait)
        in_its_id = intron.groupdict().get("gene") if intron else None
        listed = self._by_name.get(trait) or (None if in_its_id else self._by_key.get(_key(trait)))
        gene, kind = listed or Group("" if in_its_id is None or in_its_id in NO_NAMES else in_its_id, "")
        if not kind and intron:
            kind = SPLICING
        elif not kind:
            kind = OTHER if listed and without_version(gene) != without_version(trait) else EXPRESSION
        return Group(gene, kind)
