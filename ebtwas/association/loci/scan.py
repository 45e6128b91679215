"""One stretch of the genome: its signals, their rivals, and how well the panel fits there."""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.association.loci.field import Field, Task
from ebtwas.ld.regions import covered_megabases, evenly
from ebtwas.stats.association.causes import Kind
from ebtwas.stats.association.signals import Evidence, Search, Signal, residual_inflation

SAMPLED_PER_MB = 20  # variants whose residuals show the polygenic background
PLOTTED_DISTANCE = 500_000  # bases on each side of a signal
NEIGHBOUR_R2 = 0.25  # The variants in this much LD with a lead show whether the panel fits it.
LARGE_PART = 2.0  # of a gene's z, for a signal to count as what makes it significant
LEAST_NEIGHBOURS = 5  # Fewer are topped up with perfect ones, so that one odd variant marks no locus.


@dataclass(frozen=True)
class Conditioned:
    """The GWAS's variants around a signal, with one candidate taken out."""

    pair: int  # that candidate's, or -1 if it is a variant
    z: Array  # of each plotted variant, given it
    is_linked: Array  # whether that variant is in LD with it


@dataclass(frozen=True)
class Found:
    """A signal. The arrays have an entry for each of its rivals."""

    lead: Evidence
    ld_score: float  # of the lead
    lbf_against_lead: Array
    z: Array  # given the other signals
    kind: Array
    pair: Array  # -1 for a variant
    row: Array  # of the panel; a gene's anchor
    log_weight: Array
    counts: Array  # whether this stretch answers for the rival
    misfit: float  # the mean chi-square that its neighbours keep, once all leads are taken out
    ld_error: float  # the variance of the errors of correlations in its stretch
    tight_ld_error: float
    n_neighbours: int
    n_removed: int  # of those neighbours, as contradicted
    plotted: Array  # rows of the panel
    without_gene: Conditioned | None
    without_variant: Conditioned | None
    explained: dict[int, float]  # the part of each pair's z that it explains, where that is large


@dataclass(frozen=True)
class Scan:
    signals: list[Found]
    n_common: int  # variants that it answers for
    n_removed: int
    # Of the pairs that the stretch answers for, given all signals:
    pairs: Array
    pair_evidence: Evidence
    pair_ld_scores: Array
    # Of its near and its far variants:
    exposure: Array
    residual_mass: Array
    # Of some variants, to show the polygenic background:
    sample: Evidence
    sample_parts: Array  # signals x variants: how much of its z each signal explains
    sample_ld_scores: Array


def scan(task: Task) -> Scan:
    field = Field(task)
    search = Search(field.candidates, field.completed.tight_ld_error)
    leads = search.find_leads()
    left = search.given(leads)
    ld_scores = field.ld_scores(np.array(leads, int))
    signals = [
        _describe(search.signal(lead, leads), ld_score, search, field, left)
        for lead, ld_score in zip(leads, ld_scores.tolist(), strict=True)
    ]

    pairs = np.flatnonzero(field.is_ours & (field.pair >= 0))
    variants = np.flatnonzero(field.is_ours & (field.pair < 0))
    kind, weight = field.kind[variants], field.weight[variants]
    # What is left cannot be likely, or it would be a lead; the cap only guards a search that was cut short.
    lbf = np.minimum(left[variants].lbf(max(residual_inflation(left), 1)), -field.candidates.log_prior[variants])
    observed = np.flatnonzero(field.is_ours & field.is_observed)
    sampled = evenly(observed, SAMPLED_PER_MB * covered_megabases(field.pos[observed]))
    is_core = (task.rows >= task.stretch.start) & (task.rows < task.stretch.stop)
    return Scan(
        signals=signals,
        n_common=int((task.panel.is_common & is_core).sum()),
        n_removed=int((field.completed.is_removed & is_core).sum()),
        pairs=field.pair[pairs],
        pair_evidence=left[pairs],
        pair_ld_scores=field.gene_ld_scores()[pairs],
        exposure=np.bincount(kind, weight, len(Kind))[1:],
        residual_mass=np.bincount(kind, weight * np.exp(lbf), len(Kind))[1:],
        sample=left[sampled],
        sample_parts=search.parts(leads, sampled),
        sample_ld_scores=field.ld_scores(sampled),
    )


def _describe(signal: Signal, ld_score: float, search: Search, field: Field, left: Evidence) -> Found:
    rivals, lead = signal.rivals, signal.lead
    r = search.correlations(lead)
    neighbours = np.flatnonzero(field.is_observed & (r**2 > NEIGHBOUR_R2))
    n_missing = max(LEAST_NEIGHBOURS - len(neighbours), 0)
    misfit = (np.square(left[neighbours].z()).sum() + n_missing) / (len(neighbours) + n_missing)
    removed_r = field.removed_unit @ field.candidates.unit[lead]
    n_removed = int((removed_r**2 > NEIGHBOUR_R2).sum())

    plotted = np.flatnonzero(field.is_observed & (np.abs(field.pos - field.pos[lead]) <= PLOTTED_DISTANCE))
    log_odds = signal.lbf_against_lead + field.candidates.log_prior[rivals]
    odds = np.exp(log_odds - log_odds.max())
    is_pair = rivals < field.n_pairs
    without_gene = without_variant = None
    if is_pair.any():
        genes = field.gene[rivals[is_pair]]
        of_best_gene = genes == np.bincount(genes, odds[is_pair]).argmax()
        best = rivals[is_pair][np.argmax(odds[is_pair] * of_best_gene)]
        without_gene = _conditioned(int(best), plotted, search, field)
    if not is_pair.all():
        without_variant = _conditioned(int(rivals[~is_pair][odds[~is_pair].argmax()]), plotted, search, field)

    part = np.abs(r[: field.n_pairs] * signal.evidence.residual / signal.evidence.free)
    large = np.flatnonzero(part > LARGE_PART)
    return Found(
        lead=signal.evidence,
        ld_score=ld_score,
        lbf_against_lead=signal.lbf_against_lead,
        z=signal.z,
        kind=field.kind[rivals],
        pair=field.pair[rivals],
        row=field.row[rivals],
        log_weight=np.where(is_pair, 0, np.log(field.weight[rivals])),
        counts=field.is_ours[rivals],
        misfit=float(misfit),
        ld_error=search.ld_error,
        tight_ld_error=field.completed.tight_ld_error,
        n_neighbours=len(neighbours) + n_removed,
        n_removed=n_removed,
        plotted=field.row[plotted].astype(np.int32),
        without_gene=without_gene,
        without_variant=without_variant,
        explained=dict(zip(field.pair[large].tolist(), part[large].tolist(), strict=True)),
    )


def _conditioned(candidate: int, plotted: Array, search: Search, field: Field) -> Conditioned:
    z = search.given([candidate])[plotted].conditional_z()
    is_linked = search.correlations(candidate)[plotted] ** 2 > NEIGHBOUR_R2
    return Conditioned(int(field.pair[candidate]), z.astype(np.float32), is_linked)
