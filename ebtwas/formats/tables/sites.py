"""Files that name variants: a `.bim`, a `.pvar`, a VCF, a table such as GTEx's lookup table, or a list of IDs."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.files import read_lines
from ebtwas.formats.genotypes.calls import hashes
from ebtwas.formats.tables.columns import read_columns
from ebtwas.formats.tables.lists import VARIANT_LABELS, read_variant_list
from ebtwas.formats.tables.table import Table

BIM_HEADER = ("chrom", "id", "cm", "pos", "alt", "ref")
CHROMOSOME_LABELS = ("chromosome", "chrom", "chr", "chrname", "contig", "snpchr")
# BOLT-LMM's GENPOS is in morgans and REGENIE's in bases, so it comes last.
POSITION_LABELS = ("basepairlocation", "variantpos", "pos", "position", "bp", "ps", "bpos", "snppos", "genpos")
ALLELE_LABELS = (
    ("ref", "alt"),
    ("refallele", "altallele"),
    ("otherallele", "effectallele"),
    ("a2", "a1"),
    ("allele2", "allele1"),
    ("allele0", "allele1"),
)
POSITIONAL_ID = (
    r"(?i)^(?P<chrom>(?:chr)?(?:\d{1,2}|[XYZWM]|MT|XY)|chr[a-z0-9]+)[:_-](?P<pos>\d{1,11})"
    r"(?:[:_-](?P<ref>[ACGTN]+)[:_/>-](?P<alt>[ACGTN]+))?(?:[:_-].*)?$"
)
# Any other contig's name is known by what follows it: a position and two alleles, or a colon and a position.
ID_ON_A_CONTIG = (
    r"(?i)^(?P<chrom>[^:]+?)[:_-](?P<pos>\d{1,11})[:_-](?P<ref>[ACGTN]+)[:_/>-](?P<alt>[ACGTN]+)(?:[:_-].*)?$"
)
PLACE_ON_A_CONTIG = r"^(?P<chrom>[^:]+):(?P<pos>\d{1,11})(?P<ref>)(?P<alt>)$"
NO_CONTIG = r"^(?:rs\d+|(?:chr)?\d+[_-]\d+)$"  # as in rs12:1000:A:G, and in 1_1000_1001_A_G
NOT_AN_RSID = np.uint64(1 << 63)


def vcf_table(path: Path) -> Table | None:
    """The file as a table, if its header is a VCF's or a `.pvar`'s."""
    for number, line in read_lines(path):
        if line.startswith("#CHROM") and {"POS", "ID", "REF", "ALT"} <= set(line.split()):
            return Table(path, line.rstrip().split("\t" if "\t" in line else None), number)
        if line.strip() and not line.startswith("##"):
            break
    return None


def site_table(path: Path) -> tuple[Table, dict[str, int]] | None:
    """The table and its columns, if it has positions and alleles."""
    table = vcf_table(path) or Table(path, BIM_HEADER if ".bim" in path.suffixes else None)
    alleles = next((pair for pair in ALLELE_LABELS if set(pair) <= set(table.labels)), None)
    chrom, pos = table.column(*CHROMOSOME_LABELS), table.column(*POSITION_LABELS)
    if alleles is None or chrom is None or pos is None:
        return None
    columns = {"chrom": chrom, "pos": pos, "ref": table.labels.index(alleles[0]), "alt": table.labels.index(alleles[1])}
    rsid = next((index for index, name in enumerate(table.labels) if name.startswith("rsid")), None)
    name = table.column(*VARIANT_LABELS) if rsid is None else rsid
    return table, columns | ({} if name is None else {"id": name})


def read_sites(path: Path) -> Iterator[pa.Table]:
    """Tables of id, chrom, pos, ref and alt, one row for each ALT. What the file does not say is empty, or 0."""
    if found := site_table(path):
        for chunk in read_columns(*found):
            places = {"id": chunk.text("id"), "chrom": chunk.text("chrom"), "pos": chunk.positions("pos")}
            sites = pa.table(places | {allele: pc.ascii_upper(chunk.text(allele)) for allele in ("ref", "alt")})
            alts = pc.split_pattern(sites["alt"].combine_chunks(), ",")
            yield sites.take(pc.list_parent_indices(alts)).set_column(4, "alt", alts.flatten())
    else:
        names = read_variant_list(path)
        for part in iter(lambda: list(islice(names, 200_000)), []):
            yield parse_ids(pa.array(part, pa.string()))


def read_rsids(path: Path) -> Iterator[pa.Table]:
    """The sites that have an rsID, once for each, with its number in a further column."""
    found = site_table(path)
    if not found or "id" not in found[1]:
        raise InputError(f"{path}: a column is missing. Give chr, pos, ref, alt and rsid; or a VCF, .pvar or .bim.")
    for sites in read_sites(path):
        rows, ids = split_ids(sites["id"].combine_chunks())
        numbers = rs_numbers(ids)
        yield sites.take(rows).append_column("rs", pa.array(numbers)).filter(numbers > 0)


def parse_ids(ids: pa.Array) -> pa.Table:
    """Their chrom, pos, ref and alt, as far as they hold them."""
    parts = [part.fill_null("") for part in pc.extract_regex(ids, POSITIONAL_ID).flatten()]
    for pattern, lacking in ((ID_ON_A_CONTIG, 3), (PLACE_ON_A_CONTIG, 1)):
        is_open = pc.and_not(pc.equal(parts[lacking], ""), pc.starts_with(ids, "rs")).fill_null(False)
        if pc.any(is_open).as_py():
            found = pc.extract_regex(pc.if_else(is_open, ids, ""), pattern).flatten()
            fits = pc.invert(pc.match_substring_regex(found[0], NO_CONTIG, ignore_case=True)).fill_null(False)
            parts = [pc.if_else(fits, new, old) for new, old in zip(found, parts, strict=True)]
    chrom, pos, ref, alt = parts
    pos = pc.if_else(pc.equal(pos, ""), "0", pos).cast(pa.int64())
    return pa.table({"id": ids, "chrom": chrom, "pos": pos, "ref": pc.ascii_upper(ref), "alt": pc.ascii_upper(alt)})


def rs_numbers(ids: pa.Array) -> Array:
    """Of each ID's first rsID, as in rs12, rs12;rs34 or rs12:A:G; 0 if it has none."""
    [digits] = pc.extract_regex(ids, r"(?:^|[;,])(?i:rs)(?P<n>\d{1,15})(?:$|[;,:_])").flatten()
    return digits.fill_null("0").cast(pa.uint64()).to_numpy()


def name_keys(ids: pa.Array) -> Array:
    """A number for each ID: that of its rsID, or else a hash above all those; 0 if it is missing."""
    keys = rs_numbers(ids).copy()
    others = np.flatnonzero((keys == 0) & ~pc.is_in(ids, pa.array(["", ".", "NA"])).to_numpy(zero_copy_only=False))
    if len(others):
        keys[others] = hashes(ids.take(others)) | NOT_AN_RSID
    return keys


def split_ids(ids: pa.Array) -> tuple[Array, pa.Array]:
    """Each ID of lists such as rs12;rs34 or FinnGen's rs12,rs34, and the row that it is of."""
    if not pc.any(pc.match_substring_regex(ids, "[;,]")).as_py():
        return np.arange(len(ids)), ids
    lists = pc.split_pattern(pc.replace_substring_regex(ids, r", ?(rs\d)", r";\1"), ";")
    return pc.list_parent_indices(lists).to_numpy(), lists.flatten()


def look_up_ids(ids: pa.Array, keys: Array, values: Array) -> Array:
    """The value of each row's first ID that is among the sorted `keys`, or -1."""
    found = np.full(len(ids), -1)
    if len(keys):
        rows, single = split_ids(ids)
        wanted = name_keys(single)
        at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        hits = np.flatnonzero(keys[at] == wanted)[::-1]
        found[rows[hits]] = values[at[hits]]
    return found
