"""An independent signal of a GWAS, as the scan of its region finds it."""

from dataclasses import dataclass

from ebtwas.arrays import Array
from ebtwas.stats.association.signals import Residuals


@dataclass(frozen=True)
class Causes:
    """The candidates that could cause a signal, one entry each."""

    kind: Array
    pair: Array  # -1 for a variant
    row: Array  # of the panel; a gene's anchor
    log_weight: Array
    is_core: Array  # whether the region answers for it, and does not only see it in a margin
    lbf_against_lead: Array
    z: Array  # given the other signals


@dataclass(frozen=True)
class LdFit:
    """How well the panel's LD fits the GWAS around a signal."""

    mismatch: float  # the mean chi-square that its neighbours keep, once all leads are taken out
    ld_error: float  # the variance of the errors of correlations in its region
    tight_ld_error: float
    n_neighbours: int
    n_removed: int  # of those neighbours, as contradicted
    may_be_ld_error: bool  # whether it and another would be one signal, if their LD were weaker than the panel's


@dataclass(frozen=True)
class Conditioned:
    pair: int  # of the candidate that is taken out, or -1 if it is a variant
    z: Array
    is_linked: Array  # whether each variant is in LD with that candidate


@dataclass(frozen=True)
class ConditionalAnalysis:
    """The GWAS's variants around a signal, given the likeliest cause of each kind."""

    rows: Array  # of the panel
    given_gene: Conditioned | None
    given_variant: Conditioned | None


@dataclass(frozen=True)
class Signal:
    lead: Residuals  # given the other signals
    ld_score: float  # of the lead
    causes: Causes
    variants: Array  # the rows of those in LD with it, even if a gene explains it far better
    variant_lbf_against_lead: Array
    strongest: int  # the panel's row of the GWAS's strongest variant in it
    significant: Array  # the rows of the genome-wide significant variants whose z it mostly explains
    fit: LdFit
    conditional: ConditionalAnalysis
    explained: dict[int, float]  # the part of each pair's z that it explains, where that is large
