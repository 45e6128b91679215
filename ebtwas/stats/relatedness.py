"""Population structure and kinship, from ALT counts (variants x donors, NaN where missing)."""

from collections.abc import Iterator

import numpy as np

from ebtwas.arrays import Array

SECOND_DEGREE, DUPLICATE = 2**-3.5, 2**-1.5  # KING's bounds
NOISE_SDS = 6
DONORS_AT_ONCE = 1000
EXACT_DONORS = 3000


def genotype_pcs(dosage: Array, count: int) -> Array:
    """Donors x the leading eigenvectors of the relationship matrix of standardised variants."""
    mean = np.nanmean(dosage, axis=1, keepdims=True)
    standard = np.nan_to_num((dosage - mean) / np.sqrt(mean * (1 - mean / 2)))
    if dosage.shape[1] <= EXACT_DONORS:
        return np.linalg.eigh((standard.T @ standard).astype(float))[1][:, ::-1][:, :count]
    from sklearn.utils.extmath import randomized_svd

    return randomized_svd(standard, count, n_iter=10, random_state=0)[2].T.astype(float)


def kinship(dosage: Array) -> Iterator[tuple[int, Array]]:
    """KING's robust estimator (Manichaikul et al. 2010) as in PLINK 2, as the first donor and the rows of some."""
    calls = np.rint(dosage)
    called, het, signed = (
        (~np.isnan(calls)).astype(np.float32),
        (calls == 1).astype(np.float32),
        np.nan_to_num(calls - 1).astype(np.float32),
    )
    complete, n_het = called.all(), het.sum(axis=0)
    for start in range(0, dosage.shape[1], DONORS_AT_ONCE):
        own = slice(start, start + DONORS_AT_ONCE)
        both = len(calls) if complete else called[:, own].T @ called
        ours, theirs = (n_het[own, None], n_het) if complete else (het[:, own].T @ called, called[:, own].T @ het)
        distance = 2 * both - ours - theirs - 2 * (signed[:, own].T @ signed)  # the sum of squared differences
        yield start, 0.5 - distance / np.maximum(4 * np.minimum(ours, theirs), 1e-9)


def related_pairs(dosage: Array) -> tuple[list[tuple[int, int, float]], float]:
    """The pairs of second degree or closer, and the bound used: few or linked variants are noisy, and raise it."""
    pairs: list[tuple[int, int, float]] = []
    bound = 0.0
    for start, rows in kinship(dosage):
        if not start:
            others = rows[np.triu_indices(len(rows), 1, rows.shape[1])]
            middle, upper = np.quantile(others, [0.5, 0.8413])
            bound = float(np.clip(middle + NOISE_SDS * (upper - middle), SECOND_DEGREE, 0.45))
        pairs += [(start + i, j, float(rows[i, j])) for i, j in np.argwhere(rows > bound).tolist() if start + i < j]
    return pairs, bound
