"""What one gene says about the prior, in a form small enough to pool across genes.

Each term is kept as a few SNPs, drawn by `alpha`: their probability of being the SNP with the effect.
"""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.noise import pair_products
from ebtwas.stats.finemap.prior import Prior, distance_bins
from ebtwas.stats.finemap.terms import SumOfEffects, Term
from ebtwas.stats.linear_algebra import symmetric_power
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


def gather_evidence(data: Data, prior: Prior) -> Evidence:
    """Fit one gene's terms under `prior`, which covers all tissues, and keep what `learn_prior` needs of them.

    The result covers the gene's active tissues. Raises `CannotFit` if no SNP varies in them.
    """
    fit = SumOfEffects(data, prior)
    fit.add_terms()
    return evidence_of(fit, data.distance)


def evidence_of(fit: SumOfEffects, distance: Array, log_boost: Array | None = None) -> Evidence:
    """Of a fit whose terms have been added. `log_boost` is how far each SNP's prior exceeds that by its distance."""
    fit.refit_terms(-1)  # The last has seen all others.
    bins = distance_bins(distance)
    quantiles = (np.arange(DRAWS) + 0.5) / DRAWS
    draws = [(term, np.searchsorted(term.alpha.cumsum(), quantiles)) for term in fit.terms]
    information = fit.terms[0].information
    log_multiplicity = np.stack([term.log_outside - np.log(DRAWS * term.alpha[drawn]) for term, drawn in draws])
    if log_boost is not None:
        log_multiplicity += np.stack([log_boost[term.snps[drawn]] for term, drawn in draws])
    scores = [_rescaled(term, information) @ term.scores[:, term.pool.columns[drawn]] for term, drawn in draws]
    return Evidence(
        tissues=fit.tissues,
        information=information,
        scores=np.stack(scores, axis=1),
        log_multiplicity=log_multiplicity,
        bins=np.stack([bins[term.snps[drawn]] for term, drawn in draws]),
        window=np.bincount(bins[fit.snp_probability > 0], minlength=len(fit.prior.distance_odds)),
    )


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
