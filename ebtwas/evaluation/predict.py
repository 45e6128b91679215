"""Genetically regulated expression of a new cohort."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.formats.genotypes.calls import dosages
from ebtwas.formats.genotypes.sources import open_genotypes
from ebtwas.formats.tables.sites import rs_numbers, split_ids
from ebtwas.models.harmonising import Harmonised, harmonise
from ebtwas.models.interface import GeneModel, Models, genotype_sd
from ebtwas.settings import Settings
from ebtwas.variants.listing import sites_of_rsids
from ebtwas.variants.opening import look_up

# Neighbouring genes are read together, up to so many weights or calls. A call takes at most two bytes.
BATCH_WEIGHTS = 1_000_000
BATCH_CALLS = 20_000_000
SITE_COLUMNS = ["chrom", "pos", "ref", "alt"]


class Prediction(NamedTuple):
    gene_id: str
    tissue: str
    n_snps: int
    n_found: int
    weight_found: float  # the share of the model's standardised weight
    values: Array | None  # for each donor; None if the cohort has none of the model's variants


@contextmanager
def predictions(
    models: Models, genotypes: Sequence[Path], min_overlap: float, jobs: int, rsid_map: Path | None = None
) -> Iterator[tuple[list[str], Iterator[Prediction]]]:
    """The cohort's donors, and each model's prediction for them."""
    models.describe("predict")
    settings = models.run.settings if models.run else Settings()
    files = open_genotypes(genotypes)
    use_ds = settings.dosage_field == "auto"
    ids = models.sites["rsid"].unique() if models.may_be_of_another_build else None
    sites = models.sites.select(SITE_COLUMNS)
    if ids is not None:
        ids = split_ids(ids)[1]
        if rsid_map:
            mapped = (table.select(SITE_COLUMNS) for table in sites_of_rsids(rsid_map, rs_numbers(ids)))
            sites = pa.concat_tables([sites, *mapped])
    elif rsid_map:
        log.warn(f"{rsid_map} is not used, since {models.path} is matched by position.")
    options: dict[str, Any] = {"use_ds": use_ds, "keep_failed": settings.keep_failed, "keep_monomorphic": True}
    with look_up("predict", files, sites, ids, jobs, **options) as panel:
        cure = "lift the genotypes over, or lower --min-overlap"
        yield files[0].samples, _predictions(harmonise("predict", models, panel, "cohort", min_overlap, cure, rsid_map))


def _predictions(harmonised: Harmonised) -> Iterator[Prediction]:
    sd = genotype_sd(harmonised.models.sites)
    trained_ploidy = harmonised.models.sites["ploidy"].to_numpy()
    n_lost = 0
    for model, variants in _with_calls(harmonised):
        is_found = harmonised.rows[model.variants] >= 0
        found = model.variants[is_found]
        # As shares of a donor's alleles, so that haploid calls are coded as in training.
        shares: Array = dosages(variants, harmonised.panel.n_donors) / variants["ploidy"].to_numpy()
        dosage = np.where(harmonised.swapped[found], 1 - shares, shares) * trained_ploidy[found]
        for tissue, weights in zip(model.tissues, model.weights, strict=True):
            size = np.abs(weights) * sd[model.variants]
            n_found = np.count_nonzero(weights[is_found])
            n_lost += int(n_found == 0)
            values = dosage @ weights[is_found] if n_found else None
            share = size[is_found].sum() / size.sum()
            yield Prediction(model.gene_id, tissue, int(np.count_nonzero(weights)), int(n_found), share, values)
    log.say_counts("predict", {"gene-tissue models have no variant in the cohort, and no prediction": n_lost})


def _with_calls(harmonised: Harmonised) -> Iterator[tuple[GeneModel, pa.Table]]:
    """Each gene, with the cohort's calls of the variants that were found."""
    for batch in _batches(harmonised):
        rows_by_gene = [rows[rows >= 0] for rows in (harmonised.rows[model.variants] for model in batch)]
        union = np.unique(np.concatenate(rows_by_gene))
        variants = harmonised.panel[union].read(["calls", "af", "ploidy"])
        for model, rows in zip(batch, rows_by_gene, strict=True):
            yield model, variants.take(np.searchsorted(union, rows))


def _batches(harmonised: Harmonised) -> Iterator[list[GeneModel]]:
    batch: list[GeneModel] = []
    n_weights = n_calls = 0
    for model in harmonised.models:
        batch.append(model)
        n_weights += model.weights.size
        n_calls += len(model.variants) * harmonised.panel.n_donors
        if n_weights > BATCH_WEIGHTS or n_calls > BATCH_CALLS:
            yield batch
            batch, n_weights, n_calls = [], 0, 0
    if batch:
        yield batch
