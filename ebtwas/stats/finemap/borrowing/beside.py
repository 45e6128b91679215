"""Learn the prior of the effects that genes have beside the borrowed ones, which are fewer, smaller and less shared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ebtwas.arrays import Array
from ebtwas.errors import CannotFit
from ebtwas.stats.finemap.background import Background
from ebtwas.stats.finemap.borrowing.learn import mixture_weights
from ebtwas.stats.finemap.borrowing.outside import CarryOver, Outside
from ebtwas.stats.finemap.borrowing.term import BorrowedTerm
from ebtwas.stats.finemap.evidence import Evidence, evidence_of
from ebtwas.stats.finemap.fit import features_of
from ebtwas.stats.finemap.learn import N_FIXED, learn_prior
from ebtwas.stats.finemap.prior import Prior, fixed_prior
from ebtwas.stats.finemap.terms import SumOfEffects
from ebtwas.stats.training import Training

PSEUDO_GENES = 5.0  # for the weights of the background's scales


@dataclass(frozen=True)
class Beside:
    terms: Evidence
    background_lbf: Array  # at each of its scales


def _start(prior: Prior) -> Prior:
    """The fixed prior, with what `prior` has learned of noise and distance."""
    fixed = fixed_prior(len(prior.noise_loadings))
    return replace(prior, covariances=prior.covariances[:N_FIXED], weights=fixed.weights, non_empty=fixed.non_empty)


def gather_beside(data: Training, prior: Prior, outside: Outside, carry: CarryOver) -> Beside:
    """Raises `CannotFit` if no SNP varies in the gene's active tissues, or no source in use has a model of it."""
    if not outside.sizes(carry, data.expression_sd).any():
        raise CannotFit("there is nothing to borrow")
    by_distance = prior.snp_probability(data.distance)
    snp_probability = outside.snp_probability(by_distance, carry)
    fit = SumOfEffects(data, _start(prior), snp_probability)
    BorrowedTerm(data, fit, outside, carry).start()
    fit.add_terms()
    features = features_of(data)
    scores = fit.residuals.feature_scores(features)
    background_lbf = Background(features, fit.prior).lbf_by_scale(scores, fit.residuals.information)
    return Beside(evidence_of(fit, data.distance, np.log(snp_probability / by_distance)), background_lbf)


def learn_beside(genes: Sequence[Beside], prior: Prior) -> Prior:
    """`prior` is that of genes which borrow nothing."""
    if not genes:
        return prior
    learned = learn_prior([gene.terms for gene in genes], _start(prior))
    likelihood = softmax([gene.background_lbf for gene in genes], axis=1)
    background_weights = mixture_weights(likelihood, PSEUDO_GENES * prior.background_weights)
    return replace(learned, distance_odds=prior.distance_odds, background_weights=background_weights)
