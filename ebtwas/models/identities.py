"""Among published models, find the genes that have two names and the weights that come twice."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from ebtwas import log
from ebtwas.errors import counted, examples
from ebtwas.formats.chromosomes import chromosome_key
from ebtwas.formats.gene_names import ids_by_symbol, one_name_each
from ebtwas.formats.programs.published import PublishedTissue
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.variants.indexing import coded
from ebtwas.variants.trimming import trimmed


def with_one_name_a_gene(tissues: Sequence[PublishedTissue], gtf: Path | None) -> list[PublishedTissue]:
    """Symbols are known from the annotation, and else from the files that give both."""
    ids = [tissue.genes["gene_id"].to_pylist() for tissue in tissues]
    symbols = {
        (gene_id, symbol)
        for tissue, gene_ids in zip(tissues, ids, strict=True)
        for gene_id, symbol in zip(gene_ids, tissue.genes["name"].to_pylist(), strict=True)
        if symbol and symbol != gene_id and gene_id.startswith("ENS")
    }
    own = ids_by_symbol(symbols)
    with log.quiet():
        annotation = Annotation(gtf) if gtf else None

    def resolve(name: str) -> str:
        return annotation.resolve(name) if annotation and annotation.number(name) >= 0 else own.get(name, name)

    names = one_name_each(ids, resolve)
    renamed = sorted(f"{name} is {other}" for name, other in names.items() if name != other)
    if not renamed:
        return list(tissues)
    log.say(f"models: {counted(len(renamed), 'name')} of genes are other spellings: {examples(renamed, 3)}")

    def rename(table: pa.Table) -> pa.Table:
        gene_ids = pa.array(coded(table["gene_id"], names.__getitem__, object), pa.string())
        return table.set_column(table.column_names.index("gene_id"), "gene_id", gene_ids)

    return [
        replace(
            tissue,
            weights=rename(tissue.weights),
            genes=rename(tissue.genes),
            renamed={names[name]: name for name in gene_ids if names[name] != name},
        )
        for tissue, gene_ids in zip(tissues, ids, strict=True)
    ]


def without_repeats(tissue: PublishedTissue) -> PublishedTissue:
    """A weight that comes twice counts once. A model with two different weights for one variant is left out."""
    rows = trimmed(tissue.weights.select(["gene_id", "rsid", "chrom", "pos", "ref", "alt", "weight"]))
    if len(rows.group_by(["gene_id", "pos", "rsid"]).aggregate([])) == len(rows) and not _shares_a_position(rows):
        return tissue
    rows = rows.to_pandas()
    site = one_spelling_a_variant(rows).assign(gene_id=rows["gene_id"])
    is_copy = site.assign(weight=rows["weight"].mask(rows["ref"] > rows["alt"], -rows["weight"])).duplicated()
    if tissue.program == "FUSION":  # It adds them up, since its models were fitted with both rows.
        log.say_counts(f"models: {tissue.name}", {"weights are of a repeated SNP, and add up": site.duplicated().sum()})
        return tissue
    conflicting = rows["gene_id"][site.duplicated() & ~is_copy].unique()
    if is_copy.any():
        log.warn(f"{tissue.path} repeats {counted(is_copy.sum(), 'weight')}. Each counts once.")
    if len(conflicting):
        log.warn(
            f"{tissue.path} has two different weights for one variant in {counted(len(conflicting), 'model')} "
            f"({examples(conflicting)}), which cannot be used. Keep one of each."
        )
    return replace(tissue, weights=tissue.weights.filter(np.asarray(~is_copy & ~rows["gene_id"].isin(conflicting))))


def _shares_a_position(rows: pa.Table) -> bool:
    placed = rows.filter(rows["pos"].to_numpy() > 0)
    return len(placed.group_by(["gene_id", "pos"]).aggregate([])) < len(placed)


def one_spelling_a_variant(sites: pd.DataFrame) -> pd.DataFrame:
    """Rows of trimmed variants come out equal if they are one variant."""
    # An indel with its alleles the other way round may be another variant.
    is_reversed = (sites["ref"] > sites["alt"]) & (sites["ref"].str.len() == sites["alt"].str.len())
    return pd.DataFrame(
        {
            "place": sites["chrom"].map(chromosome_key).where(sites["pos"] > 0, sites["rsid"]),
            "pos": sites["pos"],
            "first": sites["ref"].mask(is_reversed, sites["alt"]),
            "second": sites["alt"].mask(is_reversed, sites["ref"]),
        }
    )
