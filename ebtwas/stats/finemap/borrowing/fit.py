"""`finemap` for a gene that has external models.

Refitting parts in turn settles near where it starts: an external predictor that only tags an eQTL would keep it from
the single effect that fits it better. So the gene is fitted twice, with the borrowed term first and without it, and
the two fits are averaged by their evidence. `lbf` is a log Bayes factor.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from scipy.special import expit

from ebtwas.arrays import Array
from ebtwas.errors import CannotFit
from ebtwas.stats.finemap.background import Background
from ebtwas.stats.finemap.borrowing.external import External, Transfer, transferred
from ebtwas.stats.finemap.borrowing.term import BorrowedTerm
from ebtwas.stats.finemap.compact import compact
from ebtwas.stats.finemap.fit import (
    MIN_BAYES_FACTOR,
    compared_donors,
    fit_finemap,
    refit_until_settled,
    weight_candidates,
)
from ebtwas.stats.finemap.mixture import mixture_weights
from ebtwas.stats.finemap.prior import Prior
from ebtwas.stats.finemap.probabilities import fine_map
from ebtwas.stats.finemap.residuals import DonorResiduals
from ebtwas.stats.finemap.single_effect import probability
from ebtwas.stats.finemap.span import span_of
from ebtwas.stats.finemap.terms import SumOfEffects
from ebtwas.stats.training import Estimate, FineMapping, Options, Training

NEGLIGIBLE = 0.03  # A fit that is less likely is not finished, and gets no weight.
JUDGED_TERMS = 4  # The two fits are compared with so many terms at most. Later ones add time, but little evidence.
PSEUDO_GENES = 0.5  # for each of the two fits, so that neither is ruled out
KEPT_IMPORTANCE = 1e-3  # An external SNP keeps its own weight if that has this share of a tissue's squared weights.


class TwoFits:
    """The two fits, taken as far as is needed to compare them."""

    def __init__(self, data: Training, prior: Prior, external: External, transfer: Transfer) -> None:
        assert transfer.remaining is not None
        snp_probability = external.snp_probability(prior.snp_probability(data.distance), transfer)
        self.alone = SumOfEffects(data, prior, snp_probability)
        self.alone_lbf = _judged(self.alone)
        self.borrowing = SumOfEffects(data, transfer.remaining, snp_probability)
        self.term = BorrowedTerm(data, self.borrowing, external, transfer)
        self.borrowing_lbf = self.term.start() + _judged(self.borrowing)


def _judged(fit: SumOfEffects) -> float:
    """Each term's `lbf` is for a known noise, so what the fit gains by lowering the noise is added."""
    assert isinstance(fit.residuals, DonorResiduals)
    fit.add_terms(JUDGED_TERMS)
    fit.residuals.update_noise()
    return fit.terms_lbf() + fit.residuals.noise_gain


def compare_fits(data: Training, prior: Prior, external: External, transfer: Transfer) -> float:
    """The `lbf` of the borrowing fit against the other. Raises `CannotFit` as `gather_remaining` does."""
    if not external.sizes(transfer, data.expression_sd).any():
        raise CannotFit("there is nothing to borrow")
    fits = TwoFits(data, prior, external, transfer)
    return fits.borrowing_lbf - fits.alone_lbf


def learn_borrowing_share(lbfs: Sequence[float]) -> float:
    """The share of genes that the borrowing fit suits. It falls as the lab's own data grow."""
    for_borrowing = expit(np.array(lbfs, float))
    return float(mixture_weights(np.column_stack([for_borrowing, 1 - for_borrowing]), np.full(2, PSEUDO_GENES))[0])


def fit_borrowing(data: Training, options: Options, external: External, transfer: Transfer) -> Estimate:
    """As `fit_finemap`, which it is for a gene without an external model of a source in use."""
    prior = options.prior
    assert prior is not None
    if not external.sizes(transfer, data.expression_sd).any():
        return fit_finemap(data, options)
    fits = TwoFits(data, prior, external, transfer)
    alone, borrowing, term = fits.alone, fits.borrowing, fits.term
    prior_share = float(transfer.borrowing_share)
    p_borrowed = probability(fits.borrowing_lbf - fits.alone_lbf, prior_share)
    lbf = np.logaddexp(np.log1p(-prior_share) + fits.alone_lbf, np.log(prior_share) + fits.borrowing_lbf)

    span = span_of(data)
    background = Background(span, alone.prior)
    finish_alone = cache(partial(refit_until_settled, alone, background))
    weights = np.zeros((len(data.active), data.x.shape[1]))
    # The lab's data need not show an effect by themselves, where the external models have shown it.
    if p_borrowed > 0.5 or lbf >= np.log(MIN_BAYES_FACTOR):
        share = p_borrowed if NEGLIGIBLE < p_borrowed < 1 - NEGLIGIBLE else round(p_borrowed)
        if share < 1:
            finish_alone()
        if share > 0:
            refit_until_settled(borrowing, Background(span, borrowing.prior), term.refit)
        own = share * borrowing.genetic() + (1 - share) * alone.genetic()
        inclusion = share * borrowing.inclusion() + (1 - share) * alone.inclusion()
        candidates = weight_candidates(inclusion, span.tags)
        standardised = _on_few_snps(data, external, share * term.weights(), own, candidates, options.max_weights)
        weights[alone.tissues] = standardised * alone.residuals.y_sd

    def fine_mapping() -> FineMapping:
        # The borrowed term names no SNP, so the probabilities are those of the fit in which every effect is a term.
        variance = finish_alone()
        return fine_map(alone, background, variance)

    return Estimate(
        weights,
        fine_mapping=fine_mapping,
        support=partial(_support, data, options, external, transfer, weights, p_borrowed),
        tuning={"effects": sum(term.non_empty for term in alone.terms), "log_bayes_factor": float(lbf)},
    )


def _on_few_snps(
    data: Training, external: External, borrowed: Array, own: Array, candidates: Array, max_weights: int
) -> Array:
    """Tissues x window, from weights on the external SNPs and a predictor (tissues x donors) of all the rest.

    `compact` can match a predictor only in the lab's few donors, so the larger external weights stay as they are.
    """
    squares = np.square(borrowed * external.snp_sd)
    importance = (squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)).max(axis=0)
    n_kept = min(int((importance > KEPT_IMPORTANCE).sum()), max_weights // 2)
    kept, others = np.split(np.argsort(-importance.round(9), kind="stable"), [n_kept])
    others = others[importance[others] > 0]
    rest = own + (borrowed[:, others] @ external.dosages[others]).astype(np.float32)
    listed = np.r_[candidates, external.snps[kept], external.snps[others[:max_weights]]]
    candidates = listed[np.sort(np.unique(listed, return_index=True)[1])]
    x = np.asarray(data.x[:, candidates], np.float32)
    whole = own + borrowed @ external.dosages
    chosen, compacted = compact(x, rest, max_weights - n_kept, compared_donors(data), whole)
    weights = np.zeros((len(own), data.x.shape[1]))
    weights[:, external.snps[kept]] = borrowed[:, kept]
    weights[:, candidates[chosen]] += compacted
    return weights


def _support(
    data: Training, options: Options, external: External, transfer: Transfer, weights: Array, p_borrowed: float
) -> dict[str, Array]:
    """The columns of the table `support`, with a value for each tissue."""

    def predicted(weights: Array) -> Array:
        used = np.flatnonzero(weights.any(axis=0))
        return data.design.project(weights[:, used] @ data.x[:, used].T)

    def per(products: Array, divisor: Array) -> Array:
        return products / np.where(divisor > 0, divisor, np.nan)

    model = predicted(weights)
    without_borrowing = predicted(fit_finemap(data, options).weights)
    expected = data.design.project(
        transfer.shares
        @ transferred(external.sizes(transfer, data.expression_sd), transfer.scale > 0)
        @ external.predicted
    )
    r = per(np.vecdot(expected, data.y), np.sqrt(np.vecdot(expected, expected) * data.y_squares))
    return {
        "own_share": np.clip(per(np.vecdot(model, without_borrowing), np.vecdot(model, model)), 0, 1),
        "outside_z": r * np.sqrt(data.design.dof),
        "p_borrowed": np.full(len(weights), p_borrowed),
    }
