"""BGEN 1.1 to 1.3, through the library bgen. The format does not say which allele is REF."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.bgzf import damaged
from ebtwas.formats.chromosomes import PAR_NAMES
from ebtwas.formats.files import local, read_lines
from ebtwas.formats.genotypes.index import Wanted
from ebtwas.formats.genotypes.vcf_records import MULTI_ALLELIC, NO_ALT, POLYPLOID, RecordOptions

PIECE_BYTES = 16 << 20
# Each piece walks over the variants before its own. That takes a tenth of the time with 4 pieces, and one more piece
# can be afforded for each 1,000 samples.
FEW_PIECES = 4
MAX_PIECES = 16
SAMPLES_PER_PIECE = 1000
PLACEHOLDER = re.compile(r"\(anonymous_sample_\d+\)")  # what QCTOOL writes for a sample without an ID
HARD_CALL_DISTANCE = 0.1  # A dosage further from a whole number has no hard call, as in PLINK 2.


class BgenPart(NamedTuple):
    start: int
    stop: int
    wanted: frozenset[int] | None  # the positions to read, if not all


class BgenFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.chromosomes: list[str] = []  # No header declares them.
        with self._open() as reader:
            header = reader.header
            own = reader.samples if header.has_sample_ids else []
            self._is_layout_1 = header.layout == 1
            self._n_variants = header.nvariants
        are_placeholders = all(map(PLACEHOLDER.fullmatch, own))
        listing = _sample_file(path, has_own=bool(own), are_placeholders=are_placeholders)
        listed = _read_samples(listing) if listing else []
        self.files = [path, listing] if listing else [path]
        self.samples = _sample_names(listed) if listing else own
        if len(self.samples) != header.nsamples:
            raise InputError(
                f"{listing} lists {len(self.samples):,} samples, but {path} has {header.nsamples:,}. Give its own file."
            )
        if own and listing and _is_reordered(own, listed):
            raise InputError(f"{listing} lists the samples of {path} in another order. Remove it, or mend it.")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from bgen import BgenReader

        try:
            with BgenReader(str(local(self.path)), delay_parsing=True) as reader:
                yield reader
        except (ValueError, RuntimeError, IndexError, MemoryError, OverflowError) as error:
            raise damaged(self.path, f"the BGEN reader says: {error}") from None

    def pieces(self, wanted: Wanted | None) -> list[BgenPart]:
        if wanted is not None:
            positions = frozenset(pos for on_chromosome in wanted.values() for pos in on_chromosome.tolist())
            return [BgenPart(0, self._n_variants, positions)]
        most = min(FEW_PIECES + len(self.samples) // SAMPLES_PER_PIECE, MAX_PIECES)
        n_pieces = min(math.ceil(self.path.stat().st_size / PIECE_BYTES), most, max(self._n_variants, 1))
        edges = np.linspace(0, self._n_variants, n_pieces + 1).astype(int).tolist()
        return [BgenPart(start, stop, None) for start, stop in pairwise(edges)]

    def read(self, piece: BgenPart, reading: RecordOptions, counts: Counter[str]) -> Iterator[pa.Table]:
        from ebtwas.formats.genotypes.dosage_batch import DosageBatch

        batch = DosageBatch(reading.columns, counts)
        seen = set()
        end = None
        with self._open() as reader:
            for variant in islice(reader, piece.start, piece.stop):
                end = variant.next_variant_offset
                if piece.wanted is not None and variant.pos not in piece.wanted and variant.chrom in seen:
                    continue
                seen.add(variant.chrom)
                chrom = self._chromosome(variant)
                if batch.is_full or (chrom in ("X", "23") and batch.would_go_back(variant.pos)):
                    yield batch.take()
                _add(batch, variant, chrom, reading, counts, self._is_layout_1)
        if piece.stop == self._n_variants and end is not None:
            self._require_end_at(end)
        yield batch.take()

    def _require_end_at(self, end: int) -> None:
        size = self.path.stat().st_size
        if size < end:
            raise damaged(self.path, "its last variant is cut off")
        if size > end:
            raise InputError(
                f"{self.path} goes on after the {self._n_variants:,} variants that its header counts. If files were "
                "joined with `cat`, give the parts as files of their own, or join them with cat-bgen."
            )

    def _chromosome(self, variant: Any) -> str:
        name = variant.chrom
        if not (name or variant.alleles):
            raise damaged(self.path, "a variant has neither chromosome nor alleles")
        if name in ("", "NA"):
            raise InputError(
                f"{self.path}: variant {variant.rsid} has no chromosome. Add it, with qctool's -assume-chromosome."
            )
        if name.upper().removeprefix("CHR") in PAR_NAMES:
            return "X"
        return str(name[1:] if len(name) == 2 and name[0] == "0" else name)  # UK Biobank writes 01 and 0X.


def _add(batch: Any, variant: Any, chrom: str, reading: RecordOptions, counts: Counter[str], is_layout_1: bool) -> None:
    alleles = [allele.upper() for allele in variant.alleles]
    ref = len(alleles) - 1 if reading.ref_last else 0
    alts = [at for at, allele in enumerate(alleles) if at != ref and allele not in (".", "0", "")]
    name = next((name for name in (variant.rsid, variant.varid) if name not in ("", ".")), ".")
    if not alts and reading.keep_monomorphic and len(alleles) == 2:
        alts, ref = [ref], 1 - ref
        alleles[ref] = ""
    if not alts:
        counts[NO_ALT] += 1
        return
    ploidy = variant.ploidy
    if ploidy.max() > 2:
        counts[POLYPLOID] += 1
        return
    counts[MULTI_ALLELIC] += len(alts) > 1
    by_allele = _allele_counts(variant, ploidy) if len(alleles) > 2 else None
    if is_layout_1:
        by_allele = _layout_1_counts(variant)
    for alt in alts:
        if by_allele is not None:
            dosage = by_allele[alt]
        else:
            dosage = variant.alt_dosage if alt == 1 else ploidy - variant.alt_dosage
        if not reading.use_ds:
            dosage = np.where(np.abs(dosage - dosage.round()) <= HARD_CALL_DISTANCE, dosage.round(), np.float32("nan"))
        batch.add((chrom, variant.pos, name, alleles[ref], alleles[alt], True, np.nan), dosage, ploidy)


def _layout_1_counts(variant: Any) -> Array:
    """Like `_allele_counts`. All three probabilities are stored, and may sum to under 1; zeros are a missing call."""
    probabilities = variant.probabilities.astype(np.float64)
    with np.errstate(invalid="ignore", divide="ignore"):
        second = probabilities @ [0, 1, 2] / probabilities.sum(axis=1)
    return np.array([2 - second, second], np.float32)


def _allele_counts(variant: Any, ploidy: Array) -> Array:
    """Alleles x samples of expected copies, NaN where missing."""
    probabilities = variant.probabilities
    one = np.eye(len(variant.alleles), dtype=np.float32)
    if variant.is_phased:
        diploid = np.r_[one, one]
    else:  # The genotypes come as 11, 12, 22, 13, 23, 33.
        diploid = np.array([one[first] + one[second] for second in range(len(one)) for first in range(second + 1)])
    counts = probabilities[:, : len(one)] @ one
    if (ploidy == 2).any():
        counts = np.where(ploidy[:, None] == 2, probabilities @ diploid, counts)
    return np.ascontiguousarray(counts.T)


def _sample_file(path: Path, *, has_own: bool, are_placeholders: bool) -> Path | None:
    """That of the same name. Without IDs of its own, also a longer name, as UK Biobank's, or the folder's only one."""
    if path.with_suffix(".sample").is_file():
        return path.with_suffix(".sample")
    if not are_placeholders:
        return None
    beside = sorted(file for file in path.parent.glob("*.sample") if not file.name.startswith("."))
    for found in ([file for file in beside if file.name.startswith(f"{path.stem}_")], beside):
        if len(found) == 1:
            log.warn(f"{path} holds no sample IDs, so they are taken from {found[0]}. Make sure that it is its own.")
            return found[0]
    if has_own:
        return None
    raise InputError(f"{path} holds no sample IDs. Put its sample file beside it, as {path.stem}.sample.")


def _read_samples(path: Path) -> list[list[str]]:
    """Each one's ID_1, and its ID_2 if there is one. The second line gives the columns' types."""
    rows = [(number, line.split()) for number, line in read_lines(path) if line.strip()]
    if len(rows) < 2 or rows[1][1][0] != "0":
        raise InputError(f"{path} is not an Oxford sample file. It needs a header, and then a line that starts with 0.")
    header, types = rows[0][1], rows[1][1]
    n_ids = 2 if types[:2] == ["0", "0"] and header[1:2] != ["missing"] else 1
    for number, cells in rows[2:]:
        if len(cells) < n_ids:
            raise InputError(f"{path}, line {number}: no sample ID. Give ID_1 and ID_2 on each line.")
    return [cells[:n_ids] for _, cells in rows[2:]]


def _sample_names(listed: list[list[str]]) -> list[str]:
    """ID_2 where there is one; with ID_1 before it if that alone repeats."""
    samples = [ids[-1] for ids in listed]
    return samples if len(set(samples)) == len(samples) else ["_".join(ids) for ids in listed]


def _is_reordered(own: list[str], listed: list[list[str]]) -> bool:
    """Programs make a BGEN's own IDs of either ID, or of both. The spelling that finds the most of them decides."""
    spellings = [[ids[at] for ids in listed] for at in (-1, 0)]
    spellings += [[mark.join(ids) for ids in listed] for mark in "_ :"]
    known = set(own)
    best = max(spellings, key=lambda names: len(known.intersection(names)))
    if len(known.intersection(best)) <= len(own) / 2:
        return False
    return any(name in known and name != its_own for name, its_own in zip(best, own, strict=True))
