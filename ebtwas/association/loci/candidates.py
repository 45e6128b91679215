"""The candidate causes in one region: its genes' predictors, and its variants."""

import math
from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.association.predictors import Predictors
from ebtwas.ld.region_ld import LD_DISTANCE, LD_DONORS, RegionLd
from ebtwas.ld.regions import Region
from ebtwas.stats.association.causes import USUAL_RATES, Kind
from ebtwas.stats.association.imputation import impute_z
from ebtwas.stats.association.inflation import local_ld_scores
from ebtwas.stats.association.signals import Candidates
from ebtwas.stats.kernels.correlations import Correlations
from ebtwas.stats.linear_algebra import products_with_rows, unit_rows
from ebtwas.variants.panel import Panel

SCORED_STEP = 3  # Rough LD scores will do here, so they are summed over every third variant.
LEAST_WEIGHT = 0.05  # of a model's largest. A variant with less does not extend the gene's reach.
# A correlation's error leaves z^2 / donors of noise behind a signal. So many donors keep that to 4% of the GWAS's own.
DONORS_PER_CHI_SQUARE = 25
MOVED_ROWS = 256  # at a time, so that no second copy of the region is made
MOST_CALLS = 500_000_000  # of a region: 2 GB


@dataclass(frozen=True)
class RegionData:
    region: Region
    rows: Array  # of the whole panel: the region with its margins, and its genes' variants
    panel: Panel  # those rows
    z: Array
    sizes: Array  # the sample size of each row
    kind: Array  # of each row
    variant_weight: float  # the megabases that one variant of the panel stands for
    genes: list[Predictors]
    shares: list[Array]  # of each gene's prior, by pair


class RegionCandidates:
    """Its arrays have an entry for each candidate: first the pairs, gene by gene, and then the variants."""

    def __init__(self, data: RegionData) -> None:
        pos = data.panel.sites.locus  # A gene may bring SNPs of other chromosomes.
        sizes = [len(gene.pairs) for gene in data.genes]
        self.n_pairs = sum(sizes)
        # With a large panel this is most of the memory, so the candidates' rows are made within it.
        region = RegionLd(data.panel, data.z, most_donors=_donors_needed(data.z))
        whole = region.unit_below(self.n_pairs)
        unit = whole[self.n_pairs :]
        scored = np.flatnonzero(data.panel.is_common)[::SCORED_STEP]
        self._scored_donors = slice(None, None, math.ceil(unit.shape[1] / LD_DONORS))
        # These rows are a copy, which imputation leaves alone.
        self._scored = self._for_ld_scores(unit[scored, self._scored_donors]), pos[scored]
        self.imputed = impute_z(Correlations(unit, region.bits), data.z, pos, data.sizes)
        self.removed_unit = unit[self.imputed.is_removed]
        variants = np.flatnonzero(self.imputed.weight > 0)

        self.gene = np.repeat(np.arange(len(sizes)), sizes)  # of the pairs alone
        self.pair = np.concatenate([*(gene.pairs for gene in data.genes), np.full(len(variants), -1)])
        anchors = np.array([gene.anchor for gene in data.genes], int)
        self.row = np.r_[anchors[self.gene], data.rows[variants]]
        self.pos = pos[np.searchsorted(data.rows, self.row)]
        self.kind = np.r_[np.full(self.n_pairs, Kind.GENE), data.kind[variants]]
        self.weight = np.concatenate([*data.shares, data.variant_weight * self.imputed.weight[variants]])
        self.is_core = (self.row >= data.region.start) & (self.row < data.region.stop)
        is_observed = ~np.isnan(data.z) & ~self.imputed.is_removed
        self.is_observed = np.r_[np.zeros(self.n_pairs, bool), is_observed[variants]]
        self.gwas_z = np.r_[np.full(self.n_pairs, np.nan), data.z[variants]]  # as published
        self.candidates = self._candidates(data, whole, variants)

    def _candidates(self, data: RegionData, whole: Array, variants: Array) -> Candidates:
        pos, unit = data.panel.sites.locus, whole[self.n_pairs :]
        z, spans = [], []
        for number, gene in enumerate(data.genes):
            at = np.searchsorted(data.rows, gene.rows)
            vector = gene.weights.astype(np.float32) @ unit[at]
            length = np.maximum(np.linalg.norm(vector, axis=1), 1e-20)
            whole[np.flatnonzero(self.gene == number)] = vector / length[:, None]
            z.append(gene.weights @ self.imputed.z[at] / length)
            size = np.abs(gene.weights)
            weighty = pos[at[(size >= LEAST_WEIGHT * size.max(axis=1, keepdims=True)).any(axis=0)]]
            spans.append(np.tile([[weighty.min()], [weighty.max()]], len(gene.pairs)))
        for start in range(0, len(variants), MOVED_ROWS):
            kept = variants[start : start + MOVED_ROWS]
            unit[start : start + len(kept)] = unit[kept]
        return Candidates(
            unit=whole[: self.n_pairs + len(variants)],
            z=np.concatenate([*z, self.imputed.z[variants]]),
            log_prior=np.log(self.weight * USUAL_RATES[self.kind]),
            span=np.hstack([*spans, np.tile(pos[variants], (2, 1))]),
        )

    def _for_ld_scores(self, unit: Array) -> Array:
        return unit if self._scored_donors.step == 1 else unit_rows(unit)

    def ld_scores(self, rows: Array) -> Array:
        unit = self._for_ld_scores(self.candidates.unit[rows, self._scored_donors])
        scored, scored_pos = self._scored

        def correlate(some: Array, variants: Array) -> Array:
            return products_with_rows(unit[some], scored, variants)

        return SCORED_STEP * local_ld_scores(correlate, unit.shape[1], self.pos[rows], scored_pos, LD_DISTANCE)

    def gene_ld_scores(self) -> Array:
        """For each pair, that of its gene's predictor with the largest |z|."""
        order = np.lexsort((-np.abs(self.candidates.z[: self.n_pairs]), self.gene))
        _, firsts = np.unique(self.gene, return_index=True)
        return self.ld_scores(order[firsts])[self.gene]


def _donors_needed(z: Array) -> int:
    """A large panel is used whole where a strong signal needs it."""
    wanted = DONORS_PER_CHI_SQUARE * np.nanmax(np.square(z), initial=0)
    return int(min(wanted, MOST_CALLS / len(z)))
