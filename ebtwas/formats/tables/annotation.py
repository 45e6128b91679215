"""Gene positions and names, from GTF, GFF3, BED or a table with named columns."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ebtwas.errors import InputError
from ebtwas.formats.files import read_lines
from ebtwas.formats.names import without_version
from ebtwas.formats.tables.numbers import NumberReader, looks_numeric
from ebtwas.formats.tables.table import CHROMOSOME_LABELS, Delimited, Table, clean

GENE_ID = re.compile(r'(?:^|;)\s*gene_id[ =]"?([^";]+)')
GFF_ID = re.compile(r"(?:^|;)\s*ID=(?:gene[:-])?([^;]+)")  # Ensembl and RefSeq put a prefix before it.
GENE_NAME = re.compile(r'(?:^|;)\s*(?:gene_name|Name)[ =]"?([^";]+)')
GENE_TYPE = re.compile(r'(?:^|;)\s*(?:gene_type|gene_biotype|biotype)[ =]"?([^";]+)')
COLUMNS = {
    "gene": ("geneid", "genestableid", "genestableidversion", "ensemblgeneid", "phenotypeid", "gene", "id", "name"),
    "chrom": (*CHROMOSOME_LABELS, "chromosomescaffoldname", "chromosomename"),
    "start": ("start", "genestartbp", "startposition", "genestart", "txstart", "left", "s1", "tss", "pos"),
    "end": ("end", "geneendbp", "endposition", "geneend", "txend", "stop", "right", "s2", "tss", "pos"),
    "strand": ("strand",),
    "name": ("genename", "externalgenename", "hgncsymbol", "genesymbol", "symbol"),
    "kind": ("genetype", "genebiotype", "biotype"),
}
STRANDS = {"+": "+", "1": "+", "+1": "+", "-": "-", "-1": "-"}


class Interval(NamedTuple):
    """The interval that the cis window extends; `start` equals `end` for a TSS."""

    chrom: str
    start: int
    end: int


def bed_locus(path: Path, line: int, chrom: str, start: int, end: int) -> Interval:
    if start > end or not chrom:
        raise InputError(f"{path}, line {line}: '{chrom}' {start}-{end} is no interval. Give chromosome, start, end.")
    if end - start <= 1:  # One base is a TSS.
        return Interval(chrom, end, end)
    return Interval(chrom, start, end)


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


class AnnotatedGene(NamedTuple):
    gene_id: str
    gene_name: str  # its ID if it has none
    kind: str
    chrom: str
    start: int  # its first and last base, from 1
    end: int
    strand: str
    tss: int


class Annotation:
    """Looks genes up by ID, with or without an Ensembl version."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._genes: dict[str, _Feature] = {}
        self._conflicts: dict[str, int] = {}
        self._ids: dict[str, str] = {}  # as they are written
        for gene, feature in _features(path):
            self._ids.setdefault(without_version(gene), gene)
            self._add(without_version(gene), feature)
        if not self._genes:
            raise InputError(
                f"{path} has no genes. Give a GTF or GFF3, a BED, or a table with gene_id, chr, start and end."
            )

    def _add(self, gene: str, feature: _Feature) -> None:
        known = self._genes.setdefault(gene, feature)
        if feature.is_gene and not known.is_gene:
            self._genes[gene] = feature
        elif feature.is_gene and self._locus(known) != self._locus(feature):
            self._conflicts[gene] = feature.line
        elif not known.is_gene and known.chrom == feature.chrom:  # With no gene line, the gene spans its parts.
            known.start, known.end = min(known.start, feature.start), max(known.end, feature.end)

    def _locus(self, feature: _Feature) -> Interval:
        if feature.strand in ("+", "-"):
            tss = min(feature.start + 1, feature.end) if feature.strand == "+" else feature.end
            return Interval(feature.chrom, tss, tss)
        return bed_locus(self.path, feature.line, feature.chrom, feature.start, feature.end)

    def locus(self, gene: str) -> Interval | None:
        key = without_version(gene)
        feature = self._genes.get(key)
        if feature and key in self._conflicts:
            raise InputError(
                f"{self.path}: gene '{gene}' has two positions, on lines {feature.line} and {self._conflicts[key]}. "
                "Keep one."
            )
        return self._locus(feature) if feature else None

    @cached_property
    def genes(self) -> list[AnnotatedGene]:
        """All of them. One with two positions has the first."""
        genes = []
        for key, feature in self._genes.items():
            start = min(feature.start + 1, feature.end)
            tss = feature.end if feature.strand == "-" else start
            gene_id = self._ids[key]
            place = feature.chrom, start, feature.end, feature.strand, tss
            genes.append(AnnotatedGene(gene_id, feature.name or gene_id, feature.kind, *place))
        return genes

    @cached_property
    def _numbers(self) -> dict[str, int]:
        symbols = Counter(gene.gene_name for gene in self.genes)
        by_symbol = {gene.gene_name: at for at, gene in enumerate(self.genes) if symbols[gene.gene_name] == 1}
        return by_symbol | {key: at for at, key in enumerate(self._genes)}

    def number(self, gene: str) -> int:
        """Its place in `genes`, by its ID or by a symbol that only one gene has; or -1."""
        return self._numbers.get(without_version(gene), -1)

    def name(self, gene: str) -> str | None:
        feature = self._genes.get(without_version(gene))
        return feature.name if feature and feature.name else None

    def kind(self, gene: str) -> str | None:
        """Such as protein_coding."""
        feature = self._genes.get(without_version(gene))
        return feature.kind if feature and feature.kind else None


def _features(path: Path) -> Iterable[tuple[str, _Feature]]:
    first = next((line for _, line in read_lines(path) if line.strip() and not line.startswith("#")), "")
    fields = first.split("\t")
    is_gtf = len(fields) >= 9 and fields[3].isdigit() and not looks_numeric(fields[2])
    if is_gtf:
        return _gtf_features(path)
    return _named_features(path) or _bed_features(path)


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
        is_gene = fields[2].lower().endswith("gene")
        attributes = fields[8]
        gene = _attribute(GENE_ID, attributes)
        if not gene and is_gene:
            gene = _attribute(GFF_ID, attributes)
        if not gene:
            continue
        name = _attribute(GENE_NAME, attributes)
        kind = _attribute(GENE_TYPE, attributes)
        start = numbers.position(fields[3], number, "start")
        end = numbers.position(fields[4], number, "end")
        yield gene, _Feature(fields[0], start - 1, end, fields[6], name, is_gene, number, kind)


def _attribute(pattern: re.Pattern[str], attributes: str) -> str:
    found = pattern.search(attributes)
    return found[1] if found else ""


def _named_features(path: Path) -> list[tuple[str, _Feature]]:
    """As PredictDB's, BioMart's or Matrix eQTL's table. Positions count from 1, unless it is laid out as BED."""
    table = Table(path)
    columns = {role: at for role, labels in COLUMNS.items() if (at := table.column(*labels)) is not None}
    if not {"gene", "chrom", "start", "end"} <= columns.keys():
        return []
    is_bed = [columns[role] for role in ("chrom", "start", "end")] == [0, 1, 2]
    # featureCounts' SAF has a row for each exon, and the gene spans them.
    is_gene = table.labels[:5] != ["geneid", "chr", "start", "end", "strand"]
    numbers = NumberReader(path, table.delimiter)
    features = []
    for line, cells in table.rows():
        row = {role: clean(cells[at]) for role, at in columns.items()}
        start = numbers.position(row["start"], line, "start")
        end = numbers.position(row["end"], line, "end")
        strand = STRANDS.get(row.get("strand", ""), ".")
        if is_bed and strand == ".":
            strand = _bed_strand(cells)
        if not is_bed and (strand != "." or start == end):
            start -= 1
        feature = _Feature(row["chrom"], start, end, strand, row.get("name", ""), is_gene, line, row.get("kind", ""))
        features.append((row["gene"], feature))
    return features


def _bed_strand(cells: list[str]) -> str:
    """It is in the sixth column, or in the fifth where the score is left out."""
    return next((cell for cell in cells[4:6] if cell in ("+", "-")), ".")


def _bed_features(path: Path) -> Iterator[tuple[str, _Feature]]:
    source = Delimited(path)
    numbers = NumberReader(path, source.delimiter)
    started = False
    for number, cells in source.cells():
        if cells[0].startswith("#"):
            continue
        started = started or (len(cells) > 3 and looks_numeric(cells[1]))
        if not started:  # Track lines and a header may come first.
            continue
        if len(cells) < 4:
            raise InputError(f"{path}, line {number}: too few cells. Give chromosome, start, end and gene ID.")
        start = numbers.position(cells[1], number, "start")
        end = numbers.position(cells[2], number, "end")
        yield cells[3], _Feature(cells[0], start, end, _bed_strand(cells), "", True, number)
