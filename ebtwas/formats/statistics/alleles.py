"""Which variant a row is of, and which of its alleles the effect is of."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array
from ebtwas.formats.statistics.cells import matches
from ebtwas.formats.statistics.frequencies import frequency_owners
from ebtwas.formats.statistics.naming import Columns
from ebtwas.formats.statistics.roles import ROLES, flag
from ebtwas.formats.tables.columns import Chunk
from ebtwas.formats.tables.sites import parse_ids

# A column is what nine in ten of its cells are. The rest leaves room for odd rows, such as indels coded I and D.
MOST_CELLS = 0.9
# Odd rows are not counted against a column of alleles, so half will do.
ALLELE_CELLS = 0.5
JUDGED_CELLS = 1000  # They show what kind of text a column holds, and a consortium has a thousand files to open.
ALLELE = "^[ACGTN]+$"
NO_ALLELE = pa.array(["NA", "NAN", "N/A", "NULL", ".", "?", "0", "-9"])
# Two alleles that make a cell or end an ID, in no known order: C/G, ["C","G"], rs12:C:G or 1:1000:rs12:C_G.
PAIR = r"""(?i)(?:^\[["']?|^|[:_])(?P<first>[ACGTN]+)["']?[:_/>,|] ?["']?(?P<second>[ACGTN]+)(?:_b3\d|["']?\])?$"""
# `plink --recode A` and `plink2 --export A` put the allele that they count at the end of the ID.
COUNTED = r"^(?P<stem>.+)_(?P<allele>[ACGTN]+)(?:\(/[ACGTN]+\))?$"
ENDS_IN_AN_ALLELE = "[:_/-][ACGTN]+$"
# Columns of alleles that describe the variant, and not the test.
HARMLESS_ALLELES = re.compile("minor|major|anc|derived|ref|alt|^a[0x]$")


class Effect(Enum):
    """Where the effect allele is found."""

    COLUMN = auto()
    FIRST = auto()  # of two alleles in one cell
    LAST = auto()
    ID_ALT = auto()  # of an ID like 1_1000_A_G
    ID_SUFFIX = auto()


@dataclass(frozen=True)
class AlleleRule:
    effect: Effect
    description: str
    by_convention: bool = False  # A1, or an ID's last allele, is taken only because it usually is the one.

    def sites(self, chunk: Chunk) -> pa.Table:
        """id, chrom, pos, ref and alt. `alt` is the effect allele. What is not known is empty, or 0."""
        ids = chunk.text("id")
        if self.effect is Effect.ID_SUFFIX:
            ids, effect = _without_suffix(ids)
        elif self.effect is Effect.COLUMN:
            effect = _alleles(chunk, "effect")
        elif self.effect is Effect.ID_ALT:
            return _sites_of_ids(chunk, ids)
        else:
            first, last = _id_alleles(chunk.text("pair"))
            effect = first if self.effect is Effect.FIRST else last
        chrom, pos = _positions(chunk, ids)
        other = _other_allele(chunk, ids, effect)
        return pa.table({"id": ids, "chrom": chrom, "pos": pos, "ref": other, "alt": effect})


def _sites_of_ids(chunk: Chunk, ids: pa.Array) -> pa.Table:
    """Parsing IDs takes most of the time of an eQTL file, so here it is done once."""
    sites = parse_ids(chunk.text("place") if "place" in chunk else ids).set_column(0, "id", ids)
    if "pos" not in chunk:
        return sites
    chrom, pos = _positions(chunk, ids)
    return sites.set_column(1, "chrom", chrom).set_column(2, "pos", pos)


def choose_alleles(columns: Columns) -> AlleleRule:
    """Also the columns that place the variants."""
    _choose_place(columns)
    rule = _choose_effect(columns)
    if rule.effect is Effect.COLUMN:
        _choose_other(columns)
    return rule


def _choose_place(columns: Columns) -> None:
    """Without columns for the position, any column of IDs like 1:12345 gives it."""
    if "chrom" in columns and "pos" in columns:
        columns.drop("place")
        return
    columns.drop("chrom", "pos")
    if "id" not in columns and "place" not in columns:
        raise columns.refusal(f"no column names the variant. Give {flag('id')}, or {flag('chrom')} and {flag('pos')}")
    if "place" in columns or "id" in columns.named or _are_positional(columns.cells(columns.at["id"], JUDGED_CELLS)):
        return
    for at in columns.unused():
        if columns.labels[at] in ROLES["id"].labels and _are_positional(columns.cells(at)):
            columns.at["place"] = at
            return


def _choose_effect(columns: Columns) -> AlleleRule:
    layout = columns.layout
    if "effect" in columns:
        heading = columns.heading("effect")
        if "effect" in columns.named:
            return _named_effect(columns)
        is_declared = layout and columns.at["effect"] == columns.find(*layout.roles.get("effect", "").split())
        ground = f"as in {layout.name}" if layout and is_declared else "as its name says"
        return AlleleRule(Effect.COLUMN, f"column {heading}, {ground}")
    if layout and layout.effect_in_id:
        return AlleleRule(Effect.ID_ALT, f"the last of column {columns.heading('id')}, as in {layout.name}")

    a1, a2 = columns.find("a1"), columns.find("a2")
    if a1 is not None and (a2 is not None or columns.is_eqtl or {"ref", "alt"} <= columns.at.keys()):
        _refuse_if_frequency_is_of_another(columns, a1)
        _refuse_rivals_of_a1(columns, a1, a2)
        columns.at["effect"] = a1
        return AlleleRule(Effect.COLUMN, f"column {columns.header[a1]}, as in LDSC and PLINK", by_convention=True)
    if "id" in columns and _end_in_a_counted_allele(columns.cells(columns.at["id"], JUDGED_CELLS)):
        _refuse_unexplained_alleles(columns)
        return AlleleRule(Effect.ID_SUFFIX, f"the one that ends column {columns.heading('id')}, as PLINK counts it")
    hail = columns.find("alleles")
    if hail is not None and _mostly(matches(columns.cells(hail), r"^\[.*,.*\]$")):
        columns.at["pair"] = hail
        return AlleleRule(Effect.LAST, f"the last of column {columns.header[hail]}, as in Hail and All of Us")
    if columns.is_eqtl:
        return _alt_as_effect(columns)
    cure = f"give {flag('effect')}"
    everything = range(len(columns.header))
    if not _allele_columns(columns, everything):
        with_pairs = [columns.header[at] for at in everything if _mostly(matches(columns.cells(at), PAIR))]
        if not with_pairs:
            raise columns.refusal(
                "no column holds alleles, so nothing says which one the effects are of. Use output that has the "
                "allele, such as that of `plink --linear`, or add it as a column effect_allele"
            )
        ids = with_pairs[0]
        cure += f". If it always has the same place in column {ids}, write {ids}:first or {ids}:last"
    raise columns.refusal(
        "its header does not say which allele the effects are of, and programs differ. "
        f"Look it up in the study's notes, and {cure}"
    )


def _refuse_rivals_of_a1(columns: Columns, a1: int, a2: int | None) -> None:
    """A further column of alleles, such as risk_allele, may be the one that the effects are of."""
    first = pc.ascii_upper(columns.cells(a1))
    for at in _allele_columns(columns, columns.unused()):
        is_explained = at in (a1, a2) or HARMLESS_ALLELES.search(columns.labels[at])
        if not is_explained and not pc.ascii_upper(columns.cells(at)).equals(first):
            raise columns.refusal(
                f"the effects may be of {columns.header[a1]}, as is usual, or of column {columns.header[at]}, which "
                f"holds other alleles. Look it up in the study's notes, and give {flag('effect')}"
            )


def _named_effect(columns: Columns) -> AlleleRule:
    heading, cells = columns.heading("effect"), columns.cells(columns.at["effect"])
    if not columns.id_allele and not _mostly(matches(cells, PAIR)):
        return AlleleRule(Effect.COLUMN, f"column {heading}, as you named it")
    if not columns.id_allele:
        raise columns.refusal(
            f"column {heading} holds two alleles, as in '{cells[0]}'. Give {flag('effect')} {heading}:first or "
            f"{heading}:last"
        )
    if len(cells) and not matches(cells, PAIR).any():
        raise columns.refusal(f"column {heading} does not end in two alleles, as '{cells[0]}' shows. Name another")
    columns.at["pair"] = columns.at.pop("effect")
    effect = Effect.FIRST if columns.id_allele == "first" else Effect.LAST
    return AlleleRule(effect, f"the {columns.id_allele} of column {heading}, as you named it")


def _alt_as_effect(columns: Columns) -> AlleleRule:
    """eQTL programs regress on a VCF's dosages, which count ALT."""
    _refuse_unexplained_alleles(columns)
    if "alt" in columns:
        _refuse_if_frequency_is_of_another(columns, columns.at["alt"])
        columns.at["effect"] = columns.at["alt"]
        return AlleleRule(Effect.COLUMN, f"column {columns.heading('alt')}, which eQTL programs count")
    role = "place" if "place" in columns else "id"
    if role not in columns:
        return AlleleRule(Effect.COLUMN, "not given, and taken to be the panel's ALT")
    return AlleleRule(
        Effect.ID_ALT,
        f"the ALT of an ID like 1_1000_A_G in column {columns.heading(role)}, or else the panel's ALT",
        by_convention=True,
    )


def _refuse_unexplained_alleles(columns: Columns) -> None:
    unused = columns.unused()
    unexplained = _allele_columns(columns, unused) + _pair_columns(columns, unused)
    if unexplained:
        names = " and ".join(columns.header[at] for at in unexplained)
        cure = f"Look it up in the study's notes, and give {flag('effect')}"
        if "id" in columns:
            cure += f"; {columns.heading('id')}:last is the ALT of an ID like 1_1000_A_G"
        raise columns.refusal(f"there are alleles in {names}, and nothing says which one the effects are of. {cure}")


def _refuse_if_frequency_is_of_another(columns: Columns, effect: int) -> None:
    """Programs report the frequency of the allele that they count."""
    owners = frequency_owners(columns)
    others = {at: owner for at, owner in owners.items() if columns.labels[owner] in ("a2", "ref")}
    if others and effect not in owners.values():
        at, owner = next(iter(others.items()))
        raise columns.refusal(
            f"column {columns.header[at]} is the frequency of {columns.header[owner]}, so the effects may be of that "
            f"allele and not of {columns.header[effect]}. Look it up in the study's notes, and give {flag('effect')}"
        )


def _choose_other(columns: Columns) -> None:
    """By the values: a column that always differs from the effect allele, or two between which it changes."""
    if "effect" not in columns or "other" in columns.named:
        return
    effect = pc.ascii_upper(columns.cells(columns.at["effect"]))
    known = matches(effect, ALLELE)
    spare = [columns.at[role] for role in ("other", "ref", "alt") if role in columns] + columns.unused()
    candidates = [at for at in dict.fromkeys(spare) if at != columns.at["effect"]]
    is_effect = {
        at: pc.equal(pc.ascii_upper(columns.cells(at)), effect).to_numpy(zero_copy_only=False)[known]
        for at in _allele_columns(columns, candidates)
    }
    if "other" in columns and (columns.at["other"] not in is_effect or _mostly(~is_effect[columns.at["other"]])):
        return
    columns.drop("other")
    for first, second in combinations(is_effect, 2):
        if is_effect[first].any() and is_effect[second].any() and _mostly(is_effect[first] ^ is_effect[second]):
            columns.at |= {"first": first, "second": second}
            return
    for at, same in is_effect.items():
        if _mostly(~same):
            columns.at["other"] = at
            return
    pairs = _pair_columns(columns, candidates)
    if pairs:
        columns.at["pair"] = pairs[0]


def _mostly(cells: Array) -> bool:
    return len(cells) > 0 and cells.mean() >= MOST_CELLS


def _allele_columns(columns: Columns, among: Iterable[int]) -> list[int]:
    return [at for at in among if _holds_alleles(columns.cells(at, JUDGED_CELLS))]


def _holds_alleles(cells: pa.Array) -> bool:
    cells = pc.ascii_upper(cells)
    # NA and NaN are spelt like alleles.
    is_blank = pc.is_in(cells, NO_ALLELE).to_numpy(zero_copy_only=False)
    is_allele = matches(cells, ALLELE) & ~is_blank
    if len(cells) == 0 or is_allele.mean() < ALLELE_CELLS:
        return False
    # So are the T of a flag beside F, and of T cells beside B cells.
    alleles = set(cells.filter(is_allele).unique().to_pylist())
    is_category = len(alleles) == 1 and (~is_allele & ~is_blank).any()
    return not (is_category or (len(cells) > 1 and alleles <= {"T", "N"}))


def _pair_columns(columns: Columns, among: Iterable[int]) -> list[int]:
    return [at for at in among if _mostly(matches(columns.cells(at, JUDGED_CELLS), "^[ACGTN]+[/:_>,|][ACGTN]+$"))]


def _are_positional(ids: pa.Array) -> bool:
    return _mostly(parse_ids(ids)["pos"].to_numpy() > 0)


def _end_in_a_counted_allele(ids: pa.Array) -> bool:
    return _mostly(pc.not_equal(_without_suffix(ids)[1], "").to_numpy(zero_copy_only=False))


def _without_suffix(ids: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The IDs without a counted allele, and that allele. In 1_1000_A_G the last part is no suffix, but ALT."""
    stem, allele = (part.fill_null("") for part in pc.extract_regex(ids, COUNTED).flatten())
    first, last = _id_alleles(stem)
    repeats_one = pc.or_(pc.equal(allele, first), pc.equal(allele, last))
    is_suffix = pc.and_(pc.not_equal(allele, ""), pc.or_(repeats_one, pa.array(~matches(stem, ENDS_IN_AN_ALLELE))))
    return pc.if_else(is_suffix, stem, ids), pc.if_else(is_suffix, allele, "")


def _alleles(chunk: Chunk, role: str) -> pa.Array:
    cells = pc.ascii_upper(chunk.text(role))
    return pc.if_else(pc.is_in(cells, NO_ALLELE), "", cells)


def _id_alleles(ids: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Those of an ID like 1:1000:A:G, or of any that ends in two alleles."""
    parsed = parse_ids(ids)
    first, last = parsed["ref"].combine_chunks(), parsed["alt"].combine_chunks()
    ending = [pc.ascii_upper(part.fill_null("")) for part in pc.extract_regex(ids, PAIR).flatten()]
    lacking = pc.equal(last, "")
    return pc.if_else(lacking, ending[0], first), pc.if_else(lacking, ending[1], last)


def _positions(chunk: Chunk, ids: pa.Array) -> tuple[pa.Array, pa.Array]:
    if "pos" not in chunk:
        parsed = parse_ids(chunk.text("place") if "place" in chunk else ids)
        return parsed["chrom"], parsed["pos"]
    chrom = chunk.text("chrom")
    if pc.any(pc.ends_with(chrom, ".0")).as_py():  # pandas writes 22.0 once the column has a missing value.
        chrom = pc.replace_substring_regex(chrom, r"^(\d+)\.0$", r"\1")
    # Without its chromosome a position says nothing, and the row is left to its ID.
    lacks_chrom = pc.is_in(chrom, pa.array(["", "NA", ".", "---"])).to_numpy(zero_copy_only=False)
    return chrom, pa.array(np.where(lacks_chrom, 0, chunk.positions("pos")))


def _other_allele(chunk: Chunk, ids: pa.Array, effect: pa.Array) -> pa.Array:
    other = _alleles(chunk, "other")
    if "first" in chunk:
        other = _partner(effect, _alleles(chunk, "first"), _alleles(chunk, "second"))
    lacking = pc.equal(other, "")
    if not pc.any(lacking).as_py():
        return other
    role = next((role for role in ("pair", "place") if role in chunk), None)
    with_pairs = (chunk.text(role) if role else ids).filter(lacking)
    found = _partner(effect.filter(lacking), *_id_alleles(with_pairs))
    return pc.replace_with_mask(other, lacking, found)


def _partner(effect: pa.Array, first: pa.Array, second: pa.Array) -> pa.Array:
    """Of two alleles, the one that is not the effect allele; empty if neither is."""
    return pc.if_else(pc.equal(effect, first), second, pc.if_else(pc.equal(effect, second), first, ""))
