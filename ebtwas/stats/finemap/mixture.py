"""The weights of a mixture whose components' likelihoods are known."""

import numpy as np

from ebtwas.arrays import Array

EM_STEPS = 100


def mixture_weights(likelihood: Array, pseudo_counts: Array) -> Array:
    """From observations x components."""
    weights = np.full(len(pseudo_counts), 1 / len(pseudo_counts))
    for _ in range(EM_STEPS):
        expected = weights * (1 / (likelihood @ weights) @ likelihood) + pseudo_counts
        weights = expected / expected.sum()
    return weights
