"""The sum of single effects.

Each term is one unknown SNP with a vector of tissue effects, or is empty. Terms are added while the window shows
evidence for another, and each is refitted in turn against the residuals of the rest (Wang et al. 2020).

As in susieR, `lbf` is a log Bayes factor, and `alpha` is each SNP's probability of being the term's SNP, given that the
term is not empty.
"""

from dataclasses import dataclass, replace

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import compiled
from ebtwas.stats.finemap.background import Background
from ebtwas.stats.finemap.pool import Pool
from ebtwas.stats.finemap.prior import Prior
from ebtwas.stats.finemap.residuals import DonorResiduals, SummaryResiduals
from ebtwas.stats.finemap.single_effect import EffectModel, normalise, probability
from ebtwas.stats.kernels.packed import combine, in_float32
from ebtwas.stats.training import Data, Training

MAX_TERMS = 16  # It bounds a gene's time. Effects beyond these are left to the background.
# The share of a sure term that it may drop for speed. A doubtful term adds less to the predictor, and may drop more.
NEGLIGIBLE = 1e-4
# The SNPs that a term keeps in play after its one scan of the window. More lose less of a long LD block, but slow
# every refit.
POOL = 192
LEAST_POOL = 16  # A narrowed pool keeps a few rivals, so that a refit can still change its lead SNP.
TIE = 1e-3  # SNPs in perfect LD differ by float32 rounding, so probabilities within this share count as equal.


@compiled
def best_few(values: Array, count: int) -> Array:
    """Where the largest are, in order of place. Among equals the first are taken."""
    count = min(count, len(values))
    # The largest of each of `count` stretches are that many values, so the least of them rules most others out.
    bar = np.inf
    for stretch in range(count):
        bar = min(bar, values[stretch::count].max())
    places = np.flatnonzero(values >= bar)
    least = np.partition(values[places], len(places) - count)[len(places) - count]
    n_equal = count - (values[places] > least).sum()
    chosen = np.empty(count, np.int64)
    n_chosen = 0
    for place in places:
        if values[place] > least or (values[place] == least and n_equal > 0):
            n_equal -= values[place] == least
            chosen[n_chosen] = place
            n_chosen += 1
    return chosen


@dataclass(frozen=True)
class Term:
    pool: Pool
    log_outside: float  # log of the window's Bayes factor over the pool's
    scores: Array  # tissues x the pool's columns, against the residuals of the other terms
    alpha: Array  # of each SNP in the pool, given that the term is not empty
    lbf: float  # of the whole window
    non_empty: float  # a probability
    genetic: Array  # tissues x donors
    fitted: Array  # the same, net of covariates
    effect: Array  # of the lead SNP, standardised
    information: Array  # that goes with `scores`

    @property
    def snps(self) -> Array:
        return self.pool.snps

    @property
    def in_pool(self) -> float:
        """The probability that there is an effect, and that its SNP is in the pool."""
        return float(self.non_empty * np.exp(-self.log_outside))

    def narrowed(self) -> "Term":
        """The same term, with a pool of the fewest SNPs that hold nearly all of alpha, and any that tie with them."""
        if len(self.snps) <= LEAST_POOL:
            return self
        order = np.argsort(-self.alpha.round(9), kind="stable")
        may_drop = NEGLIGIBLE / max(self.non_empty, 1e-9) ** 2
        size = int(self.alpha[order].cumsum().searchsorted(1 - may_drop)) + 1
        last = order[min(max(size, LEAST_POOL), len(order)) - 1]
        kept = np.flatnonzero(self.alpha >= self.alpha[last] * (1 - TIE))
        if len(kept) == len(self.snps):
            return self
        held = self.alpha[kept].sum()
        pool, columns = self.pool.take(kept)
        return replace(
            self,
            pool=pool,
            log_outside=self.log_outside - np.log(held),
            scores=self.scores[:, columns],
            alpha=self.alpha[kept] / held,
        )


class SumOfEffects:
    """The fit in a gene's active tissues, on expression scaled to unit variance."""

    def __init__(self, data: Data, prior: Prior, snp_probability: Array | None = None) -> None:
        """`snp_probability` takes the place of the prior's, which goes by distance alone."""
        data.require_variation()
        self.tissues = np.flatnonzero(data.active)
        self.x = in_float32(data.x)
        self.prior = prior.take(self.tissues)
        self.residuals: DonorResiduals | SummaryResiduals
        if isinstance(data, Training):
            self.residuals = DonorResiduals(data, self.tissues, self.prior)
        else:
            self.residuals = SummaryResiduals(data, self.tissues)
        self._window = Pool.of_window(self.x, self.residuals.per_sd)
        if snp_probability is None:
            snp_probability = prior.snp_probability(data.distance)
        self.snp_probability = snp_probability * self.residuals.per_sd.any(axis=0)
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

    def add_terms(self, most: int = MAX_TERMS) -> None:
        """Add terms until one is more likely empty than not; that one stays, with its small weight."""
        while len(self.terms) < min(most, self.x.shape[1]):
            if self.terms and not self.terms[-1].non_empty > 0.5:
                break
            self.terms.append(self._fit_term(len(self.terms), None))
            if len(self.terms) == 1:
                self.residuals.update_noise()

    def terms_lbf(self) -> float:
        """Of the terms against none, with each one's evidence taken given those before it."""
        lbf = 0.0
        for index, term in reversed(list(enumerate(self.terms))):
            non_empty = self.prior.non_empty[min(index, 1)]
            lbf = float(np.logaddexp(np.log1p(-non_empty), np.log(non_empty) + term.lbf + lbf))
        return lbf

    def refit_terms(self, stop: int | None = None) -> None:
        for index, term in enumerate(self.terms[:stop]):
            self.residuals.values += term.fitted
            self.terms[index] = self._fit_term(index, term)

    def narrow_pools(self) -> None:
        """Once each term has seen the others, most of its SNPs are out of the running."""
        for index, term in enumerate(self.terms):
            self.terms[index] = term.narrowed()

    def refit_background(self, background: Background) -> float:
        """Refit it against the residuals of the terms, and return its variance."""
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
        """Each SNP's probability of having an effect, before `fine_map` tempers it."""
        excluded = np.ones(self.x.shape[1])
        for term in self.terms:
            excluded[term.snps] *= 1 - term.in_pool * term.alpha
        return 1 - excluded

    def _scan_window(self) -> tuple[Pool, Array, float]:
        """A new term's pool, the pool's scores, and `Term.log_outside`."""
        scores = self.residuals.scores(self._window)
        log_odds = self.model.rough_lbf(scores)[self._window.columns] + self.log_prior
        if self.residuals.unlink(self._window, int(self._window.columns[log_odds.argmax()])):
            return self._scan_window()
        snps = best_few(np.round(log_odds, 2), POOL)  # Rounding lets SNPs in perfect LD tie.
        _, window_lbf = normalise(log_odds)
        _, pool_lbf = normalise(log_odds[snps])
        pool, columns = self._window.take(snps)
        return pool, scores.take(columns, 1), window_lbf - pool_lbf

    def _fit_term(self, index: int, earlier: Term | None) -> Term:
        """Fit a new term, or refit `earlier` within its pool, and take the result out of the residuals."""
        self.residuals.allow_for(lambda: self._covariance_without(earlier))
        if earlier is None:
            pool, scores, log_outside = self._scan_window()
        else:
            pool, log_outside = earlier.pool, earlier.log_outside
            scores = self.residuals.scores(pool)

        posterior = self.model.posterior(scores)
        alpha, pool_lbf = normalise(posterior.lbf[pool.columns] + self.log_prior[pool.snps])
        lbf = pool_lbf + log_outside
        non_empty = probability(lbf, self.prior.non_empty[min(index, 1)])

        inclusion = np.maximum(non_empty * np.exp(-log_outside) * alpha, 1e-15)  # Denormal numbers are slow.
        matters = inclusion >= min(NEGLIGIBLE, inclusion.max())
        by_column = np.bincount(pool.columns, inclusion * matters).astype(np.float32)
        means = self.model.mean(posterior)
        genetic = combine(means * pool.per_sd * by_column, pool.x, by_column > 0)
        fitted = self.residuals.subtract(genetic)
        return Term(
            pool=pool,
            log_outside=log_outside,
            scores=scores,
            alpha=alpha,
            lbf=lbf,
            non_empty=non_empty,
            genetic=genetic,
            fitted=fitted,
            effect=non_empty * means[:, pool.columns[alpha.argmax()]].astype(float),
            information=self.model.information,
        )
