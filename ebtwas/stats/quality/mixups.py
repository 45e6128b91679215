"""Whose expression each sample is, by its likelihood under every donor's predictions.

Given its donor, a sample's standardised expression of each gene is taken to be N(r predicted, 1 - r^2). A stranger's
predictions are unknown, but covary between genes as the donors' do. In a cross they covary much, so that some innocent
donor always fits far better than no genotypes at all would.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ebtwas.arrays import Array

CLIP = 3.0  # SDs of expression, so that one extreme gene cannot decide a match
PREDICTION_CLIP = 4.0  # SDs. Carriers of a rare allele lie far out, and would likewise decide one.
MAX_R = 0.95  # It bounds one gene's precision at about 10.
# The bars beyond the log of the number of donors. They trade missed mix-ups against false reports.
LOG_ODDS = 8.0  # of the named donor over the labelled one: about 3,000 to 1
STRANGER_LOG_ODDS = 3.0  # of the named donor over someone without genotypes, or of such a person over the labelled one
RIVAL_LOG_ODDS = 3.0  # of the named donor over the next best, and over a close relative of the named one
LEAST_VARIANCE = 0.25  # Of some samples the covariates leave too little to judge.
FLAT_SHARE = 0.6  # of the usual variance. A sample with less may fit nobody just because of that.
PAIRS_AT_ONCE = 4_000_000  # of a sample and a donor: 32 MB in float64
NOBODY = -1


@dataclass(frozen=True)
class Verdict:
    sample: int
    donor: int  # NOBODY if the sample is not the labelled donor's, but cannot be named
    log_odds: float  # over the labelled donor
    is_flat: bool = False


def find_mixups(expression: Array, predicted: Array, donors: Array) -> list[Verdict] | None:
    """The samples that are not their labelled donor's. None means that the models cannot tell so many donors apart.

    `expression` is genes x samples, net of covariates, and `predicted` is genes x all donors; their scales do not
    matter. `donors` is each sample's labelled donor, as a column of `predicted`.
    """
    y, variance = _standardised(expression)
    labelled = predicted[:, donors].astype(float)
    predicted = (predicted - labelled.mean(axis=1, keepdims=True)) / labelled.std(axis=1, keepdims=True)
    r = np.clip((y * predicted[:, donors]).mean(axis=1, keepdims=True), 0, MAX_R)
    noise_sd = np.sqrt(1 - r**2)
    if -2 * np.log(noise_sd).sum() < np.log(len(donors)):
        return None
    # From here on the noise has a variance of 1.
    y = y / noise_sd
    means = r * np.clip(predicted, -PREDICTION_CLIP, PREDICTION_CLIP) / noise_sd
    genetic = _covariance(means)

    stranger = _log_density(y, genetic)
    own = -np.square(y - means[:, donors]).sum(axis=0) / 2
    doubtful = np.flatnonzero((variance > LEAST_VARIANCE) & (own < stranger + np.log(means.shape[1])))
    verdicts = []
    for samples in np.array_split(doubtful, len(doubtful) * means.shape[1] // PAIRS_AT_ONCE + 1):
        fit = (
            y[:, samples].T @ means
            - np.square(means).sum(axis=0) / 2
            - np.square(y[:, samples]).sum(axis=0)[:, None] / 2
        )
        best = fit.argmax(axis=1)
        second, first = np.partition(fit, -2, axis=1)[:, -2:].T
        choices = np.log(means.shape[1])
        beats_own = first > own[samples] + choices + LOG_ODDS
        is_strange = stranger[samples] > own[samples] + np.log(len(donors)) + STRANGER_LOG_ODDS
        # Covariates that were regressed out beforehand leave some samples only a part of their donor's signal.
        is_strange &= stranger[samples] > _half_of(y[:, samples], means[:, donors[samples]], genetic)
        is_named = beats_own & (first > second + RIVAL_LOG_ODDS)
        # Two samples that each fit the other's donor best are hardly chance, and need less evidence.
        best_of = dict(zip(donors[samples].tolist(), best.tolist(), strict=True))
        is_mutual = np.array([best_of.get(other) == donor for donor, other in best_of.items()], bool)
        is_named &= first > stranger[samples] + STRANGER_LOG_ODDS + np.where(is_mutual, 0, choices)
        is_named &= is_mutual | (first > _half_of(y[:, samples], means[:, best], genetic) + RIVAL_LOG_ODDS)
        for at, sample in enumerate(samples.tolist()):
            if is_named[at]:
                verdicts.append(Verdict(sample, int(best[at]), float(first[at] - own[sample])))
            elif is_strange[at] or (beats_own[at] and first[at] > stranger[sample] + choices):
                log_odds = float(max(stranger[sample], first[at] - choices) - own[sample])
                verdicts.append(Verdict(sample, NOBODY, log_odds, variance[sample] < FLAT_SHARE * np.median(variance)))
    return verdicts


def _half_of(y: Array, means: Array, genetic: Array) -> Array:
    """The log likelihood of a donor's sibling, parent or child, who shares half of the departure from the mean."""
    return _log_density(y - means / 2, 0.75 * genetic)


def _covariance(means: Array) -> Array:
    """Of the genes' predictions, with the correlations that may be chance shrunk away (Schafer and Strimmer 2005)."""
    sd = np.sqrt(np.square(means).mean(axis=1))
    standard = means / np.where(sd > 0, sd, np.inf)[:, None]
    correlation = standard @ standard.T / means.shape[1]
    between = ~np.eye(len(sd), dtype=bool) & np.outer(sd > 0, sd > 0)
    chance = min(between.sum() / means.shape[1] / max(np.square(correlation[between]).sum(), 1e-300), 1)
    return np.where(between, 1 - chance, 1) * correlation * np.outer(sd, sd)


def _log_density(values: Array, genetic: Array) -> Array:
    """Of each column under N(0, I + genetic), up to the constant that all likelihoods here leave out."""
    root = np.linalg.cholesky(np.eye(len(genetic)) + genetic)
    return -np.square(solve_triangular(root, values, lower=True)).sum(axis=0) / 2 - np.log(root.diagonal()).sum()


def _standardised(expression: Array) -> tuple[Array, Array]:
    """With each sample's variance, where that of a gene is 1."""
    y = np.clip(expression / expression.std(axis=1, keepdims=True), -CLIP, CLIP)
    variance = (y * y).mean(axis=0)
    # A noisy sample would favour some stranger too clearly, and a flat one would seem to be nobody's.
    y /= np.sqrt(np.maximum(variance, LEAST_VARIANCE))
    return (y - y.mean(axis=1, keepdims=True)) / y.std(axis=1, keepdims=True), variance
