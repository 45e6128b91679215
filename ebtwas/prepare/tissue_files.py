"""Which files make each tissue."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from ebtwas import limits
from ebtwas.errors import InputError, Problems, examples
from ebtwas.formats.files import data_files
from ebtwas.formats.names import match_ids

GENERIC_NAME = re.compile(r"(?i)cov|peer|factor|^pc|eigenvec")
CHROMOSOME_PART = re.compile(
    r"(?i)(?:(?:^|[._-])chr(?:om)?_?(?:\d{1,2}|[XYM]|MT)|(?<=pairs)\.(?:\d{1,2}|[XY]))(?=[._-]|$)"
)


def group_tissues(paths: Sequence[Path]) -> dict[str, list[Path]]:
    """Files whose names differ only in a part such as .chr7 make one tissue."""
    groups = defaultdict(list)
    for file in dict.fromkeys(_files(paths)):
        groups[file.with_name(CHROMOSOME_PART.sub("", file.name) or file.name)].append(file)
    whole = {(name if len(files) > 1 else files[0]): files for name, files in groups.items()}
    return {tissue: whole[name] for tissue, name in _named(list(whole), paths).items()}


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
            name = (file.with_suffix("") if file.suffix in (".gz", ".bgz", ".bz2", ".xz", ".zst") else file).stem
        if named.setdefault(name, file) != file:
            raise InputError(f"{named[name]} and {file} are both tissue '{name}'. Remove or rename one.")
    return dict(sorted(named.items()))


def pair_covariates(expression: dict[str, Path], given: Sequence[Path], problems: Problems) -> dict[str, Path]:
    if not given:
        return {}
    files = name_tissues(given)
    # In a folder, a file that is named after another tissue is not this one's.
    for_any = given[0].is_file() or (len(expression) == 1 and GENERIC_NAME.search(next(iter(files))))
    if len(files) == 1 and for_any and (len(expression) == 1 or not files.keys() & expression.keys()):
        return dict.fromkeys(expression, next(iter(files.values())))
    paired = {}
    names = list(files)
    for tissue, at in zip(expression, match_ids(list(expression), names), strict=True):
        # Where tissue names run past the first dot, the covariate file's name goes on after them.
        close = [names[at]] if at is not None else [n for n in names if files[n].name.startswith(tissue + ".")]
        close = close or [n for n in names if _shared_stem(files[n], expression[tissue], expression)]
        close = close or [n for n in names if len(names) == len(expression) == 1 and (tissue in n or n in tissue)]
        if len(close) == 1:
            paired[tissue] = files[close[0]]
        else:
            problems.add(
                f"Tissue {tissue} has {len(close)} covariate files in {examples(given)}, and needs one. "
                f"Name it {tissue}.covariates.txt, or remove the tissue."
            )
    return paired


def _shared_stem(covariates: Path, own: Path, expression: dict[str, Path]) -> bool:
    """Whether the first two parts of the names agree, as in Brain.Cortex.covariates.txt, for this tissue alone."""
    stem = covariates.name.split(".")[:2]
    return [path for path in expression.values() if path.name.split(".")[:2] == stem] == [own]
