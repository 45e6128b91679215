"""One region of the genome: its signals, their candidate causes, and how well the panel fits there."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from ebtwas.arrays import Array
from ebtwas.association.loci.candidates import RegionCandidates, RegionData
from ebtwas.association.loci.signal import Causes, ConditionalAnalysis, Conditioned, LdFit, Signal
from ebtwas.ld.regions import MARGIN, covered_megabases, evenly
from ebtwas.stats.association.causes import Kind
from ebtwas.stats.association.signals import CANDIDATE_R2, Alternatives, Residuals, Search, residual_inflation
from ebtwas.variants.gwas import GENOME_WIDE_Z

SAMPLED_PER_MB = 20  # variants whose residuals show the polygenic background
PLOTTED_DISTANCE = 500_000  # bases on each side of a signal
NEIGHBOUR_R2 = 0.25  # The variants in this much LD with a lead show whether the panel fits it.
LARGE_PART = 2.0  # of a gene's z, for a signal to count as what makes it significant
LEAST_NEIGHBOURS = 5  # Fewer are topped up with perfect ones, so that one odd variant marks no locus.


@dataclass(frozen=True)
class Scan:
    signals: list[Signal]
    n_common: int  # variants that it answers for
    n_removed: int
    # Of the pairs that the region answers for, given all signals:
    pairs: Array
    pair_evidence: Residuals
    pair_ld_scores: Array
    # Of its near and its far variants:
    exposure: Array
    residual_mass: Array
    # Of some variants, to show the polygenic background:
    sample: Residuals
    sample_parts: Array  # signals x variants: how much of its z each signal explains
    sample_ld_scores: Array


def scan(data: RegionData) -> Scan:
    region = RegionCandidates(data)
    search = Search(region.candidates, region.imputed.tight_ld_error)
    leads = search.find_leads()
    left = search.given(leads)
    ld_scores = region.ld_scores(np.array(leads, int))
    observed = np.flatnonzero(region.is_observed)
    parts = search.parts(leads, observed) * np.sign(region.gwas_z[observed])
    is_explained = (parts == parts.max(axis=0, initial=0)) & (parts.sum(axis=0) >= np.abs(region.gwas_z[observed]) / 2)
    doubted = _doubted(leads, search, region)
    signals = [
        _describe(search.alternatives(lead, leads), ld_score, observed[own], search, region, left, lead in doubted)
        for lead, ld_score, own in zip(leads, ld_scores.tolist(), is_explained, strict=True)
    ]

    pairs = np.flatnonzero(region.is_core & (region.pair >= 0))
    variants = np.flatnonzero(region.is_core & (region.pair < 0))
    kind, weight = region.kind[variants], region.weight[variants]
    # What is left cannot be likely, or it would be a lead; the cap only guards a search that was cut short.
    lbf = np.minimum(left[variants].lbf(max(residual_inflation(left), 1)), -region.candidates.log_prior[variants])
    observed = observed[region.is_core[observed]]
    sampled = evenly(observed, SAMPLED_PER_MB * covered_megabases(region.pos[observed]))
    is_core = (data.rows >= data.region.start) & (data.rows < data.region.stop)
    return Scan(
        signals=signals,
        n_common=int((data.panel.is_common & is_core).sum()),
        n_removed=int((region.imputed.is_removed & is_core).sum()),
        pairs=region.pair[pairs],
        pair_evidence=left[pairs],
        pair_ld_scores=region.gene_ld_scores()[pairs],
        exposure=np.bincount(kind, weight, len(Kind))[1:],
        residual_mass=np.bincount(kind, weight * np.exp(lbf), len(Kind))[1:],
        sample=left[sampled],
        sample_parts=search.parts(leads, sampled),
        sample_ld_scores=region.ld_scores(sampled),
    )


def _doubted(leads: list[int], search: Search, region: RegionCandidates) -> set[int]:
    """A panel with too much LD makes a signal overshoot at its neighbours, and a second lead then takes that back."""
    doubted: set[int] = set()
    z = region.candidates.z
    for lead, stronger in permutations(leads, 2):
        r = search.correlations(stronger)[lead]
        if r**2 > NEIGHBOUR_R2 and 0 < z[lead] / (r * z[stronger]) < 1:
            doubted |= {lead, stronger}
    return doubted


def _describe(
    found: Alternatives,
    ld_score: float,
    own: Array,
    search: Search,
    region: RegionCandidates,
    left: Residuals,
    is_doubted: bool,
) -> Signal:
    """`own` are the GWAS's variants whose z it mostly explains."""
    rows = found.candidates
    causes = Causes(
        kind=region.kind[rows],
        pair=region.pair[rows],
        row=region.row[rows],
        log_weight=np.where(rows < region.n_pairs, 0, np.log(region.weight[rows])),
        is_core=region.is_core[rows],
        lbf_against_lead=found.lbf_against_lead,
        z=found.z,
    )
    r = search.correlations(found.lead)[: region.n_pairs]
    part = np.abs(r * found.evidence.residual / found.evidence.conditional_variance)
    large = np.flatnonzero(part > LARGE_PART)
    explained = dict(zip(region.pair[large].tolist(), part[large].tolist(), strict=True))
    is_variant = found.linked >= region.n_pairs
    return Signal(
        lead=found.evidence,
        ld_score=ld_score,
        causes=causes,
        variants=region.row[found.linked[is_variant]],
        variant_lbf_against_lead=found.linked_lbf_against_lead[is_variant],
        strongest=int(region.row[_strongest(found.lead, own, search, region)]),
        significant=region.row[own[np.abs(region.gwas_z[own]) >= GENOME_WIDE_Z]],
        fit=_ld_fit(found.lead, search, region, left, is_doubted),
        conditional=_conditional_analysis(found, search, region),
        explained=explained,
    )


def _strongest(lead: int, own: Array, search: Search, region: RegionCandidates) -> int:
    """A signal that another one masks explains no variant's z, and then has the one in most LD with it."""
    is_nearby = region.is_observed & (np.abs(region.pos - region.pos[lead]) <= MARGIN)
    is_linked = search.correlations(lead)[own] ** 2 > CANDIDATE_R2
    own = own[is_nearby[own] & (is_linked | (np.abs(region.gwas_z[own]) >= GENOME_WIDE_Z))]
    if len(own):
        return int(own[np.abs(region.gwas_z[own]).argmax()])
    return int(np.argmax(np.abs(search.correlations(lead)) + is_nearby))


def _ld_fit(lead: int, search: Search, region: RegionCandidates, left: Residuals, is_doubted: bool) -> LdFit:
    neighbours = np.flatnonzero(region.is_observed & (search.correlations(lead) ** 2 > NEIGHBOUR_R2))
    n_missing = max(LEAST_NEIGHBOURS - len(neighbours), 0)
    mismatch = (np.square(left[neighbours].z()).sum() + n_missing) / (len(neighbours) + n_missing)
    n_removed = int(((region.removed_unit @ region.candidates.unit[lead]) ** 2 > NEIGHBOUR_R2).sum())
    tight_ld_error, n_neighbours = region.imputed.tight_ld_error, len(neighbours) + n_removed
    return LdFit(float(mismatch), search.ld_error, tight_ld_error, n_neighbours, n_removed, is_doubted)


def _conditional_analysis(found: Alternatives, search: Search, region: RegionCandidates) -> ConditionalAnalysis:
    nearby = np.flatnonzero(region.is_observed & (np.abs(region.pos - region.pos[found.lead]) <= PLOTTED_DISTANCE))

    def given(candidate: int) -> Conditioned:
        z = search.given([candidate])[nearby].conditional_z()
        is_linked = search.correlations(candidate)[nearby] ** 2 > NEIGHBOUR_R2
        return Conditioned(int(region.pair[candidate]), z.astype(np.float32), is_linked)

    rows = found.candidates
    log_odds = found.lbf_against_lead + region.candidates.log_prior[rows]
    odds = np.exp(log_odds - log_odds.max())
    is_pair = rows < region.n_pairs
    given_gene = given_variant = None
    if is_pair.any():
        genes = region.gene[rows[is_pair]]
        of_best_gene = genes == np.bincount(genes, odds[is_pair]).argmax()
        given_gene = given(int(rows[is_pair][np.argmax(odds[is_pair] * of_best_gene)]))
    if not is_pair.all():
        given_variant = given(int(rows[~is_pair][odds[~is_pair].argmax()]))
    return ConditionalAnalysis(region.row[nearby].astype(np.int32), given_gene, given_variant)
