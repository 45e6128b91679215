"""Find the variants of eQTL statistics in a panel, and which way round their effects are."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.statistics.eqtl import EqtlFile, Pairs
from ebtwas.formats.statistics.roles import flag
from ebtwas.variants.alleles import Match, Outcome, match_alleles
from ebtwas.variants.checks import AlleleEvidence, loss_warnings
from ebtwas.variants.indexing import near, take_or
from ebtwas.variants.overlap import MIN_OVERLAP, Overlap
from ebtwas.variants.panel import Panel

# A variant is dropped if its frequency is this far from the panel's, and four standard errors of sampling too. Its LD
# cannot then be the panel's. Half of that, plus two standard errors, is counted against the panel's ancestry.
FREQUENCY_GAP = 0.2
ASSUMED_PEOPLE = 100  # for that sampling error, where a row has no sample size
LEAST_BY_ID = 20  # matched variants; even one locus on an array has more
OTHER_FREQUENCY = len(Outcome)
REASONS = {
    Outcome.OTHER_ALLELES: "have other alleles in the panel",
    Outcome.ABSENT: "are not in the panel, or are rare there",
    Outcome.UNCERTAIN_STRAND: "are A/T or C/G, on a strand that is not certain",
    Outcome.CONTRADICTED: "can be read two ways, and the frequency speaks for the other",
    Outcome.REPEATED: "have one allele, which fits several of the panel's",
    OTHER_FREQUENCY: "have another frequency in the panel",
}


def find_variants(panel: Panel, variants: pa.Table, source: Path) -> tuple[Match, int]:
    """By position and alleles, or else by ID. Also how many had no allele, and are taken to be of ALT."""
    ours = panel.genome.sites(variants)
    candidates = near(panel.sites.locus, ours.locus[ours.locus >= 0], 0)
    match = match_alleles(ours, panel.sites_as_evidence[candidates])
    match.found[:] = take_or(candidates, match.found, -1)

    unsettled = (match.outcomes == Outcome.ABSENT) | (ours.alt == 0) | (match.outcomes == Outcome.REPEATED)
    rest = np.flatnonzero(unsettled)
    rows = panel.rows_of_ids(variants["id"].take(rest).combine_chunks())
    rest, rows = rest[rows >= 0], rows[rows >= 0]
    ours, theirs = ours[rest], panel.sites[rows]
    if not panel.knows_alt and (ours.alt == 0).any():
        raise InputError(
            f"{source} does not say which allele the effect of {variants['id'][rest[np.argmin(ours.alt)]]} is of, "
            f"and {panel.path} cannot: its format does not fix REF. Give {flag('effect')}, use IDs like "
            "chr1_1000_A_G, or give the panel as a VCF or .pgen with the study's REF and ALT."
        )
    same = (ours.alt == 0) | ((ours.alt == theirs.alt) & ((ours.ref == 0) | (ours.ref == theirs.ref)))
    swapped = (ours.alt == theirs.ref) & ((ours.ref == 0) | (ours.ref == theirs.alt))
    match.found[rest] = np.where(same | swapped, rows, -1)
    match.swapped[rest] = swapped
    match.outcomes[rest] = np.select([same, swapped], [Outcome.SAME, Outcome.SWAPPED], Outcome.OTHER_ALLELES)
    return match, int((ours.alt == 0).sum())


def weigh_alleles(evidence: AlleleEvidence, variants: pa.Table, match: Match, among: Array | bool = True) -> None:
    usable = match.usable & among
    af, some_af = (variants[name].to_numpy()[usable] for name in ("af", "some_af"))
    evidence.add(evidence.panel.sites[match.found[usable]], match.swapped[usable], af, some_af)


@dataclass(frozen=True)
class PlacedPairs:
    """One entry for each row."""

    row: Array  # of the panel, or -1
    z: Array  # of the panel's ALT
    reason: Array  # a key of REASONS, where the row is dropped


class PairMatcher:
    """Matches the files of one source to a panel, a part at a time, and then judges whether the two fit."""

    def __init__(self, files: Sequence[EqtlFile], panel: Panel) -> None:
        self._files = files
        self._panel = panel
        self._evidence = {file: AlleleEvidence(file, panel) for file in files}
        self._overlap = Overlap(panel)
        self._is_matched = np.zeros(len(panel), bool)
        # These count a variant again in each part that has it.
        self._outcomes: Counter[int] = Counter()
        self._n_unplaced = 0
        self._n_with_frequency = 0
        self._n_far = 0
        self.n_unoriented = 0

    @property
    def frequency_mismatch(self) -> float:
        """The share of variants whose frequency is clearly not the panel's."""
        return self._n_far / max(self._n_with_frequency, 1)

    def place(self, file: EqtlFile, pairs: Pairs) -> PlacedPairs:
        panel, variants = self._panel, pairs.variants
        match, n_unoriented = find_variants(panel, variants, file.path)
        self.n_unoriented += n_unoriented
        weigh_alleles(self._evidence[file], variants, match)
        loci = panel.genome.loci(variants)
        loci[match.found >= 0] = panel.sites.locus[match.found[match.found >= 0]]
        self._overlap.add(variants, loci)
        self._n_unplaced += int(((loci < 0) & (variants["pos"].to_numpy() == 0)).sum())
        self._is_matched[match.found[match.usable]] = True
        self._outcomes.update(dict(enumerate(np.bincount(match.outcomes).tolist())))

        reason = match.outcomes.copy()
        reason[self._with_another_frequency(pairs, match)] = OTHER_FREQUENCY
        row = np.where(reason < Outcome.OTHER_ALLELES, match.found, -1)
        sign = np.where(match.swapped, -1, 1)
        return PlacedPairs(row[pairs.variant], sign[pairs.variant] * pairs.z, reason[pairs.variant])

    def _with_another_frequency(self, pairs: Pairs, match: Match) -> Array:
        matched = np.flatnonzero(match.usable)
        maf, n = np.empty((2, len(pairs.variants)))
        maf[pairs.variant] = pairs.maf
        n[pairs.variant] = np.nan_to_num(pairs.n, nan=ASSUMED_PEOPLE)
        af = pairs.variants["af"].to_numpy()
        af = np.where(match.swapped, 1 - af, af)[matched]
        panel_af = self._panel.sites.af[match.found[matched]]
        panel_maf = np.minimum(panel_af, 1 - panel_af)
        gap = np.where(np.isnan(af), np.abs(maf[matched] - panel_maf), np.abs(af - panel_af))
        # Few people may all have one allele, which does not make its frequency sure.
        variance = np.maximum(panel_af * (1 - panel_af), 1 / self._panel.n_donors)
        noise = np.sqrt(variance / (2 * np.minimum(np.maximum(n[matched], 1), self._panel.n_donors)))
        self._n_with_frequency += int(np.isfinite(gap).sum())
        self._n_far += int((gap > FREQUENCY_GAP / 2 + 2 * noise).sum())
        return matched[gap > np.maximum(FREQUENCY_GAP, 4 * noise)]

    def judge(self) -> list[str]:
        """Refuse a source that does not fit the panel, and return warnings."""
        first = self._files[0]
        n_matched = sum(count for outcome, count in self._outcomes.items() if outcome < Outcome.OTHER_ALLELES)
        n_distinct = int(self._is_matched.sum())
        # IDs alone do not say which region a file covers, so a few that match must not pass for all of a small one.
        n_ours = n_distinct if n_distinct >= min(LEAST_BY_ID, self._n_unplaced) else 0
        if self._overlap.share(n_matched, n_ours, self._n_unplaced) < MIN_OVERLAP:
            id_cure = "give a panel with the same IDs"
            raise self._overlap.mismatch(first, n_distinct, id_cure, "give a panel of the file's genome build")
        warnings = [warning for evidence in self._evidence.values() for warning in evidence.judge()]
        return warnings + loss_warnings(first.path, self._outcomes)
