"""Inclusion probabilities and credible sets, from a finished fit.

The fit compares a term's SNPs with all other effects held at their means, which is too bold: effects that are too
small to be found also favour one SNP over its neighbour. They add variance to the contrast d between a SNP and the
lead SNP, by the factor 1 + v (d' K d) (b' M U M b) / (b' M b), where v K (x) U is their covariance and b the term's
effect. Each SNP's log Bayes factor (`lbf`) against the lead is divided by that, which tempers `alpha`, its probability
of being the term's SNP.
"""

from collections.abc import Sequence

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.background import Background
from ebtwas.stats.finemap.single_effect import normalise
from ebtwas.stats.finemap.terms import TIE, Term
from ebtwas.stats.linear_algebra import unit_rows

LEVEL = 0.95  # of a credible set, as is usual
PURITY = 0.5  # the least |r| within a set; looser ones say nothing of where the effect lies
# The other terms are uncertain too, so this share of their variance counts as not found. Set on simulated cohorts.
UNRESOLVED = 0.3
LEAST_CONTRAST = 1e-4  # The floor on d'd keeps SNPs in perfect LD with the lead from giving 0 / 0.


def fine_map(
    terms: Sequence[Term], log_prior: Array, background: Background, variance: float
) -> tuple[Array, list[Array]]:
    """Each SNP's probability, and the credible sets as arrays of SNP indexes, each with its likeliest SNP first.

    `log_prior` has an entry for each SNP of the window. `variance` is the background's, where expression has 1.
    """
    excluded = np.ones(len(log_prior))
    sets: list[Array] = []
    for term in terms:
        unit = unit_rows(np.asarray(term.pool.x).T)[term.pool.columns]
        others = sum(other.effect @ other.effect / len(other.effect) for other in terms if other is not term)
        alpha = _tempered_alpha(term, unit, log_prior[term.snps], background, variance + UNRESOLVED * others)
        inclusion = term.in_pool * alpha
        excluded[term.snps] *= 1 - inclusion
        members = _credible_set(inclusion)
        if members is None:
            continue
        is_new = not any(term.snps[members[0]] in earlier for earlier in sets)
        if is_new and np.abs(unit[members] @ unit[members].T).min() >= PURITY:
            sets.append(term.snps[members])
    return 1 - excluded, sets


def _credible_set(inclusion: Array) -> Array | None:
    """The fewest SNPs that hold LEVEL, likeliest first, or None if all together hold less."""
    order = np.argsort(-inclusion.round(9), kind="stable")
    size = int(np.searchsorted(inclusion[order].cumsum(), LEVEL)) + 1
    if size > len(order):
        return None
    # SNPs in perfect LD tie, and none of them may be left out by chance.
    return order[: np.count_nonzero(inclusion >= inclusion[order[size - 1]] * (1 - TIE))]


def _tempered_alpha(term: Term, unit: Array, log_prior: Array, background: Background, variance: float) -> Array:
    lead = term.alpha.argmax()
    r = unit @ unit[lead]
    sign = np.where(r < 0, -1, 1)
    kernel = background.covariance_of(unit)
    contrast_variance = np.maximum(kernel.diagonal() - 2 * sign * kernel[lead] + kernel[lead, lead], 0)
    along = contrast_variance / np.maximum(2 - 2 * np.abs(r), LEAST_CONTRAST)  # d' K d, for d at unit length
    score = term.information @ term.effect  # M b
    strength = score @ background.covariance @ score / max(score @ term.effect, 1e-300)
    lbf_against_lead = np.log(np.maximum(term.alpha / term.alpha[lead], 1e-300)) - (log_prior - log_prior[lead])
    alpha, _ = normalise(log_prior + lbf_against_lead / (1 + variance * along * strength))
    return alpha
