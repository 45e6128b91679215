"""Which cis-SNPs enter a gene's model: the paper's Stouffer rule, and stepwise multi-tissue selection."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.prior import distance_prior
from ebtwas.stats.summary import Marginals
from ebtwas.stats.training import Data, Training

# Shares of expression variance that one SNP may explain, as the stepwise Bayes factors assume.
EFFECT_SIZES = (0.003, 0.015, 0.075)
# Prior shares of: one effect in all tissues, an effect in one tissue, unrelated effects in all.
PATTERN_SHARES = (0.6, 0.25, 0.15)
STOP_BAYES_FACTOR = 3.0
# A SNP that the chosen ones explain this well in a tissue adds only noise to its least squares.
COLLINEAR_SHARE = 0.05


@dataclass(frozen=True)
class Selection:
    rule: str  # stouffer, stepwise, or window, which keeps every candidate
    p_value: float = 1e-6
    max_snps: int = 20
    min_snps: int = 1
    skip_excess: bool = False  # skip a gene where more than `max_snps` pass, instead of keeping the best


def select(data: Data, selection: Selection) -> tuple[Array, str]:
    """The chosen SNPs in position order; when there are none, also the reason."""
    if selection.rule == "stouffer":
        chosen = stouffer(marginal_z(data), data.distance, selection.p_value)
    elif selection.rule == "stepwise":
        chosen = stepwise(data, selection.max_snps + selection.skip_excess)
    else:
        chosen = np.flatnonzero((data.squares[data.active] > 0).any(axis=0))
        if len(chosen) == 0:
            return chosen, "every cis-SNP is constant in the gene's donors"
    return limit(chosen, selection)


def limit(ranked: Array, selection: Selection) -> tuple[Array, str]:
    """Apply the bounds on the number of SNPs to a list that has the best first."""
    if len(ranked) == 0:
        return ranked, "no cis-SNP passed selection"
    if len(ranked) < selection.min_snps:
        return ranked[:0], f"fewer than {selection.min_snps} cis-SNPs passed selection"
    if selection.rule in ("stouffer", "stepwise") and len(ranked) > selection.max_snps:
        if selection.skip_excess:
            return ranked[:0], f"more than {selection.max_snps} cis-SNPs passed selection"
        ranked = ranked[: selection.max_snps]
    return np.sort(ranked), ""


def z_from_correlation(r: Array, residual_dof: Array) -> Array:
    """The normal deviate with the tail probability of a correlation's t-test (Wallace's approximation)."""
    return np.copysign(np.sqrt((0.5 - np.maximum(residual_dof, 1)) * np.log1p(-np.minimum(r * r, 0.999999))), r)


def marginal_z(data: Data) -> Array:
    """One test per tissue and SNP, with covariates; NaN where there is none."""
    r = data.products() / np.sqrt(np.where(data.squares > 0, data.squares, np.nan))
    r[~data.active] = np.nan
    return z_from_correlation(r, (data.design.dof[:, None] - 1).astype(np.float32))


def stouffer(z: Array, distance: Array, p_value: float) -> Array:
    """SNPs whose sum(z) / sqrt(K) over the K tested tissues has a two-sided p at most `p_value`, best first."""
    tested = ~np.isnan(z)
    combined = np.abs(np.where(tested, z, 0).sum(axis=0)) / np.sqrt(np.maximum(tested.sum(axis=0), 1))
    passed = np.flatnonzero((combined >= -NormalDist().inv_cdf(p_value / 2)) & tested.any(axis=0))
    # SNPs in perfect LD tie, up to rounding; the one nearest the TSS goes first.
    return passed[np.lexsort((distance[passed], -np.round(combined[passed], 3)))]


class _DonorResidual:
    """What the chosen SNPs leave of each tissue's expression, which starts at unit length."""

    collinear_share = COLLINEAR_SHARE

    def __init__(self, data: Training, tissues: Array) -> None:
        self._values = (data.y[tissues] / np.sqrt(data.y_squares[tissues])[:, None]).astype(np.float32)

    def noise(self) -> tuple[Array, Array]:
        """Its lengths, and the null correlation of z-scores, which tissues that share donors have."""
        norms = np.maximum(np.linalg.norm(self._values, axis=1, keepdims=True), 1e-3)
        unit = self._values / norms
        return norms, (unit @ unit.T).astype(float)

    def remove(self, direction: Array, _: Array) -> Array:
        explained = np.einsum("tn,tn->t", direction, self._values)[:, None]
        self._values -= explained * direction
        return explained


class _SummaryResidual:
    """The same from statistics. Through the panel's LD error, each chosen SNP leaves noise in its own pattern."""

    collinear_share = 3 * COLLINEAR_SHARE

    def __init__(self, data: Marginals, tissues: Array) -> None:
        self._correlation, self._error = data.null_correlation[np.ix_(tissues, tissues)], data.ld_error
        self._sizes, self._left, self._leak = (
            data.sizes[tissues],
            np.ones(len(tissues)),
            np.zeros_like(self._correlation),
        )

    def noise(self) -> tuple[Array, Array]:
        covariance = self._correlation * np.sqrt(np.outer(self._left, self._left)) + self._leak
        norms = np.sqrt(covariance.diagonal())[:, None]
        return norms.astype(np.float32), covariance / (norms * norms.T)

    def remove(self, _: Array, explained: Array) -> Array:
        z = explained[:, 0] * np.sqrt(self._sizes)
        self._left, self._leak = (
            np.maximum(self._left - explained[:, 0] ** 2, 0.1),
            self._leak + self._error * np.outer(z, z),
        )
        return explained


def stepwise(data: Data, max_snps: int) -> Array:
    """Add the SNP with the highest posterior odds given those chosen, while the window as a whole shows evidence.

    The evidence is a Bayes factor averaged over the candidates, so the bar that one SNP must clear rises with the
    number of SNPs and tissues.
    """
    tissues = np.flatnonzero(data.active)
    if len(tissues) == 0:
        return np.empty(0, int)
    x = data.x.astype(np.float32, copy=False)
    residual = _DonorResidual(data, tissues) if isinstance(data, Training) else _SummaryResidual(data, tissues)
    products, squares = data.products()[tissues], data.squares[tissues].copy()
    floor = residual.collinear_share * squares
    dof = data.design.dof[tissues]
    log_prior = np.log(distance_prior(data.distance) / distance_prior(data.distance).sum())
    chosen: list[int] = []
    directions: list[Array] = []
    while len(chosen) < min(max_snps, dof.max() // 2):
        norms, correlation = residual.noise()
        free = (squares > floor) & (dof > 2)[:, None]
        r = products / (norms * np.sqrt(np.where(free, squares, np.inf)))
        z = z_from_correlation(r, (dof[:, None] - 1).astype(np.float32))
        odds = np.where(free.any(axis=0), log_prior + _log_bayes_factor(z, correlation, dof), -np.inf)
        top = odds.max()
        if top == -np.inf or top + np.log(np.exp(odds - top).sum()) < np.log(STOP_BAYES_FACTOR):
            break
        best = int(np.argmax(odds >= top - 1e-3))  # Rounding must not decide between SNPs in perfect LD.
        chosen.append(best)
        direction = data.design.project(np.broadcast_to(x[:, best], data.design.train.shape))[tissues]
        for earlier in directions:
            direction -= earlier * np.einsum("tn,tn->t", earlier, direction)[:, None]
        length = np.linalg.norm(direction, axis=1, keepdims=True)
        new = length**2 > np.maximum(1e-3 * floor[:, [best]], 1e-6)
        direction *= new / np.maximum(length, 1e-6)
        directions.append(direction)
        overlap, explained = (
            direction @ x,
            residual.remove(direction, products[:, [best]] * new / np.maximum(length, 1e-6)),
        )
        products -= explained * overlap
        squares -= overlap**2
        dof = dof - new[:, 0]
    return np.array(chosen, int)


def _log_bayes_factor(z: Array, correlation: Array, dof: Array) -> Array:
    n_tissues, sizes = len(z), np.maximum(dof, 1)
    correlation = 0.9 * correlation + 0.1 * np.eye(n_tissues)
    root_n = np.sqrt(sizes)
    null_variance = root_n @ correlation @ root_n
    shared = (root_n.astype(np.float32) @ z) ** 2 / null_variance
    whitened = np.linalg.inv(np.linalg.cholesky(correlation)).astype(np.float32) @ z
    patterns = (
        (shared, 1, sizes.sum() ** 2 / null_variance, PATTERN_SHARES[0]),
        ((z * z).max(axis=0), 1, 3 * sizes.mean(), PATTERN_SHARES[1] / n_tissues),
        (np.einsum("tp,tp->p", whitened, whitened), n_tissues, sizes.mean(), PATTERN_SHARES[2]),
    )
    terms = np.empty((len(patterns), len(EFFECT_SIZES), z.shape[1]))
    for rows, (chi_square, dimension, information, share) in zip(terms, patterns, strict=True):
        variance = information * np.array(EFFECT_SIZES)[:, None]
        rows[:] = (variance / (1 + variance) * chi_square - dimension * np.log1p(variance)) / 2
        rows += np.log(share / len(EFFECT_SIZES))
    top = terms.max(axis=(0, 1))
    return top + np.log(np.exp((terms - top).astype(np.float32)).sum(axis=(0, 1)))
