"""The field of candidates in one stretch: its genes' predictors, and its variants."""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.association.predictors import Predictors
from ebtwas.ld.regions import Stretch
from ebtwas.models.proxies import LD_DISTANCE, Region
from ebtwas.stats.association.causes import USUAL_RATES, Kind
from ebtwas.stats.association.imputation import complete
from ebtwas.stats.association.inflation import local_ld_scores
from ebtwas.stats.association.signals import Candidates
from ebtwas.variants.panel import Panel

SCORED_STEP = 3  # Rough LD scores will do here, so they are summed over every third variant.
LEAST_WEIGHT = 0.05  # of a model's largest. A variant with less does not extend the gene's reach.


@dataclass(frozen=True)
class Task:
    stretch: Stretch
    rows: Array  # of the whole panel: the stretch with its margins, and its genes' variants
    panel: Panel  # those rows
    z: Array
    kind: Array  # of each row
    variant_weight: float  # the megabases that one variant of the panel stands for
    genes: list[Predictors]
    shares: list[Array]  # of each gene's prior, by pair


class Field:
    """Its arrays have an entry for each candidate: first the pairs, gene by gene, and then the variants."""

    def __init__(self, task: Task) -> None:
        pos = task.panel.sites.pos
        unit = Region(task.panel, task.z).unit
        scored = np.flatnonzero(task.panel.is_common)[::SCORED_STEP]
        self._scored = unit[scored], pos[scored]  # a copy, which imputation leaves alone
        self.completed = complete(unit, task.z, pos)
        self.removed_unit = unit[self.completed.is_removed]
        variants = np.flatnonzero(self.completed.weight > 0)

        sizes = [len(gene.pairs) for gene in task.genes]
        self.n_pairs = sum(sizes)
        self.gene = np.repeat(np.arange(len(sizes)), sizes)  # of the pairs alone
        self.pair = np.concatenate([*(gene.pairs for gene in task.genes), np.full(len(variants), -1)])
        anchors = np.array([gene.anchor for gene in task.genes], int)
        self.row = np.r_[anchors[self.gene], task.rows[variants]]
        self.pos = pos[np.searchsorted(task.rows, self.row)]
        self.kind = np.r_[np.full(self.n_pairs, Kind.GENE), task.kind[variants]]
        self.weight = np.concatenate([*task.shares, task.variant_weight * self.completed.weight[variants]])
        self.is_ours = (self.row >= task.stretch.start) & (self.row < task.stretch.stop)
        is_observed = ~np.isnan(task.z) & ~self.completed.is_removed
        self.is_observed = np.r_[np.zeros(self.n_pairs, bool), is_observed[variants]]
        self.candidates = self._candidates(task, unit, variants)

    def _candidates(self, task: Task, unit: Array, variants: Array) -> Candidates:
        pos = task.panel.sites.pos
        vectors, z, spans = [], [], []
        for gene in task.genes:
            at = np.searchsorted(task.rows, gene.rows)
            vector = gene.weights.astype(np.float32) @ unit[at]
            length = np.maximum(np.linalg.norm(vector, axis=1), 1e-20)
            vectors.append(vector / length[:, None])
            z.append(gene.weights @ self.completed.z[at] / length)
            size = np.abs(gene.weights)
            weighty = pos[at[(size >= LEAST_WEIGHT * size.max(axis=1, keepdims=True)).any(axis=0)]]
            spans.append(np.tile([[weighty.min()], [weighty.max()]], len(gene.pairs)))
        return Candidates(
            unit=np.concatenate([*vectors, unit[variants]]),
            z=np.concatenate([*z, self.completed.z[variants]]),
            log_prior=np.log(self.weight * USUAL_RATES[self.kind]),
            span=np.hstack([*spans, np.tile(pos[variants], (2, 1))]),
        )

    def ld_scores(self, rows: Array) -> Array:
        unit = self.candidates.unit[rows]
        return SCORED_STEP * local_ld_scores(unit, self.pos[rows], *self._scored, LD_DISTANCE)

    def gene_ld_scores(self) -> Array:
        """For each pair, that of its gene's predictor with the largest |z|."""
        order = np.lexsort((-np.abs(self.candidates.z[: self.n_pairs]), self.gene))
        _, firsts = np.unique(self.gene, return_index=True)
        return self.ld_scores(order[firsts])[self.gene]
