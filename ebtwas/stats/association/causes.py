"""Learn how often genes and variants are causes, and give each its probability.

A signal has one cause or none. With prior odds pi_j and Bayes factors BF_j, its cause is candidate j with probability

    alpha_j = pi_j BF_j / (1 + sum_k pi_k BF_k).

Outside all signals, each gene has the odds that the GWAS's residuals give it. A candidate's prior odds are the rate of
its kind times its weight. The rates, and how a gene's weight is split over its tissues, are learned by EM.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ebtwas.arrays import Array


class Kind(IntEnum):
    GENE = 0  # Its weight is 1, over all its tissues.
    NEAR_VARIANT = 1  # near a TSS, where eQTLs are. A variant's weight is the megabases that it stands for.
    FAR_VARIANT = 2


# For a well-powered polygenic trait: one gene in 25, and about one variant a megabase, or three times that near a TSS.
# With five modelled genes a megabase, about a sixth of the signals then act through one.
USUAL_RATES = np.array([0.04, 2.0, 0.7])
# The usual values count as this many causes. Traits differ a hundredfold in how many causes they have, so little
# holds the overall rate. The kinds' shares, and above all the tissues', would run away on one chromosome.
OVERALL_PULL = 1.0
KIND_PULL = 6.0
TISSUE_PULL = 3.0
ROUNDS = 30
LEAST_VISIBLE = 0.2  # It bounds the share of causes that count as too weak to be seen, which is only estimated.


@dataclass(frozen=True)
class SignalCandidates:
    """The candidates of all signals, one entry each."""

    signal: Array
    kind: Array
    pair: Array  # the number of its gene-tissue pair, or -1 for a variant
    log_weight: Array  # of a variant; 0 for a pair
    lbf: Array
    is_core: Array  # False for a candidate that another region answers for, and which only competes here


@dataclass(frozen=True)
class TestedPairs:
    """The tested gene-tissue pairs, one entry each."""

    gene: Array
    tissue: Array
    share: Array  # of its gene's weight if tissues were equally likely. A doubtful gene's shares sum to under 1.
    residual_lbf: Array  # given all signals


@dataclass(frozen=True)
class CausePosterior:
    rates: Array  # by `Kind`
    tissue_factors: Array  # how much likelier each tissue is than usual
    alpha: Array  # for each of the candidates
    pair_pip: Array
    gene_pip: Array
    n_unseen: float  # the expected number of causes outside all signals


def infer(
    candidates: SignalCandidates,
    pairs: TestedPairs,
    exposure: Sequence[float],
    residual_mass: Sequence[float],
    n_tissues: int,
) -> CausePosterior:
    """`exposure` is the summed weight of the near and of the far variants, and `residual_mass` that of weight x BF."""
    n_genes = int(pairs.gene.max(initial=-1)) + 1
    gene_weight = np.bincount(pairs.gene, pairs.share, n_genes)
    total_weight = np.r_[gene_weight.sum(), exposure]
    residual_bf = np.exp(np.minimum(pairs.residual_lbf, 100))
    is_counted_pair = (candidates.pair >= 0) & candidates.is_core
    rates, factors = USUAL_RATES, np.ones(n_tissues)
    for rounds_done in range(ROUNDS + 1):
        tilted = pairs.share * factors[pairs.tissue]
        scale = (gene_weight / np.maximum(np.bincount(pairs.gene, tilted, n_genes), 1e-300))[pairs.gene]
        weight = tilted * scale
        alpha = _alpha(candidates, rates, weight)
        odds = rates[Kind.GENE] * weight * residual_bf
        outside = odds / (1 + np.bincount(pairs.gene, odds, n_genes))[pairs.gene]
        # Causes that are too weak to show would only repeat the prior, so they count neither as seen nor as at risk.
        unseen = np.r_[outside.sum() / rates[Kind.GENE], residual_mass]
        if rounds_done == ROUNDS:
            break
        at_risk = np.maximum(total_weight - unseen, LEAST_VISIBLE * total_weight)
        rates = _rates(np.bincount(candidates.kind, alpha * candidates.is_core, len(Kind)), at_risk)
        found = np.bincount(candidates.pair[is_counted_pair], alpha[is_counted_pair], len(weight))
        found_in_gene = np.bincount(pairs.gene, found, n_genes) / np.maximum(gene_weight, 1e-300)
        expected = np.bincount(pairs.tissue, found_in_gene[pairs.gene] * pairs.share * scale, n_tissues)
        factors = (np.bincount(pairs.tissue, found, n_tissues) + TISSUE_PULL) / (expected + TISSUE_PULL)

    signal, pair, share = (values[is_counted_pair] for values in (candidates.signal, candidates.pair, alpha))
    gene_pip = _any_of(signal, pairs.gene[pair], share, np.bincount(pairs.gene, outside, n_genes))
    # A gene's probability is split over its tissues as its claims are, so that theirs add up to its own.
    claims = outside + np.bincount(pair, share, len(outside))
    pair_pip = claims * (gene_pip / np.maximum(np.bincount(pairs.gene, claims, n_genes), 1e-300))[pairs.gene]
    return CausePosterior(rates, factors, alpha, pair_pip, gene_pip, float(rates @ unseen))


def _alpha(candidates: SignalCandidates, rates: Array, pair_weight: Array) -> Array:
    log_odds = candidates.lbf + np.log(rates)[candidates.kind] + candidates.log_weight
    is_pair = candidates.pair >= 0
    log_odds[is_pair] += np.log(pair_weight[candidates.pair[is_pair]])
    most = np.zeros(int(candidates.signal.max(initial=-1)) + 1)
    np.maximum.at(most, candidates.signal, log_odds)
    odds = np.exp(log_odds - most[candidates.signal])
    return odds / (np.bincount(candidates.signal, odds, len(most)) + np.exp(-most))[candidates.signal]


def _rates(seen: Array, at_risk: Array) -> Array:
    """Each kind's rate is pulled towards its usual one, once those are scaled to the trait's number of causes."""
    usual = USUAL_RATES * (seen.sum() + OVERALL_PULL) / (USUAL_RATES @ at_risk + OVERALL_PULL)
    return (seen + KIND_PULL) / (at_risk + KIND_PULL / usual)


def _any_of(signal: Array, owner: Array, alpha: Array, outside: Array) -> Array:
    """Each owner's probability of being the cause of some signal, or a cause outside them all."""
    keys, entry = np.unique(signal.astype(np.int64) * len(outside) + owner, return_inverse=True)
    in_signal = np.minimum(np.bincount(entry, alpha, len(keys)), 1)
    in_none = 1 - outside
    np.multiply.at(in_none, keys % max(len(outside), 1), 1 - in_signal)
    return 1 - in_none
