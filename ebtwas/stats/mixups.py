"""Samples whose expression fits another donor's predictions clearly better than their own."""

import numpy as np

from ebtwas.arrays import Array

CLIP = 3.0
LOG_ODDS = 8.0  # beyond the log of the number of donors to choose from
LEAST_VARIANCE = 0.25  # Of some samples the covariates leave too little to judge.
SAMPLES_AT_ONCE = 1000


def find_mixups(expression: Array, predicted: Array, own: Array) -> list[tuple[int, int, float]]:
    """The sample, the better donor, and the log likelihood ratio over the sample's own donor.

    `expression` is genes x samples, net of covariates; `predicted` is genes x all donors; `own` each sample's donor.
    """
    y = np.clip(expression / expression.std(axis=1, keepdims=True), -CLIP, CLIP)
    y /= np.sqrt(np.maximum((y * y).mean(axis=0), 1))  # A noisy sample would favour some stranger too clearly.
    y = (y - y.mean(axis=1, keepdims=True)) / y.std(axis=1, keepdims=True)
    p = (predicted - predicted[:, own].mean(axis=1, keepdims=True)) / predicted[:, own].std(axis=1, keepdims=True)
    r = np.clip((y * p[:, own]).mean(axis=1, keepdims=True), 0, 0.95)
    mean, precision = r * np.clip(p, -CLIP - 1, CLIP + 1), 1 / (1 - r**2)
    found = []
    for start in range(0, len(own), SAMPLES_AT_ONCE):
        part = y[:, start : start + SAMPLES_AT_ONCE]
        # Against a person of unknown genotype.
        fit = (part * precision).T @ mean - (precision * mean**2).sum(axis=0) / 2
        fit += ((np.log(precision) - (precision - 1) * part**2).sum(axis=0) / 2)[:, None]
        rows, best = np.arange(len(fit)), fit.argmax(axis=1)
        gain = fit[rows, best] - fit[rows, own[start : start + SAMPLES_AT_ONCE]]
        clear = (gain > np.log(len(p.T)) + LOG_ODDS) & (fit[rows, best] > 0) & ((part**2).mean(axis=0) > LEAST_VARIANCE)
        found += [(start + row, int(best[row]), float(gain[row])) for row in np.flatnonzero(clear).tolist()]
    return found
