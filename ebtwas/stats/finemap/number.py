"""How many single effects a gene has. The fit and the EM that learns the prior share this one model of it.

A gene has a first effect with the probability `first`, and after each one another with the probability `further`. The
terms stand in line by their log Bayes factors (`lbf`), so a term can hold an effect only if all stronger ones do.
"""

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import compiled

PSEUDO_TERMS = 4  # They hold `first` and `further` near their start where genes are few.
# About a third of the effects that the prior draws are next to nothing. So where most genes have an eQTL, the data
# cannot rule out that all do, and a gene without any evidence would be sure of one.
MOST_FIRST = 0.7
STEPS = 40  # of EM. Weak evidence makes it slow, but a step is cheap.


@compiled
def number_of_effects(lbf: Array, first: float, further: float) -> tuple[Array, float]:
    """Each term's probability of holding an effect, and the gene's expected number of effects.

    Terms that were never fitted would have seen the residuals that the weakest one saw, so they get its evidence.
    """
    order = np.argsort(-lbf)
    beyond = further * np.exp(min(lbf[order[-1]], 0))
    log_weights = np.empty(len(lbf) + 1)  # of no effect, of one, and so on; the last is of that many or more
    log_weights[0] = np.log1p(-first)
    log_weights[1:] = np.log(first / further) + (lbf[order] + np.log(further)).cumsum() + np.log1p(-further)
    log_weights[-1] -= np.log1p(-beyond)
    by_number = np.exp(log_weights - log_weights.max())
    by_number /= by_number.sum()
    non_empty = np.empty(len(lbf))
    non_empty[order] = np.minimum(by_number[::-1].cumsum()[::-1][1:], 1)
    return non_empty, non_empty.sum() + by_number[-1] * beyond / (1 - beyond)


def learn_number(genes: list[Array], current: Array, start: Array) -> Array:
    """`first` and `further` by EM from their `current` values. `genes` has the `lbf` of each gene's terms."""
    return _em(np.concatenate(genes), np.cumsum([0, *map(len, genes)]), current, start)


@compiled
def _em(lbf: Array, bounds: Array, current: Array, start: Array) -> Array:
    first, further = current
    n_genes = len(bounds) - 1
    for _ in range(STEPS):
        with_effect = n_effects = 0.0
        for gene in range(n_genes):
            non_empty, expected = number_of_effects(lbf[bounds[gene] : bounds[gene + 1]], first, further)
            with_effect += non_empty.max()
            n_effects += expected
        first = min((with_effect + PSEUDO_TERMS * start[0]) / (n_genes + PSEUDO_TERMS), MOST_FIRST)
        further = (n_effects - with_effect + PSEUDO_TERMS * start[1]) / (n_effects + PSEUDO_TERMS)
    return np.array([first, further])
