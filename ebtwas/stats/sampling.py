"""Samples that save time, and depend on the data alone: not on a seed, nor on the names or the order of the donors."""

import math

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import compiled
from ebtwas.stats.kernels.packed import Genotypes

ORDERING_SNPS = 200  # Donors who agree at so many SNPs across a window are all but interchangeable in it.
GOLDEN_RATIO = (1 + 5**0.5) / 2
LEAST_LOG = -600  # The floor avoids zeros and slow denormal numbers.


def ordering_snps(n_snps: int) -> Array:
    """The SNPs that `sample_donors` looks at."""
    return np.arange(0, n_snps, max(math.ceil(n_snps / ORDERING_SNPS), 1))


def sample_donors(x: Genotypes, most: int) -> Array:
    """The indexes of at most `most` rows of `x` (donors x SNPs), in order.

    The donors are ranked by a fixed sum over their genotypes, and taken at even steps.
    """
    if len(x) <= most:
        return np.arange(len(x))
    dosages = np.asarray(x[:, ordering_snps(x.shape[1])], float)
    # Squares, so that it does not matter which allele is counted.
    key = np.square(dosages - dosages.mean(axis=0)) @ np.random.default_rng(0).normal(size=dosages.shape[1])
    return np.sort(np.argsort(key)[np.arange(most) * len(x) // most])


def sample_by_weight(log_weights: Array, count: int, draws: Array) -> tuple[Array, Array]:
    """At most `count` places, in order, and the log of how many items like itself each stands for.

    This is priority sampling (Duffield et al. 2007). Heavy items stand for themselves, and a few light ones for all the
    rest, so a weighted sum over the sample estimates that over all. `draws` has a uniform number for each item.
    """
    if len(log_weights) <= count:
        return np.arange(len(log_weights)), np.zeros(len(log_weights))
    return _priority_sample(np.exp(np.maximum(log_weights - log_weights.max(), LEAST_LOG), dtype=float), count, draws)


def even_draws(labels: Array, step: float = GOLDEN_RATIO) -> Array:
    """A number between 0 and 1 for each whole number. Neighbours get unlike ones, which evens a sample out.

    Two irrational steps give draws that are independent of each other.
    """
    products = (labels + 1) * step
    return products - np.floor(products)


@compiled
def _priority_sample(weights: Array, count: int, draws: Array) -> tuple[Array, Array]:
    priorities = weights / draws
    best = best_few(priorities, count + 1)
    first_left_out = best[priorities[best].argmin()]
    places = best[best != first_left_out]
    is_light = weights < priorities[first_left_out]
    light = np.flatnonzero(is_light[places])
    log_multiplicity = np.zeros(count)
    if len(light):
        log_multiplicity[light] = np.log((weights * is_light).sum() / len(light) / weights[places[light]])
    return places, log_multiplicity


@compiled
def best_few(values: Array, count: int) -> Array:
    """Where the largest are, in order of place. Among equals the first are taken."""
    count = min(count, len(values))
    # The largest of each of `count` stretches are that many values, so the least of them rules most others out.
    bar = np.inf
    for stretch in range(count):
        bar = min(bar, values[stretch::count].max())
    places = np.flatnonzero(values >= bar)
    least = np.partition(values[places], len(places) - count)[len(places) - count]
    n_equal = count - (values[places] > least).sum()
    chosen = np.empty(count, np.int64)
    n_chosen = 0
    for place in places:
        if values[place] > least or (values[place] == least and n_equal > 0):
            n_equal -= values[place] == least
            chosen[n_chosen] = place
            n_chosen += 1
    return chosen
