"""Models from a table that `export --format tsv` or `fit-summary` wrote."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.gene_names import NO_NAMES, one_name_each, without_version
from ebtwas.formats.tables.columns import Chunk, read_columns
from ebtwas.formats.tables.table import Table, label
from ebtwas.models.companions import read_about, read_model_list
from ebtwas.models.identities import one_spelling_a_variant
from ebtwas.models.interface import PERFORMANCE, Choice, GeneModel, Models, gene_models, warn_of_failures
from ebtwas.variants.indexing import coded, numbered, runs
from ebtwas.variants.trimming import trimmed

REQUIRED = ("gene_id", "tissue", "chrom", "pos", "ref", "alt", "weight")
OPTIONAL = ("method", "variant_id", "rsid", "gene_name")
SITE_KEY = ("chrom", "pos", "ref", "alt")
SITE = (*SITE_KEY, "variant_id", "rsid")


class _Weights(NamedTuple):
    """One entry for each weight, with its gene, tissue and site by number."""

    gene: Array
    tissue: Array
    site: Array
    weight: Array


class ExportedModels(Models):
    def __init__(self, path: Path, method: str | None, choice: Choice) -> None:
        self.path = path
        self.method = method or ""  # If none is named, it becomes that of the first row.
        self.gene_names: dict[str, str] = {}
        table = Table(path)
        gene_numbers: dict[str, int] = {}
        tissue_numbers: dict[str, int] = {}
        site_numbers: dict[str, int] = {}
        parts = []
        new_sites = []
        for chunk, weight in self._chunks(table):
            sites = pa.table({name: chunk.positions(name) if name == "pos" else chunk.text(name) for name in SITE})
            site_keys = pc.binary_join_element_wise(*(chunk.text(name) for name in SITE_KEY), "\t")
            n_known_sites = len(site_numbers)
            gene = numbered(chunk.text("gene_id"), gene_numbers)
            tissue = numbered(chunk.text("tissue"), tissue_numbers)
            site = numbered(site_keys, site_numbers)
            distinct, first_rows = np.unique(site, return_index=True)
            new_sites.append(sites.take(first_rows[distinct >= n_known_sites]))
            self.gene_names |= _gene_names(chunk, gene)
            parts.append((gene, tissue, site, weight))
        if not site_numbers:
            of_method = f" of {method}" if method else ""
            raise InputError(f"{path} has no weights{of_method}. Check the file{' and --method' if method else ''}.")
        self._genes = list(gene_numbers)
        self.tissues = list(tissue_numbers)
        self.sites = _with_unknown_frequencies(pa.concat_tables(new_sites).combine_chunks())

        rows = _Weights(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        parts.clear()  # Their memory is needed for the sorted copy.
        rows = rows._replace(gene=self._one_number_a_gene(rows)[rows.gene])
        wanted = self._read_companions(rows, choice) & choice.tissue_mask(self.tissues, path)
        order = np.argsort(rows.gene, kind="stable")
        order = order[wanted[rows.gene[order], rows.tissue[order]]]
        if len(order) == 0:
            raise InputError(f"{path} has no model to use. Loosen the thresholds.")
        self._rows = _Weights(*(column[order] for column in rows))
        del rows

    def _read_companions(self, rows: _Weights, choice: Choice) -> Array:
        """Take what the files beside the table say of its models. Return the genes x tissues that pass the choice."""
        listed = read_model_list(self.path, self.method)
        gene, tissue = (pd.Index(own).get_indexer(listed[name]) for own, name in self._named_columns())
        n_snps = np.zeros((len(self._genes), len(self.tissues)), int)
        np.add.at(n_snps, (rows.gene, rows.tissue), 1)
        # The table may have been edited, or replaced by another.
        is_same = (gene >= 0) & (tissue >= 0) & (n_snps[gene, tissue] == listed["n_snps"].to_numpy())
        listed, gene, tissue = listed[is_same], gene[is_same], tissue[is_same]
        if len(is_same) and (n_unknown := np.count_nonzero(n_snps) - len(listed)):
            log.warn(f"{n_unknown:,} models of {self.path} are not as the list beside it has them, and get no scores.")
        self._performance = np.full((*n_snps.shape, len(PERFORMANCE)), np.nan)
        self._performance[gene, tissue] = listed[list(PERFORMANCE)]
        self._failed = np.zeros(n_snps.shape, bool)
        self._failed[gene, tissue] = listed["failed"]
        self._tss = listed.groupby("gene_id")["tss"].first()
        named = listed[listed["gene_name"] != listed["gene_id"]]
        self.gene_names = dict(zip(named["gene_id"], named["gene_name"], strict=True)) | self.gene_names
        if len(listed):
            self.about = read_about(self.path)
            self.caveat, self.validation = self.about.get("caveat", ""), self.about.get("validation", {})
        if not choice.needs_scores:
            return n_snps > 0
        if listed["r2"].isna().all():
            raise InputError(
                f"{self.path} has no scores beside it to choose models by. Export it from a cross-validated run."
            )
        r2, pval = (self._performance[:, :, PERFORMANCE.index(name)] for name in ("r2", "pval"))
        passes = choice.passes(r2, pval, self._failed)
        log.say_counts("models", {"models are below the thresholds, and left out": (~passes & (n_snps > 0)).sum()})
        return passes

    def score_table(self) -> pd.DataFrame:
        table = super().score_table()
        gene, tissue = (pd.Index(own).get_indexer(table[name]) for own, name in self._named_columns())
        return table.assign(failed=self._failed[gene, tissue])

    def _named_columns(self) -> list[tuple[list[str], str]]:
        return [(self._genes, "gene_id"), (self.tissues, "tissue")]

    def _one_number_a_gene(self, rows: _Weights) -> Array:
        """Tables that were joined may spell a gene in one way in each tissue."""
        if len(set(map(without_version, self._genes))) == len(self._genes):
            return np.arange(len(self._genes), dtype=np.int32)
        by_tissue = [np.unique(rows.gene[rows.tissue == tissue]) for tissue in range(len(self.tissues))]
        names = one_name_each([[self._genes[at] for at in genes] for genes in by_tissue])
        numbers = {name: at for at, name in enumerate(self._genes)}
        return np.array([numbers[names[name]] for name in self._genes], np.int32)

    @cached_property
    def gene_ids(self) -> list[str]:
        return [self._genes[at] for at in np.unique(self._rows.gene)]

    def _chunks(self, table: Table) -> Iterator[tuple[Chunk, Array]]:
        """The rows of this method whose weight is not zero, and their weights."""
        for chunk in read_columns(table, _find_columns(table, self.path)):
            self.method = self.method or chunk.text("method")[0].as_py()
            weight = chunk.numbers("weight")
            chunk.refuse(~np.isfinite(weight), "weight", "is no weight. Give a number, or leave the row out")
            chunk.refuse(coded(chunk.text("gene_id"), NO_NAMES.__contains__, bool), "gene_id", "is no name. Give one")
            keep = coded(chunk.text("method"), lambda name: name == self.method, bool) & (weight != 0)
            yield chunk.filter(keep), weight[keep]

    def __iter__(self) -> Iterator[GeneModel]:
        sizes = np.bincount(self._rows.gene)
        spelt = one_spelling_a_variant(trimmed(self.sites).to_pandas())
        variant = spelt.groupby(list(spelt), sort=False).ngroup().to_numpy()
        models = gene_models(self._genes, self.tissues, *self._rows, self._performance)
        for model, size in zip(models, sizes[sizes > 0], strict=True):
            tissue, snp = np.nonzero(model.weights)
            if len(np.unique(tissue * len(variant) + variant[model.variants[snp]])) != size:
                raise InputError(
                    f"{self.path}: gene {model.gene_id} has two weights for one tissue and variant. Keep one."
                )
            yield model

    def gene_positions(self) -> pd.DataFrame:
        leads = []
        for start, stop in runs(self._rows.gene):
            sites, column = np.unique(self._rows.site[start:stop], return_inverse=True)
            leads.append(sites[np.bincount(column, np.abs(self._rows.weight[start:stop])).argmax()])
        places = self.sites.select(["chrom", "pos"]).take(leads).to_pandas()
        places = places.set_axis(self.gene_ids)
        tss = self._tss.reindex(places.index)
        return places.assign(pos=tss.fillna(places["pos"]).astype(int), is_tss=tss.notna())

    def describe(self, label: str) -> None:
        if np.isnan(self._performance).all():
            log.say(f"{label}: these weights come without scores, so nothing says which models predict")
        is_used = np.zeros(self._failed.shape, bool)
        is_used[self._rows.gene, self._rows.tissue] = True
        warn_of_failures(is_used, self._failed)
        if self.caveat:
            log.warn(self.caveat)


def _find_columns(table: Table, path: Path) -> dict[str, int]:
    places = {name: table.column(label(name)) for name in REQUIRED + OPTIONAL}
    columns = {name: at for name, at in places.items() if at is not None}
    if absent := [name for name in REQUIRED if name not in columns]:
        raise InputError(
            f"{path} has no column {', '.join(absent)}. Give a run, `ebtwas export --format tsv`'s file, "
            "a PredictDB .db or a FUSION .pos."
        )
    return columns


def _gene_names(chunk: Chunk, gene: Array) -> dict[str, str]:
    """By ID, as each gene's first row has it. `gene` is each row's number."""
    _, first_rows = np.unique(gene, return_index=True)
    ids = chunk.text("gene_id").take(first_rows).to_pylist()
    names = chunk.text("gene_name").take(first_rows).to_pylist()
    return {gene_id: name for gene_id, name in zip(ids, names, strict=True) if name not in NO_NAMES}


def _with_unknown_frequencies(sites: pa.Table) -> pa.Table:
    """The table gives neither frequency nor ploidy, so its variants count as diploid."""
    sites = sites.append_column("af", pa.array(np.full(len(sites), np.nan)))
    return sites.append_column("ploidy", pa.array(np.full(len(sites), 2)))
