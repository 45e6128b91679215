"""Gene positions and names, from GTF, GFF3 or BED."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ebtwas.errors import InputError
from ebtwas.formats.files import read_lines
from ebtwas.formats.names import without_version
from ebtwas.formats.tables.numbers import NumberReader, looks_numeric
from ebtwas.formats.tables.table import Delimited

GENE_ID = re.compile(r'(?:^|;)\s*gene_id[ =]"?([^";]+)')
GENE_NAME = re.compile(r'(?:^|;)\s*(?:gene_name|Name)[ =]"?([^";]+)')
GENE_TYPE = re.compile(r'(?:^|;)\s*(?:gene_type|gene_biotype|biotype)[ =]"?([^";]+)')


class Locus(NamedTuple):
    """The interval that the cis window extends; `start` equals `end` for a TSS."""

    chrom: str
    start: int
    end: int


def bed_locus(path: Path, line: int, chrom: str, start: int, end: int) -> Locus:
    if start > end or not chrom:
        raise InputError(f"{path}, line {line}: '{chrom}' {start}-{end} is no interval. Give chromosome, start, end.")
    return Locus(chrom, end if end - start <= 1 else start, end)


@dataclass
class _Feature:
    chrom: str
    start: int  # 0-based, as in BED
    end: int
    strand: str
    name: str
    is_gene: bool
    line: int
    kind: str = ""


class Annotation:
    """Looks genes up by ID, with or without an Ensembl version."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._genes: dict[str, _Feature] = {}
        self._conflicts: dict[str, int] = {}
        first = next((line for _, line in read_lines(path) if line.strip() and not line.startswith("#")), "")
        fields = first.split("\t")
        is_gtf = len(fields) >= 9 and fields[3].isdigit() and not looks_numeric(fields[2])
        for gene, feature in _gtf_features(path) if is_gtf else _bed_features(path):
            self._add(without_version(gene), feature)
        if not self._genes:
            raise InputError(f"{path} has no genes. Give a GTF with gene_id attributes, or a BED with IDs in column 4.")

    def _add(self, gene: str, feature: _Feature) -> None:
        known = self._genes.setdefault(gene, feature)
        if feature.is_gene and not known.is_gene:
            self._genes[gene] = feature
        elif feature.is_gene and self._locus(known) != self._locus(feature):
            self._conflicts[gene] = feature.line
        elif not known.is_gene and known.chrom == feature.chrom:  # With no gene line, the gene spans its parts.
            known.start, known.end = min(known.start, feature.start), max(known.end, feature.end)

    def _locus(self, feature: _Feature) -> Locus:
        if feature.strand in ("+", "-"):
            tss = min(feature.start + 1, feature.end) if feature.strand == "+" else feature.end
            return Locus(feature.chrom, tss, tss)
        return bed_locus(self.path, feature.line, feature.chrom, feature.start, feature.end)

    def locus(self, gene: str) -> Locus | None:
        key = without_version(gene)
        feature = self._genes.get(key)
        if feature and key in self._conflicts:
            raise InputError(
                f"{self.path}: gene '{gene}' has two positions, on lines {feature.line} and {self._conflicts[key]}. "
                "Keep one."
            )
        return self._locus(feature) if feature else None

    def name(self, gene: str) -> str | None:
        feature = self._genes.get(without_version(gene))
        return feature.name if feature and feature.name else None

    def kind(self, gene: str) -> str | None:
        """Such as protein_coding."""
        feature = self._genes.get(without_version(gene))
        return feature.kind if feature and feature.kind else None


def _gtf_features(path: Path) -> Iterator[tuple[str, _Feature]]:
    numbers = NumberReader(path, "\t")
    for number, line in read_lines(path):
        if line.startswith("##FASTA"):
            return
        if line.startswith("#") or not line.strip():
            continue
        fields = line.split("\t")
        if len(fields) < 9:
            raise InputError(f"{path}, line {number}: {len(fields)} fields, where a GTF has 9. Mend the line.")
        if gene := GENE_ID.search(fields[8]):
            name, kind = (found[1] if (found := key.search(fields[8])) else "" for key in (GENE_NAME, GENE_TYPE))
            start, end = numbers.position(fields[3], number, "start"), numbers.position(fields[4], number, "end")
            yield (
                gene[1],
                _Feature(fields[0], start - 1, end, fields[6], name, fields[2] == "gene", number, kind),
            )


def _bed_features(path: Path) -> Iterator[tuple[str, _Feature]]:
    source = Delimited(path)
    numbers = NumberReader(path, source.delimiter)
    started = False
    for number, cells in source.cells():
        if cells[0].startswith("#") or not (started or (len(cells) > 3 and looks_numeric(cells[1]))):
            continue
        started = True
        if len(cells) < 4:
            raise InputError(f"{path}, line {number}: too few cells. Give chromosome, start, end and gene ID.")
        start, end = numbers.position(cells[1], number, "start"), numbers.position(cells[2], number, "end")
        strand = next((cell for cell in cells[4:6] if cell in ("+", "-")), ".")
        yield cells[3], _Feature(cells[0], start, end, strand, "", True, number)
