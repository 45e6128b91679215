"""The one matcher of our variants to another file's, by position and alleles."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ebtwas.arrays import Array
from ebtwas.variants.indexing import ranges
from ebtwas.variants.sites import Sites

# By how much the opposite reading must fit a frequency better. Populations of one continent differ far less.
FREQUENCY_GAP = 0.3
SLICE = 1_000_000  # variants at a time, which bounds the memory
# A/T and C/G SNPs are on the wrong strand about as often as the SNPs that show it. Up to this share, dropping them
# all costs more than the few wrong ones do.
MOST_FLIPPED = 0.01
# But where a genome build reversed a stretch, flips come together: two among this many SNPs on each side.
STRAND_NEIGHBOURS = 20
# A file whose alleles go by frequency, or by the sign of the effect, has a fifth or more of them out of REF/ALT order.
MOST_OUT_OF_ORDER = 0.01
LEAST_ORDERED = 5  # SNPs


class Outcome(IntEnum):
    """The first four are the ways to read the alleles, best first."""

    SAME = 0
    SWAPPED = 1
    FLIPPED = 2
    FLIPPED_AND_SWAPPED = 3
    OTHER_ALLELES = 4
    ABSENT = 5
    UNCERTAIN_STRAND = 6
    CONTRADICTED = 7
    REPEATED = 8
    UNCALLED = 9
    FEW_PEOPLE = 10


WORDS = {
    Outcome.SAME: "match",
    Outcome.SWAPPED: "match with REF and ALT swapped",
    Outcome.FLIPPED: "match on the other strand",
    Outcome.FLIPPED_AND_SWAPPED: "match on the other strand",
    Outcome.OTHER_ALLELES: "have other alleles in the {}",
    Outcome.ABSENT: "are not in the {}",
    Outcome.UNCERTAIN_STRAND: "are left out: A/T or C/G, and the {}'s strand is not certain",
    Outcome.CONTRADICTED: "are left out: the alleles can be read two ways, and the frequency speaks for the other",
    Outcome.REPEATED: "are left out: they cannot be told from another variant at their position",
    Outcome.UNCALLED: "have no calls in the {}",
    Outcome.FEW_PEOPLE: "are left out: the {} has far fewer people for them than for the rest",
}


@dataclass(frozen=True)
class Match:
    """One entry for each of our variants."""

    found: Array  # their row with these alleles, or -1
    swapped: Array  # their ALT is our REF
    outcomes: Array

    @property
    def usable(self) -> Array:
        return self.outcomes < Outcome.OTHER_ALLELES

    @property
    def flipped(self) -> Array:
        return (self.outcomes == Outcome.FLIPPED) | (self.outcomes == Outcome.FLIPPED_AND_SWAPPED)

    @property
    def rows(self) -> Array:
        return np.where(self.usable, self.found, -1)

    def counts(self, source: str, among: Array | slice = slice(None)) -> Counter[str]:
        counts: Counter[str] = Counter()
        for outcome, count in enumerate(np.bincount(self.outcomes[among]).tolist()):
            counts[WORDS[Outcome(outcome)].format(source)] += count
        return +counts


def match_alleles(
    ours: Sites, theirs: Sites, signed: Array | None = None, unusable: tuple[Array, Outcome] | None = None
) -> Match:
    """A/T and C/G SNPs are taken as written only if other SNPs show that both sides are on one strand.

    A site with an ALT and no REF matches by that one allele, and only on our strand.
    `signed` holds their statistics, where their two alleles come in no fixed order. An insertion and a deletion at
    one position then look alike, so rows that disagree, or that fit two of our variants, are left out unless the
    SNPs show an order after all.
    `unusable` marks rows that say nothing, not even of the strand, and gives the reason.
    """
    match = Match(np.full(len(ours), -1), np.zeros(len(ours), bool), np.full(len(ours), Outcome.ABSENT, np.int8))
    if len(theirs) == 0:
        return match
    found, outcomes = match.found, match.outcomes
    order = np.argsort(theirs.locus, kind="stable")
    ordered = theirs.locus[order]
    for start in range(0, len(ours), SLICE):
        part = slice(start, start + SLICE)
        out = Match(found[part], match.swapped[part], outcomes[part])
        _read_alleles(ours[part], theirs, order, ordered, signed, out)
    if signed is not None:
        is_claimed_twice = np.bincount(found[found >= 0], minlength=len(theirs)) > 1
        outcomes[match.usable & is_claimed_twice[found]] = Outcome.REPEATED
        _tell_indels_apart(ours, theirs, signed, match)
    if unusable:
        says_nothing, reason = unusable
        outcomes[(found >= 0) & says_nothing[found]] = reason

    has_one_allele = (ours.ref == 0) | (theirs.ref == 0)[found]
    is_snp = np.where(ours.ref == 0, theirs.is_snp[found], ours.is_snp)
    is_palindrome = np.where(ours.ref == 0, theirs.is_palindrome[found], ours.is_palindrome)
    # A swapped indel may be another variant: the deletion where we have the insertion.
    two_readings = np.flatnonzero(match.usable & (is_palindrome | (match.swapped & ~is_snp)))
    their_af = theirs.af[found[two_readings]]
    is_contradicted = contradicted(ours.af[two_readings], their_af, match.swapped[two_readings])
    outcomes[two_readings[is_contradicted]] = Outcome.CONTRADICTED

    palindromes = np.flatnonzero(is_palindrome & (match.usable | (outcomes == Outcome.CONTRADICTED)))
    shows_strand = match.usable & is_snp & ~is_palindrome
    is_doubtful = _strand_is_doubtful(ours.locus[palindromes], ours.locus[shows_strand], match.flipped[shows_strand])
    outcomes[palindromes[is_doubtful]] = Outcome.UNCERTAIN_STRAND
    # The complement of a single allele is as likely a third allele.
    is_unproven = match.flipped & has_one_allele
    outcomes[is_unproven] = Outcome.OTHER_ALLELES
    found[is_unproven] = -1
    return match


def _tell_indels_apart(ours: Sites, theirs: Sites, signed: Array, match: Match) -> None:
    """Where the SNPs show that both sides write their alleles in one order, C>CT and CT>C are two variants."""
    open_rows = np.flatnonzero((match.outcomes == Outcome.REPEATED) & ~ours.is_snp & (ours.ref > 0))
    if len(open_rows) == 0:
        return
    swapped = match.swapped[match.usable & ours.is_snp & ~ours.is_palindrome]
    if len(swapped) < LEAST_ORDERED or MOST_OUT_OF_ORDER < swapped.mean() < 1 - MOST_OUT_OF_ORDER:
        return
    is_swapped = bool(swapped.mean() > 0.5)
    rows_by_alleles = defaultdict(list)
    for row in np.flatnonzero(np.isin(theirs.locus, ours.locus[open_rows])):
        alleles = theirs.ref[row], theirs.alt[row]
        rows_by_alleles[theirs.locus[row], *(alleles[::-1] if is_swapped else alleles)].append(row)
    for row in open_rows:
        fitting = rows_by_alleles[ours.locus[row], ours.ref[row], ours.alt[row]]
        if len(set(signed[fitting])) == 1:
            match.found[row], match.swapped[row] = fitting[0], is_swapped
            match.outcomes[row] = Outcome.SWAPPED if is_swapped else Outcome.SAME


def contradicted(af: Array, their_af: Array, swapped: Array) -> Array:
    """Whether their frequency fits the opposite reading of these matched variants clearly better."""
    their_af = np.where(swapped, 1 - their_af, their_af)
    return np.abs(af - their_af) - np.abs(af - (1 - their_af)) > FREQUENCY_GAP


def _strand_is_doubtful(loci: Array, witnesses: Array, is_flipped: Array) -> Array:
    """For each locus, by the SNPs at `witnesses`, whose alleles show their strand."""
    if len(witnesses) == 0 or is_flipped.mean() > MOST_FLIPPED:
        return np.ones(len(loci), bool)
    order = np.argsort(witnesses, kind="stable")
    flips_before = np.r_[0, np.cumsum(is_flipped[order])]
    at = np.searchsorted(witnesses[order], loci)
    first, last = np.maximum(at - STRAND_NEIGHBOURS, 0), np.minimum(at + STRAND_NEIGHBOURS, len(witnesses))
    return flips_before[last] - flips_before[first] >= 2


def _read_alleles(ours: Sites, theirs: Sites, order: Array, ordered: Array, signed: Array | None, out: Match) -> None:
    """`order` sorts their rows, to the loci `ordered`."""
    starts = np.searchsorted(ordered, ours.locus)
    stops = np.searchsorted(ordered, ours.locus, side="right")
    hit = np.flatnonzero((stops > starts) & (ours.locus >= 0))
    if len(hit) == 0:
        return
    # Every pair of our variant and their row at one position, grouped by our variant.
    sizes = (stops - starts)[hit]
    firsts = sizes.cumsum() - sizes
    our_rows = np.repeat(hit, sizes)
    their_rows = order[ranges(starts[hit], stops[hit])]
    reading = _readings(ours[our_rows], theirs[their_rows])
    best = np.lexsort((reading, our_rows))[firsts]
    outcome = reading[best]
    # Among several alleles at a site, the complement of ours is more likely another real allele than a flip.
    has_other_rows = np.maximum.reduceat(reading, firsts) != outcome
    outcome[(outcome >= Outcome.FLIPPED) & has_other_rows] = Outcome.OTHER_ALLELES
    matched = outcome < Outcome.OTHER_ALLELES
    out.found[hit[matched]] = their_rows[best[matched]]
    out.swapped[hit] = outcome % 2 == 1

    fits_as_well = reading // 2 == np.repeat(outcome // 2, sizes)
    is_ambiguous = (ours.ref[hit] == 0) & (np.add.reduceat(fits_as_well.astype(int), firsts) > 1)
    if signed is not None:
        value = np.where(reading % 2 == 1, -signed[their_rows], signed[their_rows])
        is_ambiguous |= np.logical_or.reduceat(fits_as_well & (value != np.repeat(value[best], sizes)), firsts)
    outcome[matched & is_ambiguous] = Outcome.REPEATED
    out.outcomes[hit] = outcome


def _readings(ours: Sites, theirs: Sites) -> Array:
    """For each pair of sites, the first way in which their alleles agree, as an `Outcome`."""
    is_snp = np.where(ours.ref == 0, theirs.is_snp & (ours.alt < 5), ours.is_snp)
    other_ref = np.where(is_snp & (ours.ref > 0), 5 - ours.ref, ours.ref)
    other_alt = np.where(is_snp, 5 - ours.alt, ours.alt)
    ways = [(ours.ref, ours.alt), (ours.alt, ours.ref), (other_ref, other_alt), (other_alt, other_ref)]
    # One side must know both its alleles, and the other at least its ALT.
    comparable = (ours.alt > 0) & (theirs.alt > 0) & ((ours.ref > 0) | (theirs.ref > 0))
    fits = [comparable & _agree(ref, theirs.ref) & _agree(alt, theirs.alt) for ref, alt in ways]
    return np.select(fits, range(4), Outcome.OTHER_ALLELES)


def _agree(ours: Array, theirs: Array) -> Array:
    return (ours == theirs) | (ours == 0) | (theirs == 0)
