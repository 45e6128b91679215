"""Rewrite a dense predictor on a few SNPs, since downstream files grow with the square of their number."""

import numpy as np

from ebtwas.arrays import Array

LOST_SHARE = 0.001
DONORS = 2500  # are enough, since a predictor has no noise


def compact(x: Array, genetic: Array, max_snps: int) -> tuple[Array, Array]:
    """Choose columns of `x` greedily until they reproduce `genetic` (tissues x donors); return them with weights."""
    rows, genetic = (np.ascontiguousarray(values[:, :: -(-len(x) // DONORS)]) for values in (x.T, genetic))
    products, unexplained = genetic @ rows.T, np.vecdot(rows, rows).astype(float)
    residual_products, floor = products.astype(float), 0.01 * unexplained
    left = total = float(np.vecdot(genetic, genetic).sum())
    factor = np.zeros((min(max_snps, len(rows)), len(rows)))
    chosen: list[int] = []
    while len(chosen) < len(factor) and left > LOST_SHARE * total:
        gains = np.einsum("tp,tp->p", residual_products, residual_products)
        gains /= np.where(unexplained > floor, unexplained, np.inf)
        if (most := gains.max()) <= 1e-6 * total:
            break
        best, rank = int(np.argmax(gains >= most * (1 - 1e-4))), len(chosen)
        length = np.sqrt(unexplained[best])
        factor[rank] = (rows @ rows[best] - factor[:rank, best] @ factor[:rank]) / length
        residual_products -= residual_products[:, best, None] / length * factor[rank]
        unexplained -= factor[rank] ** 2
        left -= gains[best]
        chosen.append(best)
    own = rows[chosen].astype(float)
    return np.array(chosen, int), np.linalg.solve(own @ own.T, products[:, chosen].T).T
