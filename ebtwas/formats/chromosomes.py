"""When two spellings name the same chromosome."""

import re
from collections.abc import Collection, Iterable

PAR_NAMES = ("PAR1", "PAR2", "XY")  # PLINK's, for the pseudo-autosomal parts of X
PLINK_NUMBERS = {"X": "23", "Y": "24", "MT": "26"}  # in a genome of at most 22 autosomes
LAST_PLINK_NUMBER = 26
# A genome that ends at one of these numbers is whole, as maize's and the mouse's are, and no part of a human one.
OTHER_AUTOSOME_COUNTS = range(10, 21)


def chromosome_key(name: str) -> str:
    key = name.upper().removeprefix("CHR")
    if key.endswith(".0") and key[:-2].isdigit():  # as pandas writes a column with gaps
        key = key[:-2]
    if key in PAR_NAMES:
        return "X"
    if key == "M":
        return "MT"
    if key.isdigit():
        return key.lstrip("0") or "0"
    return key


def _numbers(keys: Collection[str]) -> set[int]:
    return {int(key) for key in keys if key.isdecimal() and len(key) <= 2}


def rules_out_plink_numbers(keys: Collection[str]) -> bool:
    """Whether these chromosomes of one file show that 23 to 26 are autosomes, as in cattle, birds and fish."""
    numbers = _numbers(keys)
    if "Z" in keys or "W" in keys or max(numbers, default=0) > LAST_PLINK_NUMBER:
        return True
    return any(name in keys and number in keys for name, number in PLINK_NUMBERS.items())


def may_be_human(keys: Collection[str]) -> bool:
    numbers = _numbers(keys) - {0, 23, 24, 25, 26}
    is_shorter = len(numbers) == max(numbers, default=0) and len(numbers) in OTHER_AUTOSOME_COUNTS
    return not is_shorter and not rules_out_plink_numbers(keys)


def match_chromosomes(wanted: Iterable[str], available: Collection[str]) -> dict[str, str]:
    """Map keys to keys. Give all that each side has, since they tell whether X is PLINK's 23."""
    keys = set(wanted)
    matched = {key: key for key in keys if key in available}
    if len(matched) == len(keys):
        return matched
    # PredictDB's IDs cannot hold an underscore in a contig's name, so there it is a dot.
    aliases = [(key, key.replace(one, other)) for key in keys for one, other in ("._", "_.") if one in key]
    if not rules_out_plink_numbers(keys) and not rules_out_plink_numbers(available):
        aliases += [*PLINK_NUMBERS.items(), *((number, name) for name, number in PLINK_NUMBERS.items())]
    for ours, theirs in aliases:
        if ours in keys and theirs in available and theirs not in keys and ours not in available:
            matched[ours] = theirs
    return matched


def human_of_refseq(key: str) -> str:
    """The number in an accession such as NC_000022.11, which dbSNP's files have; any other key as it is."""
    found = re.fullmatch(r"NC_0000([01]\d|2[0-4])\.\d+", key)
    return chromosome_key(found[1]) if found else key
