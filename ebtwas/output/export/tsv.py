"""Weights as one table."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas import log
from ebtwas.errors import InputError
from ebtwas.formats.atomic import atomic_text
from ebtwas.formats.names import companion
from ebtwas.models.companions import MODELS_FILE
from ebtwas.models.interface import Models
from ebtwas.models.trained import RunModels
from ebtwas.output.export.labels import GeneLabels, distinct_names, mapped_rsids
from ebtwas.output.export.packaging import Exporter
from ebtwas.store.schemas import TSV_COLUMNS
from ebtwas.variants.sites import Genome

BATCH_GENES = 200  # A table for each gene would take ten times as long.
BATCH_MODELS = 100_000  # The rows of millions of models would take gigabytes.
AS_TSV = {"sep": "\t", "index": False, "na_rep": "NA"}
MODEL_COLUMNS = "gene_id tissue gene_name chrom tss method n_snps r2 pval qval n_samples failed"


def write_weights(frames: Iterable[pd.DataFrame], models: Models, labels: GeneLabels, out: Path) -> None:
    """The weights, and beside them a row for each of their models."""
    scores = models.score_table().set_index(["gene_id", "tissue"])
    places = models.gene_positions()
    n_weights = 0
    with atomic_text(out) as stream, atomic_text(companion(out, MODELS_FILE)) as model_stream:
        pd.DataFrame(columns=MODEL_COLUMNS.split()).to_csv(model_stream, **AS_TSV)
        sizes = _written(frames, stream)
        while batch := list(islice(sizes, BATCH_MODELS)):
            table = pd.DataFrame(batch, columns=["gene_id", "tissue", "n_snps"])
            table = table.join(scores.reindex(pd.MultiIndex.from_frame(table.iloc[:, :2])).set_axis(table.index))
            _model_rows(table, places, labels, models.method).to_csv(model_stream, header=False, **AS_TSV)
            n_weights += table["n_snps"].sum()
    log.say(f"export: {n_weights:,} weights of {models.method}")


def _written(frames: Iterable[pd.DataFrame], stream: TextIO) -> Iterator[tuple[str, str, int]]:
    """Write the weights, and give each model's gene, tissue and number of SNPs."""
    for number, frame in enumerate(frames):
        frame.to_csv(stream, header=number == 0, **AS_TSV)
        for model, count in Counter(zip(frame["gene_id"], frame["tissue"], strict=True)).items():
            yield *model, count


def _model_rows(table: pd.DataFrame, places: pd.DataFrame, labels: GeneLabels, method: str) -> pd.DataFrame:
    """MODEL_COLUMNS, from the models' sizes and scores."""
    names = {gene_id: labels.name(gene_id) for gene_id in table["gene_id"].unique()}
    table = table.assign(
        gene_name=table["gene_id"].map(names),
        chrom=table["gene_id"].map(places["chrom"]),
        tss=table["gene_id"].map(places["pos"][places["is_tss"]]).astype("Int64"),
        method=method,
        n_samples=table["n_samples"].round().astype("Int64"),
        failed=table["failed"].map({True: "yes", False: "no"}).where(table["r2"].notna()),
    )
    return table[MODEL_COLUMNS.split()]


def trained_weights(models: RunModels, rsid_map: Path | None, labels: GeneLabels | None) -> Iterator[pd.DataFrame]:
    """As they were trained. This needs no genotypes."""
    columns = _columns(with_rsid=bool(rsid_map), with_name=bool(labels))
    rsids = _rsids(models.sites, rsid_map) if rsid_map else None
    yield pd.DataFrame(columns=columns)
    for table, _, _ in models.tables([*TSV_COLUMNS, "variant_index"]):
        if rsids is not None:
            site_rows = np.searchsorted(models.indexes, table["variant_index"])
            table = table.append_column("rsid", rsids.take(site_rows))
        frame = table.to_pandas()
        if labels:
            gene_names = {gene_id: labels.name(gene_id) for gene_id in frame["gene_id"].unique()}
            frame["gene_name"] = frame["gene_id"].map(gene_names)
        yield frame[columns]
    if labels:
        labels.report()


def moved_weights(exporter: Exporter, *, with_rsid: bool, with_name: bool) -> Iterator[pd.DataFrame]:
    columns = [*_columns(with_rsid=with_rsid, with_name=with_name), "coverage"]
    for gene in exporter.genes():
        tissue, snp = np.nonzero(gene.weights)
        frame = pd.DataFrame(
            {
                **{name: gene.sites[name].to_numpy()[snp] for name in gene.sites.column_names},
                "gene_id": gene.gene_id,
                "tissue": np.array(gene.tissues, object)[tissue],
                "method": exporter.models.method,
                "weight": gene.weights[tissue, snp],
                "sd": np.nan,
                "gene_name": exporter.labels.name(gene.gene_id),
                "coverage": gene.coverage[tissue],
            }
        )
        frame["rsid"] = frame["variant_id"].where(frame["variant_id"].str.startswith("rs"))
        yield frame[columns]


def unmoved_weights(models: Models, labels: GeneLabels) -> Iterator[pd.DataFrame]:
    """Of models that are no run's. Without a panel, they must have positions and weights per allele already."""
    lacks_scale = not models.are_per_allele
    if lacks_scale or (models.sites["pos"].to_numpy() == 0).any():
        lack = "weights per SD of genotype" if lacks_scale else "variants without positions"
        raise InputError(f"{models.path} has {lack}, and the table needs a panel to complete them. Give --reference.")
    sites = models.sites.to_pandas()
    sites["rsid"] = sites["rsid"].where(sites["rsid"].str.startswith("rs"))
    columns = _columns(with_rsid=True, with_name=True)
    remaining = iter(models)
    while batch := list(islice(remaining, BATCH_GENES)):
        genes, tissues, variants, weights = [], [], [], []
        for model in batch:
            tissue, snp = np.nonzero(model.weights)
            genes += [model.gene_id] * len(snp)
            tissues += [model.tissues[at] for at in tissue]
            variants.append(model.variants[snp])
            weights.append(model.weights[tissue, snp])
        names = {model.gene_id: labels.name(model.gene_id) for model in batch}
        frame = sites.iloc[np.concatenate(variants)].assign(gene_id=genes, tissue=tissues, method=models.method)
        frame = frame.assign(weight=np.concatenate(weights), sd=np.nan, gene_name=frame["gene_id"].map(names))
        yield frame[columns]


def _columns(*, with_rsid: bool, with_name: bool) -> list[str]:
    columns = list(TSV_COLUMNS)
    if with_rsid:
        columns.append("rsid")
    if with_name:
        columns.append("gene_name")
    return columns


def _rsids(sites: pa.Table, rsid_map: Path) -> pa.ChunkedArray:
    """Null for a variant that has none, in the map or as its own ID."""
    genome = Genome(sites["chrom"].unique().to_pylist())
    mapped = mapped_rsids(rsid_map, genome, genome.sites(sites), sites)
    names = distinct_names(mapped, sites["variant_id"], rank=sites["maf"].to_numpy())
    rsids = pc.if_else(pc.starts_with(names, "rs"), names, None)
    log.say_counts("export", {"variants have no rsID": rsids.null_count})
    return rsids
