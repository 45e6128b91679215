"""Pass the weight of absent SNPs on to present ones.

With rows over n donors, A (tissues x n) is the part of each predictor that absent SNPs carry, and C (SNPs x n) holds
the present SNPs at unit length. We minimise |A - B C|^2 + sum_j ridge_j |B_j|^2 over a few rows of C,
chosen greedily.
"""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import vectorised
from ebtwas.stats.kernels.correlations import CallBits, Correlations, correlate

RIDGE = 0.01  # of a perfect proxy; it keeps weights small, so that they bear a GWAS whose LD differs a little
# At this distance in bases, a candidate's ridge has doubled. A far SNP's correlation is more likely the panel's chance,
# so a shorter distance is safer, but makes less use of long haplotypes.
LD_DECAY = 20_000
# Added to r^2. A near SNP that is uncorrelated by itself may help beside others, and gets 7 times the ridge of r = 1.
BASE_R2 = 0.02
LEAST_PROMISE = 1e-4  # It keeps the ridge finite. At 100, against a SNP's length of 1, next to no weight is left.
MAX_PROXIES = 100  # More recover more of a dense model, but cost time and make the moved model larger.
DONORS_PER_PROXY = 3  # It leaves a small panel two thirds of its degrees of freedom.
# A proxy must add this share of some tissue's predictor. A hundred at this bar would add only 2% to its coverage.
LEAST_GAIN = 0.0002
LEAST_CHI_SQUARE = 2.0  # It must also pass this against what is left of that predictor: Akaike's price of a parameter.
NEAR_TIE = 1e-4  # Merits this close tie and the first wins, so that float32 rounding does not choose the proxies.
MAX_LEVERAGE = 0.99  # The only carrier of a rare proxy has a leverage near 1, and its residual is divided by the rest.


@dataclass(frozen=True)
class Proxies:
    chosen: Array  # indexes of candidates
    weights: Array  # tissues x chosen
    left_out: Array  # tissues x donors: each donor's part of A as predicted by a fit without that donor


def ridges(correlation: Array, distance: Array, size: Array) -> Array:
    """Each candidate's ridge penalty, which is low if it is near to, and correlated with, an absent SNP that matters.

    `correlation` (r) and `distance` (in bases) are absent SNPs x candidates. `size` is each absent SNP's largest
    standardised weight; only its ratios count.
    """
    relative = (size / max(size.max(), 1e-300)).astype(np.float32)[:, None]
    promise = np.sqrt(correlation**2 + BASE_R2) * relative / (1 + distance.astype(np.float32) / LD_DECAY)
    return RIDGE / np.maximum(promise.max(axis=0), LEAST_PROMISE).astype(float)


def find_proxies(absent: Array, ld: Correlations, candidates: Array, products: Array, ridge: Array) -> Proxies:
    """Choose proxies among the SNPs `candidates` of `ld`, and regress `absent` on them.

    `absent` is tissues x donors, centred, and scaled so that each tissue's whole predictor has unit length. `products`
    has its products with the candidates, and `ridge` an entry for each. The weights apply to the unit rows, and give
    `absent` on that same scale.
    """
    left = np.vecdot(absent, absent)
    has_loss = left > 0
    bits = ld.bits.take(candidates) if ld.bits else None
    chosen = _choose(ld.unit, bits, candidates, products[has_loss].astype(np.float32), left[has_loss], ridge)
    rows = ld.unit[candidates[chosen]].astype(float)
    solved = np.linalg.inv(rows @ rows.T + np.diag(ridge[chosen])) @ rows
    weights = absent @ solved.T
    leverage = np.minimum((rows * solved).sum(axis=0), MAX_LEVERAGE)
    return Proxies(chosen, weights, absent - (absent - weights @ rows) / (1 - leverage))


@vectorised
def _choose(unit: Array, bits: CallBits | None, candidates: Array, products: Array, left: Array, ridge: Array) -> Array:
    """Forward selection for all tissues together, by a pivoted Cholesky decomposition of C C' + diag(ridge)."""
    n_donors, size = unit.shape[1], len(candidates)
    unexplained = (1 + ridge).astype(np.float32)
    most = min(MAX_PROXIES, size, n_donors // DONORS_PER_PROXY)
    factor = np.empty((most, size), np.float32)
    chosen = np.empty(most, np.int64)
    merit = np.empty(size, np.float32)
    for rank in range(most):
        merit[:] = 0
        per_unexplained = np.float32(1) / unexplained
        for tissue in range(len(left)):
            least_gain = np.float32(max(LEAST_GAIN, LEAST_CHI_SQUARE * left[tissue] / (n_donors - rank)))
            row = products[tissue]
            for at in range(size):
                gain = row[at] * row[at] * per_unexplained[at]
                merit[at] += gain if gain > least_gain else np.float32(0)
        if merit.max() == 0:
            return chosen[:rank]
        best = chosen[rank] = np.argmax(merit >= merit.max() * (1 - NEAR_TIE))
        length, column = np.sqrt(unexplained[best]), factor[rank]
        if bits is None:
            _multiply(unit, candidates, unit[candidates[best]], column)
        else:
            correlate(bits, best, bits, column)
        for earlier in range(rank):
            _subtract(column, factor[earlier, best], factor[earlier])
        for at in range(size):
            column[at] /= length
            unexplained[at] -= column[at] * column[at]
        unexplained[best] = np.inf
        for tissue in range(len(left)):
            step = products[tissue, best] / length
            _subtract(products[tissue], step, column)
            left[tissue] -= step * step
    return chosen


@vectorised
def _multiply(unit: Array, rows: Array, vector: Array, out: Array) -> None:
    """`unit[rows] @ vector`, without a copy."""
    for at in range(len(rows)):
        total, row = np.float32(0), unit[rows[at]]
        for donor in range(len(vector)):
            total += row[donor] * vector[donor]
        out[at] = total


@vectorised
def _subtract(values: Array, times: float, others: Array) -> None:
    for at in range(len(values)):
        values[at] -= times * others[at]
