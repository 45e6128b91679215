"""Match the models' variants to another cohort's, by position and alleles."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.formats.names import chromosome_key

COMPLEMENT = {"A": "T", "T": "A", "C": "G", "G": "C"}
SAME, SWAPPED, FLIPPED = "match", "match with REF and ALT swapped", "match on the other strand"
AMBIGUOUS = "are left out: A/T or C/G, and the cohort's strand is not certain"
CONTRADICTED = "are left out: the alleles can be read two ways, and the frequency speaks for the other"
FREQUENCY_GAP = 0.3


@dataclass(frozen=True)
class Match:
    rows: Array  # for each model variant, the cohort's; -1 if none
    swapped: Array
    counts: Counter[str]


def match_alleles(ours: pa.Table, theirs: pa.Table, chromosomes: dict[str, str]) -> Match:
    """A/T and C/G SNPs are taken as written only if other SNPs show that the cohort is on the training strand."""
    at: dict[tuple[str, int], dict[tuple[str, str], int]] = defaultdict(dict)
    columns = ["chrom", "pos", "ref", "alt"]
    for row, (chrom, pos, ref, alt) in enumerate(zip(*theirs.select(columns).to_pydict().values(), strict=True)):
        at[chromosome_key(chrom), pos].setdefault((ref, alt), row)
    rows, swapped = np.full(len(ours), -1), np.zeros(len(ours), bool)
    outcomes = np.full(len(ours), "are not in the cohort", object)
    palindrome, is_snp = np.zeros(len(ours), bool), np.zeros(len(ours), bool)
    for index, (chrom, pos, ref, alt) in enumerate(zip(*ours.select(columns).to_pydict().values(), strict=True)):
        alleles = at.get((chromosomes.get(chromosome_key(chrom), ""), pos), {})
        is_snp[index], palindrome[index] = ref in COMPLEMENT and alt in COMPLEMENT, COMPLEMENT.get(ref) == alt
        readings = [((ref, alt), False, SAME), ((alt, ref), True, SWAPPED)]
        # Among several alleles at a site, the complement of ours is more likely another real allele than a flip.
        if is_snp[index] and len(alleles) == 1:
            flipped = COMPLEMENT[ref], COMPLEMENT[alt]
            readings += [(flipped, False, FLIPPED), (flipped[::-1], True, FLIPPED)]
        found = next((reading for reading in readings if reading[0] in alleles), None)
        if found:
            rows[index], swapped[index], outcomes[index] = alleles[found[0]], found[1], found[2]
        elif alleles:
            outcomes[index] = "have other alleles in the cohort"

    matched = np.flatnonzero(rows >= 0)
    their_af = theirs["af"].to_numpy()[rows[matched]]
    uncalled = matched[np.isnan(their_af)]
    af, their_af = ours["af"].to_numpy()[matched], np.where(swapped[matched], 1 - their_af, their_af)
    # A swapped indel may be another variant: the deletion where we have the insertion.
    two_readings = (palindrome | (swapped & ~is_snp))[matched]
    contradicted = two_readings & (np.abs(af - their_af) - np.abs(af - (1 - their_af)) > FREQUENCY_GAP)
    outcomes[matched[contradicted]] = CONTRADICTED
    if (outcomes == FLIPPED).any() or not (is_snp & ~palindrome)[matched].any():
        outcomes[matched[palindrome[matched]]] = AMBIGUOUS
    outcomes[uncalled] = "have no calls in the cohort"
    rows[~np.isin(outcomes, [SAME, SWAPPED, FLIPPED])] = -1
    return Match(rows, swapped, Counter(outcomes.tolist()))
