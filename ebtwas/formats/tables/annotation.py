"""Gene positions and names, from GTF, GFF3, BED or a table with named columns."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ebtwas import log
from ebtwas.errors import InputError, counted, examples
from ebtwas.formats.files import read_lines
from ebtwas.formats.gene_names import NO_NAMES, Resolver, ids_by_symbol, without_version
from ebtwas.formats.tables.numbers import NumberReader, looks_numeric
from ebtwas.formats.tables.table import CHROMOSOME_LABELS, Delimited, Table, clean

GENE_ID = re.compile(r'(?:^|;)\s*gene_id[ =]"?([^";]+)')
GFF_ID = re.compile(r"(?:^|;)\s*ID=(?:gene[:-])?([^;]+)")  # Ensembl and RefSeq put a prefix before it.
GENE_NAME = re.compile(r'(?:^|;)\s*(?:gene_name|Name)[ =]"?([^";]+)')
GENE_TYPE = re.compile(r'(?:^|;)\s*(?:gene_type|gene_biotype|biotype)[ =]"?([^";]+)')
COLUMNS = {
    "gene": ("phenotypeid", "geneid", "genestableid", "genestableidversion", "ensemblgeneid", "gene", "id", "name"),
    "parent": ("geneid",),
    "chrom": (*CHROMOSOME_LABELS, "chromosomescaffoldname", "chromosomename"),
    "start": (
        "start",
        "genestartbp",
        "startposition",
        "genestart",
        "txstart",
        "left",
        "s1",
        "tss",
        "pos",
        "phenotypepos",
    ),
    "end": ("end", "geneendbp", "endposition", "geneend", "txend", "stop", "right", "s2", "tss", "pos", "phenotypepos"),
    "strand": ("strand",),
    "name": ("genename", "externalgenename", "hgncsymbol", "genesymbol", "symbol"),
    "kind": ("genetype", "genebiotype", "biotype"),
}
LONGEST_INTRON = 2_500_000  # bases. A gene's parts that lie further apart are of two copies.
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
    parent: str = ""  # the gene of a probe, a transcript or the like

    @property
    def tss(self) -> int:
        return self.end if self.strand == "-" else min(self.start + 1, self.end)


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
    """Looks genes up by ID, with or without an Ensembl version, or by a symbol that only one gene has.

    A gene at several places takes the first on the chromosome with the most genes, which is no alternative contig.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        copies: dict[str, list[_Feature]] = defaultdict(list)
        for gene, feature in _features(path):
            if gene not in NO_NAMES:
                _add(copies[gene], feature)
        if not copies:
            raise InputError(
                f"{path} has no genes. Give a GTF or GFF3, a BED, or a table with gene_id, chr, start and end."
            )
        n_genes = Counter(feature.chrom for features in copies.values() for feature in features)
        self._ids = list(copies)
        self._features = [
            min(features, key=lambda feature: (-n_genes[feature.chrom], len(feature.chrom)))
            for features in copies.values()
        ]
        if repeated := [gene for gene, features in copies.items() if len(features) > 1]:
            log.warn(
                f"{path} has two positions or more for {counted(len(repeated), 'gene')} ({examples(repeated)}). Each "
                "takes its first on the chromosome with the most genes. To choose another, remove the rest."
            )

    @cached_property
    def _numbers(self) -> dict[str, int]:
        """By each name. Where two names clash, the later of these kinds stands, and within a kind the first gene."""
        by_id = {gene: at for at, gene in enumerate(self._ids)}
        symbols = ids_by_symbol((gene, feature.name) for gene, feature in zip(self._ids, self._features, strict=True))
        numbers = {symbol: by_id[gene] for symbol, gene in symbols.items()}
        backwards = list(by_id.items())[::-1]
        numbers |= {without_version(self._features[at].parent): at for _, at in backwards if self._features[at].parent}
        return numbers | {without_version(gene): at for gene, at in backwards} | by_id

    def number(self, gene: str) -> int:
        """Its place in `genes`, or -1."""
        return self._numbers.get(gene, self._numbers.get(without_version(gene), -1))

    def resolve(self, gene: str) -> str:
        """The ID that we have for this name, or else the name."""
        at = self.number(gene)
        return self._ids[at] if at >= 0 else gene

    def _feature(self, gene: str) -> _Feature | None:
        at = self.number(gene)
        return self._features[at] if at >= 0 else None

    def locus(self, gene: str) -> Interval | None:
        feature = self._feature(gene)
        if feature is None:
            return None
        if feature.strand in ("+", "-"):
            return Interval(feature.chrom, feature.tss, feature.tss)
        return bed_locus(self.path, feature.line, feature.chrom, feature.start, feature.end)

    @cached_property
    def genes(self) -> list[AnnotatedGene]:
        genes = []
        for gene_id, feature in zip(self._ids, self._features, strict=True):
            place = feature.chrom, min(feature.start + 1, feature.end), feature.end, feature.strand, feature.tss
            genes.append(AnnotatedGene(gene_id, self.name(gene_id) or gene_id, feature.kind, *place))
        return genes

    def name(self, gene: str) -> str | None:
        feature = self._feature(gene)
        return feature.name if feature and feature.name not in NO_NAMES else None

    def kind(self, gene: str) -> str | None:
        """Such as protein_coding."""
        feature = self._feature(gene)
        return feature.kind if feature and feature.kind else None


def resolver(annotation: Annotation | None) -> Resolver:
    return annotation.resolve if annotation else str


def _add(copies: list[_Feature], feature: _Feature) -> None:
    """Without a line for the gene, each copy spans the parts that lie near each other on one strand."""
    has_gene_line = bool(copies) and copies[0].is_gene
    if feature.is_gene:
        if not has_gene_line:
            copies.clear()
        if not any((copy.chrom, copy.tss) == (feature.chrom, feature.tss) for copy in copies):
            copies.append(feature)
    elif not has_gene_line:
        for copy in copies:
            gap = max(copy.start - feature.end, feature.start - copy.end)
            if (copy.chrom, copy.strand) == (feature.chrom, feature.strand) and gap <= LONGEST_INTRON:
                copy.start, copy.end = min(copy.start, feature.start), max(copy.end, feature.end)
                return
        copies.append(feature)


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
        feature.parent = row.get("parent", "")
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
