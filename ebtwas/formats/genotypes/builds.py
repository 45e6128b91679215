"""The genome build that a file of genotypes shows. Nothing is guessed from positions."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from ebtwas.formats.chromosomes import chromosome_key
from ebtwas.formats.files import open_bytes

HEADER_BYTES = 1 << 20
# The lengths of the first and the last human autosome.
LENGTHS = {
    ("1", "249250621"): "GRCh37",
    ("22", "51304566"): "GRCh37",
    ("1", "248956422"): "GRCh38",
    ("22", "50818468"): "GRCh38",
}
NAMES = {"b37": "GRCh37", "hg19": "GRCh37", "b38": "GRCh38", "hg38": "GRCh38"}


def build_of_header(files: Sequence[Path]) -> str | None:
    """By the contigs of a VCF, a BCF or a .pvar. A `##reference` line often outlives a liftover, so it is not read."""
    path = next((file for file in files if file.suffix == ".pvar"), files[0])
    if path.suffix in (".bed", ".pgen", ".bgen"):
        return None
    with open_bytes(path) as stream:
        header = stream.read(HEADER_BYTES).decode("latin-1")
    contigs = [dict(re.findall(r'(\w+)="?([^,"]*)', line)) for line in re.findall(r"##contig=<(.*)>", header)]
    by_length = {LENGTHS.get((chromosome_key(contig.get("ID", "")), contig.get("length", ""))) for contig in contigs}
    return _only(by_length) or _only(
        NAMES.get(contig.get("assembly", ""), contig.get("assembly")) for contig in contigs
    )


def build_of_ids(ids: Iterable[str]) -> str | None:
    """By IDs such as GTEx's chr1_1000_A_G_b38."""
    return _only(NAMES.get(name.rpartition("_")[2]) for name in ids)


def _only(builds: Iterable[str | None]) -> str | None:
    distinct = set(filter(None, builds))
    return distinct.pop() if len(distinct) == 1 else None
