"""Genetically regulated expression of a new cohort."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.genotypes.calls import dosages
from ebtwas.formats.genotypes.sources import open_genotypes
from ebtwas.formats.tables.sites import rs_numbers, split_ids
from ebtwas.ld.region_ld import RegionLd
from ebtwas.models.harmonising import Harmonised, harmonise, with_ld
from ebtwas.models.interface import GeneModel, Models, genotype_sd
from ebtwas.models.proxies import PROXY_DISTANCE, Proxied, over_genes
from ebtwas.settings import Settings
from ebtwas.variants.alleles import Match, Outcome, match_alleles
from ebtwas.variants.indexing import near
from ebtwas.variants.listing import sites_of_rsids
from ebtwas.variants.opening import look_up
from ebtwas.variants.panel import Panel

# Neighbouring genes are read together, up to so many weights or calls. A call takes at most two bytes.
BATCH_WEIGHTS = 1_000_000
BATCH_CALLS = 20_000_000
SITE_COLUMNS = ["chrom", "pos", "ref", "alt"]
CURE = "lift the genotypes over, or lower --min-overlap"
ARRAY_SHARE = 0.1
LEAST_FOUND = 0.8  # of the average model's weight. With less, the predictions are clearly worse than they could be.


class Prediction(NamedTuple):
    gene_id: str
    tissue: str
    n_snps: int
    n_found: int
    weight_found: float  # the share of the model's standardised weight
    values: Array | None  # for each donor; None if the cohort has none of the model's variants
    performance: Array  # the model's own PERFORMANCE
    coverage: float  # with proxies, the expected squared correlation with the full prediction


@dataclass(frozen=True)
class Cohort:
    genotypes: Sequence[Path]
    min_overlap: float
    rsid_map: Path | None = None
    proxies: bool = False
    reference: Sequence[Path] = ()  # for the LD of proxies, in place of the models' own


@dataclass(frozen=True)
class _Usable:
    """A gene's models on variants that the cohort has."""

    trained: GeneModel
    is_found: Array  # for each of the trained variants
    sd: Array  # of their dosages
    rows: Array  # of the cohort's panel
    swapped: Array  # whether the cohort's ALT is the weights' REF
    weights: Array  # tissues x rows, per whole genotype, so that haploid calls are coded as in training
    coverage: Array
    offset: Array  # by tissue. It keeps the mean of moved weights where that of the trained ones was.


@contextmanager
def predictions(models: Models, cohort: Cohort, jobs: int) -> Iterator[tuple[list[str], Iterator[Prediction]]]:
    """The cohort's donors, and each model's prediction for them."""
    models.describe("predict")
    files = open_genotypes(cohort.genotypes)
    settings = models.run.settings if models.run else Settings()
    use_ds = settings.dosage_field == "auto"
    read = partial(
        look_up, "predict", files, jobs=jobs, use_ds=use_ds, keep_failed=settings.keep_failed, keep_monomorphic=True
    )
    with ExitStack() as stack:
        if cohort.proxies:
            ld = stack.enter_context(with_ld("predict", models, cohort.reference, jobs, cohort.rsid_map))
            nearby = near(ld.panel.sites.locus, ld.panel.sites.locus[ld.rows[ld.rows >= 0]], PROXY_DISTANCE)
            tables = [table.select(SITE_COLUMNS) for _, table in ld.panel[nearby].parts(SITE_COLUMNS)]
            panel = stack.enter_context(read(pa.concat_tables([ld.models.sites.select(SITE_COLUMNS), *tables]), None))
            genes, sites = _on_proxies(ld, nearby, panel, cohort.min_overlap, jobs), ld.models.sites
        else:
            panel = stack.enter_context(read(*_wanted(models, cohort.rsid_map)))
            harmonised = harmonise("predict", models, panel, "cohort", cohort.min_overlap, CURE, cohort.rsid_map)
            genes, sites = _as_trained(harmonised), harmonised.models.sites
        # A cohort may be predicted a chromosome at a time, and then has lost nothing of the other ones' models.
        is_elsewhere = (panel.genome.loci(sites) < 0) & (sites["pos"].to_numpy() > 0)
        yield files[0].samples, _predictions(genes, panel, is_elsewhere, has_proxies=cohort.proxies)


def _wanted(models: Models, rsid_map: Path | None) -> tuple[pa.Table, pa.Array | None]:
    """The sites and the IDs to look for in the cohort."""
    sites = models.sites.select(SITE_COLUMNS)
    if not models.may_be_of_another_build:
        if rsid_map:
            log.warn(f"{rsid_map} is not used, since {models.path} is matched by position.")
        return sites, None
    ids = split_ids(models.sites["rsid"].unique())[1]
    if rsid_map:
        mapped = (table.select(SITE_COLUMNS) for table in sites_of_rsids(rsid_map, rs_numbers(ids)))
        sites = pa.concat_tables([sites, *mapped])
    return sites, ids


def _as_trained(harmonised: Harmonised) -> Iterator[_Usable]:
    sd = genotype_sd(harmonised.models.sites)
    ploidy = harmonised.models.sites["ploidy"].to_numpy()
    for model in harmonised.models:
        is_found = harmonised.rows[model.variants] >= 0
        found = model.variants[is_found]
        rows, swapped = harmonised.rows[found], harmonised.swapped[found]
        weights, unknown = model.weights[:, is_found] * ploidy[found], np.full(len(model.tissues), np.nan)
        yield _Usable(model, is_found, sd[model.variants], rows, swapped, weights, unknown, np.zeros(len(unknown)))


def _on_proxies(ld: Harmonised, nearby: Array, panel: Panel, min_overlap: float, jobs: int) -> Iterator[_Usable]:
    """`nearby` are the rows of the LD's panel that may serve as proxies, and `panel` is the cohort."""
    candidates = ld.panel[nearby].read([*SITE_COLUMNS, "af", "ploidy"])
    match = _match(candidates, panel)
    own = _match(ld.models.sites, panel)
    # An array has a small part of a sequenced panel's variants, but another build has under a hundredth by chance.
    on_its_chromosomes = (panel.genome.sites(candidates).locus >= 0).sum()
    if not match.usable.any() or match.usable.sum() < ARRAY_SHARE * min_overlap * on_its_chromosomes:
        raise InputError(f"{panel.path} shares too few variants with {ld.panel.path}. The builds may differ: {CURE}.")
    is_present = np.full(len(ld.panel), np.nan)
    is_present[nearby[match.usable]] = 0
    sd, ploidy = genotype_sd(ld.models.sites), ld.models.sites["ploidy"].to_numpy()
    af = ld.panel.sites.af.astype(float)
    for gene in over_genes("predict", ld, is_present, _on_panel_rows, jobs, with_phi=False):
        model, at = gene.model, np.searchsorted(nearby, gene.rows)
        is_found = own.usable[model.variants]
        # A SNP that the cohort has keeps its weight, even if the LD's panel lacks it.
        is_kept = is_found & (ld.rows[model.variants] < 0)
        kept = model.variants[is_kept]
        usual_ploidy = ploidy[model.variants].max()
        weights = np.hstack([gene.weights * usual_ploidy, model.weights[:, is_kept] * ploidy[kept]])
        rows, swapped = np.r_[match.rows[at], own.rows[kept]], np.r_[match.swapped[at], own.swapped[kept]]
        in_panel = ld.rows[model.variants] >= 0
        variances = np.square(model.weights * sd[model.variants])
        kept_share = variances @ is_kept / np.maximum(variances @ ~in_panel, 1e-300)
        coverage = gene.coverage + gene.unknown_share * kept_share
        placed = model.variants[in_panel]
        trained_af = np.where(ld.swapped[placed], 1 - af[ld.rows[placed]], af[ld.rows[placed]])
        offset = (model.weights[:, in_panel] @ trained_af - gene.weights @ af[gene.rows]) * usual_ploidy
        yield _Usable(model, is_found, sd[model.variants], rows, swapped, weights, coverage, offset)


def _match(sites: pa.Table, panel: Panel) -> Match:
    uncalled = np.isnan(panel.sites.af), Outcome.UNCALLED
    return match_alleles(panel.genome.sites(sites), panel.sites_as_evidence, unusable=uncalled)


def _on_panel_rows(region: RegionLd, gene: Proxied) -> Proxied:
    return replace(gene, rows=region.rows[gene.rows])


def _predictions(
    genes: Iterator[_Usable], panel: Panel, is_elsewhere: Array, *, has_proxies: bool
) -> Iterator[Prediction]:
    n_lost = 0
    shares_found = []
    for gene, variants in _with_calls(genes, panel):
        model = gene.trained
        shares: Array = dosages(variants, panel.n_donors) / variants["ploidy"].to_numpy()
        shares = np.where(gene.swapped, 1 - shares, shares)
        for at, (tissue, trained) in enumerate(zip(model.tissues, model.weights, strict=True)):
            size = np.abs(trained) * gene.sd
            values = shares @ gene.weights[at] + gene.offset[at] if gene.weights[at].any() else None
            n_lost += values is None
            counts = int(np.count_nonzero(trained)), int(np.count_nonzero(trained[gene.is_found]))
            share = size[gene.is_found].sum() / size.sum()
            if not is_elsewhere[model.variants].all():
                shares_found.append(gene.coverage[at] if has_proxies else share)
            yield Prediction(model.gene_id, tissue, *counts, share, values, model.performance[at], gene.coverage[at])
    log.say_counts("predict", {"gene-tissue models have no variant in the cohort, and no prediction": n_lost})
    mean_share = np.mean(shares_found) if shares_found else 1
    if has_proxies and mean_share < LEAST_FOUND:
        log.warn(
            f"Even with proxies, the average model keeps a coverage of only {mean_share:.2f}. The LD's "
            "panel must have the models' SNPs, as a sequenced one or the run's own does."
        )
    elif mean_share < LEAST_FOUND:
        log.warn(
            f"The cohort has only {mean_share:.0%} of the average model's weight, so its predictions are "
            "poor. Give --proxies, which moves the rest to SNPs that it has."
        )


def _with_calls(genes: Iterator[_Usable], panel: Panel) -> Iterator[tuple[_Usable, pa.Table]]:
    """Each gene, with the cohort's calls of its variants."""
    for batch in _batches(genes, panel.n_donors):
        union = np.unique(np.concatenate([gene.rows for gene in batch]))
        variants = panel[union].read(["calls", "af", "ploidy"])
        for gene in batch:
            yield gene, variants.take(np.searchsorted(union, gene.rows))


def _batches(genes: Iterator[_Usable], n_donors: int) -> Iterator[list[_Usable]]:
    batch: list[_Usable] = []
    n_weights = n_calls = 0
    for gene in genes:
        batch.append(gene)
        n_weights += gene.trained.weights.size
        n_calls += len(gene.rows) * n_donors
        if n_weights > BATCH_WEIGHTS or n_calls > BATCH_CALLS:
            yield batch
            batch, n_weights, n_calls = [], 0, 0
    if batch:
        yield batch
