"""The sum of single effects.

Each term is one unknown SNP with a vector of tissue effects, or is empty. Terms are added while the window shows
evidence for another, and each is refitted in turn against the residuals of the rest (Wang et al. 2020).
"""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.background import Background
from ebtwas.stats.finemap.residuals import DonorResiduals, SummaryResiduals
from ebtwas.stats.finemap.single_effect import EffectModel, normalise, probability
from ebtwas.stats.prior import Prior
from ebtwas.stats.training import Data, Training

MAX_TERMS = 16
NEGLIGIBLE = 1e-5  # a probability at which a SNP adds nothing to the predictor
POOL = 192  # SNPs that a term keeps in play after its one scan of the window


@dataclass(frozen=True)
class Term:
    snps: Array
    x: Array  # pool x donors
    log_outside: float  # log of the window's Bayes factor over the pool's
    scores: Array  # tissues x pool, against the residuals of the other terms
    shares: Array  # of each SNP, given that the term is not empty
    log_factor: float  # of the whole window
    non_empty: float
    genetic: Array  # tissues x donors
    fitted: Array  # the same, net of covariates
    effect: Array  # of the lead SNP, standardised
    information: Array  # that goes with `scores`

    @property
    def in_pool(self) -> float:
        return float(self.non_empty * np.exp(-self.log_outside))


class SumOfEffects:
    """The fit in a gene's active tissues, on expression scaled to unit variance."""

    def __init__(self, data: Data, prior: Prior) -> None:
        data.require_variation()
        self.tissues = np.flatnonzero(data.active)
        self.x, self.prior = data.x.astype(np.float32, copy=False), prior.take(self.tissues)
        self.residuals = (
            DonorResiduals(data, self.tissues, self.prior)
            if isinstance(data, Training)
            else SummaryResiduals(data, self.tissues)
        )
        self.per_sd = self.residuals.per_sd
        self.snp_probability = prior.snp_probability(data.distance) * self.per_sd.any(axis=0)
        self.snp_probability /= self.snp_probability.sum()
        self.log_prior = np.log(np.maximum(self.snp_probability, 1e-300))
        self.terms: list[Term] = []
        self._background = self._background_fitted = np.zeros_like(self.residuals.values)
        self._background_covariance = np.zeros((len(self.tissues), len(self.tissues)))
        self._model: EffectModel | None = None

    @property
    def model(self) -> EffectModel:
        if self._model is None or self._model.information is not self.residuals.information:
            self._model = EffectModel(self.prior, self.residuals.information)
        return self._model

    def add_terms(self) -> None:
        """Add terms until one is more likely empty than not; that one stays, with its small weight."""
        while len(self.terms) < min(MAX_TERMS, self.x.shape[1]) and all(t.non_empty > 0.5 for t in self.terms[-1:]):
            self.terms.append(self._fit_term(len(self.terms), None))
            if len(self.terms) == 1:
                self.residuals.update_noise()

    def refit_terms(self) -> None:
        for index, term in enumerate(self.terms):
            self.residuals.values += term.fitted
            self.terms[index] = self._fit_term(index, term)

    def refit_background(self, background: Background) -> float:
        """Return its variance."""
        residuals = self.residuals
        residuals.values += self._background_fitted
        residuals.allow_for(lambda: self._covariance_without(None))
        effects, variance = background.posterior(residuals.feature_scores(background.features), residuals.information)
        self._background_covariance = variance * background.covariance
        self._background = (effects / residuals.feature_sd).astype(np.float32) @ background.features.values
        self._background_fitted = residuals.subtract(self._background)
        return variance

    def _covariance_without(self, left_out: Term | None) -> Array:
        others = (np.outer(term.effect, term.effect) for term in self.terms if term is not left_out)
        return sum(others, self._background_covariance)

    def genetic(self) -> Array:
        """The predictor, as tissues x donors."""
        return sum((term.genetic for term in self.terms), self._background)

    def inclusion(self) -> Array:
        excluded = np.ones(self.x.shape[1])
        for term in self.terms:
            excluded[term.snps] *= 1 - term.in_pool * term.shares
        return 1 - excluded

    def _fit_term(self, index: int, earlier: Term | None) -> Term:
        self.residuals.allow_for(lambda: self._covariance_without(earlier))
        if earlier is None:
            scores = self.residuals.scores(self.x, slice(None))
            rough = self.model.rough_log_factor(scores) + self.log_prior
            snps = np.sort(np.argsort(-np.round(rough, 2), kind="stable")[:POOL])
            log_outside = normalise(rough)[1] - normalise(rough[snps])[1]
            x, scores = np.ascontiguousarray(self.x[:, snps].T), scores[:, snps]
        else:
            snps, x, log_outside = earlier.snps, earlier.x, earlier.log_outside
            scores = self.residuals.scores(x.T, snps)
        posterior = self.model.posterior(scores)
        shares, log_factor = normalise(posterior.log_factor + self.log_prior[snps])
        non_empty = probability(log_factor + log_outside, self.prior.non_empty[min(index, 1)])
        inclusion = non_empty * np.exp(-log_outside) * shares
        likely = np.flatnonzero(inclusion >= min(NEGLIGIBLE, inclusion.max()))
        means = self.model.mean(posterior, likely)
        genetic = (means * self.per_sd[:, snps[likely]] * inclusion[likely].astype(np.float32)) @ x[likely]
        effect, fitted = (
            non_empty * means[:, inclusion[likely].argmax()].astype(float),
            self.residuals.subtract(genetic),
        )
        return Term(
            snps, x, log_outside, scores, shares, log_factor + log_outside, non_empty, genetic, fitted, effect,
            self.model.information,
        )  # fmt: skip
