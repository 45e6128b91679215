"""The sum of single effects.

Each term is one unknown SNP with a vector of tissue effects, or is empty. Terms are added while the window shows
evidence for another, and each is refitted in turn against the residuals of the rest (Wang et al. 2020).

As in susieR, `lbf` is a log Bayes factor, and `alpha` is each SNP's probability of being the term's SNP, given that the
term is not empty.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.background import Background
from ebtwas.stats.finemap.number import number_of_effects
from ebtwas.stats.finemap.pool import Pool
from ebtwas.stats.finemap.prior import Prior
from ebtwas.stats.finemap.residuals import DonorResiduals, SummaryResiduals
from ebtwas.stats.finemap.single_effect import EffectModel, normalise
from ebtwas.stats.finemap.span import Span
from ebtwas.stats.kernels.packed import combine, in_float32
from ebtwas.stats.linear_algebra import orthonormal, unit_rows
from ebtwas.stats.sampling import even_draws, sample_by_weight
from ebtwas.stats.training import Data, Training

MAX_TERMS = 16  # It bounds a gene's time. Effects beyond these are left to the background.
# The share of a sure term that it may drop for speed. A doubtful term adds less to the predictor, and may drop more.
NEGLIGIBLE = 1e-4
# The SNPs that a term keeps in play after its one scan of the window: the likeliest, and a sample that stands for all
# the rest. More follow the window more closely, but slow every refit.
POOL = 128
LEAST_POOL = 16  # A narrowed pool keeps a few candidates, so that a refit can still change its lead SNP.
SURE_LBF = 2.0  # Few windows without an effect reach it.
TIE = 1e-3  # SNPs in perfect LD differ by float32 rounding, so probabilities within this share count as equal.


@dataclass(frozen=True, eq=False)
class Term:
    pool: Pool
    log_multiplicity: Array  # of each SNP in the pool: the log of how many like itself it stands for
    scores: Array  # tissues x the pool's columns, against the residuals of the other terms
    alpha: Array  # of each SNP in the pool and those that it stands for, given that the term is not empty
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
    def lead(self) -> int:
        return int(self.snps[self.alpha.argmax()])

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
            log_multiplicity=self.log_multiplicity[kept] - np.log(held),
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
        self.window = Pool.of_window(self.x, self.residuals.per_sd)
        if snp_probability is None:
            snp_probability = prior.snp_probability(data.distance)
        self.snp_probability = snp_probability * self.residuals.per_sd.any(axis=0)
        self.snp_probability /= self.snp_probability.sum()
        self.log_prior = np.log(np.maximum(self.snp_probability, 1e-300))
        self.terms: list[Term] = []
        self._background = self._background_fitted = np.zeros_like(self.residuals.values)
        self._background_covariance = np.zeros((len(self.tissues), len(self.tissues)))
        self._lbf_by_scale: dict[int, Array] = {}  # of the background, by the number of sure terms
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
            self.terms.append(self._fit_term(None))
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
            self.terms[index] = self._fit_term(term)

    def narrow_pools(self) -> None:
        """Once each term has seen the others, most of its SNPs are out of the running."""
        for index, term in enumerate(self.terms):
            self.terms[index] = term.narrowed()

    def refit_background(self, background: Background) -> float:
        """Refit it against the residuals of the terms, and return its variance."""
        residuals = self.residuals
        residuals.values += self._background_fitted
        self.allow_for_all_but([])
        n_sure = sum(term.lbf > SURE_LBF for term in self.terms)
        if n_sure not in self._lbf_by_scale:  # It hardly moves until another term is sure.
            self._lbf_by_scale[n_sure] = background.lbf_by_scale(*self.background_evidence(background.span))
        scores = residuals.span_scores(background.span)
        effects, variance = background.posterior(scores, residuals.information, self._lbf_by_scale[n_sure])
        self._background_covariance = variance * background.covariance
        self._background = (effects / residuals.feature_sd).astype(np.float32) @ background.span.values
        self._background_fitted = residuals.subtract(self._background)
        return variance

    def background_evidence(self, span: Span) -> tuple[Array, Array, Array | None]:
        """What `Background.lbf_by_scale` takes, while no background is out of the residuals.

        A doubtful term may just as well be part of the background, so only the sure ones count as explained.
        """
        with self.put_back([term for term in self.terms if term.lbf <= SURE_LBF]):
            scores = self.residuals.span_scores(span)
        leads = [term.lead for term in self.terms if term.lbf > SURE_LBF]
        fixed = orthonormal(unit_rows(self.x[:, np.array(leads)].T) @ span.values.T)[0] if leads else None
        return scores, self.residuals.information, fixed

    @contextmanager
    def put_back(self, terms: Sequence[Term]) -> Iterator[None]:
        """Meanwhile the residuals hold these terms' effects again."""
        without = self.residuals.values
        self.residuals.values = sum((term.fitted for term in terms), without)
        yield
        self.residuals.values = without

    def allow_for_all_but(self, left_out: Sequence[Term]) -> None:
        """With a panel's LD, the other effects are not taken out exactly, and add to the noise."""
        others = (np.outer(term.effect, term.effect) for term in self.terms if term not in left_out)
        self.residuals.allow_for(lambda: sum(others, self._background_covariance))

    def genetic(self) -> Array:
        """The predictor, as tissues x donors."""
        return sum((term.genetic for term in self.terms), self._background)

    def inclusion(self) -> Array:
        """Each SNP's share in the predictor: the probability that it, or one that it stands for, has an effect."""
        excluded = np.ones(self.x.shape[1])
        for term in self.terms:
            excluded[term.snps] *= 1 - term.non_empty * term.alpha
        return 1 - excluded

    def _scan_window(self) -> tuple[Pool, Array, Array]:
        """A new term's pool, the pool's scores, and `Term.log_multiplicity`."""
        scores = self.residuals.scores(self.window)
        log_odds = self.model.rough_lbf(scores)[self.window.columns] + self.log_prior
        if self.residuals.unlink(self.window, int(self.window.columns[log_odds.argmax()])):
            return self._scan_window()
        snps, log_multiplicity = sample_by_weight(log_odds, POOL, even_draws(self.window.snps))
        pool, columns = self.window.take(snps)
        return pool, scores.take(columns, 1), log_multiplicity

    def _fit_term(self, earlier: Term | None) -> Term:
        """Fit a new term, or refit `earlier` within its pool, and take the result out of the residuals."""
        self.allow_for_all_but([earlier] if earlier else [])
        if earlier is None:
            pool, scores, log_multiplicity = self._scan_window()
        else:
            pool, log_multiplicity = earlier.pool, earlier.log_multiplicity
            scores = self.residuals.scores(pool)

        posterior = self.model.posterior(scores)
        alpha, lbf = normalise(posterior.lbf[pool.columns] + self.log_prior[pool.snps] + log_multiplicity)
        others = [term.lbf for term in self.terms if term is not earlier]
        non_empty = float(number_of_effects(np.array([lbf, *others]), *self.prior.non_empty)[0][0])

        inclusion = np.maximum(non_empty * alpha, 1e-15)  # Denormal numbers are slow.
        matters = inclusion >= min(NEGLIGIBLE, inclusion.max())
        by_column = np.bincount(pool.columns, inclusion * matters).astype(np.float32)
        means = self.model.mean(posterior)
        genetic = combine(means * pool.per_sd * by_column, pool.x, by_column > 0)
        fitted = self.residuals.subtract(genetic)
        return Term(
            pool=pool,
            log_multiplicity=log_multiplicity,
            scores=scores,
            alpha=alpha,
            lbf=lbf,
            non_empty=non_empty,
            genetic=genetic,
            fitted=fitted,
            effect=non_empty * means[:, pool.columns[alpha.argmax()]].astype(float),
            information=self.model.information,
        )
