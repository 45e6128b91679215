"""Rewrite a dense predictor on a few SNPs, since downstream files grow with the square of their number."""

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import vectorised
from ebtwas.stats.kernels.cholesky import cholesky_step

LOST_SHARE = 0.001  # of the predictor's variance. It trades faithful weights against their number.
LEAST_UNEXPLAINED = 0.01  # of a SNP's variance. One that the chosen SNPs explain better would make weights unstable.
LEAST_GAIN = 1e-6  # of the predictor's variance. A thousand such SNPs would only make up LOST_SHARE.
NEAR_TIE = 1e-4  # Gains this close tie and the first wins, so that float32 rounding does not choose the SNPs.


def compact(x: Array, genetic: Array, max_snps: int, donors: Array, whole: Array | None = None) -> tuple[Array, Array]:
    """Choose columns of `x` greedily until they reproduce `genetic` (tissues x donors); return them with weights.

    Only these `donors` are compared. If `genetic` is a part of the predictor, the loss is a share of the `whole`.
    """
    rows = np.ascontiguousarray(x.T.take(donors, axis=1))
    genetic = genetic.take(donors, axis=1)
    products = genetic @ rows.T
    left = float(np.vecdot(genetic, genetic).sum())
    total = left if whole is None else float(np.square(whole[:, donors]).sum())
    chosen = _choose(rows, np.vecdot(rows, rows), products.astype(float), min(max_snps, len(rows)), left, total)
    chosen_rows = rows[chosen].astype(float)
    return chosen, np.linalg.solve(chosen_rows @ chosen_rows.T, products[:, chosen].T).T


@vectorised
def _choose(rows: Array, squares: Array, products: Array, most: int, left: float, total: float) -> Array:
    """`products` is tissues x rows, of what is `left` of the predictor, and is overwritten."""
    unexplained = squares.astype(np.float64)
    factor = np.empty((most, len(rows)))
    chosen = np.empty(most, np.int64)
    for rank in range(most):
        gains = np.zeros(len(rows))
        for tissue in range(len(products)):
            gains += products[tissue] ** 2
        gains /= np.where(unexplained > LEAST_UNEXPLAINED * squares, unexplained, np.inf)
        if left <= LOST_SHARE * total or gains.max() <= LEAST_GAIN * total:
            return chosen[:rank]
        best = chosen[rank] = np.argmax(gains >= gains.max() * (1 - NEAR_TIE))
        shares = products[:, best] / np.sqrt(unexplained[best])
        cholesky_step(factor, rank, best, rows @ rows[best], unexplained)
        for tissue in range(len(products)):
            for at in range(len(rows)):
                products[tissue, at] -= shares[tissue] * factor[rank, at]
        left -= gains[best]
    return chosen
