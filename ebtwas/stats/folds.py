"""Fold labels, and the scores of out-of-fold predictions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array


def donor_folds(observed: Array, n_folds: int, seed: int) -> Array:
    """One label per donor, repeated for each tissue: a held-out donor is in no tissue's training set."""
    return np.broadcast_to(_labels(observed.max(axis=0), n_folds, np.random.default_rng(seed)), observed.shape)


def tissue_folds(observed: Array, n_folds: int, seed: int) -> Array:
    """The paper's scheme: each tissue is split on its own."""
    rng = np.random.default_rng(seed)
    return np.stack([_labels(have, n_folds, rng) for have in observed])


def family_folds(n_donors: int, pairs: Sequence[Sequence[int]], n_folds: int, seed: int) -> Array:
    """One label per donor. Those whom `pairs` connect share one, and the largest families go first."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(pairs)), np.array(pairs, int).reshape(-1, 2).T), (n_donors, n_donors))
    family = connected_components(links, directed=False)[1]
    sizes, loads = np.bincount(family), np.zeros(n_folds, int)
    shuffled, fold = np.random.default_rng(seed).permutation(len(sizes)), np.zeros(len(sizes), int)
    for at in shuffled[np.argsort(-sizes[shuffled], kind="stable")]:
        fold[at] = loads.argmin()
        loads[fold[at]] += sizes[at]
    return fold[family]


def inner_folds(train: Array, n_folds: int, seed: int) -> list[Array]:
    """Masks of validation donors for tuning. A single fold means one split that holds out a fifth."""
    labels = _labels(train.max(axis=0), n_folds if n_folds > 1 else 5, np.random.default_rng([seed, 1]))
    return [labels == fold for fold in range(n_folds) if (labels == fold).any()]


def _labels(have: Array, n_folds: int, rng: np.random.Generator) -> Array:
    labels = np.full(len(have), -1)
    labels[have] = rng.permutation(int(have.sum())) % n_folds
    return labels


@dataclass(frozen=True)
class Scores:
    """One value per tissue."""

    n_samples: Array
    pmse: Array
    null_pmse: Array
    r: Array
    r2: Array  # zero when the correlation is negative: predicting backwards is no skill
    pval: Array


def score_predictions(target: Array, predicted: Array, scored: Array) -> Scores:
    """Compare two tissues x donors arrays where `scored` holds. Constant predictions have r = 0 and p = 1."""
    n_samples = scored.sum(axis=1)
    count = np.maximum(n_samples, 1)
    mask = scored.astype(float)
    target, predicted = target * mask, predicted * mask
    a, b = (values - values.sum(axis=1, keepdims=True) / count[:, None] * mask for values in (target, predicted))
    spread, error = np.sqrt(np.vecdot(a, a)) * np.sqrt(np.vecdot(b, b)), target - predicted
    defined = (spread > 0) & (n_samples > 2)
    r = np.vecdot(a, b) / np.where(defined, spread, np.inf)
    pmse, null_pmse = np.vecdot(error, error) / count, np.vecdot(target, target) / count
    return scores_of(n_samples, pmse, null_pmse, r, defined)


def scores_of(n_samples: Array, pmse: Array, null_pmse: Array, r: Array, defined: Array) -> Scores:
    from scipy.special import stdtr

    r, dof = np.clip(r, -1, 1), np.maximum(n_samples - 2, 1)
    pval = np.where(defined, stdtr(dof, -r * np.sqrt(dof / np.maximum(1 - r**2, 1e-300))), 1.0)
    return Scores(n_samples, pmse, null_pmse, r, np.maximum(r, 0) ** 2, pval)
