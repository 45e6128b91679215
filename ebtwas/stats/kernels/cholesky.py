"""A pivoted Cholesky decomposition, for those who choose its pivots one by one."""

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import vectorised


@vectorised
def cholesky_step(factor: Array, rank: int, pivot: int, products: Array, unexplained: Array) -> None:
    """Write row `rank` of `factor`, and take it off each variable's `unexplained` sum of squares.

    `products` is the pivot's row of the matrix.
    """
    row = factor[rank]
    for at in range(len(row)):
        row[at] = products[at]
    for before in range(rank):  # Iterating over the array itself would give rows that are not known to be contiguous.
        earlier = factor[before]
        overlap = earlier[pivot]
        for at in range(len(row)):
            row[at] -= overlap * earlier[at]
    length = np.sqrt(unexplained[pivot])
    for at in range(len(row)):
        row[at] /= length
        unexplained[at] -= row[at] * row[at]
