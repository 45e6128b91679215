"""PLINK 1 `.bed` and PLINK 2 `.pgen` file sets, through pgenlib."""

import math
from collections import Counter
from collections.abc import Container, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.bgzf import damaged
from ebtwas.formats.chromosomes import PAR_NAMES, chromosome_key, rules_out_plink_numbers
from ebtwas.formats.files import first_bytes, read_lines
from ebtwas.formats.genotypes import bed
from ebtwas.formats.genotypes.conventions import imputation_r2, passes
from ebtwas.formats.genotypes.dosage_batch import DosageBatch
from ebtwas.formats.genotypes.index import Wanted
from ebtwas.formats.genotypes.vcf_records import MULTI_ALLELIC, NO_ALT, RecordOptions
from ebtwas.formats.tables.numbers import POSITION_DIGITS

VARIANTS_PER_PIECE = 50_000  # Smaller pieces share the work more evenly, and each has a cost to start.
MAX_PIECES = 16  # Each piece reads the variant file up to its own start.
MAX_ALTS = 254  # the limit of .pgen
# The pseudo-autosomal regions of the human X lie outside these, in GRCh37 and in GRCh38.
PAR1_END = 2_800_000
PAR2_START = 154_500_000
X_NAMES = ("23", "X", "chrX")
PAR_NUMBER = "25"  # PLINK's code for those regions
BIM_BYTES = 30  # about those of a line
BIM_COLUMNS = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]


class Site(NamedTuple):
    chrom: str
    pos: int
    name: str
    ref: str
    alts: list[str]
    passed: bool
    info: str


class PlinkPart(NamedTuple):
    start: int
    stop: int
    total: int  # variants in the file
    multi_allelic: bool  # whether any is
    par_codes: tuple[str, ...]  # chromosome codes that stand for parts of X
    x_name: str
    wanted: Array | None  # the numbers of the variants to read, if not all
    lines: bed.Lines | None = None  # of a plain .bim


def read_sites(path: Path, only: Container[int] | None = None) -> Iterator[Site]:
    """The variants of a `.bim`, a `.pvar` or a VCF, or `only` those numbers. In a `.bim`, ALT is column 5."""
    columns = BIM_COLUMNS
    index = -1
    for number, line in read_lines(path):
        if line.startswith("#CHROM"):
            columns = line[1:].split()[:8]
            if not {"CHROM", "POS", "ID", "REF", "ALT"} <= set(columns):
                raise InputError(f"{path}, line {number}: the header lacks CHROM, POS, ID, REF or ALT. Add it.")
        elif line.strip() and not line.startswith("#"):
            index += 1
            if index == 0 and columns is BIM_COLUMNS and len(line.split()) == len(columns) - 1:
                columns = [name for name in columns if name != "CM"]  # PLINK 2 allows this.
            if only is not None and index not in only:
                continue
            fields = dict(zip(columns, line.split(None, len(columns)), strict=False))
            if len(fields) < len(columns):
                raise InputError(f"{path}, line {number}: expected {' '.join(columns)}. Mend the line.")
            if not fields["POS"].removeprefix("-").isdecimal() or len(fields["POS"]) > POSITION_DIGITS:
                raise InputError(f"{path}, line {number}: '{fields['POS'][:20]}' is not a position. Mend the line.")
            alts = [] if fields["ALT"] in (".", "0") else fields["ALT"].upper().split(",")
            passed = passes(fields.get("FILTER", "."))
            yield Site(
                fields["CHROM"],
                int(fields["POS"]),
                fields["ID"],
                fields["REF"].upper(),
                alts,
                passed,
                fields.get("INFO", ""),
            )


class PlinkFiles:
    def __init__(self, path: Path) -> None:
        self.path = path
        variants, samples = (".bim", ".fam") if path.suffix == ".bed" else (".pvar", ".psam")
        self._sites = self._companion(variants, variants + ".zst", ".bim")
        self.files = [path, self._sites, self._companion(samples, ".fam")]
        self.samples = _read_samples(self.files[2])
        self.chromosomes: list[str] = []  # No header declares them.

    def _companion(self, *suffixes: str) -> Path:
        for suffix in suffixes:
            if (path := self.path.with_name(self.path.stem + suffix)).is_file():
                return path
        raise InputError(f"{self.path.with_suffix(suffixes[0])} does not exist. Put it beside {self.path.name}.")

    def pieces(self, wanted: Wanted | None) -> list[PlinkPart]:
        is_bed = self.path.suffix == ".bed" and first_bytes(self.path, len(bed.MAGIC)) == bed.MAGIC
        return (is_bed and self._plain_pieces(wanted)) or self._pieces_by_line(wanted)

    def _plain_pieces(self, wanted: Wanted | None) -> list[PlinkPart]:
        """There are none unless the whole .bim is plain."""
        positions = np.concatenate([np.empty(0, int), *(wanted or {}).values()])
        size = max(VARIANTS_PER_PIECE * BIM_BYTES, self._sites.stat().st_size // MAX_PIECES + 1)
        parts = []
        first_positions: dict[str, int] = {}
        on_25 = [np.empty(0, int)]
        total = 0
        for lines, sites in bed.split_bim(self._sites, size):
            if sites is None:
                return []
            encoded, pos = sites["chrom"].combine_chunks().dictionary_encode(), sites["pos"].to_numpy()
            chrom, names = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
            firsts = np.flatnonzero(np.diff(np.maximum.accumulate(chrom), prepend=-1))
            for name, at in zip(names, firsts, strict=True):
                first_positions.setdefault(name, int(pos[at]))
            if PAR_NUMBER in names:
                on_25.append(pos[chrom == names.index(PAR_NUMBER)])
            only = None if wanted is None else total + np.union1d(firsts, np.flatnonzero(np.isin(pos, positions)))
            parts.append((total, total + len(sites), only, lines))
            total += len(sites)
        self._require_fitting_bed(total)
        x_start = next((pos for name, pos in first_positions.items() if name in X_NAMES), None)
        x = _parts_of_x(set(first_positions), _lie_like_par(np.concatenate(on_25), x_start))
        return [PlinkPart(start, stop, total, False, *x, only, lines) for start, stop, only, lines in parts]

    def _pieces_by_line(self, wanted: Wanted | None) -> list[PlinkPart]:
        wanted_positions = {pos for positions in (wanted or {}).values() for pos in positions.tolist()}
        max_alts = 1 if self.path.suffix == ".bed" else MAX_ALTS
        numbers = []  # of the variants at those positions, and of the first of each chromosome
        chromosomes: set[str] = set()
        total = 0
        multi_allelic = False
        on_25 = []
        x_start = None
        for site in read_sites(self._sites):
            if site.pos in wanted_positions or site.chrom not in chromosomes:
                numbers.append(total)
            chromosomes.add(site.chrom)
            if site.chrom == PAR_NUMBER:
                on_25.append(site.pos)
            elif x_start is None and site.chrom in X_NAMES:
                x_start = site.pos
            total += 1
            multi_allelic |= len(site.alts) > 1
            if len(site.alts) > max_alts or not all(site.alts):
                raise InputError(
                    f"{self._sites}, variant {site.name}: {self.path.name} cannot hold this ALT. Mend the line."
                )
        if self.path.suffix == ".bed":
            self._require_fitting_bed(total)
        n_pieces = min(math.ceil(total / VARIANTS_PER_PIECE), MAX_PIECES)
        edges = np.linspace(0, total, n_pieces + 1).astype(int).tolist()
        par_codes, x_name = _parts_of_x(chromosomes, _lie_like_par(np.array(on_25), x_start))
        only = None if wanted is None else np.array(numbers)
        return [
            PlinkPart(start, stop, total, multi_allelic, par_codes, x_name, only) for start, stop in pairwise(edges)
        ]

    def _require_fitting_bed(self, total: int) -> None:
        if self.path.stat().st_size != len(bed.MAGIC) + total * math.ceil(len(self.samples) / 4):
            raise InputError(
                f"{self.path} does not have the size of the {total:,} variants of {self._sites.name} and the "
                f"{len(self.samples):,} samples of {self.files[2].name}. One of the three is truncated or damaged, or "
                "was edited. Copy or download them again."
            )
        if bed.has_unlisted_sample(self.path, total, len(self.samples)):
            raise InputError(
                f"{self.path} holds more people than the {len(self.samples):,} of {self.files[2].name}, so they could "
                "get each other's genotypes. Restore the .fam, and drop people with `plink2 --remove`. If the .fam is "
                "sure to be right, write the files anew with `plink2 --make-bed`."
            )

    def _open(self, total: int, multi_allelic: bool) -> Any:
        import pgenlib

        offsets = None
        if multi_allelic:
            sizes = np.fromiter((max(len(site.alts), 1) + 1 for site in read_sites(self._sites)), np.uintp)
            offsets = np.r_[0, sizes.cumsum()].astype(np.uintp)
        return pgenlib.PgenReader(bytes(self.path), len(self.samples), total, allele_idx_offsets=offsets)

    def read(self, piece: PlinkPart, reading: RecordOptions, counts: Counter[str]) -> Iterator[pa.Table]:
        if piece.lines is None:
            return self._read_by_line(piece, reading, counts)
        sites = bed.read_bim(self._sites, piece.lines)
        sites = sites.append_column("number", pa.array(np.arange(piece.start, piece.stop)))
        if piece.wanted is not None:
            sites = sites.take(piece.wanted - piece.start)
        if piece.par_codes:
            is_par = pc.is_in(sites["chrom"], pa.array(piece.par_codes))
            sites = sites.set_column(0, "chrom", pc.if_else(is_par, piece.x_name, sites["chrom"]))
        return bed.read_calls(self.path, len(self.samples), sites, piece.x_name, reading, counts)

    def _read_by_line(self, piece: PlinkPart, reading: RecordOptions, counts: Counter[str]) -> Iterator[pa.Table]:
        start, stop, total, multi_allelic, par_codes, x_name, only, _ = piece
        numbers = range(start, stop) if only is None else set(only[(only >= start) & (only < stop)].tolist())
        hard = np.empty(len(self.samples), np.int8)
        dosage = np.empty(len(self.samples))
        diploid = np.full(len(self.samples), 2, np.uint8)
        batch = DosageBatch(reading.columns, counts)
        try:
            reader = self._open(total, multi_allelic)
            for index, site in zip(sorted(numbers), read_sites(self._sites, numbers), strict=False):
                chrom = x_name if site.chrom in par_codes else site.chrom
                if batch.is_full or (chrom == x_name and batch.would_go_back(site.pos)):
                    yield batch.take()
                if site.pos < 0:
                    counts[bed.NEGATIVE] += 1
                    continue
                if not site.alts and reading.keep_monomorphic:
                    reader.read(index, hard, 0)
                    batch.add(
                        (chrom, site.pos, site.name, "", site.ref, site.passed, np.nan), hard.astype(float), diploid
                    )
                    continue
                counts[NO_ALT] += not site.alts
                counts[MULTI_ALLELIC] += len(site.alts) > 1
                for allele, alt in enumerate(site.alts, 1):
                    if reading.use_ds and len(site.alts) == 1:
                        reader.read_dosages(index, dosage)
                    else:
                        reader.read(index, hard, allele)
                        dosage[:] = hard
                    r2 = imputation_r2(site.info, allele - 1) if reading.with_r2 else np.nan
                    batch.add((chrom, site.pos, site.name, site.ref, alt, site.passed, r2), dosage, diploid)
        except RuntimeError as error:
            raise damaged(self.path, f"pgenlib says: {str(error).strip()}") from None
        yield batch.take()


def _lie_like_par(pos: Array, x_start: int | None) -> bool:
    """A short autosome, as a chicken's 25 is, also ends before PAR1 does. So X must go on where these variants end."""
    in_first, in_second = pos[pos <= PAR1_END], pos[pos >= PAR2_START]
    if len(in_first) + len(in_second) <= len(pos) / 2:
        return False
    return len(in_second) > 0 or (x_start is not None and x_start > np.median(in_first) and x_start > PAR1_END / 2)


def _parts_of_x(chromosomes: set[str], lie_like_par: bool) -> tuple[tuple[str, ...], str]:
    """The codes that stand for the pseudo-autosomal regions, and the file's name for X."""
    number_is_par = lie_like_par and not rules_out_plink_numbers({chromosome_key(name) for name in chromosomes})
    par_codes = [name for name in chromosomes if name.upper().removeprefix("CHR") in PAR_NAMES]
    if number_is_par:
        par_codes.append(PAR_NUMBER)
    x_names = (name for name in chromosomes - set(par_codes) if chromosome_key(name) in ("X", "23"))
    return tuple(par_codes), next(x_names, "23" if number_is_par else "X")


def _read_samples(path: Path) -> list[str]:
    """The IID column; FID_IID where IIDs repeat between families."""
    iid_column = 1
    rows = []
    for number, line in read_lines(path):
        fields = line.split()
        if line.startswith(("#FID", "#IID")):
            iid_column = 1 if fields[0] == "#FID" else 0
        elif fields and not line.startswith("#"):
            if len(fields) <= iid_column:
                raise InputError(f"{path}, line {number}: no sample ID. Give FID and IID on each line.")
            rows.append(fields[: iid_column + 1])
    samples = [row[-1] for row in rows]
    return samples if len(set(samples)) == len(samples) else ["_".join(row) for row in rows]
