"""The prior of the sum of single effects. Effects are in SDs of expression per SD of genotype."""

from dataclasses import dataclass, field, fields, replace

import numpy as np

from ebtwas.arrays import Array

# The variance of one effect, averaged over the tissues that have it. The grid runs from 0.0005 to about 1,
# which is all of expression's variance. A finer one would slow every Bayes factor.
SCALES = 0.0005 * 3.0 ** np.arange(8)
# The variance of the polygenic background: none, and then steps of a little over twofold.
BACKGROUND_SCALES = np.array([0, 0.002, 0.005, 0.012, 0.03, 0.07, 0.15])
# In bases from the TSS. The bins are narrow near it, where the odds change fastest.
DISTANCE_EDGES = np.array([500, 1e3, 2e3, 5e3, 1e4, 2e4, 3.5e4, 6e4, 1e5, 1.6e5, 2.5e5, 5e5, 1e6])
DISTANCE_OFFSET = 10_000.0  # bases. The odds have halved here; a smaller offset would bet more on the promoter.
# The background's variance at a SNP is `distance_prior` to one of these powers: from even to nearly all at the TSS.
BACKGROUND_POWERS = (0.0, 1.0, 2.0, 3.0)
# Of the effect that other tissues predict for a tissue, over the largest that they predict for any.
RELATIVE_SIZE_EDGES = np.array([0.1, 0.2, 0.3, 0.45, 0.6])
FIXED_CORRELATIONS = (1.0, 0.8, 0.0)  # between tissues, of effects that are equal, mostly shared, and unrelated

# The fixed prior's weights are judgements. They favour shared effects of middling size, and rule nothing out.
PATTERN_WEIGHTS = (0.2, 0.4, 0.15)  # over FIXED_CORRELATIONS
LONE_WEIGHT = 0.25  # the rest, for effects in one tissue alone
SCALE_ODDS = (1, 2, 3, 3, 2, 1, 0.5, 0.2)  # over SCALES
BACKGROUND_WEIGHTS = (0.5, 0.15, 0.12, 0.1, 0.07, 0.04, 0.02)  # over BACKGROUND_SCALES; even odds on none
# For each bin of RELATIVE_SIZE_EDGES, over the outcomes of tissue_effects.py. Other eQTLs leak small effects into
# tissues that have none, so the data show too few zeros. This start leans the other way.
OUTCOME_WEIGHTS = np.array(
    [(1 - some, 0.9 * some, 0.05 * some, 0.05 * some) for some in (0.02, 0.02, 0.05, 0.3, 0.85, 0.98)]
)


@dataclass(frozen=True)
class Prior:
    """The names of the fields are stored in prior.parquet."""

    covariances: Array  # patterns x tissues x tissues, each with a mean diagonal of 1
    weights: Array  # (patterns + tissues) x scales, summing to 1; the last rows are effects in one tissue alone
    distance_odds: Array  # per SNP, in each bin of DISTANCE_EDGES
    non_empty: Array  # the probability that a gene has a first effect, and a further one after each
    noise_loadings: Array  # tissues x factors; one donor's noise correlation is LL' off the diagonal
    background_weights: Array  # over BACKGROUND_SCALES
    noise_spread: Array = field(default_factory=lambda: np.zeros(()))  # the variance of that correlation between genes
    background_power: Array = field(default_factory=lambda: np.ones(()))  # one of BACKGROUND_POWERS
    outcome_weights: Array = field(default_factory=OUTCOME_WEIGHTS.copy)  # for the effects in each tissue

    def take(self, tissues: Array) -> "Prior":
        n_patterns = len(self.covariances)
        weights = self.weights[np.append(np.arange(n_patterns), n_patterns + tissues)]
        return replace(
            self,
            covariances=self.covariances.take(tissues, 1).take(tissues, 2),
            weights=weights / weights.sum(),
            noise_loadings=self.noise_loadings[tissues],
        )

    def alone(self, tissue: int) -> "Prior":
        """What this implies for one tissue by itself, in which other tissues' lone effects are none."""
        n_patterns = len(self.covariances)
        seen = self.weights[np.r_[:n_patterns, n_patterns + tissue]].sum()  # the share of effects that reach it
        return replace(
            self.take(np.array([tissue])),
            non_empty=seen * self.non_empty / (1 - self.non_empty[1] * (1 - seen)),
            noise_loadings=np.zeros((1, 0)),
        )

    def snp_probability(self, distance: Array) -> Array:
        odds = self.distance_odds[distance_bins(distance)]
        return odds / odds.sum()

    def mean_covariance(self) -> Array:
        """The tissue covariance of a sum of many effects, with a mean diagonal of 1."""
        n_patterns = len(self.covariances)
        by_pattern = self.weights.sum(axis=1)
        covariance = np.tensordot(by_pattern[:n_patterns], self.covariances, 1) + np.diag(by_pattern[n_patterns:])
        return covariance / covariance.diagonal().mean()

    def as_arrays(self) -> dict[str, Array]:
        """The fields by name, in the shapes given above, so that `Prior(**arrays)` restores it."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}


def distance_prior(distance: Array) -> Array:
    """Relative odds that each SNP is an eQTL, from its absolute distance to the TSS in bases; they do not sum to 1."""
    return 1 / (distance + DISTANCE_OFFSET)


def distance_bins(distance: Array) -> Array:
    return np.searchsorted(DISTANCE_EDGES, distance)


def fixed_prior(n_tissues: int, likeness: Array | None = None) -> Prior:
    """What is used with nothing to learn from, and what learning is shrunk towards.

    Tissues whose noise is alike, such as neighbouring time points, differ less in their effects too. `likeness` is
    that correlation, as tissues x tissues; without it there is none.
    """
    likeness = np.eye(n_tissues) if likeness is None else likeness
    covariances = np.stack([rho + (1 - rho) * likeness for rho in FIXED_CORRELATIONS])
    by_pattern = np.r_[PATTERN_WEIGHTS, np.full(n_tissues, LONE_WEIGHT / n_tissues)]
    scale_odds = np.array(SCALE_ODDS)
    bin_middles = (np.r_[0, DISTANCE_EDGES] + np.r_[DISTANCE_EDGES, 2 * DISTANCE_EDGES[-1]]) / 2
    return Prior(
        covariances=covariances,
        weights=np.outer(by_pattern, scale_odds / scale_odds.sum()),
        distance_odds=distance_prior(bin_middles),
        non_empty=np.array([0.5, 0.5]),
        noise_loadings=np.zeros((n_tissues, 0)),
        background_weights=np.array(BACKGROUND_WEIGHTS),
    )
