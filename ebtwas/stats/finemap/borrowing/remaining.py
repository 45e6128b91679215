"""Learn the prior of the effects that genes have beside the borrowed ones, which are fewer, smaller and less shared."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ebtwas.errors import CannotFit
from ebtwas.stats.finemap.borrowing.external import External, Transfer
from ebtwas.stats.finemap.borrowing.term import BorrowedTerm
from ebtwas.stats.finemap.evidence import Evidence, evidence_of
from ebtwas.stats.finemap.learn import N_FIXED, learn_prior
from ebtwas.stats.finemap.prior import Prior, fixed_prior
from ebtwas.stats.finemap.span import span_of
from ebtwas.stats.finemap.terms import SumOfEffects
from ebtwas.stats.training import Training


def _start(prior: Prior) -> Prior:
    """The fixed prior, with what `prior` has learned of noise and distance."""
    fixed = fixed_prior(len(prior.noise_loadings))
    return replace(prior, covariances=prior.covariances[:N_FIXED], weights=fixed.weights, non_empty=fixed.non_empty)


def gather_remaining(data: Training, prior: Prior, external: External, transfer: Transfer) -> Evidence:
    """Raises `CannotFit` if no SNP varies in the gene's active tissues, or no source in use has a model of it."""
    if not external.sizes(transfer, data.expression_sd).any():
        raise CannotFit("there is nothing to borrow")
    by_distance = prior.snp_probability(data.distance)
    snp_probability = external.snp_probability(by_distance, transfer)
    fit = SumOfEffects(data, _start(prior), snp_probability)
    BorrowedTerm(data, fit, external, transfer).start()
    fit.add_terms()
    return evidence_of(fit, data.distance, span_of(data), np.log(snp_probability / by_distance))


def learn_remaining(genes: Sequence[Evidence], prior: Prior) -> Prior:
    """`prior` is that of genes which borrow nothing."""
    if not genes:
        return prior
    return replace(learn_prior(genes, _start(prior)), distance_odds=prior.distance_odds)
