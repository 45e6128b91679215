"""`finemap`: expression as a sum of single effects and a polygenic background, in all tissues at once."""

from dataclasses import replace

import numpy as np

from ebtwas.stats.finemap.background import Background, Tags, find_tags
from ebtwas.stats.finemap.compact import compact
from ebtwas.stats.finemap.probabilities import fine_map
from ebtwas.stats.finemap.terms import POOL, SumOfEffects
from ebtwas.stats.prior import fixed_prior
from ebtwas.stats.training import Data, Estimate, Options

ROUNDS = 4
# A gene whose Bayes factor for any cis effect is lower gets no model: a TWAS would rescale and test its noise.
MIN_BAYES_FACTOR = 1.0


def tags_of(data: Data) -> Tags:
    if "tags" not in data.genotype_cache:
        data.genotype_cache["tags"] = find_tags(data.x.astype(np.float32, copy=False), data.distance)
    return data.genotype_cache["tags"]


def fit_finemap(data: Data, options: Options) -> Estimate:
    fit = SumOfEffects(data, options.prior or fixed_prior(len(data.active)))
    tags = tags_of(data)
    background = Background(tags, fit.snp_probability, fit.prior)
    polygenic_evidence = background.log_factor(fit.residuals.feature_scores(background), fit.residuals.information)
    fit.add_terms()
    evidence = float(np.logaddexp(fit.terms[0].log_factor, polygenic_evidence) - np.log(2))
    weights = np.zeros((len(data.active), data.x.shape[1]))
    if evidence >= np.log(MIN_BAYES_FACTOR):
        for _ in range(ROUNDS):
            fit.add_terms()
            effects = fit.refit_background(background)
            fit.residuals.update_noise()
            fit.refit_terms()
        dense = fit.term_weights()
        dense[:, tags.snps] += effects @ background.to_weights
        used = np.flatnonzero(dense.any(axis=0))
        strongest = np.argsort(-np.round(fit.inclusion(), 4), kind="stable")[:POOL]
        candidates = np.r_[strongest, np.setdiff1d(tags.snps, strongest)]
        chosen, compacted = compact(fit.x[:, candidates], dense[:, used] @ fit.x[:, used].T, options.max_weights)
        weights[np.ix_(fit.tissues, candidates[chosen])] = compacted * fit.residuals.y_sd
    residuals = fit.residuals
    residuals.values += fit.background_fitted
    variance = background.scale(residuals.feature_scores(background), residuals.information)
    inclusion, sets = fine_map(fit.terms, fit.log_prior, background, variance)
    n_effects = sum(term.non_empty for term in fit.terms)
    return Estimate(
        weights, inclusion=inclusion, credible_sets=sets, tuning={"effects": n_effects, "log_bayes_factor": evidence}
    )


def fit_alone(data: Data, options: Options) -> Estimate:
    """Each tissue by itself, under what the same prior implies for one tissue."""
    data.require_variation()
    prior, weights = options.prior or fixed_prior(len(data.active)), np.zeros((len(data.active), data.x.shape[1]))
    for tissue in np.flatnonzero(data.active & data.squares.any(axis=1)).tolist():
        weights[tissue] = fit_finemap(data.take_tissue(tissue), replace(options, prior=prior.alone(tissue))).weights[0]
    return Estimate(weights)
