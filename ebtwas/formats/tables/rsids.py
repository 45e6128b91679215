"""rsIDs by position and alleles, streamed from GTEx's lookup table, a VCF, a `.pvar` or a `.bim`."""

import re
from collections.abc import Container, Iterator
from pathlib import Path

from ebtwas.errors import InputError
from ebtwas.formats.files import read_lines
from ebtwas.formats.genotypes.plink import Site, read_sites
from ebtwas.formats.tables.numbers import NumberReader
from ebtwas.formats.tables.table import Table, clean

RSID = re.compile(r"(?:^|[;,])(rs\d+)(?:$|[;,:_])")


def read_rsids(path: Path, positions: Container[int]) -> Iterator[Site]:
    """The sites at these positions that have an rsID."""
    first = next(read_lines(path), (0, ""))[1]
    is_table = ".bim" not in path.suffixes and not first.startswith(("##", "#CHROM"))
    for site in _table_sites(path, positions) if is_table else read_sites(path):
        if site.pos in positions and (rsid := RSID.search(site.name)):
            human = re.fullmatch(r"NC_0000(\d\d)\.\d+", site.chrom)  # dbSNP names chromosomes by accession.
            yield site._replace(name=rsid[1], chrom=human[1] if human else site.chrom)


def _table_sites(path: Path, positions: Container[int]) -> Iterator[Site]:
    table = Table(path)
    rsid = next((index for index, name in enumerate(table.labels) if name.startswith("rsid")), None)
    found = [
        table.column("chr", "chrom", "chromosome"),
        table.column("variantpos", "pos", "position", "bp"),
        table.column("ref", "refallele"),
        table.column("alt", "altallele"),
        table.column("snp", "id") if rsid is None else rsid,
    ]
    if None in found:
        raise InputError(f"{path}, line {table.header_line}: a column is missing. Give chr, pos, ref, alt and rsid.")
    chrom, pos, ref, alt, name = (index for index in found if index is not None)
    numbers = NumberReader(path, table.delimiter)
    for line, cells in table.rows():
        if (position := numbers.position(cells[pos], line, "pos")) in positions:
            alleles = clean(cells[ref]).upper(), clean(cells[alt]).upper().split(",")
            yield Site(clean(cells[chrom]), position, clean(cells[name]), *alleles, True)
