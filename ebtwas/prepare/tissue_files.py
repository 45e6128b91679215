"""Which files make each tissue."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from ebtwas import limits
from ebtwas.errors import InputError, Problems, examples
from ebtwas.formats.files import data_files
from ebtwas.formats.names import match_ids
from ebtwas.formats.statistics.eqtl import EqtlFile
from ebtwas.formats.statistics.reader import Reading
from ebtwas.formats.tables.expression import ExpressionFile

Value = TypeVar("Value")
COMPRESSED = (".gz", ".bgz", ".bz2", ".xz", ".zst")
# A covariate file with such a name is named for what it holds, not for a tissue.
GENERIC_NAME = re.compile(r"(?i)cov|peer|factor|^pc|eigenvec")
# This matches the ".chr7" of Liver.chr7.bed, and the ".7" of Liver.cis_qtl_pairs.7.parquet, but not ".chronic".
CHROMOSOME_PART = re.compile(
    r"(?i)(?:(?:^|[._-])chr(?:om|omosome)?_?(?:[A-Z]{0,2}\d{1,3}[A-Z]?|[A-Z]|MT|PT|UN|[IVX]+)"
    r"|(?<=pairs)\.(?:\d{1,2}|[XYZW]))(?=[._-]|$)"
)


def group_tissues(paths: Sequence[Path], chromosomes_of: Callable[[Path], Iterable[str]]) -> dict[str, list[Path]]:
    """Files make one tissue if their names differ only in a part such as .chr7, or in the one contig that each holds.

    `chromosomes_of` gives those of a file's rows, lazily.
    """
    files = list(dict.fromkeys(_files(paths)))
    groups = defaultdict(list)
    for file in files:
        name = _without_own_contig(file, chromosomes_of) if len(files) > 1 else ""
        groups[file.with_name(name or CHROMOSOME_PART.sub("", file.name) or file.name)].append(file)
    whole = {(name if len(files) > 1 else files[0]): files for name, files in groups.items()}
    return {tissue: whole[name] for tissue, name in _named(list(whole), paths).items()}


def with_tissue_name(by_tissue: dict[str, Value], name: str | None) -> dict[str, Value]:
    if not name:
        return by_tissue
    if len(by_tissue) > 1:
        raise InputError(f"--tissue-name names one tissue, but there are {examples(by_tissue)}. Rename their files.")
    return dict(zip([name], by_tissue.values(), strict=False))


def _without_own_contig(file: Path, chromosomes_of: Callable[[Path], Iterable[str]]) -> str:
    """Its name without the contig that all its rows are on; or blank, if there is none such."""
    with suppress(InputError):  # The file's faults are reported when it is read.
        chromosomes = iter(chromosomes_of(file))
        first = next(chromosomes, "")
        contig = re.escape(re.sub("(?i)^chr", "", first))
        # A bare number or letter must stand between dots, since Day_1 and T_X may well be tissues.
        before = r"[._-]chr_?|\." if len(contig) <= 2 else r"(?:^|[._-])(?:chr_?)?"
        name, count = re.subn(rf"(?i)(?:{before}){contig}(?=\.)", "", file.name)
        if contig and count == 1 and all(other == first for other in chromosomes):
            return name
    return ""


def chromosomes_of_expression(path: Path) -> Iterable[str]:
    file = ExpressionFile(path)
    return file.chromosomes() if file.has_positions else ()


def chromosomes_of_statistics(path: Path, reading: Reading) -> Iterable[str]:
    """As far as its first rows show."""
    return EqtlFile(path, reading).first_chromosomes


def name_tissues(paths: Sequence[Path]) -> dict[str, Path]:
    return _named(_files(paths), paths)


def _files(paths: Sequence[Path]) -> list[Path]:
    files = []
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist. Give a file or a folder of files.")
        files += data_files(path) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{examples(paths)} holds no data file. Put one file per tissue there.")
    return files


def _named(files: list[Path], paths: Sequence[Path]) -> dict[str, Path]:
    """A tissue is its file's name up to the first dot, or up to the extension if that would make two names equal."""
    if len(files) > limits.TISSUES:
        raise InputError(
            f"{examples(paths)} holds {len(files):,} files; the limit is {limits.TISSUES} tissues. Give fewer."
        )
    short = Counter(file.name.split(".")[0] for file in files)
    named: dict[str, Path] = {}
    for file in files:
        name = file.name.split(".")[0]
        if short[name] > 1 or not name:
            uncompressed = file.with_suffix("") if file.suffix in COMPRESSED else file
            name = uncompressed.stem
        if named.setdefault(name, file) != file:
            raise InputError(f"{named[name]} and {file} are both tissue '{name}'. Remove or rename one.")
    return dict(sorted(named.items()))


def pair_covariates(expression: dict[str, Path], given: Sequence[Path], problems: Problems) -> dict[str, Path]:
    if not given:
        return {}
    files = name_tissues(given)
    if _serves_all(files, given, expression):
        [only] = files.values()
        return dict.fromkeys(expression, only)
    paired = {}
    names = list(files)
    for tissue, at in zip(expression, match_ids(list(expression), names), strict=True):
        close = [names[at]] if at is not None else _similar_names(tissue, files, expression)
        if len(close) == 1:
            paired[tissue] = files[close[0]]
        else:
            problems.add(
                f"Tissue {tissue} has {len(close)} covariate files in {examples(given)}, and needs one. "
                f"Name it {tissue}.covariates.txt, or remove the tissue."
            )
    return paired


def _serves_all(files: dict[str, Path], given: Sequence[Path], expression: dict[str, Path]) -> bool:
    """Whether there is one covariate file, and it is meant for every tissue."""
    if len(files) != 1:
        return False
    [name] = files
    if len(expression) == 1:
        # In a folder, a file that is named after another tissue is not this one's.
        return given[0].is_file() or bool(GENERIC_NAME.search(name))
    return given[0].is_file() and name not in expression


def _similar_names(tissue: str, files: dict[str, Path], expression: dict[str, Path]) -> list[str]:
    """The covariate files that may be the tissue's, by the strictest rule that finds any."""
    # Where tissue names run past the first dot, the covariate file's name goes on after them.
    if close := [name for name, path in files.items() if path.name.startswith(tissue + ".")]:
        return close
    if close := [name for name, path in files.items() if _shared_stem(path, expression[tissue], expression)]:
        return close
    if len(files) == len(expression) == 1:
        return [name for name in files if tissue in name or name in tissue]
    return []


def _shared_stem(covariates: Path, tissue_file: Path, expression: dict[str, Path]) -> bool:
    """Whether the first two parts of the names agree, as in Brain.Cortex.covariates.txt, for this tissue alone."""
    stem = covariates.name.split(".")[:2]
    return [path for path in expression.values() if path.name.split(".")[:2] == stem] == [tissue_file]
