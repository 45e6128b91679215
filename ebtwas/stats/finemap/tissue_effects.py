"""One eQTL's effect in each tissue: its posterior mean, its SD, and its local false sign rate (`lfsr`).

The `lfsr` is the probability that the effect is zero, or has the other sign than its mean. The fit's normal patterns
give no effect an exact zero, so by themselves they would make it too small. Here each tissue in turn is left out, and
the others predict its effect. There are then four outcomes: the tissue has no effect, the predicted one, about the
largest of the others' effects, or the opposite of that. How often each happens is learned across genes, in bins of the
prediction's size. `lbf` is a log Bayes factor.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from ebtwas.arrays import Array
from ebtwas.stats.finemap.evidence import Evidence
from ebtwas.stats.finemap.prior import OUTCOME_WEIGHTS, RELATIVE_SIZE_EDGES, Prior
from ebtwas.stats.finemap.single_effect import EffectModel

# Under each outcome, the effect is so many times the predicted one, plus so many times the others' largest.
OF_PREDICTED = np.array([0, 1, 0, 0])[:, None, None]
OF_LARGEST = np.array([0, 0, 0.8, -0.8])[:, None, None]
LARGEST_SPREAD = 0.3  # the SD of that second part, as a share of it
CLEAR_LBF = 7.0  # An effect is learned from if its SNP has so much in the other tissues, which about makes a set.
MOST_TERMS = 4  # of a gene that is learned from. Many effects leak into each other through LD, and hide the zeros.
PSEUDO_TISSUES = 40.0  # They hold the weights of each bin near their start.
STEPS = 200  # of EM. A zero and a small effect look much alike, which makes it slow.


class LeftOut:
    """One SNP under the prior's patterns, with each tissue in turn left out. Arrays are components x tissues."""

    def __init__(self, model: EffectModel, score: Array) -> None:
        def flat(values: Array) -> Array:
            return values.reshape(-1, values.shape[-1])

        gain, rotation = model.gain.astype(float), model.rotation.astype(float)
        back, rotated = rotation @ model.information, (rotation @ score)[:, None]
        lbf = flat(model.offset[: model.n_patterns, :, None] + (gain * rotated**2).sum(axis=2, keepdims=True) / 2)
        mean_given_all = flat(gain * rotated @ rotation)
        # The tissue's least-squares effect, less what the others predict of it, and the variance of that.
        self._spread = 1 / flat((1 - gain) @ back**2)
        self._surprise = flat((1 - gain) * rotated @ back) * self._spread
        # The posterior of its true effect given the others is that given all, less what its own surprise adds.
        slope = flat(gain @ (rotation * back))
        self._covariance = slope * self._spread
        self._mean = mean_given_all - slope * self._surprise
        self._variance = flat(gain @ rotation**2) + slope * self._covariance
        self._log_weight = lbf - _log_density(self._surprise, self._spread)

        precision = model.information.diagonal()
        self.lbf_of_others = logsumexp(self._log_weight, axis=0) + _log_density(score / precision, 1 / precision)
        weight = softmax(self._log_weight, axis=0)
        predicted = (weight * self._mean).sum(axis=0)
        largest_square = (weight * (self._mean**2 + self._variance)).sum(axis=0).max()
        self.bins = np.searchsorted(RELATIVE_SIZE_EDGES, np.abs(predicted) / np.sqrt(largest_square))
        others = (softmax(lbf) * mean_given_all).sum(axis=0) * (1 - np.eye(len(score)))
        self._largest = others[np.arange(len(score)), np.abs(others).argmax(axis=1)]

    def by_outcome(self) -> tuple[Array, Array, Array]:
        """As outcomes x components x tissues: the log term of the Bayes factor, and the effect's mean and variance."""
        change, added = OF_PREDICTED - 1, OF_LARGEST * self._largest
        added_variance = (LARGEST_SPREAD * added) ** 2
        surprise = self._surprise - change * self._mean - added
        spread = self._spread + 2 * change * self._covariance + change**2 * self._variance + added_variance
        covariance = OF_PREDICTED * self._covariance + added_variance
        mean = OF_PREDICTED * self._mean + added + covariance * surprise / spread
        variance = OF_PREDICTED * self._variance + added_variance - covariance**2 / spread
        return self._log_weight + _log_density(surprise, spread), mean, variance


def _log_density(value: Array, variance: Array) -> Array:
    """Of a normal around zero, less a constant."""
    return -(value**2 / variance + np.log(variance)) / 2


def _lone_terms(model: EffectModel, score: Array) -> Array:
    """The log terms of the Bayes factor for an effect in one tissue alone, as scales x tissues."""
    return (model.offset[model.n_patterns :] + model.lone_gain * score[:, None] ** 2 / 2).T


def tissue_effects(prior: Prior, information: Array, score: Array) -> tuple[Array, Array, Array]:
    """Each tissue's mean standardised effect, its SD and its `lfsr`, from the SNP's score, which is N(M b, M)."""
    model = EffectModel(prior, information)
    left_out = LeftOut(model, score)
    shared, means, variances = left_out.by_outcome()
    shared += np.log(prior.outcome_weights[left_out.bins].T[:, None])
    lone = _lone_terms(model, score)
    total = np.logaddexp(logsumexp(shared, axis=(0, 1)), logsumexp(lone))
    # What follows leaves out the zeros: the first outcome, and the effects in another tissue alone.
    weights = np.exp(np.vstack([*shared[1:], lone]) - total)
    means = np.vstack([*means[1:], model.lone_gain.T * score])
    variances = np.maximum(np.vstack([*variances[1:], model.lone_gain.T]), 1e-300)
    mean = (weights * means).sum(axis=0)
    square = (weights * (means**2 + variances)).sum(axis=0)
    right_sign = (weights * ndtr(np.sign(mean) * means / np.sqrt(variances))).sum(axis=0)
    return mean, np.sqrt(np.maximum(square - mean**2, 0)), np.maximum(1 - right_sign, 0)


def learn_outcomes(genes: Sequence[Evidence], prior: Prior) -> Array:
    """`Prior.outcome_weights`, by EM over the tissues of clear effects."""
    usable = [gene for gene in genes if len(gene.tissues) > 1 and gene.scores.shape[1] <= MOST_TERMS]
    found = [each for gene in usable for each in _clear_effects(gene, prior)]
    if not found:
        return OUTCOME_WEIGHTS
    bins, likelihood = map(np.concatenate, zip(*found, strict=True))
    in_bin = np.eye(len(OUTCOME_WEIGHTS))[bins].T
    by_outcome, lone = likelihood[:, :-1], likelihood[:, -1:]
    weights = OUTCOME_WEIGHTS
    for _ in range(STEPS):
        joint = weights[bins] * by_outcome
        counts = in_bin @ (joint / (joint.sum(axis=1, keepdims=True) + lone)) + PSEUDO_TISSUES * OUTCOME_WEIGHTS
        weights = counts / counts.sum(axis=1, keepdims=True)
    return weights


def _clear_effects(gene: Evidence, prior: Prior) -> list[tuple[Array, Array]]:
    """For each term at its likeliest draw: some tissues' bins, and the likelihoods of each outcome and a lone effect.

    A tissue is taken if the others show the effect, since choosing by its own data would hide its zeros.
    """
    model = EffectModel(prior.take(gene.tissues), gene.information)
    found = []
    for scores in gene.scores.transpose(1, 0, 2):
        lbf = model.posterior(scores).lbf
        if lbf.max() < CLEAR_LBF:
            continue
        score = scores[:, lbf.argmax()].astype(float)
        left_out = LeftOut(model, score)
        lone = np.full(len(score), logsumexp(_lone_terms(model, score)))
        likelihood = softmax(np.column_stack([*logsumexp(left_out.by_outcome()[0], axis=1), lone]), axis=1)
        is_clear = left_out.lbf_of_others > CLEAR_LBF
        found.append((left_out.bins[is_clear], likelihood[is_clear]))
    return found
