"""Choose the signals that become loci: those that are real, and any that a significant peak needs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.association.loci.locus import LEAST_OF_GENES, GeneCause, Lead, Locus
from ebtwas.association.loci.peaks import Peak, find_peaks, shares_without_ld
from ebtwas.association.loci.scan import PLOTTED_DISTANCE
from ebtwas.association.loci.signal import Causes, ConditionalAnalysis, Signal
from ebtwas.association.loci.weighing import POOR_MISMATCH, Weighed
from ebtwas.variants.gwas import GENOME_WIDE_Z, MatchedGwas
from ebtwas.variants.indexing import near
from ebtwas.variants.panel import Panel
from ebtwas.variants.sites import POSITION_BITS

LEAST_PROBABILITY = 0.5  # that a signal is real, for it to be listed
LEAST_LISTED = 0.01  # the probability of a gene that is listed as a cause
CREDIBLE = 0.95
LISTED_VARIANTS = 5
# A panel that contradicts this share of a signal's variants has a fault of its own there, whatever is left.
MOST_REMOVED = 0.2
LEAST_REMOVED = 3
# Two causes this alike, with effects that cancel, are more often one cause and an error in LD.
LEAST_CONDITIONAL_VARIANCE = 0.1
MOST_TIGHT_LD_ERROR = 0.012  # Uneven sample sizes give up to 0.01, and a foreign panel twice that.
HUGE_NOISE = 2.0  # Here the allowance for the panel's error is twice the GWAS's own noise.
SAME_PEAK = 100_000  # bases. A peak that no signal explains belongs to a locus this near.
LEAST_OF_PEAK = 0.5  # That locus must have this much of its chi-square, or it is too weak to stand for it.
SHOULDER = 1_000_000  # A peak that the panel lacks may well be in LD with a stronger locus this near.


class _Weighted(NamedTuple):
    signal: Signal
    alpha: Array
    variant_lbf: Array
    mismatch: float

    @property
    def is_real(self) -> bool:
        of_genes = self.alpha[self.signal.causes.pair >= 0].sum()
        return bool(self.alpha.sum() >= LEAST_PROBABILITY or of_genes >= LEAST_OF_GENES)

    @property
    def is_core(self) -> bool:
        """Two regions may both see a signal. It is listed by the one that answers for most of its probability."""
        return bool(self.alpha[self.signal.causes.is_core].sum() >= self.alpha.sum() / 2)

    @property
    def best_row(self) -> int:
        return int(self.signal.causes.row[self.alpha.argmax()])


def list_loci(
    weighed: Weighed, pairs: pd.DataFrame, genes: pd.DataFrame, panel: Panel, gwas: MatchedGwas
) -> list[Locus]:
    """In order of position. `genes` has each gene's `best_pair`, and is in the order that `pairs` numbers it."""
    entries = zip(weighed.signals, weighed.alphas, weighed.variant_lbfs, weighed.mismatches, strict=True)
    signals = [_Weighted(*entry) for entry in entries]
    listed, unexplained = _choose(signals, find_peaks(panel, gwas))
    variant_sets = [_credible_set(np.where(entry.signal.causes.pair < 0, entry.alpha, 0)) for entry in listed]
    rows = [entry.signal.strongest for entry in listed] + [peak.row for peak in unexplained if peak.row >= 0]
    for entry, members in zip(listed, variant_sets, strict=True):
        rows += entry.signal.causes.row[members[:LISTED_VARIANTS]].tolist()
    names = _variant_names(np.unique(np.array(rows, int)), panel, gwas)

    gene_of_pair, best_pair = pairs["gene"].to_numpy(), genes["best_pair"].to_numpy()
    by_place = []
    for entry, members in zip(listed, variant_sets, strict=True):
        gene_causes = _gene_causes(entry.signal.causes, entry.alpha, gene_of_pair, best_pair, weighed.gene_pip)
        locus = _of_signal(entry, members, gene_causes, names, panel, gwas)
        by_place.append((int(panel.sites.locus[entry.best_row]), locus))
    for peak, shares in shares_without_ld(unexplained, panel, gwas).items():
        covering = [at for at, (_, locus) in enumerate(by_place) if _covers(locus, peak)]
        lead = Lead(names.get(peak.row, peak.name), peak.locus % (1 << POSITION_BITS), peak.z)
        if not covering:
            by_place.append((peak.locus, _of_peak(peak, lead, shares, panel, gwas)))
            continue
        at = max(covering, key=lambda at: abs(by_place[at][1].lead.z))
        place, locus = by_place[at]
        if peak.row < 0 and abs(peak.z) > abs(locus.lead.z):
            by_place[at] = place, replace(locus, lead=lead)
    by_place.sort(key=lambda entry: entry[0])
    return [replace(locus, number=number) for number, (_, locus) in enumerate(by_place, 1)]


def _choose(signals: list[_Weighted], peaks: list[Peak]) -> tuple[list[_Weighted], list[Peak]]:
    """The signals to list, and the peaks that none of them explains."""
    listed = {at for at, entry in enumerate(signals) if entry.is_real and entry.is_core}
    listed_rows = {row for at in listed for row in signals[at].signal.causes.row.tolist()}
    owners: dict[int, list[int]] = {peak.row: [] for peak in peaks}
    for at, entry in enumerate(signals):
        for row in owners.keys() & entry.signal.significant.tolist():
            owners[row].append(at)
    for found in filter(None, owners.values()):
        if not any(at in listed or (not signals[at].is_core and signals[at].best_row in listed_rows) for at in found):
            listed.add(max(found, key=lambda at: signals[at].is_core))
    return [signals[at] for at in sorted(listed)], [peak for peak in peaks if not owners[peak.row]]


def _covers(locus: Locus, peak: Peak) -> bool:
    chromosome, pos = divmod(peak.locus, 1 << POSITION_BITS)
    distance = max(min(locus.start, locus.lead.pos) - pos, pos - max(locus.end, locus.lead.pos))
    is_shoulder = peak.row < 0 and distance <= SHOULDER and abs(peak.z) < abs(locus.lead.z)
    is_same = distance <= SAME_PEAK and locus.lead.z**2 >= LEAST_OF_PEAK * peak.z**2
    return chromosome == locus.chromosome and (is_same or is_shoulder)


def _of_signal(
    entry: _Weighted, variants: Array, genes: list[GeneCause], names: dict[int, str], panel: Panel, gwas: MatchedGwas
) -> Locus:
    """`variants` are the candidates in its credible set of variants."""
    signal, alpha, causes = entry.signal, entry.alpha, entry.signal.causes
    chromosome, lead_pos = divmod(int(panel.sites.locus[signal.strongest]), 1 << POSITION_BITS)
    lead = Lead(names[signal.strongest], lead_pos, float(gwas.z[signal.strongest]))
    sites = panel.sites[causes.row]
    is_here = sites.chromosome == chromosome  # A gene may bring SNPs of other chromosomes.
    likely = np.r_[variants, _credible_set(alpha)]
    span = sites.pos[likely[is_here[likely]]] if is_here[likely].any() else np.array([lead_pos])

    # A significant peak that may be polygenic background still acts through some gene near it.
    is_variant = is_here & (causes.pair < 0)
    rest = max(1 - alpha.sum(), 0) if abs(lead.z) >= GENOME_WIDE_Z else 0
    return Locus(
        chromosome=chromosome,
        chrom=list(panel.genome.names.values())[chromosome],
        start=int(span.min()),
        end=int(span.max()),
        lead=lead,
        probability=float(alpha.sum()),
        genes=genes,
        gene_probability=float(alpha[causes.pair >= 0].sum()),
        variants=[(names[causes.row[at]], float(alpha[at])) for at in variants[:LISTED_VARIANTS]],
        n_variants=len(variants),
        variant_shares=(np.r_[sites.pos[is_variant], lead_pos], np.r_[alpha[is_variant], rest]),
        conditional=signal.conditional,
        fits_badly=_fits_badly(signal, entry.mismatch),
        n_removed=signal.fit.n_removed,
        is_beside_huge=bool(signal.lead.noise > HUGE_NOISE),
        explained=signal.explained,
        bayes_factors=(signal.variants, entry.variant_lbf) if len(signal.variants) else None,
    )


def _of_peak(peak: Peak, lead: Lead, shares: tuple[Array, Array], panel: Panel, gwas: MatchedGwas) -> Locus:
    """Of a peak that the panel lacks or contradicts. Nothing is known of its LD."""
    chromosome, pos = divmod(peak.locus, 1 << POSITION_BITS)
    nearby = near(panel.sites.locus, np.array([peak.locus]), PLOTTED_DISTANCE)
    return Locus(
        chromosome=chromosome,
        chrom=list(panel.genome.names.values())[chromosome],
        start=pos,
        end=pos,
        lead=lead,
        variant_shares=(shares[0] % (1 << POSITION_BITS), shares[1]),
        conditional=ConditionalAnalysis(nearby[~np.isnan(gwas.z[nearby])], None, None),
    )


def _fits_badly(signal: Signal, mismatch: float) -> bool:
    symptoms = (
        mismatch > POOR_MISMATCH,
        signal.fit.tight_ld_error > MOST_TIGHT_LD_ERROR,
        signal.fit.n_removed >= max(LEAST_REMOVED, MOST_REMOVED * signal.fit.n_neighbours),
        signal.fit.may_be_ld_error,
        signal.lead.conditional_variance < LEAST_CONDITIONAL_VARIANCE,
    )
    return any(symptoms)


def _credible_set(alpha: Array) -> Array:
    """The fewest candidates that hold CREDIBLE of this probability, the likeliest first."""
    if alpha.sum() == 0:
        return np.empty(0, int)
    shares = alpha / alpha.sum()
    order = np.argsort(-shares.round(6), kind="stable")  # Rounding lets variants in perfect LD tie.
    return order[: np.searchsorted(shares[order].cumsum(), CREDIBLE) + 1]


def _variant_names(rows: Array, panel: Panel, gwas: MatchedGwas) -> dict[int, str]:
    """By row: the GWAS's rsID, or else the panel's ID, or else the position and alleles."""
    names = {}
    variants = panel[rows].read(["file_id", "chrom", "pos", "ref", "alt"]).to_pylist()
    for row, variant in zip(rows.tolist(), variants, strict=True):
        if gwas.rsids[row]:
            names[row] = f"rs{gwas.rsids[row]}"
        elif variant["file_id"] not in ("", "."):
            names[row] = variant["file_id"]
        else:
            names[row] = "{chrom}:{pos}:{ref}:{alt}".format(**variant)
    return names


def _gene_causes(causes: Causes, alpha: Array, gene_of_pair: Array, best_pair: Array, pips: Array) -> list[GeneCause]:
    models = np.flatnonzero(causes.pair >= 0)
    genes = gene_of_pair[causes.pair[models]]
    found = []
    for gene in np.unique(genes).tolist():
        of_gene = models[genes == gene]
        # The direction is that of the gene's best tissue, if that tissue has a part in the signal.
        speaker = of_gene[np.argmax(alpha[of_gene] + (causes.pair[of_gene] == best_pair[gene]))]
        if alpha[of_gene].sum() >= LEAST_LISTED:
            found.append(GeneCause(gene, float(alpha[of_gene].sum()), float(pips[gene]), float(causes.z[speaker])))
    return sorted(found, key=lambda cause: -cause.probability)
