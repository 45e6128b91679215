"""`finemap`: expression as a sum of single effects and a polygenic background, in all tissues at once.

`lbf` is a log Bayes factor, as in susieR.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.background import Background
from ebtwas.stats.finemap.compact import compact
from ebtwas.stats.finemap.prior import fixed_prior
from ebtwas.stats.finemap.probabilities import fine_map
from ebtwas.stats.finemap.span import span_of
from ebtwas.stats.finemap.terms import POOL, SumOfEffects
from ebtwas.stats.sampling import sample_donors
from ebtwas.stats.training import Data, Estimate, Options

ROUNDS = 5  # of refitting. It bounds the time of a gene that is slow to settle.
# Refitting ends once a round moves the predictor by less than this share of its variance, which `compact` may lose too.
SETTLED = 0.001
LIKELY = 1e-3  # Only the tags, and SNPs above this probability, may carry weight. A lower bar makes `compact` slower.
# A gene whose Bayes factor for any cis effect is lower gets no model: a TWAS would rescale and test its noise.
MIN_BAYES_FACTOR = 1.0
COMPARED_DONORS = 2500  # More would only cost time, since a predictor has no noise.


def compared_donors(data: Data) -> Array:
    """Those in whom `compact` reproduces the predictor."""
    if "compared_donors" not in data.genotype_cache:
        data.genotype_cache["compared_donors"] = sample_donors(data.x, COMPARED_DONORS)
    return data.genotype_cache["compared_donors"]


def fit_finemap(data: Data, options: Options) -> Estimate:
    """Fit one gene's whole window, from donors or summary statistics, under `options.prior` or else the fixed prior.

    The weights are tissues x SNPs, in units of expression per allele, on at most `options.max_weights` SNPs. They are
    zero in inactive tissues, and everywhere if the evidence is too weak. Raises `CannotFit` if no SNP varies.
    """
    fit = SumOfEffects(data, options.prior or fixed_prior(len(data.active)))
    span = span_of(data)
    background = Background(span, fit.prior)
    background_lbf = background.lbf(fit.residuals.span_scores(span), fit.residuals.information)
    fit.add_terms()
    # A single effect and a background count as equally likely beforehand.
    lbf = float(np.logaddexp(fit.terms[0].lbf, background_lbf) - np.log(2))
    weights = np.zeros((len(data.active), data.x.shape[1]))
    background_variance = 0.0
    if lbf >= np.log(MIN_BAYES_FACTOR):
        background_variance = refit_until_settled(fit, background)
        candidates = weight_candidates(fit.inclusion(), span.tags)
        chosen, compacted = compact(fit.x[:, candidates], fit.genetic(), options.max_weights, compared_donors(data))
        weights[np.ix_(fit.tissues, candidates[chosen])] = compacted * fit.residuals.y_sd
    return Estimate(
        weights,
        fine_mapping=partial(fine_map, fit, background, background_variance),
        tuning={"effects": sum(term.non_empty for term in fit.terms), "log_bayes_factor": lbf},
    )


def refit_until_settled(
    fit: SumOfEffects, background: Background, refit_more: Callable[[], Any] = lambda: None
) -> float:
    """Refit the terms, the background, any more and the noise in turn, and return the background's variance."""
    variance = 0.0
    for rounds_done in range(ROUNDS):
        if rounds_done > 0:
            fit.narrow_pools()
        before = fit.genetic()
        fit.add_terms()
        variance = fit.refit_background(background)
        refit_more()
        fit.residuals.update_noise()
        fit.refit_terms()
        may_add_term = rounds_done == 0 and fit.terms[-1].non_empty > 0.5
        if not may_add_term and np.square(fit.genetic() - before).sum() < SETTLED * np.square(before).sum():
            break
    return variance


def weight_candidates(inclusion: Array, tags: Array) -> Array:
    """The likeliest SNPs and then the tags, in that order because `compact` takes the first among equals."""
    order = np.argsort(-np.round(inclusion, 4), kind="stable")  # Rounding lets SNPs in perfect LD tie.
    likeliest = order[: min(POOL, np.count_nonzero(inclusion > LIKELY))]
    return np.r_[likeliest, np.setdiff1d(tags, likeliest)]


def fit_alone(data: Data, options: Options) -> Estimate:
    """Fit each tissue by itself, under what the same prior implies for one tissue.

    It takes what `fit_finemap` does, and gives only the weights: tissues x SNPs, in units of expression per allele.
    """
    data.require_variation()
    prior = options.prior or fixed_prior(len(data.active))
    weights = np.zeros((len(data.active), data.x.shape[1]))
    for tissue in np.flatnonzero(data.active & data.squares.any(axis=1)).tolist():
        weights[tissue] = fit_finemap(data.take_tissue(tissue), replace(options, prior=prior.alone(tissue))).weights[0]
    return Estimate(weights)
