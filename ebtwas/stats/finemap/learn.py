"""Learn the prior from many genes by EM. Pseudo-counts hold every part near the fixed prior when genes are few.

As in susieR, `lbf` is a log Bayes factor, and `alpha` is the probability of each of a term's SNPs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from ebtwas.arrays import Array
from ebtwas.stats.finemap.evidence import Evidence
from ebtwas.stats.finemap.mixture import mixture_weights
from ebtwas.stats.finemap.noise import factor_loadings
from ebtwas.stats.finemap.number import learn_number, number_of_effects
from ebtwas.stats.finemap.prior import BACKGROUND_POWERS, FIXED_CORRELATIONS, SCALES, Prior, fixed_prior
from ebtwas.stats.finemap.single_effect import EffectModel, normalise

ITERATIONS = 6  # Each is a pass over all genes, so this trades convergence against time.

# Each pseudo-count is the amount of data that weighs as much as the starting value. More is steadier but learns less.
PSEUDO_EFFECTS = 10.0  # for the weights of the patterns and scales
PSEUDO_COVARIANCE = 8.0  # effects, for each learned covariance
PSEUDO_LONE_EFFECTS = 3  # for each tissue's part of the effects in one tissue alone
PSEUDO_BIN_EFFECTS = 3  # for the odds of each distance bin
PSEUDO_BACKGROUNDS = 1.5  # genes, for each scale of the background
PSEUDO_DONORS = 200.0  # summed over genes, for each noise correlation

# A covariance needs several clear effects for each tissue, or it learns their noise and passes it on to all genes.
EFFECTS_PER_PATTERN = 25
EFFECTS_PER_TISSUE = 4
LEAST_EFFECTS = 5  # for the first pattern, and for any cluster that starts one
CLEAR_LBF = 10  # A lower bar gives more effects to start the patterns from, but their directions are noisier.
MAX_PATTERNS = 8  # Each one adds to the time of every Bayes factor.
# EM cannot add a direction that a covariance lacks, so these two give every starting covariance full rank.
LEAST_LEAN = 0.05
RIDGE = 0.05
CLUSTER_ROUNDS = 10  # The clusters only start EM, so they need not converge.
LEAST_UNSHARED = 0.1  # The floor on 1 - r^2 keeps two nearly identical tissues from ruling the spread.
# An effect is too small to find if its own SNP would on average get a lower `lbf`. In one tissue, that is a z of 2.7.
LEAST_EXPECTED_LBF = 2.0
PROFILE_LBF = 3.0  # Another profile of the background must fit so much better than the starting one, and than none.
N_FIXED = len(FIXED_CORRELATIONS)


def noise_prior(products: Array) -> Prior:
    """The fixed prior with a learned noise correlation, from the genes' summed `noise_products`.

    `products` is 4 x tissues x tissues, and the prior covers the same tissues.
    """
    correlation = products[0] / (products[1] + PSEUDO_DONORS)
    np.fill_diagonal(correlation, 1)
    loadings = factor_loadings(correlation)
    smooth = loadings @ loadings.T
    np.fill_diagonal(smooth, 1)
    prior = fixed_prior(len(correlation), smooth)
    return replace(prior, noise_loadings=loadings, noise_spread=np.array(_noise_spread(products)))


def _noise_spread(products: Array) -> float:
    """How far single genes' correlations scatter beyond their sampling error, in units of (1 - r^2)^2."""
    pairs = np.triu_indices(products.shape[1], 1)
    sums, sizes, squares, n_genes = (part[pairs] for part in products)
    mean = sums / np.maximum(sizes, 1)
    dof = np.maximum(n_genes - 1, 0)
    scatter = np.maximum(squares - sums * mean, 0) / np.maximum(1 - mean**2, LEAST_UNSHARED) ** 2
    return max((scatter - dof).sum(), 0) / max((sizes * dof / np.maximum(n_genes, 1)).sum(), 1)


@dataclass
class Counts:
    """The expected sufficient statistics of one E-step."""

    components: Array  # like `Prior.weights`
    gradients: Array  # patterns x tissues x tissues; U + U G U / count is the EM update of covariance U
    at_distance: Array  # per distance bin: the expected effects
    exposure: Array  # per distance bin: the expected effects, were its odds 1
    lbf: list[Array]  # of each gene's terms


def learn_prior(genes: Sequence[Evidence], start: Prior) -> Prior:
    """Learn the single effects' prior and the background's, from each gene's `gather_evidence`.

    `start` has the fixed patterns alone. The result covers the same tissues.
    """
    if not genes:
        return start
    fixed_models = [EffectModel(start.take(gene.tissues), gene.information) for gene in genes]
    prior = _with_patterns(start, _initial_patterns(genes, fixed_models, start))
    anchors = prior.covariances
    information = _typical_information(genes, anchors.shape[1])
    prior = _findable(prior, information)
    for _ in range(ITERATIONS):
        counts = _expect(genes, fixed_models, prior)
        prior = replace(_maximise(prior, counts, start, anchors), covariances=_covariances(prior, counts, anchors))
        prior = _findable(prior, information)
    return _with_background(prior, genes)


def _with_background(prior: Prior, genes: Sequence[Evidence]) -> Prior:
    """The profile under which the genes are likeliest, and its weights of the scales."""
    lbf = np.array([gene.background_lbf for gene in genes if gene.background_lbf is not None])
    if len(lbf) == 0:
        return prior
    pseudo_counts = np.full(lbf.shape[2], PSEUDO_BACKGROUNDS)
    by_power = lbf.transpose(1, 0, 2)
    weights = np.array([mixture_weights(softmax(of_power, axis=1), pseudo_counts) for of_power in by_power])
    total_lbf = logsumexp(lbf + np.log(weights), axis=2).sum(axis=0)
    best = BACKGROUND_POWERS.index(float(prior.background_power))
    if total_lbf.max() > max(total_lbf[best], 0) + PROFILE_LBF:
        best = int(total_lbf.argmax())
    return replace(prior, background_weights=weights[best], background_power=np.array(BACKGROUND_POWERS[best]))


def _typical_information(genes: Sequence[Evidence], n_tissues: int) -> Array:
    total, count = np.zeros((n_tissues, n_tissues)), np.zeros(n_tissues)
    for gene in genes:
        total[np.ix_(gene.tissues, gene.tissues)] += gene.information
        count[gene.tissues] += 1
    return total / np.sqrt(np.maximum(np.outer(count, count), 1))


def _findable(prior: Prior, information: Array) -> Prior:
    """Without the effects that are too small to find in this study, which are left to the background.

    Such an effect looks just like none, so EM could give every gene any number of them.
    """
    shared = np.maximum(np.linalg.eigvals(prior.covariances @ information).real, 0)
    variance = SCALES[:, None] * np.vstack([shared, np.diag(information.diagonal())])[:, None]
    expected_lbf = (variance - np.log1p(variance)).sum(axis=2) / 2
    is_findable = (expected_lbf >= LEAST_EXPECTED_LBF) | (SCALES[-2] <= SCALES)
    # Each pattern keeps its weight, on the scales that remain.
    weights = prior.weights * is_findable
    return replace(prior, weights=weights * (prior.weights.sum(axis=1) / weights.sum(axis=1))[:, None])


def _expect(genes: Sequence[Evidence], fixed_models: Sequence[EffectModel], prior: Prior) -> Counts:
    n_patterns, n_bins = len(prior.covariances), len(prior.distance_odds)
    counts = Counts(
        components=np.zeros_like(prior.weights),
        gradients=np.zeros_like(prior.covariances),
        at_distance=np.zeros(n_bins),
        exposure=np.zeros(n_bins),
        lbf=[],
    )
    for gene, fixed_model in zip(genes, fixed_models, strict=True):
        model = EffectModel(prior.take(gene.tissues), gene.information, fixed_model)
        posterior = model.posterior(gene.scores.reshape(len(gene.tissues), -1))
        total_odds = gene.window @ prior.distance_odds
        log_odds = posterior.lbf.reshape(gene.bins.shape) + gene.log_multiplicity
        log_odds += np.log(prior.distance_odds[gene.bins] / total_odds)
        alpha, lbf = zip(*map(normalise, log_odds), strict=True)
        counts.lbf.append(np.array(lbf))
        non_empty, _ = number_of_effects(counts.lbf[-1], *prior.non_empty)
        inclusion = non_empty[:, None] * np.array(alpha)

        counts.at_distance += np.bincount(gene.bins.ravel(), inclusion.ravel(), n_bins)
        counts.exposure += inclusion.sum() * gene.window / total_odds
        rows = np.append(np.arange(n_patterns), n_patterns + gene.tissues)
        counts.components[rows] += posterior.responsibilities @ inclusion.ravel().astype(np.float32)
        if n_patterns > N_FIXED:
            expected = posterior.responsibilities[:n_patterns] * inclusion.ravel()
            gradients = _covariance_gradients(model, posterior.rotated, expected, gene.information)
            counts.gradients[np.ix_(np.arange(N_FIXED, n_patterns), gene.tissues, gene.tissues)] += gradients
    return counts


def _covariance_gradients(model: EffectModel, rotated: Array, expected: Array, information: Array) -> Array:
    """One gene's part of `Counts.gradients`. `expected` is the expected effects, as patterns x scales x draws."""
    learned = slice(N_FIXED, model.n_patterns)
    expected = expected[learned]
    precision = 1 / (1 + SCALES[:, None] * model.values[learned, None, :])  # of the rotated scores
    scaled = np.sqrt(expected * SCALES[:, None])[:, None] * precision.mT[..., None] * rotated[learned, :, None]
    scaled = scaled.reshape(*scaled.shape[:2], -1)
    inner = scaled @ scaled.mT
    diagonal = np.arange(len(information))
    inner[:, diagonal, diagonal] -= ((expected.sum(axis=2) * SCALES)[:, :, None] * precision).sum(axis=1)
    back = model.rotation[learned] @ information
    return back.mT @ inner @ back


def _covariances(prior: Prior, counts: Counts, anchors: Array) -> Array:
    """The M-step for the learned covariances, which lean on their starting values, the `anchors`."""
    covariances = prior.covariances.copy()
    per_pattern = counts.components.sum(axis=1)
    for k in range(N_FIXED, len(covariances)):
        current = covariances[k]
        total = per_pattern[k] * current + current @ counts.gradients[k] @ current + PSEUDO_COVARIANCE * anchors[k]
        covariances[k] = (total + total.T) / (2 * total.diagonal().mean())
    return covariances


def _maximise(prior: Prior, counts: Counts, start: Prior, anchors: Array) -> Prior:
    """The M-step for all but the covariances."""
    expected = counts.exposure * start.distance_odds
    expected *= counts.at_distance.sum() / max(expected.sum(), 1e-300)
    return replace(
        prior,
        weights=_mixture_weights(counts, start, anchors),
        distance_odds=start.distance_odds * (counts.at_distance + PSEUDO_BIN_EFFECTS) / (expected + PSEUDO_BIN_EFFECTS),
        non_empty=learn_number(counts.lbf, prior.non_empty, start.non_empty),
    )


def _mixture_weights(counts: Counts, start: Prior, anchors: Array) -> Array:
    n_patterns = len(anchors)
    start_weights = _with_patterns(start, anchors[N_FIXED:]).weights
    by_pattern = counts.components.sum(axis=1) + PSEUDO_EFFECTS * start_weights.sum(axis=1)
    # Which tissue has lone effects, and each pattern's scales, are noisy counts: both lean on the pooled ones.
    lone = by_pattern[n_patterns:]
    padded = lone + PSEUDO_LONE_EFFECTS
    by_pattern[n_patterns:] = lone.sum() * padded / padded.sum()
    by_scale = counts.components.copy()
    by_scale[n_patterns:] = by_scale[n_patterns:].sum(axis=0)
    pooled = counts.components.sum(axis=0) + PSEUDO_EFFECTS * start.weights.sum(axis=0)
    by_scale += PSEUDO_EFFECTS * pooled / pooled.sum()
    weights = by_scale * (by_pattern / by_scale.sum(axis=1))[:, None]
    return weights / weights.sum()


def _with_patterns(start: Prior, patterns: Array) -> Prior:
    if len(patterns) == 0:
        return start
    added = np.tile(start.weights.sum(axis=0) / len(patterns), (len(patterns), 1))
    weights = np.vstack([start.weights[:N_FIXED], added, start.weights[N_FIXED:]])
    return replace(start, covariances=np.concatenate([start.covariances, patterns]), weights=weights / weights.sum())


def _initial_patterns(genes: Sequence[Evidence], fixed_models: Sequence[EffectModel], start: Prior) -> Array:
    """Starting covariances: one from all clear effects, and one from each cluster of their directions."""
    n_tissues = start.covariances.shape[1]
    directions = _clear_directions(genes, fixed_models, n_tissues)
    if len(directions) < LEAST_EFFECTS or n_tissues == 1:
        return np.empty((0, n_tissues, n_tissues))
    effects_needed = max(EFFECTS_PER_PATTERN, EFFECTS_PER_TISSUE * n_tissues)
    n_patterns = min(MAX_PATTERNS, len(directions) // effects_needed, 2 * (n_tissues - 1))
    groups = [directions]
    if n_patterns > 2:  # A single cluster would repeat the first group.
        groups += _cluster_lines(directions, n_patterns - 1)
    return np.stack([_initial_covariance(group, start) for group in groups])


def _clear_directions(genes: Sequence[Evidence], fixed_models: Sequence[EffectModel], n_tissues: int) -> Array:
    """Effects x tissues, at unit length: those that are clear, and more likely than not in several tissues."""
    directions = []
    for gene, model in zip(genes, fixed_models, strict=True):
        middle_draw = gene.scores.shape[2] // 2
        posterior = model.posterior(gene.scores[:, :, middle_draw])
        clear = (posterior.lbf > CLEAR_LBF) & (posterior.responsibilities[:N_FIXED].sum(axis=(0, 1)) > 0.5)
        for effect in np.linalg.solve(gene.information, posterior.scores[:, clear]).T:
            direction = np.zeros(n_tissues)
            direction[gene.tissues] = effect / np.linalg.norm(effect)
            directions.append(direction)
    return np.array(directions)


def _initial_covariance(directions: Array, start: Prior) -> Array:
    """It leans on the fixed pattern of mostly shared effects, the more so the fewer its effects are."""
    n_effects, n_tissues = directions.shape
    lean = max(n_tissues / (n_tissues + 2 * n_effects), LEAST_LEAN)
    observed = (1 - lean) * n_tissues * directions.T @ directions / n_effects
    return observed + lean * (start.covariances[1] + RIDGE * np.eye(n_tissues)) / (1 + RIDGE)


def _cluster_lines(rows: Array, n_clusters: int) -> list[Array]:
    """k-means on unit vectors whose sign means nothing."""
    closeness = (rows @ rows.T) ** 2
    covered = np.zeros(len(rows))
    seeds = []
    for _ in range(n_clusters):
        seeds.append(int(np.argmax(np.maximum(closeness, covered).sum(axis=1))))
        covered = np.maximum(covered, closeness[seeds[-1]])
    centres = rows[seeds]
    for _ in range(CLUSTER_ROUNDS):
        labels = np.abs(rows @ centres.T).argmax(axis=1)
        groups = [rows[labels == label] for label in np.unique(labels)]
        centres = np.stack([np.linalg.eigh(group.T @ group)[1][:, -1] for group in groups])
    return [group for group in groups if len(group) >= LEAST_EFFECTS]
