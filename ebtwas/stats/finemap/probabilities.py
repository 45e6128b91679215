"""Inclusion probabilities, credible sets and their effects, from a finished fit.

Each term is weighed once more over the whole window, since its pool is only a sample of a long LD block.

The fit compares a term's SNPs with all other effects held at their means, which is too bold: effects that are too
small to be found also favour one SNP over its neighbour. With v K (x) U their covariance and b the term's effect, they
leave of the contrast d between a SNP and the lead SNP the share d' (I + k K)^-1 d, where k = v (b' M U M b) / (b' M b).
Each SNP's log Bayes factor (`lbf`) against the lead is multiplied by that, which tempers `alpha`, its probability of
being the term's SNP.
"""

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.finemap.background import Background
from ebtwas.stats.finemap.number import number_of_effects
from ebtwas.stats.finemap.single_effect import diagonalise, normalise
from ebtwas.stats.finemap.terms import TIE, SumOfEffects, Term
from ebtwas.stats.finemap.tissue_effects import tissue_effects
from ebtwas.stats.linear_algebra import unit_rows
from ebtwas.stats.sampling import sample_donors
from ebtwas.stats.training import CredibleSet, FineMapping

LEVEL = 0.95  # of a credible set, as is usual
PURITY = 0.5  # the least |r| within a set; looser ones say nothing of where the effect lies
SAME_SIGNAL_R2 = 0.5  # Below this r^2 with the lead, tempering fades: such a SNP cannot stand for the same effect.
LEAST_R2 = 0.02  # Below this, too little of it is left to be worth the time.
LEAST_CONTRAST = 1e-4  # The floor on d'd keeps SNPs in perfect LD with the lead from giving 0 / 0.
LD_DONORS = 2500  # They give a correlation to 0.02 or better.
SAME_EFFECT = 0.9  # A term without a set of its own belongs to a set whose lead has this |r| with its own.
# Other effects leak through LD into a set's weaker tissues. They are few and large, so false signs come from far out in
# the tail of a normal, and the `lfsr` takes the other terms' variance so many times. Both were set on simulations.
TAIL_FACTOR = 100.0
LEAK_FADE = 4  # the power of a tissue's effect, relative to the largest, at which the leak fades
MOST_LEAK = 1 / 3  # of the largest effect, in the SD. An effect that leaked more would be in the set itself.


class WindowLD:
    """The correlations of a window's SNPs with each other, and with the background's features."""

    def __init__(self, fit: SumOfEffects, background: Background) -> None:
        donors = sample_donors(fit.x, LD_DONORS)
        self.columns = fit.window.columns
        self.unit = unit_rows(fit.window.x[donors].T)
        self._features = background.unit_features(donors)

    def with_features(self, snps: Array) -> Array:
        """Features x these SNPs."""
        return self._features @ self.unit[self.columns[snps]].T

    def between(self, snps: Array, others: Array) -> Array:
        return self.unit[self.columns[snps]] @ self.unit[self.columns[others]].T

    def is_pure(self, snps: Array) -> bool:
        """A loose set has thousands of SNPs, and its first one already shows that it is loose."""
        return all(np.abs(self.between(some, snps)).min() >= PURITY for some in (snps[:1], snps))

    def contrast_left(self, lead: int, gains: Array) -> Array:
        """For each SNP, the share of its contrast with `lead` that a background with these `gains` leaves."""
        r = (self.unit @ self.unit[self.columns[lead]])[self.columns]
        linked = np.flatnonzero(r**2 > LEAST_R2)
        r = r[linked]
        contrasts = self.with_features(linked) - self.with_features(np.array([lead])) * np.sign(r)
        taken = gains.astype(np.float32) @ contrasts**2 / np.maximum(2 - 2 * np.abs(r), LEAST_CONTRAST)
        left = np.ones(len(self.columns))
        left[linked] -= np.minimum(taken, gains.max()) * np.minimum(r**2 / SAME_SIGNAL_R2, 1)
        return left


def fine_map(fit: SumOfEffects, background: Background, variance: float) -> FineMapping:
    """`variance` is the background's, where expression has 1."""
    ld = WindowLD(fit, background)
    by_snp, lbfs = zip(*(_weigh_window(fit, term, ld, background, variance) for term in fit.terms), strict=True)
    alphas = [normalise(fit.log_prior + lbf)[0] for lbf in by_snp]
    non_empty, _ = number_of_effects(np.array(lbfs), *fit.prior.non_empty)
    inclusion = non_empty[:, None] * alphas

    members: dict[int, Array] = {}  # by term
    for index, of_term in enumerate(inclusion):
        snps = _credible_set(of_term)
        if snps is not None and ld.is_pure(snps) and not any(snps[0] in earlier for earlier in members.values()):
            members[index] = snps

    sets = []
    leads = inclusion.argmax(axis=1)
    is_unclaimed = ~np.isin(np.arange(len(leads)), list(members))
    for index, snps in members.items():
        # One eQTL can take several terms, say one for each of two tissues.
        is_part = is_unclaimed & (np.isin(leads, snps) | (np.abs(ld.between(snps[:1], leads)[0]) > SAME_EFFECT))
        is_unclaimed &= ~is_part
        terms = [fit.terms[at] for at in (index, *np.flatnonzero(is_part))]
        tissues, effect, sd, lfsr = _effects(fit, terms, snps[0], ld, background, variance)
        lfsr = 1 - non_empty[index] * (1 - lfsr)
        sets.append(CredibleSet(snps, alphas[index][snps], tissues, effect, sd, lfsr, by_snp[index]))
    return FineMapping(1 - np.prod(1 - inclusion, axis=0), sets)


def _unresolved(fit: SumOfEffects, terms: list[Term], variance: float) -> float:
    """The variance of the effects that are not known beside these terms. The other terms are uncertain too."""
    return variance + sum(other.effect @ other.effect / len(other.effect) for other in fit.terms if other not in terms)


def _weigh_window(
    fit: SumOfEffects, term: Term, ld: WindowLD, background: Background, variance: float
) -> tuple[Array, float]:
    """The term's tempered `lbf` at every SNP, and that of the whole window."""
    fit.allow_for_all_but([term])
    with fit.put_back([term]):
        lbf = fit.model.posterior(fit.residuals.scores(fit.window)).lbf[fit.window.columns]
    alpha, window_lbf = normalise(lbf + fit.log_prior)
    lead = int(alpha.argmax())
    score = fit.residuals.information @ term.effect  # M b
    strength = score @ background.covariance @ score / max(score @ term.effect, 1e-300)
    left = ld.contrast_left(lead, background.gains(_unresolved(fit, [term], variance) * strength))
    return lbf[lead] + (lbf - lbf[lead]) * left, window_lbf


def _credible_set(inclusion: Array) -> Array | None:
    """The fewest SNPs that hold LEVEL, likeliest first, or None if all together hold less."""
    order = np.argsort(-inclusion.round(9), kind="stable")
    size = int(np.searchsorted(inclusion[order].cumsum(), LEVEL)) + 1
    if size > len(order):
        return None
    # SNPs in perfect LD tie, and none of them may be left out by chance.
    return order[: np.count_nonzero(inclusion >= inclusion[order[size - 1]] * (1 - TIE))]


def _effects(
    fit: SumOfEffects, terms: list[Term], snp: int, ld: WindowLD, background: Background, variance: float
) -> tuple[Array, Array, Array, Array]:
    """If these terms are one effect at `snp`: the tissues where it varies, and its mean, SD and `lfsr` in them."""
    pool, _ = fit.window.take(np.array([snp]))
    fit.allow_for_all_but(terms)
    information = fit.residuals.information
    with fit.put_back(terms):
        score = fit.residuals.scores(pool)[:, 0]
    mean, sd, _ = tissue_effects(fit.prior, information, score)
    overlap = ld.with_features(np.array([snp]))[:, 0] ** 2
    size = np.abs(mean)
    leaked = _unresolved(fit, terms, variance) * background.variance_along(overlap) * background.covariance.diagonal()
    sd = np.sqrt(sd**2 + np.minimum(leaked, (MOST_LEAK * size.max()) ** 2))

    # For the sign, the leak counts as noise. Where the effect is near its largest, the leak is part of the eQTL.
    exposed = 1 - (size / size.max()) ** LEAK_FADE
    values, rotation = diagonalise(background.covariance * np.outer(exposed, exposed), information)
    unresolved = variance + TAIL_FACTOR * _unresolved(fit, terms, 0)
    left = 1 - background.gains(unresolved * np.maximum(values, 0)) @ overlap
    back = (rotation @ information).T * left
    _, _, lfsr = tissue_effects(fit.prior, back @ rotation @ information, back @ rotation @ score)
    per_allele = pool.per_sd[:, 0] * fit.residuals.y_sd[:, 0]
    varies = per_allele > 0
    return fit.tissues[varies], (mean * per_allele)[varies], (sd * per_allele)[varies], lfsr[varies]
