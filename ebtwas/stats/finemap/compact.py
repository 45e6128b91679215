"""Rewrite a dense predictor on a few SNPs, since downstream files grow with the square of their number."""

import numpy as np

from ebtwas.arrays import Array

LOST_SHARE = 0.001  # of the predictor's variance. It trades faithful weights against their number.
LEAST_UNEXPLAINED = 0.01  # of a SNP's variance. One that the chosen SNPs explain better would make weights unstable.
LEAST_GAIN = 1e-6  # of the predictor's variance. A thousand such SNPs would only make up LOST_SHARE.
NEAR_TIE = 1e-4  # Gains this close tie and the first wins, so that float32 rounding does not choose the SNPs.


def compact(x: Array, genetic: Array, max_snps: int, donors: Array, whole: Array | None = None) -> tuple[Array, Array]:
    """Choose columns of `x` greedily until they reproduce `genetic` (tissues x donors); return them with weights.

    Only these `donors` are compared. If `genetic` is a part of the predictor, the loss is a share of the `whole`.
    """
    rows = x.T.take(donors, axis=1)
    genetic = genetic.take(donors, axis=1)
    products = genetic @ rows.T
    residual_products = products.astype(float)
    unexplained = np.vecdot(rows, rows).astype(float)
    floor = LEAST_UNEXPLAINED * unexplained
    left = float(np.vecdot(genetic, genetic).sum())
    total = left if whole is None else float(np.square(whole[:, donors]).sum())
    factor = np.zeros((min(max_snps, len(rows)), len(rows)))  # a pivoted Cholesky factor of x'x
    chosen: list[int] = []
    while len(chosen) < len(factor) and left > LOST_SHARE * total:
        gains = np.einsum("tp,tp->p", residual_products, residual_products)
        gains /= np.where(unexplained > floor, unexplained, np.inf)
        most = gains.max()
        if most <= LEAST_GAIN * total:
            break
        best = int(np.argmax(gains >= most * (1 - NEAR_TIE)))
        rank = len(chosen)
        length = np.sqrt(unexplained[best])
        factor[rank] = (rows @ rows[best] - factor[:rank, best] @ factor[:rank]) / length
        residual_products -= residual_products[:, best, None] / length * factor[rank]
        unexplained -= factor[rank] ** 2
        left -= gains[best]
        chosen.append(best)
    chosen_rows = rows[chosen].astype(float)
    return np.array(chosen, int), np.linalg.solve(chosen_rows @ chosen_rows.T, products[:, chosen].T).T
