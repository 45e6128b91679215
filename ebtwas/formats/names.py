"""When two spellings name the same donor or tissue, and what a file for such a name is called."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache
from pathlib import Path

FILE_NAME_CHARACTERS = 100  # This leaves room for prefixes and endings within the usual limit of 255.
SEPARATOR = re.compile(r"[ _]|(?<=[^\W_])-(?=[^\W_])")  # Elsewhere, as in CD4-, a hyphen is a sign.


@lru_cache(1 << 18)  # Each tissue asks again for the same donors.
def _as_r_writes(name: str) -> str:
    """R turns punctuation into dots, and puts an X before a name that does not start with a letter."""
    dotted = re.sub(r"[\W_]", ".", unicodedata.normalize("NFC", name).casefold())
    return re.sub(r"^x(?=[\d.])", "", dotted)


def _as_number(name: str) -> str:
    name = _as_r_writes(name)
    return name.lstrip("0") if name.isdigit() else name


def _keeps_signs(name: str, other: str) -> bool:
    """Whether their punctuation differs only in its separators, or by the dots that R makes of any."""
    marks = (re.findall(r"\W", SEPARATOR.sub("\0", unicodedata.normalize("NFC", text))) for text in (name, other))
    return all(one == two or "." in (one, two) for one, two in zip(*marks, strict=False))


def match_ids(names: Sequence[str], known: Sequence[str], distinct: Collection[str] = ()) -> list[int | None]:
    """Each name's index in `known`.

    Exact matches come first. What is left may match after R's rewriting, a change of case or a spreadsheet's loss of
    leading zeros, but only where that pairs one name with one ID. Two names in `distinct` never match.
    """
    places = {name: index for index, name in enumerate(known)}
    found = [places.get(name) for name in names]
    spellings: tuple[Callable[[str], str], ...] = (_as_r_writes, _as_number)
    for spelling in spellings:
        unmatched: dict[str, set[str]] = defaultdict(set)
        for name, at in zip(names, found, strict=True):
            if at is None:
                unmatched[spelling(name)].add(name)
        if not unmatched:
            break
        candidates = defaultdict(list)
        for other in known:
            candidates[spelling(other)].append(other)
        taken, loose = set(found), {}
        for key, ours in unmatched.items():
            pairs = [(name, other) for name in ours for other in candidates[key] if _keeps_signs(name, other)]
            for name, other in pairs:
                is_single = sum(name == one or other == two for one, two in pairs) == 1
                if is_single and places[other] not in taken and not (name in distinct and other in distinct):
                    loose[name] = places[other]
        found = [loose.get(name, at) for name, at in zip(names, found, strict=True)]
    return found


def file_names(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """A safe file name for each name, distinct even where the file system ignores case."""
    result: dict[str, str] = {}
    taken = set(reserved)
    for name in names:
        safe = stem = re.sub(r"^[.-]|[^A-Za-z0-9._-]", "_", name)[:FILE_NAME_CHARACTERS]
        copy = 1
        while safe.lower() in taken:
            copy += 1
            safe = f"{stem}_{copy}"
        taken.add(safe.lower())
        result[name] = safe
    return result


def companion(table: Path, ending: str) -> Path:
    """The file that goes with a table: for weights.tsv.gz, weights.ENDING."""
    name = table.name.removesuffix(".gz")
    return table.with_name(f"{name.rpartition('.')[0] or name}.{ending}")
