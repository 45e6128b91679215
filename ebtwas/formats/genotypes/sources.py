"""Any genotype input behind one interface."""

import codecs
import glob
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from ebtwas import limits, log
from ebtwas.errors import InputError, Problems, examples
from ebtwas.formats.files import data_files, first_bytes, open_bytes
from ebtwas.formats.genotypes.bcf import BcfFile
from ebtwas.formats.genotypes.bgen import BgenFile
from ebtwas.formats.genotypes.index import Wanted
from ebtwas.formats.genotypes.plink import PlinkFiles
from ebtwas.formats.genotypes.vcf import VcfFile
from ebtwas.formats.genotypes.vcf_records import RecordOptions
from ebtwas.formats.tables.table import require_unique

SUFFIXES = (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf", ".bed", ".pgen", ".bgen")
# The file of calls that each other file of a set belongs to
CALLS_SUFFIX = {".bim": ".bed", ".fam": ".bed", ".pvar": ".pgen", ".psam": ".pgen", ".sample": ".bgen"}
LARGE_PANEL = 20_000  # They give a correlation to 0.007.
PLINK_MAGIC = b"\x6c\x1b"  # of both .bed and .pgen


class GenotypeFile(Protocol):
    path: Path
    files: list[Path]
    samples: list[str]
    chromosomes: list[str]

    def pieces(self, wanted: Wanted | None) -> Sequence[Any]: ...

    def read(self, piece: Any, reading: RecordOptions, counts: Counter[str]) -> Iterator[pa.Table]: ...


@dataclass(frozen=True)
class Piece:
    """A part of a file that one worker reads."""

    file: GenotypeFile
    part: Any
    reading: RecordOptions

    def read(self, counts: Counter[str]) -> Iterator[pa.Table]:
        return (batch for batch in self.file.read(self.part, self.reading, counts) if len(batch))


def open_genotypes(paths: Sequence[Path]) -> list[GenotypeFile]:
    """Read the headers. A path is a file, a PLINK prefix, a folder or a pattern; all files have the same samples."""
    problems = Problems()
    files: list[GenotypeFile] = []
    for path in dict.fromkeys(found for given in paths for found in _expand(given)):
        with problems.collect():
            files.append(_open(path))
    for file in files[1:]:
        if differing := set(file.samples) ^ set(files[0].samples):
            problems.add(
                f"{file.path} and {files[0].path} differ in their samples ({examples(sorted(differing))}). "
                "Subset them to the same ones."
            )
    problems.raise_any()
    return files


def panel_donors(file: GenotypeFile) -> list[str]:
    """Those to take LD from: all, unless they are beyond the limit, when an evenly spaced part serves as well."""
    if len(file.samples) <= limits.DONORS:
        return file.samples
    donors = file.samples[:: math.ceil(len(file.samples) / LARGE_PANEL)]
    log.say(f"{file.path} has {len(file.samples):,} people; LD is taken from an evenly spaced {len(donors):,}")
    return donors


def split_into_pieces(
    files: Sequence[GenotypeFile],
    donors: Sequence[str],
    use_ds: bool = True,
    with_r2: bool = False,
    wanted: Wanted | None = None,
    ref_last: bool = False,
    keep_monomorphic: bool = False,
) -> list[Piece]:
    """With `wanted`, other variants may be passed over, but some of every chromosome are read."""
    pieces = []
    for file in files:
        column = {sample: index for index, sample in enumerate(file.samples)}
        reading = RecordOptions(
            np.array([column[donor] for donor in donors]), use_ds, with_r2, ref_last, keep_monomorphic
        )
        pieces += [Piece(file, part, reading) for part in file.pieces(wanted)]
    return pieces


def _expand(path: Path) -> list[Path]:
    if path.is_dir():
        found = [file for file in data_files(path) if file.name.lower().endswith(SUFFIXES)]
        if not found:
            raise InputError(f"{path} holds no file ending in {', '.join(SUFFIXES)}. Give the genotype file itself.")
        return found
    if path.exists():
        return [path.with_suffix(CALLS_SUFFIX.get(path.suffix, path.suffix))]
    for suffix in (".pgen", ".bed", ".bgen"):
        if Path(f"{path}{suffix}").exists():
            return [Path(f"{path}{suffix}")]
    matches = [Path(name) for name in sorted(glob.glob(str(path))) if name.lower().endswith(SUFFIXES)]
    return matches or [path]  # Opening it will say that it does not exist.


def _open(path: Path) -> GenotypeFile:
    # A BGEN starts with an offset, which may be any other format's magic number.
    is_bgen = first_bytes(path, 20)[16:] == b"bgen"
    magic = b""
    if not is_bgen:
        with open_bytes(path) as stream:
            magic = stream.read(20)
    file: GenotypeFile
    if magic.startswith(b"BCF"):
        file = BcfFile(path)
    elif magic.startswith(PLINK_MAGIC) and path.suffix.lower() != ".bgen":
        file = PlinkFiles(path)
    elif is_bgen or path.suffix.lower() == ".bgen":
        file = BgenFile(path)
    elif magic.startswith((b"COREARRAY", b"\x89HDF", b"PAR1")):
        raise InputError(
            f"{path} is GDS, HDF5 or Parquet, which is not read for genotypes. Convert it to VCF or .pgen."
        )
    elif magic.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in magic[:4]:
        raise InputError(f"{path} is UTF-16 or binary, and a VCF is UTF-8 text. Convert it with `iconv`.")
    else:
        file = VcfFile(path)
    if not file.samples:
        raise InputError(f"{path} has no samples. Give a file with genotype columns.")
    require_unique(path, file.samples, "sample")
    return file
