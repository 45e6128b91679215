"""Learn across genes how far the external models carry over to the lab's tissues."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls
from scipy.special import logsumexp, softmax, stdtr

from ebtwas.arrays import Array
from ebtwas.stats.finemap.borrowing.external import COMPONENTS, LARGEST_SIZE, SHARPNESS, External, Transfer, sizes_of
from ebtwas.stats.finemap.borrowing.term import Directions, by_component, directions
from ebtwas.stats.finemap.mixture import mixture_weights
from ebtwas.stats.finemap.prior import Prior
from ebtwas.stats.finemap.residuals import DonorResiduals
from ebtwas.stats.finemap.terms import SumOfEffects, Term
from ebtwas.stats.training import Training

FALSE_USE = 0.05  # the chance that any source is used, if all are useless
LEAST_GENES = 5  # with a model of one source. Fewer cannot show whether it carries over.
# The v and the power under which M is estimated. They keep a few strong genes from ruling M, and matter little.
WORKING_DEPARTURE = 0.25
WORKING_POWER = 0.5
POWERS = (0.25, 0.5, 1.0)  # The likeliest is taken.
SHARE_SDS = np.geomspace(0.01, 1, 9)  # of the entries of M around their mean. The likeliest is taken.
POINTED_TERMS = 3  # of a gene. Later ones are too faint to say where they lie.
ROUNDS = 4  # of learning D. Each is a pass over all genes.
PSEUDO_GENES = 3.0  # spread over the components, so that none is ruled out
PSEUDO_DEPARTURE = 3.0  # It holds D near 1 where few genes show a departure.
PSEUDO_UNPOINTED = 3.0  # effects that no external weight points to


@dataclass(frozen=True)
class ExternalEvidence:
    """What one gene says of its external models."""

    tissues: Array  # the indexes of the gene's active tissues
    information: Array  # tissues x tissues
    scores: Array  # tissues x sources, of the predictors of variance 1
    correlation: Array  # sources x sources
    sd: Array
    r2: Array
    expression_sd: float
    # For the gene's own single effects: how sure each is, and terms x sharpness x sources, its Bayes factor if it lies
    # where the source points over that if it lies anywhere. The second is weighted by `pointing_mass`.
    non_empty: Array
    pointed: Array
    pointing_mass: Array  # per source

    def marginal(self) -> tuple[Array, Array]:
        """Each predictor's effect by itself (tissues x sources), and each tissue's precision for them."""
        covariance = np.linalg.inv(self.information)
        return covariance @ self.scores, 1 / covariance.diagonal()


def gather_external(data: Training, prior: Prior, external: External) -> ExternalEvidence:
    """Raises `CannotFit` if no SNP varies in the gene's active tissues."""
    fit = SumOfEffects(data, prior)
    residuals = fit.residuals
    assert isinstance(residuals, DonorResiduals)
    information = residuals.information
    scores = residuals.products(external.predicted.astype(np.float32))
    fit.add_terms(POINTED_TERMS)
    importance, targets = external.pointers
    pointed = [_where_pointed(term, fit.snp_probability, targets) @ importance.T for term in fit.terms]
    return ExternalEvidence(
        tissues=fit.tissues,
        information=information * np.outer(residuals.feature_sd, residuals.feature_sd),
        scores=scores,
        correlation=external.correlation,
        sd=external.sd,
        r2=external.r2,
        expression_sd=data.expression_sd,
        non_empty=np.array([term.non_empty for term in fit.terms]),
        pointed=np.array(pointed),
        pointing_mass=importance.sum(axis=1),
    )


def _where_pointed(term: Term, prior: Array, targets: Array) -> Array:
    """The term's Bayes factor under each of the `targets`, which are priors of SNPs, over that under `prior`."""
    pool_prior = prior[term.snps]
    return targets[:, :, term.snps] @ (term.alpha / np.where(pool_prior > 0, pool_prior, np.inf)).astype(np.float32)


def learn_transfer(genes: Sequence[ExternalEvidence], n_tissues: int, n_sources: int) -> Transfer:
    """If no source shows that it carries over, every `scale` is zero, and nothing is borrowed."""
    transfer = Transfer(
        reading=np.zeros(n_sources),
        typical_sd=np.ones(n_sources),
        scale=np.zeros(n_sources),
        shares=np.zeros((n_tissues, n_sources)),
        departure=np.zeros(n_tissues),
        power=np.ones(()),
        weights=np.full(len(COMPONENTS), 1 / len(COMPONENTS)),
        pointing=np.zeros(len(SHARPNESS)),
        evidence=np.zeros((n_tissues, n_sources)),
    )
    if not genes:
        return transfer
    transfer, sizes = _with_scales(transfer, genes)
    if not transfer.scale.any():
        return transfer
    pairs = [(gene, size) for gene, size in zip(genes, sizes, strict=True) if size.any()]
    transfer = replace(transfer, shares=_shares(pairs, transfer), pointing=_pointing(pairs))
    return _with_mixture(transfer, pairs)


Sized = Sequence[tuple[ExternalEvidence, Array]]  # each gene, with the SD of each source's part of Z


def _with_scales(transfer: Transfer, genes: Sequence[ExternalEvidence]) -> tuple[Transfer, Array]:
    """Judge each source by itself: how to read it, and whether to use it. Also returns genes x sources of sizes."""
    sd = np.array([gene.sd for gene in genes])
    typical_sd = np.array([np.median(column[column > 0]) if column.any() else 1 for column in sd.T])
    by_reading = np.array([sizes_of(gene.sd, gene.r2, gene.expression_sd, typical_sd) for gene in genes])
    effects = np.zeros((len(genes), *transfer.shares.shape))
    precision = np.zeros(effects.shape[:2])
    for at, gene in enumerate(genes):
        effects[at, gene.tissues], precision[at, gene.tissues] = gene.marginal()

    # The reading is the one under which the source's predictions remove the most squared error.
    products = np.einsum("gts,gt,grs->rts", effects, precision, by_reading)
    squares = np.einsum("gt,grs->rts", precision, by_reading**2)
    slopes = np.maximum(products, 0) / np.maximum(squares, 1e-300)
    reading = (slopes * products).sum(axis=1).round(6).argmax(axis=0)
    sizes = np.choose(reading, by_reading.transpose(1, 0, 2))
    slope = np.sqrt(np.square(np.choose(reading, slopes)).mean(axis=0))

    # A useless model still meets real eQTLs through LD, but with either sign, so the test is over genes.
    z = effects * np.sqrt(precision)[:, :, None]
    is_tested = (precision > 0)[:, :, None] & (sizes > 0)[:, None]
    evidence, p = _t_test(z, is_tested)
    _, pooled_p = _t_test(z.sum(axis=1), is_tested.any(axis=1))
    n_tests = p.size + (len(pooled_p) if len(p) > 1 else 0)
    is_used = np.minimum(p.min(axis=0), pooled_p) < FALSE_USE / n_tests
    scale = slope * is_used
    transfer = replace(transfer, reading=reading, typical_sd=typical_sd, scale=scale, evidence=evidence)
    return transfer, np.minimum(sizes * scale, LARGEST_SIZE)


def _t_test(values: Array, is_tested: Array) -> tuple[Array, Array]:
    """The t statistic and one-sided p of the mean over the first axis."""
    count = is_tested.sum(axis=0)
    mean = (values * is_tested).sum(axis=0) / np.maximum(count, 1)
    dof = np.maximum(count - 1, 1)
    variance = (np.square(values - mean) * is_tested).sum(axis=0) / dof
    t = np.where(count >= LEAST_GENES, mean * np.sqrt(count / np.maximum(variance, 1e-12)), 0)
    return t, stdtr(dof, -t)


def _shares(genes: Sized, transfer: Transfer) -> Array:
    """M, by generalised least squares over all genes."""
    is_used = transfer.scale > 0
    n_tissues, n_used = len(transfer.shares), int(is_used.sum())
    grams = np.zeros((n_tissues, n_used, n_used))
    products = np.zeros((n_tissues, n_used))
    for gene, sizes in genes:
        found = directions(gene.correlation, sizes, np.eye(len(sizes))[is_used], is_used)
        effects, precision = gene.marginal()
        weights = 1 / (1 / precision[:, None] + WORKING_DEPARTURE * found.variances(WORKING_POWER))
        grams[gene.tissues] += found.means * weights[:, None] @ found.means.T
        products[gene.tissues] += (effects @ found.from_sources.T * weights) @ found.means.T
    shares = np.zeros_like(transfer.shares)
    shares[:, is_used] = [_ridge(gram, row) for gram, row in zip(grams, products, strict=True)]
    return shares


def _ridge(gram: Array, products: Array) -> Array:
    """Coefficients that are not negative, shrunk towards their mean as far as the marginal likelihood asks."""
    count = len(products)
    best_lbf = -np.inf
    for sd in SHARE_SDS:
        covariance = sd**2 * np.eye(count) + 1 / count**2
        precision = gram + np.linalg.inv(covariance)
        lbf = products @ np.linalg.solve(precision, products) - np.linalg.slogdet(covariance @ precision)[1]
        if lbf > best_lbf:
            best_lbf, best = lbf, precision
    root = np.linalg.cholesky(best)
    return nnls(root.T, np.linalg.solve(root, products), maxiter=100 * count)[0]


def _with_mixture(transfer: Transfer, genes: Sized) -> Transfer:
    """w by EM and the power by its likelihood, in turn with D."""
    is_used = transfer.scale > 0
    found = [directions(gene.correlation, sizes, transfer.shares[gene.tissues], is_used) for gene, sizes in genes]
    fits = [_Mixture([gene for gene, _ in genes], found, power) for power in POWERS]
    best = max(fits, key=lambda fit: round(fit.log_likelihood, 6))
    departure = np.ones(len(transfer.shares))
    if len(departure) > 1:  # With one tissue, v says it all.
        for _ in range(ROUNDS):
            departure = best.next_departure(departure)
            best.refit(departure)
    return replace(transfer, weights=best.weights, departure=departure, power=np.array(best.power))


class _Mixture:
    """The weights of the components, for one power."""

    def __init__(self, genes: Sequence[ExternalEvidence], found: Sequence[Directions], power: float) -> None:
        self._genes = list(zip(genes, found, strict=True))
        self.power = power
        self.refit(np.ones(1 + max(gene.tissues.max() for gene in genes)))

    def refit(self, departure: Array) -> None:
        self._parts = []
        for gene, found in self._genes:
            scores = gene.scores @ found.from_sources.T
            variances = found.variances(self.power)
            self._parts.append(by_component(scores, gene.information, found.means, variances, departure[gene.tissues]))
        lbf = np.array([part.lbf for part in self._parts])
        self.weights = mixture_weights(softmax(lbf, axis=1), np.full(len(COMPONENTS), PSEUDO_GENES / len(COMPONENTS)))
        self._posterior = softmax(lbf + np.log(self.weights), axis=1)
        self.log_likelihood = float(logsumexp(lbf + np.log(self.weights), axis=1).sum())

    def next_departure(self, departure: Array) -> Array:
        """MacKay's fixed point, which takes far fewer rounds than EM: the departures seen, over those expected."""
        seen, expected = np.full((2, len(departure)), PSEUDO_DEPARTURE)
        for (gene, found), part, posterior in zip(self._genes, self._parts, self._posterior, strict=True):
            to_tissues = gene.information @ part.rotation.T * np.sqrt(departure[gene.tissues])[:, None]
            prior_variance = (posterior * COMPONENTS[:, 1])[:, None, None] * found.variances(self.power)
            precision = 1 / (1 + part.variance)
            seen[gene.tissues] += (prior_variance * (to_tissues @ (precision * part.surprise)) ** 2).sum(axis=(0, 2))
            expected[gene.tissues] += (prior_variance * (to_tissues**2 @ precision)).sum(axis=(0, 2))
        return departure * seen / expected


def _pointing(genes: Sized) -> Array:
    """The shares of the single effects that lie where the used sources point, at each sharpness."""
    ratios = []
    for gene, sizes in genes:
        is_used = sizes > 0
        ratios.append(gene.pointed @ is_used / max(gene.pointing_mass @ is_used, 1e-300))
    non_empty = np.concatenate([gene.non_empty for gene, _ in genes])[:, None]
    likelihood = 1 - non_empty + non_empty * np.insert(np.concatenate(ratios), 0, 1, axis=1)
    pseudo_counts = np.r_[PSEUDO_UNPOINTED, np.zeros(len(SHARPNESS))]
    return mixture_weights(likelihood, pseudo_counts)[1:]
