"""Whether two signals have one causal variant (Wallace 2021), with the priors of coloc.susie."""

import numpy as np
from scipy.special import softmax

from ebtwas.arrays import Array

P_ALONE = 1e-4  # that a variant causes one given signal alone
P_BOTH = 5e-6
LEAST_SHARED = 0.5  # of each signal's posterior. With less on the variants that both have, they cannot be compared.


def hypotheses(first: float, second: float, both: float) -> Array:
    """H0 to H4. With Bayes factors A and B by variant, the arguments are the logs of sum(A), sum(B) and sum(AB)."""
    with np.errstate(divide="ignore"):
        apart = first + second + np.log(max(-np.expm1(min(both - first - second, 0)), 0))
    priors = np.log([1, P_ALONE, P_ALONE, P_ALONE**2, P_BOTH])
    return softmax(priors + np.array([0, first, second, apart, both]))
