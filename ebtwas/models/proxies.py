"""Rewrite each gene's models on the variants that are present, a region of neighbouring genes at a time."""

from collections.abc import Callable, Collection, Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.ld.region_ld import LD_DISTANCE, LD_DONORS, RegionLd
from ebtwas.models.harmonising import Harmonised
from ebtwas.models.interface import GeneModel
from ebtwas.stats.association.proxies import find_proxies, ridges
from ebtwas.stats.association.significance import ld_scores
from ebtwas.stats.linear_algebra import products_with_rows, unit_rows
from ebtwas.variants.indexing import near, union
from ebtwas.workers import stream_tasks

Result = TypeVar("Result")
# For a gene's ID: further rows that its region must have, and what the work on it needs to know.
Context = Callable[[str], tuple[Array, Any]]
PROXY_DISTANCE = 250_000  # In outbred people, LD strong enough for a proxy rarely reaches further.
# A region is one task of a worker. Its calls take 100 MB as float32.
REGION_GENES = 64
REGION_CALLS = 25_000_000
REGION_SLACK = 1.2  # Beyond REGION_CALLS, a gene still joins a region that is not much larger than its own.
# Fewer genes are done before a worker has started. Work that needs a context, as FUSION's files do, is far slower.
GENES_PER_JOB = 400
SLOW_GENES_PER_JOB = 40


@dataclass(frozen=True)
class PanelGene:
    """A gene's trained weights on the rows of a panel, counting the panel's ALT."""

    model: GeneModel
    rows: Array
    weights: Array  # tissues x rows
    # For each tissue, the SNPs that the panel lacks: how many, and the variance that they would add if independent.
    n_unknown: Array
    unknown_variance: Array
    context: Any = None


@dataclass(frozen=True)
class Proxied:
    """A gene's models on the present rows of its region, counting the panel's ALT."""

    model: GeneModel  # as it was trained
    rows: Array
    weights: Array  # tissues x rows
    coverage: Array  # the squared correlation with the trained predictor that other people would show
    n_absent: Array  # of each tissue's trained SNPs
    origin: Array  # the rows of the trained SNPs
    absent_share: Array  # of the variance of each tissue's SNPs in the panel, were they independent
    unknown_share: Array  # of each tissue's variance, that of the SNPs which the panel lacks
    context: Any = None


def _to_proxies(region: RegionLd, gene: PanelGene) -> Proxied:
    dosage = region.dosage(gene.rows)
    variance = (dosage @ gene.weights.T).var(axis=0)
    # Nothing is known of the LD of a SNP that the panel lacks, so it counts as lost on its own.
    coverage = variance / np.maximum(variance + gene.unknown_variance, 1e-300)
    unknown_share = 1 - coverage
    absent = ~region.present[gene.rows]
    n_absent = gene.n_unknown + np.count_nonzero(gene.weights[:, absent], axis=1)
    rows, weights = gene.rows, gene.weights
    if absent.any():
        rows, weights, r2 = _on_proxies(region, gene, dosage[region.ld_donors], absent)
        coverage = coverage * r2 * weights.any(axis=1)
    by_snp = gene.weights**2 * dosage.var(axis=0)
    absent_share = by_snp @ absent / np.maximum(by_snp.sum(axis=1), 1e-300)
    return Proxied(gene.model, rows, weights, coverage, n_absent, gene.rows, absent_share, unknown_share, gene.context)


def _on_proxies(region: RegionLd, gene: PanelGene, dosage: Array, absent: Array) -> tuple[Array, Array, Array]:
    """New rows and weights without the absent SNPs, and each new predictor's r^2 with the old one."""
    centred = dosage - dosage.mean(axis=0)
    predictors = gene.weights @ centred.T
    lost = gene.weights[:, absent] @ centred[:, absent].T
    lengths = np.sqrt(np.vecdot(predictors, predictors))[:, None]
    scale = 1 / np.where(lengths > 0, lengths, np.inf)

    absent_rows = gene.rows[absent]
    candidates = region.around(absent_rows, PROXY_DISTANCE)
    candidates = candidates[region.present[candidates]]
    locus = region.panel.sites.locus
    distance = np.abs(locus[absent_rows, None] - locus[candidates])
    standardised = gene.weights[:, absent] * scale * centred[:, absent].std(axis=0)
    importance = np.abs(standardised).max(axis=0)
    correlation = region.correlations.between(absent_rows, candidates)
    # What is lost is a sum of the absent SNPs, and so are its products with the candidates.
    products = (standardised * np.sqrt(len(centred))).astype(np.float32) @ correlation
    ridge = ridges(correlation, distance, importance)
    proxies = find_proxies(lost * scale, region.correlations, candidates, products, ridge)
    r = np.vecdot(unit_rows((predictors - lost) * scale + proxies.left_out), predictors * scale)
    r2 = np.where(lost.any(axis=1), np.clip(r, 0, 1) ** 2, 1)

    chosen = candidates[proxies.chosen]
    rows = np.union1d(gene.rows[~absent], chosen)
    weights = np.zeros((len(gene.weights), len(rows)))
    weights[:, np.searchsorted(rows, gene.rows[~absent])] = gene.weights[:, ~absent]
    at = np.searchsorted(rows, chosen)
    chosen_lengths = region.dosage(rows)[region.ld_donors][:, at].std(axis=0) * np.sqrt(len(centred))
    weights[:, at] += proxies.weights * lengths / chosen_lengths
    return rows, weights, r2


def phi(region: RegionLd, gene: Proxied) -> Array:
    """Under a trait of heritability h2 spread over all variants, Var(z) = 1 + phi N h2."""
    nearby = near(region.common_loci, region.panel.sites.locus[gene.origin], LD_DISTANCE)
    predictors = unit_rows(gene.weights @ region.dosage(gene.rows)[region.ld_donors].T)
    r = products_with_rows(predictors, region.common_unit, nearby)
    return ld_scores(r, predictors.shape[1]) / max(region.panel.n_common, 1)


def over_genes(
    label: str,
    harmonised: Harmonised,
    z: Array,
    work: Callable[[RegionLd, Proxied], Result],
    jobs: int,
    *,
    with_phi: bool,
    context: Context | None = None,
    only: Collection[str] | None = None,
) -> Iterator[Result]:
    """`work` on each gene's moved models, in order, or on those of `only` these genes.

    `z` has a value for each present variant of the panel.
    """
    n_genes = harmonised.models.n_genes if only is None else len(only)
    models = (model for model in harmonised.models if only is None or model.gene_id in only)
    genes_per_job = SLOW_GENES_PER_JOB if context else GENES_PER_JOB
    jobs = max(min(jobs, n_genes // genes_per_job), 1)
    tasks = ((*region, work) for region in _regions(harmonised, models, z, with_phi, context))
    results = chain.from_iterable(stream_tasks(_do_region, tasks, jobs, wave=8 * jobs))
    return log.progress(results, label, n_genes, "genes")


def _regions(
    harmonised: Harmonised, models: Iterator[GeneModel], z: Array, with_phi: bool, context: Context | None
) -> Iterator[tuple[RegionLd, list[PanelGene]]]:
    """Each region, and its genes on its own rows."""
    panel = harmonised.panel
    sd = harmonised.expected_sd()
    most_rows = REGION_CALLS // min(panel.n_donors, LD_DONORS)
    genes: list[PanelGene] = []
    rows = np.empty(0, int)

    def region() -> tuple[RegionLd, list[PanelGene]]:
        within_region = [replace(gene, rows=np.searchsorted(rows, gene.rows)) for gene in genes]
        return RegionLd(panel[rows], z[rows], rows), within_region

    for model in models:
        gene = _place(model, harmonised, sd)
        needed = _rows_needed(gene, panel.sites.locus, z, with_phi)
        if context:
            further_rows, facts = context(model.gene_id)
            gene = replace(gene, context=facts)
            needed = union(needed, further_rows)
        joined = union(rows, needed)
        is_full = len(genes) == REGION_GENES or len(joined) > max(most_rows, REGION_SLACK * len(needed))
        if genes and is_full:
            yield region()
            genes, joined = [], needed
        genes.append(gene)
        rows = joined
    if genes:
        yield region()


def _rows_needed(gene: PanelGene, locus: Array, z: Array, with_phi: bool) -> Array:
    if with_phi:  # These include every possible proxy.
        return near(locus, locus[gene.rows], LD_DISTANCE)
    absent = gene.rows[np.isnan(z[gene.rows])]
    nearby = near(locus, locus[absent], PROXY_DISTANCE)
    return union(gene.rows, nearby[~np.isnan(z[nearby])])


def _place(model: GeneModel, harmonised: Harmonised, sd: Array) -> PanelGene:
    at = harmonised.rows[model.variants]
    known = at >= 0
    signed = model.weights * np.where(harmonised.swapped[model.variants], -1, 1)
    rows, column = np.unique(at[known], return_inverse=True)
    weights = np.zeros((len(model.tissues), len(rows)))
    np.add.at(weights.T, column, signed[:, known].T)
    unknown = (model.weights * sd[model.variants])[:, ~known]
    return PanelGene(model, rows, weights, np.count_nonzero(unknown, axis=1), np.vecdot(unknown, unknown))


def _do_region(region: RegionLd, genes: list[PanelGene], work: Callable[[RegionLd, Proxied], Result]) -> list[Result]:
    region = copy(region)  # What it unpacks must not stay with the task, which outlives the work.
    return [work(region, _to_proxies(region, gene)) for gene in genes]
