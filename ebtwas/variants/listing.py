"""Find our variants in lists and rsID maps."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array
from ebtwas.formats.tables.sites import read_rsids, read_sites, rs_numbers, split_ids
from ebtwas.variants.alleles import match_alleles
from ebtwas.variants.indexing import index_in
from ebtwas.variants.sites import Genome, Sites

SITE_COLUMNS = ["id", "chrom", "pos", "ref", "alt"]


def listed_sites(path: Path, rsid_map: Path | None) -> Iterator[pa.Table]:
    """The positions and alleles that a list gives, and those that the map gives for its rsIDs."""
    numbers = [np.empty(0, np.uint64)]
    for table in read_sites(path):
        yield table.filter(pc.not_equal(table["alt"], ""))
        numbers.append(rs_numbers(split_ids(table["id"].combine_chunks())[1]))
    if rsid_map:
        yield from sites_of_rsids(rsid_map, np.concatenate(numbers))


def sites_of_rsids(rsid_map: Path, numbers: Array) -> Iterator[pa.Table]:
    wanted = np.unique(numbers)
    for table in read_rsids(rsid_map):
        yield table.filter(index_in(table["rs"].to_numpy(), wanted) >= 0).select(SITE_COLUMNS)


def look_up_column(tables: Iterator[pa.Table], column: str, genome: Genome, ours: Sites) -> pa.ChunkedArray:
    """For each of our variants, that column of the row with its position and alleles; null if there is none."""
    ordered = np.sort(ours.locus)
    sites = []
    values = []
    for table in tables:
        table = table.filter(index_in(genome.loci(table), ordered) >= 0)
        sites.append(genome.sites(table))
        values += table[column].cast(pa.string()).chunks
    found = match_alleles(ours, Sites.join(sites)).found
    return pa.chunked_array(values, pa.string()).take(pa.array(found, mask=found < 0))
