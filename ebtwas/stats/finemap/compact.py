"""Rewrite a dense predictor on a few SNPs, since downstream files grow with the square of their number."""

import numpy as np

from ebtwas.arrays import Array

LOST_SHARE = 0.001


def compact(x: Array, genetic: Array, max_snps: int) -> tuple[Array, Array]:
    """Choose columns of `x` greedily until they reproduce `genetic` (tissues x donors); return them with weights."""
    gram, products = (x.T @ x).astype(float), (genetic @ x).astype(float)
    unexplained, floor = gram.diagonal().copy(), 0.01 * gram.diagonal()
    residual_products = products.copy()
    left = total = float((genetic.astype(float) ** 2).sum())
    factor = np.zeros((min(max_snps, len(gram)), len(gram)))
    chosen: list[int] = []
    while len(chosen) < len(factor) and left > LOST_SHARE * total:
        gains = np.einsum("tp,tp->p", residual_products, residual_products)
        gains /= np.where(unexplained > floor, unexplained, np.inf)
        if gains.max() <= 1e-6 * total:
            break
        best, rank = int(np.argmax(gains >= gains.max() * (1 - 1e-4))), len(chosen)
        length = np.sqrt(unexplained[best])
        factor[rank] = (gram[best] - factor[:rank, best] @ factor[:rank]) / length
        residual_products -= np.outer(residual_products[:, best] / length, factor[rank])
        unexplained -= factor[rank] ** 2
        left -= gains[best]
        chosen.append(best)
    return np.array(chosen, int), np.linalg.solve(gram[np.ix_(chosen, chosen)], products[:, chosen].T).T
