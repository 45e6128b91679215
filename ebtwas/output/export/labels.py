"""The names under which exported models go: rsIDs for variants, symbols for genes, and file names for tissues."""

import re
import shlex
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError, examples
from ebtwas.formats.genotypes.calls import hashes
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.formats.tables.sites import read_rsids
from ebtwas.models.interface import Models
from ebtwas.variants.listing import look_up_column
from ebtwas.variants.sites import Genome, Sites

NOT_PLAIN = r"[\s\"'#]"


def plain(name: str) -> str:
    """For the text files that MetaXcan and R split at blanks, and in which they take quotes and # as syntax."""
    return re.sub(NOT_PLAIN, "_", name)


def shell_word(path: Path | str) -> str:
    """One word of a printed command, which no program takes for an option."""
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))


def as_rsids(numbers: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    return pc.binary_join_element_wise("rs", numbers.cast(pa.string()), "")


def mapped_rsids(path: Path, genome: Genome, sites: Sites, wanted: pa.Table) -> pa.ChunkedArray:
    """Null where the map has none. `wanted` supplies the examples of an error."""
    rsids = as_rsids(look_up_column(read_rsids(path), "rs", genome, sites))
    if rsids.null_count == len(rsids):
        shown = ("{chrom}:{pos}:{ref}:{alt}".format(**site) for site in wanted.slice(0, 5).to_pylist())
        raise InputError(
            f"{path} has an rsID for none of the models' variants ({examples(shown)}). "
            "Give a map of the same genome build."
        )
    return rsids


def is_second(names: pa.Array | pa.ChunkedArray, rank: Array) -> Array:
    """Alleles of one site may share an ID, which would make them one SNP downstream. The highest rank keeps it."""
    keys = hashes(names)
    order = np.lexsort((-rank, keys))
    second = np.zeros(len(keys), bool)
    second[order[1:]] = keys[order[1:]] == keys[order[:-1]]
    return second


def distinct_names(preferred: pa.ChunkedArray, original: pa.ChunkedArray, rank: Array) -> pa.ChunkedArray:
    """The preferred name where one is given and free, and otherwise the original.

    A contested name goes to the variant that had it originally, or else to that of the highest `rank`, from 0 to 1.
    """
    names = pc.coalesce(preferred, original)
    is_unchanged = pc.equal(names, original).to_numpy(zero_copy_only=False)
    return pc.if_else(is_second(names, rank + is_unchanged), original, names)


class GeneLabels:
    """From a GTF, or else from the models."""

    def __init__(self, gtf: Path | None, models: Models) -> None:
        self._annotation = Annotation(gtf) if gtf else None
        self._names = models.gene_names
        self._kinds = models.gene_kinds
        self._ids_by_plain_id: dict[str, str] = {}
        self._unnamed: set[str] = set()

    def name(self, gene_id: str) -> str:
        name = self._annotation.name(gene_id) if self._annotation else None
        name = name or self._names.get(gene_id)
        if self._annotation and not name:
            self._unnamed.add(gene_id)
        return name or gene_id

    def kind(self, gene_id: str) -> str:
        kind = self._annotation.kind(gene_id) if self._annotation else None
        return kind or self._kinds.get(gene_id, "unknown")

    def plain_id(self, gene_id: str) -> str:
        first = self._ids_by_plain_id.setdefault(plain(gene_id), gene_id)
        if first != gene_id:
            raise InputError(f"Genes '{first}' and '{gene_id}' differ only in blanks or quotes. Rename one.")
        return plain(gene_id)

    def report(self) -> None:
        log.say_counts("export", {"genes have no name in the GTF, and go by their ID": len(self._unnamed)})
