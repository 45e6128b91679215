"""Population structure and kinship, from variants x donors: dosages with NaN where missing, or calls with -1."""

from collections.abc import Iterator

import numpy as np

from ebtwas.arrays import Array

# KING's lower bounds on kinship.
SECOND_DEGREE = 2**-3.5
DUPLICATE = 2**-1.5
NOISE_SDS = 6  # Normal noise passes this in one pair of a billion, and 5,000 donors make 12 million pairs.
ONE_SD_QUANTILE = 0.8413  # of a normal distribution. Unlike an SD, a quantile is not moved by a few relatives.
HIGHEST_BOUND = 0.45  # Duplicates have a kinship of 0.5, and must be found however noisy the rest are.
AT_ONCE = 1000  # donors, and variants. It trades the speed of large matrix products against their memory.
EXACT_DONORS = 3000  # The time of exact PCs grows with the cube of the donors, so more get randomised ones.
POWER_ITERATIONS = 10  # of the randomised PCs. Each costs two passes over the dosages, and separates them better.


def genotype_pcs(dosage: Array, count: int) -> Array:
    """The `count` leading eigenvectors of the relationship matrix of standardised variants, as donors x PCs.

    `dosage` is variants x donors, from 0 to 2 with NaN where missing, and is overwritten. The PCs have unit length.
    """
    for row in dosage:
        mean = np.nanmean(row)
        row[:] = np.nan_to_num((row - mean) / np.sqrt(mean * (1 - mean / 2)))
    if dosage.shape[1] <= EXACT_DONORS:
        return np.linalg.eigh((dosage.T @ dosage).astype(float))[1][:, ::-1][:, :count]
    from sklearn.utils.extmath import randomized_svd

    # Transposed, its random start has a row for each variant, so the order of the donors does not matter.
    return randomized_svd(dosage, count, n_iter=POWER_ITERATIONS, transpose=True, random_state=0)[2].T.astype(float)


def kinship(calls: Array) -> Iterator[tuple[int, Array]]:
    """KING's robust estimator (Manichaikul et al. 2010) as in PLINK 2, for one block of donors at a time.

    It yields the block's first donor, and the kinship of the block's donors x all donors.
    """
    n_donors = calls.shape[1]
    for start in range(0, n_donors, AT_ONCE):
        block = slice(start, start + AT_ONCE)
        block_size = min(AT_ONCE, n_donors - start)
        # Each pair's sums are over the variants called in both.
        distance, row_hets, column_hets = np.zeros((3, block_size, n_donors), np.float32)
        for part in np.split(calls, range(AT_ONCE, len(calls), AT_ONCE)):
            called = (part >= 0).astype(np.float32)
            het = (part == 1).astype(np.float32)
            signed = (part - 1) * called
            if part.min() >= 0:  # With no call missing, plain sums replace three matrix products.
                distance += 2 * (len(part) - signed[:, block].T @ signed)
                row_hets += het[:, block].sum(axis=0)[:, None]
                column_hets += het.sum(axis=0)
            else:
                distance += 2 * (called[:, block].T @ called - signed[:, block].T @ signed)
                row_hets += het[:, block].T @ called
                column_hets += called[:, block].T @ het
        # Less the heterozygotes, `distance` is the sum of squared differences.
        yield start, 0.5 - (distance - row_hets - column_hets) / np.maximum(4 * np.minimum(row_hets, column_hets), 1e-9)


def related_pairs(calls: Array) -> tuple[list[tuple[int, int, float]], float]:
    """The pairs of second degree or closer, as (donor, later donor, kinship), and the bound on kinship that was used.

    `calls` is variants x donors: 0, 1 or 2, and -1 where missing. Few or linked variants are noisy, and raise the
    bound.
    """
    pairs: list[tuple[int, int, float]] = []
    bound = 0.0
    for start, rows in kinship(calls):
        if start == 0:  # The first block's pairs show the noise.
            others = rows[np.triu_indices(len(rows), 1, rows.shape[1])]
            middle, upper = np.quantile(others, [0.5, ONE_SD_QUANTILE])
            bound = float(np.clip(middle + NOISE_SDS * (upper - middle), SECOND_DEGREE, HIGHEST_BOUND))
        pairs += [(start + i, j, float(rows[i, j])) for i, j in np.argwhere(rows > bound).tolist() if start + i < j]
    return pairs, bound
