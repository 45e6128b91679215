"""Propose a column for each role, from the header alone."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.errors import InputError, examples
from ebtwas.formats.statistics.layouts import Layout, find_layout
from ebtwas.formats.statistics.roles import EQTL_ID_LABELS, ROLES, flag
from ebtwas.formats.statistics.source import Source
from ebtwas.formats.tables.columns import Chunk
from ebtwas.formats.tables.table import label

GWAS_VCF = Layout(
    "GWAS-VCF",
    "",
    {"effect": "alt", "other": "ref", "z": "ez", "beta": "es", "log10p": "lp", "n": "ss", "af": "af"},
)
SIGNED = ("z", "beta", "odds", "sign")  # They mean nothing without their own effect allele.
TESTS = ("z", "se", "p", "log10p")  # They say how strong an effect is.
STATISTICS = ("z", "beta", "odds", "se", "p", "log10p")
BUILD = re.compile(r"(grch|build|hg|b)(18|19|36|37|38)")
ENDINGS = (":first", ":last")  # of --effect-allele-column, for a column of IDs


@dataclass
class Columns:
    """Which column of a file has which role. The checks against its values change this in place."""

    path: Path
    header: list[str]
    sample: Chunk  # of `Source.sample`
    is_eqtl: bool
    layout: Layout | None
    named: dict[str, int]  # by the user
    at: dict[str, int] = field(default_factory=dict)
    id_allele: str = ""  # which allele of an ID the user called the effect allele: first or last
    left_aside: set[int] = field(default_factory=set)  # columns of another analysis in the same file
    warnings: list[str] = field(default_factory=list)

    def __contains__(self, role: str) -> bool:
        return role in self.at

    @property
    def labels(self) -> list[str]:
        return [label(name) for name in self.header]

    def heading(self, role: str) -> str:
        return self.header[self.at[role]]

    def find(self, *labels: str) -> int | None:
        """The column of the first of these labels that the header has."""
        for wanted in labels:
            for at, found in enumerate(self.labels):
                if fnmatchcase(found, wanted):
                    return at
        return None

    def unused(self) -> list[int]:
        return [at for at in range(len(self.header)) if at not in self.at.values() and at not in self.left_aside]

    def drop(self, *roles: str) -> None:
        for role in roles:
            self.at.pop(role, None)

    def cells(self, at: int, most: int | None = None) -> pa.Array:
        """The first rows of any column, as text."""
        rows = replace(self.sample, table=self.sample.table.slice(0, most), lines=self.sample.lines[:most])
        return rows.text(str(at))

    def rows(self) -> Chunk:
        """The first rows, with the columns that have a role."""
        table = pa.table({role: self.sample.table[str(at)] for role, at in self.at.items()})
        return replace(self.sample, table=table, headings={role: self.heading(role) for role in self.at})

    def refusal(self, fault: str) -> InputError:
        return InputError(f"{self.path}: {fault}. Its columns are {examples(self.header, 40)}.")


@dataclass(frozen=True)
class Family:
    """Columns that share a beginning or an ending, such as hm_beta and hm_effect_allele."""

    prefix: str = ""
    suffix: str = ""

    def members(self, header: Sequence[str]) -> dict[str, int]:
        """The column of each label, once the shared part is taken off."""
        found: dict[str, int] = {}
        for at, name in enumerate(header):
            for rest, family in _splits(name):
                if family == self:
                    found.setdefault(rest, at)
        return found


def propose_columns(source: Source, named: Mapping[str, str], *, is_eqtl: bool) -> Columns:
    """`named` holds the user's own choices, by role."""
    labels = [label(name) for name in source.header]
    layout = GWAS_VCF if source.is_vcf else find_layout(labels, is_eqtl=is_eqtl)
    columns = Columns(source.path, source.header, source.sample(), is_eqtl, layout, {})
    for role, name in named.items():
        if is_eqtl or not ROLES[role].eqtl_only:
            columns.named[role] = _named_column(columns, role, name)
    for role in ROLES:
        if is_eqtl or not ROLES[role].eqtl_only:
            at = columns.find(*_labels(columns, role))
            # A column that the user named has that role alone, but REF, ALT and IDs can hold the effect allele too.
            if at is not None and (at not in columns.named.values() or role in ("ref", "alt", "id")):
                columns.at[role] = at
    _find_position_of_a_build(columns)
    family = _family(columns)
    if family:
        _keep_to_family(columns, family)
    else:
        _keep_to_named_effect(columns)
        # The GWAS Catalog's harmonised columns may be of the other allele.
        columns.left_aside = set(Family(prefix="hm").members(columns.header).values()) - set(columns.named.values())
    _prefer_named_statistic(columns)
    columns.at |= columns.named
    _refuse_repeated_names(columns)
    return columns


def _named_column(columns: Columns, role: str, name: str) -> int:
    if role == "effect" and name.endswith(ENDINGS) and name not in columns.header:
        name, _, columns.id_allele = name.rpartition(":")
    at = columns.header.index(name) if name in columns.header else columns.find(label(name))
    if at is None:
        choices = examples(columns.header, 40)
        raise InputError(f"{columns.path} has no column '{name}'. Give {flag(role)} one of: {choices}.")
    return at


def _labels(columns: Columns, role: str) -> Sequence[str]:
    usual = ROLES[role].labels
    if role == "id" and columns.is_eqtl:
        usual = EQTL_ID_LABELS + usual
    if not columns.layout or role not in columns.layout.roles:
        return usual
    declared = columns.layout.roles[role].split()
    if role in ("effect", "other", "af") and not _layout_names_the_effect(columns):
        return usual
    return [*usual, *declared] if role == "af" else declared


def _layout_names_the_effect(columns: Columns) -> bool:
    """A column that is called the effect allele, or that the user calls so, overrules the layout's."""
    assert columns.layout is not None
    if "effect" in columns.named:
        return columns.named["effect"] == columns.find(*columns.layout.roles.get("effect", "").split())
    return columns.find(*ROLES["effect"].labels) is None


def _find_position_of_a_build(columns: Columns) -> None:
    """Such as POS_b37. Positions in two builds are left for the user to choose between."""
    for role in ("chrom", "pos"):
        found = [at for at, name in enumerate(columns.labels) if BUILD.sub("", name) in ROLES[role].labels]
        if role not in columns and found and (len(found) == 1 or role == "chrom"):
            columns.at[role] = found[0]


def _splits(name: str) -> Iterable[tuple[str, Family]]:
    """Each way to cut a name at its punctuation: the label of one side, and the family that the other side makes."""
    words = [word for word in re.split(r"[^a-z0-9]+", name.lower()) if word]
    for cut in range(1, len(words)):
        head, tail = "".join(words[:cut]), "".join(words[cut:])
        yield tail, Family(prefix=head)
        yield head, Family(suffix=tail)


def _family_of(columns: Columns, role: str, at: int) -> Family | None:
    if columns.labels[at] in ROLES[role].labels:
        return None
    fitting = [(rest, family) for rest, family in _splits(columns.header[at]) if rest in ROLES[role].labels]
    return max(fitting, key=lambda split: len(split[0]))[1] if fitting else None


def _family(columns: Columns) -> Family | None:
    """That of a column that the user named, or the layout's best, or the only one that can be read."""
    for role in (*SIGNED, "effect", *TESTS):
        if role in columns.named and (family := _family_of(columns, role, columns.named[role])):
            return family
    for suffix in columns.layout.families if columns.layout else ():
        at = Family(suffix=suffix).members(columns.header).get("beta")
        if at is not None:
            return Family(suffix=suffix)
    if "effect" not in columns and "effect" not in columns.named and columns.find("hmeffectallele") is not None:
        return Family(prefix="hm")
    if any(role in columns or role in columns.named for role in SIGNED):
        return None
    with_effects = {_family_of(columns, role, at) for role in ("beta", "odds") for at in columns.unused()}
    tested = [family for family in with_effects if family and _has_a_test(columns, family)]
    return tested[0] if len(tested) == 1 else None


def _has_a_test(columns: Columns, family: Family) -> bool:
    members = family.members(columns.header)
    return any(name in members for role in TESTS for name in ROLES[role].labels)


def _keep_to_named_effect(columns: Columns) -> None:
    """Beside another effect, as COJO's bC stands beside b, a named one does not get that one's error and p-value."""
    if "beta" not in columns.named or "beta" not in columns:
        return
    named = columns.named["beta"]
    sizes = [pc.utf8_ltrim(columns.cells(at), "+-") for at in (named, columns.at["beta"])]
    if sizes[0].equals(sizes[1]):
        return
    columns.drop(*TESTS)
    for role in ("se", "p"):
        at = columns.find(columns.labels[named] + role, role + columns.labels[named])
        if at is not None:
            columns.at[role] = at


def _keep_to_family(columns: Columns, family: Family) -> None:
    members = family.members(columns.header)
    found = {}
    for role in ROLES:
        if columns.is_eqtl or not ROLES[role].eqtl_only:
            labels = [*ROLES[role].labels, *_labels(columns, role)]
            at = next((members[name] for name in labels if name in members), None)
            if at is not None:
                found[role] = at
    has_signed = any(role in found for role in SIGNED)
    if "effect" in found and has_signed:
        _refuse_mixed_families(columns, found)
        columns.drop("other", "af")
    if has_signed:
        columns.drop(*SIGNED)
        if any(role in found for role in TESTS):
            columns.drop(*TESTS)
    elif "effect" in found and "effect" in columns and not columns.named.keys() & set(SIGNED):
        # The plain statistics belong to the plain effect allele.
        raise columns.refusal(
            f"no statistic goes with {columns.header[found['effect']]}, and the others are of "
            f"{columns.heading('effect')}. Name the one that does, with {flag('beta')} or {flag('z')}"
        )
    columns.at |= found
    columns.left_aside = set(columns.unused()) - set(members.values()) if "effect" in found else set()


def _refuse_mixed_families(columns: Columns, family: Mapping[str, int]) -> None:
    for role in ("effect", "other", *SIGNED):
        if role in columns.named and columns.named[role] != family.get(role):
            relatives = " and ".join(columns.header[family[name]] for name in ("effect", *SIGNED) if name in family)
            raise columns.refusal(
                f"{relatives} go together, and {columns.header[columns.named[role]]} may count another allele. "
                f"Leave out {flag(role)}, or name columns of one family"
            )


def _prefer_named_statistic(columns: Columns) -> None:
    """A statistic that the user names is not overruled by one that we would prefer."""
    named = columns.named.keys()
    if "z" in named or not named & set(STATISTICS):
        return
    columns.drop("z")
    if named & {"p", "log10p"}:
        columns.drop("se", "p", "log10p", "r2")
    if "odds" in named:
        columns.drop("beta")


def _refuse_repeated_names(columns: Columns) -> None:
    labels = columns.labels
    for role, at in columns.at.items():
        namesakes = [
            other for other, name in enumerate(labels) if name == labels[at] and other not in columns.named.values()
        ]
        if role not in columns.named and any(not columns.cells(other).equals(columns.cells(at)) for other in namesakes):
            cure = f"Rename one, or give {flag(role)}" if ROLES[role].option else "Rename one"
            raise InputError(f"{columns.path} has two columns named like '{columns.header[at]}'. {cure}.")
