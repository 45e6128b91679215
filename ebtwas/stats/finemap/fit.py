"""`finemap`: expression as a sum of single effects and a polygenic background, in all tissues at once.

Each term is one unknown SNP with a vector of tissue effects, or is empty. Terms are added while the window shows
evidence for another, and each is refitted in turn against the residuals of the rest (Wang et al. 2020).
"""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.background import Background, Tags, find_tags
from ebtwas.stats.finemap.compact import compact
from ebtwas.stats.finemap.noise import Noise
from ebtwas.stats.finemap.single_effect import EffectModel, normalise, probability
from ebtwas.stats.prior import Prior, fixed_prior
from ebtwas.stats.training import Estimate, Options, Training

MAX_TERMS = 16
POOL = 192  # SNPs that a term keeps in play after its one scan of the window
ROUNDS = 4
# A gene whose Bayes factor for any cis effect is lower gets no model: a TWAS would rescale and test its noise.
MIN_BAYES_FACTOR = 1.0
# Expression is clipped at this many SDs, so that one extreme donor cannot pass for an eQTL.
OUTLIER_SDS = 4.0


@dataclass(frozen=True)
class Term:
    snps: Array
    x: Array
    log_outside: float  # log of the window's Bayes factor over the pool's
    scores: Array  # tissues x pool, against the residuals of the other terms
    shares: Array  # of each SNP, given that the term is not empty
    log_factor: float  # of the whole window
    non_empty: float
    weights: Array
    fitted: Array  # tissues x donors, net of covariates

    @property
    def inclusion(self) -> Array:
        return self.non_empty * np.exp(-self.log_outside) * self.shares


class SumOfEffects:
    """The fit in a gene's active tissues, on expression scaled to unit variance."""

    def __init__(self, data: Training, prior: Prior) -> None:
        data.require_variation()
        self.tissues = np.flatnonzero(data.active)
        squares = data.squares[self.tissues]
        self.x, self.prior = data.x.astype(np.float32, copy=False), prior.take(self.tissues)
        self.design = data.design.take(self.tissues)
        self.sizes = self.design.train.sum(axis=1)
        self.feature_sd = np.sqrt(self.design.dof / self.sizes)[:, None]  # what the covariates leave of an SD of 1
        self.y_sd = np.sqrt(data.y_squares[self.tissues] / self.design.dof)[:, None]
        clipped = np.clip(data.y[self.tissues] / self.y_sd, -OUTLIER_SDS, OUTLIER_SDS)
        self.residual = self.design.project(clipped.astype(np.float32))
        self.per_sd = np.sqrt(self.sizes[:, None] / np.where(squares > 0, squares, np.inf)).astype(np.float32)
        self.snp_probability = prior.snp_probability(data.distance) * squares.any(axis=0)
        self.snp_probability /= self.snp_probability.sum()
        self.log_prior = np.log(np.maximum(self.snp_probability, 1e-300))
        self.noise = Noise(self.prior.noise_loadings, self.design.train)
        self.terms: list[Term] = []
        self.background_fitted = np.zeros_like(self.residual)
        self.update_noise()

    def update_noise(self) -> None:
        variance = np.maximum(np.einsum("tn,tn->t", self.residual, self.residual) / self.design.dof, 0.02)
        self.noise_sd = np.sqrt(variance).astype(np.float32)[:, None]
        self.information = self.noise.information / (self.noise_sd * self.noise_sd.T)
        self.model = EffectModel(self.prior, self.information)

    def add_terms(self) -> None:
        """Add terms until one is more likely empty than not; that one stays, with its small weight."""
        while len(self.terms) < min(MAX_TERMS, self.x.shape[1]) and all(t.non_empty > 0.5 for t in self.terms[-1:]):
            self.terms.append(self._fit_term(len(self.terms), None))
            if len(self.terms) == 1:
                self.update_noise()

    def refit_terms(self) -> None:
        for index, term in enumerate(self.terms):
            self.residual += term.fitted
            self.terms[index] = self._fit_term(index, term)

    def feature_scores(self, background: Background) -> Array:
        return self._weighted() @ background.features.T / self.feature_sd

    def refit_background(self, background: Background) -> Array:
        """Return the effects of the background's features."""
        self.residual += self.background_fitted
        effects = background.mean(self.feature_scores(background), self.information) / self.feature_sd
        self.background_fitted = self.design.project(effects.astype(np.float32) @ background.features)
        self.residual -= self.background_fitted
        return effects

    def term_weights(self) -> Array:
        weights = np.zeros(self.per_sd.shape, np.float32)
        for term in self.terms:
            weights[:, term.snps] += term.weights
        return weights

    def inclusion(self) -> Array:
        excluded = np.ones(self.x.shape[1])
        for term in self.terms:
            excluded[term.snps] *= 1 - term.inclusion
        return 1 - excluded

    def _weighted(self) -> Array:
        return self.noise.weigh(self.residual / self.noise_sd) / self.noise_sd

    def _fit_term(self, index: int, earlier: Term | None) -> Term:
        if earlier is None:
            scores = self._weighted() @ self.x * self.per_sd
            rough = self.model.rough_log_factor(scores) + self.log_prior
            snps = np.sort(np.argsort(-np.round(rough, 2), kind="stable")[:POOL])
            log_outside = normalise(rough)[1] - normalise(rough[snps])[1]
            x, scores = self.x[:, snps], scores[:, snps]
        else:
            snps, x, log_outside = earlier.snps, earlier.x, earlier.log_outside
            scores = self._weighted() @ x * self.per_sd[:, snps]
        posterior = self.model.posterior(scores)
        shares, log_factor = normalise(posterior.log_factor + self.log_prior[snps])
        non_empty = probability(log_factor + log_outside, self.prior.non_empty[min(index, 1)])
        inclusion = non_empty * np.exp(-log_outside) * shares
        weights = self.model.mean(posterior) * self.per_sd[:, snps]
        weights *= np.where(inclusion > 1e-12, inclusion, 0).astype(np.float32)
        fitted = self.design.project(weights @ x.T)
        self.residual -= fitted
        return Term(snps, x, log_outside, scores, shares, log_factor + log_outside, non_empty, weights, fitted)


def tags_of(data: Training) -> Tags:
    if "tags" not in data.genotype_cache:
        data.genotype_cache["tags"] = find_tags(data.x.astype(np.float32, copy=False), data.distance)
    return data.genotype_cache["tags"]


def fit_finemap(data: Training, options: Options) -> Estimate:
    fit = SumOfEffects(data, options.prior or fixed_prior(len(data.y)))
    tags = tags_of(data)
    background = Background(tags, fit.snp_probability, fit.prior)
    polygenic_evidence = background.log_factor(fit.feature_scores(background), fit.information)
    fit.add_terms()
    evidence = float(np.logaddexp(fit.terms[0].log_factor, polygenic_evidence) - np.log(2))
    weights = np.zeros((len(data.y), data.x.shape[1]))
    if evidence >= np.log(MIN_BAYES_FACTOR):
        for _ in range(ROUNDS):
            fit.add_terms()
            effects = fit.refit_background(background)
            fit.update_noise()
            fit.refit_terms()
        dense = fit.term_weights()
        dense[:, tags.snps] += effects @ background.to_weights
        used = np.flatnonzero(dense.any(axis=0))
        strongest = np.argsort(-np.round(fit.inclusion(), 4), kind="stable")[:POOL]
        candidates = np.r_[strongest, np.setdiff1d(tags.snps, strongest)]
        chosen, compacted = compact(fit.x[:, candidates], dense[:, used] @ fit.x[:, used].T, options.max_weights)
        weights[np.ix_(fit.tissues, candidates[chosen])] = compacted * fit.y_sd
    n_effects = sum(term.non_empty for term in fit.terms)
    return Estimate(weights, inclusion=fit.inclusion(), tuning={"effects": n_effects, "log_bayes_factor": evidence})
