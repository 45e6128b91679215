"""What one gene says about the prior, in a form small enough to pool across genes.

Each term is kept as a few SNPs, drawn by `alpha`: their probability of being the SNP with the effect. The draws must
stand for the whole window. If they favoured SNPs near the TSS, EM would learn that favour from genes without an eQTL.
"""

from dataclasses import dataclass, replace

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.background import Background
from ebtwas.stats.finemap.noise import pair_products
from ebtwas.stats.finemap.prior import BACKGROUND_POWERS, Prior, distance_bins
from ebtwas.stats.finemap.span import Span, span_of
from ebtwas.stats.finemap.terms import SumOfEffects, Term
from ebtwas.stats.linear_algebra import symmetric_power
from ebtwas.stats.sampling import even_draws, sample_by_weight
from ebtwas.stats.training import Data, Training

DRAWS = 12  # SNPs for each term. More follow its alpha more closely, but the time of EM grows in proportion.
# Below these, what a projection leaves is taken for rounding error.
LEAST_LENGTH = 1e-4  # of a SNP's dosages
LEAST_RESIDUAL = 1e-10  # as a share of a tissue's sum of squares


@dataclass(frozen=True)
class Evidence:
    """A few SNPs stand for each term's whole window, with importance weights, so any prior can be tried on them."""

    tissues: Array  # the indexes of the gene's active tissues
    information: Array  # tissues x tissues
    scores: Array  # tissues x terms x draws
    log_multiplicity: Array  # terms x draws: how many SNPs each draw stands for
    bins: Array  # terms x draws: each draw's distance bin
    window: Array  # SNPs in each distance bin
    background_lbf: Array | None = None  # BACKGROUND_POWERS x BACKGROUND_SCALES


def gather_evidence(data: Data, prior: Prior, *, with_background: bool = True) -> Evidence:
    """Fit one gene's terms under `prior`, which covers all tissues, and keep what `learn_prior` needs of them.

    The result covers the gene's active tissues. Raises `CannotFit` if no SNP varies in them.
    """
    fit = SumOfEffects(data, prior)
    fit.add_terms()
    return evidence_of(fit, data.distance, span_of(data) if with_background else None)


def evidence_of(fit: SumOfEffects, distance: Array, span: Span | None, log_boost: Array | None = None) -> Evidence:
    """Of a fit whose terms have been added. Without a `span`, it says nothing of the background.

    `log_boost` is how far each SNP's prior exceeds that by its distance.
    """
    fit.refit_terms(-1)  # The last has seen all others.
    bins = distance_bins(distance)
    information = fit.terms[0].information
    snps, scores, log_multiplicity = zip(*(_draw(term, len(distance), information) for term in fit.terms), strict=True)
    log_boost = np.zeros(len(distance)) if log_boost is None else log_boost
    return Evidence(
        tissues=fit.tissues,
        information=information,
        scores=np.stack(scores, axis=1),
        log_multiplicity=np.stack(log_multiplicity) + log_boost[np.stack(snps)],
        bins=bins[np.stack(snps)],
        window=np.bincount(bins[fit.snp_probability > 0], minlength=len(fit.prior.distance_odds)),
        background_lbf=None if span is None else _background_lbf(fit, span),
    )


def _background_lbf(fit: SumOfEffects, span: Span) -> Array:
    evidence = fit.background_evidence(span)
    priors = (replace(fit.prior, background_power=np.array(power)) for power in BACKGROUND_POWERS)
    return np.array([Background(span, prior).lbf_by_scale(*evidence) for prior in priors])


def _draw(term: Term, n_snps: int, information: Array) -> tuple[Array, Array, Array]:
    """The SNPs that stand for a term, their scores, and their log multiplicities."""
    # The window's size shifts the draws, so that genes do not all sample the same places.
    drawn, log_multiplicity = sample_by_weight(np.log(term.alpha), DRAWS, even_draws(term.snps + n_snps, 2**0.5))
    scores = _rescaled(term, information) @ term.scores[:, term.pool.columns[drawn]]
    return term.snps[drawn], scores, term.log_multiplicity[drawn] + log_multiplicity


def _rescaled(term: Term, information: Array) -> Array:
    """With summary statistics each term has its own information. This keeps its scores' strength under a common one."""
    if term.information is information:
        return np.eye(len(information), dtype=np.float32)
    return (symmetric_power(information, 0.5) @ symmetric_power(term.information, -0.5)).astype(np.float32)


def noise_products(data: Training, explained: Array) -> Array:
    """What one gene says about the noise correlation, as 4 x tissues x tissues, to be summed over genes.

    For each pair of tissues, the four are: the sum of products of standardised residuals, their number, the squared sum
    over that number, and 1 if there are any. The SNPs in `explained` (columns of `data.x`) are regressed out first, so
    that shared effects do not pass for shared noise.
    """
    residual = data.y.copy()
    directions: list[Array] = []
    for snp in explained:
        direction = data.design.project(np.broadcast_to(data.x[:, snp].astype(float), data.y.shape))
        for earlier in directions:
            direction -= earlier * (earlier * direction).sum(axis=1, keepdims=True)
        lengths = np.linalg.norm(direction, axis=1, keepdims=True)
        directions.append(direction / np.where(lengths > LEAST_LENGTH, lengths, np.inf))
        residual -= directions[-1] * (directions[-1] * residual).sum(axis=1, keepdims=True)
    left = (residual**2).sum(axis=1)
    usable = left > LEAST_RESIDUAL * data.y_squares
    sums, sizes = pair_products(residual * usable[:, None], data.design.train & usable[:, None])
    return np.stack([sums, sizes, sums**2 / np.maximum(sizes, 1), sizes > 0])
