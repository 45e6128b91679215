"""Published models behind the interface of trained ones. Each file is a tissue."""

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.programs.published import PublishedTissue
from ebtwas.models.interface import PERFORMANCE, Choice, GeneModel, gene_models, genotype_sd
from ebtwas.variants.indexing import numbered

SITE_COLUMNS = ("variant_id", "rsid", "chrom", "pos", "ref", "alt")


class PublishedModels:
    """Their variants may lack positions, and their weights a scale, until they are harmonised with a panel."""

    caveat = ""
    knows_tss = False

    def __init__(self, path: Path, sources: Sequence[PublishedTissue], method: str | None, choice: Choice) -> None:
        self.path = path
        self.method = method or " and ".join(dict.fromkeys(source.program for source in sources))
        self.tissues = [source.name for source in sources]
        self.files = [source.path for source in sources]
        self.programs = [source.program for source in sources]
        self.is_per_sd = np.array([source.is_per_sd for source in sources])
        self._left_out: Counter[str] = sum((Counter(source.left_out) for source in sources), Counter())

        weights = pa.concat_tables(self._chosen(source, choice) for source in sources).combine_chunks()
        if len(weights) == 0:
            cure = "Loosen the thresholds." if choice.needs_scores else "Check the files, and --method."
            reasons = "".join(f" {count:,} {words}." for words, count in self._left_out.items() if count)
            raise InputError(f"{path} has no model to use.{reasons} {cure}")
        gene_numbers: dict[str, int] = {}
        self.gene = numbered(weights["gene_id"], gene_numbers)
        self.genes = list(gene_numbers)
        self.tissue = weights["tissue"].to_numpy()
        self.weight = weights["weight"].to_numpy()
        self._marginal_z = weights["marginal_z"].to_numpy()
        keys = pc.binary_join_element_wise(*(weights[name].cast(pa.string()) for name in SITE_COLUMNS), "\t")
        self.site = keys.combine_chunks().dictionary_encode().indices.to_numpy()
        sites = weights.select(SITE_COLUMNS).take(np.unique(self.site, return_index=True)[1])
        sites = sites.append_column("af", pa.array(np.full(len(sites), np.nan)))
        self.sites = sites.append_column("ploidy", pa.array(np.full(len(sites), 2)))
        self._read_genes(sources, gene_numbers)

    def _chosen(self, source: PublishedTissue, choice: Choice) -> pa.Table:
        """Its weights, with the number of their tissue."""
        weights = source.weights
        if choice.needs_scores:
            r2, pval = (source.genes[name].to_numpy() for name in ("r2", "pval"))
            if np.isnan(r2).all():
                raise InputError(f"{source.path} holds no scores to choose models by. Leave out the thresholds.")
            passes = (r2 >= (choice.min_r2 or 0)) & (pval <= (1 if choice.max_pval is None else choice.max_pval))
            if choice.drop_failed:
                passes &= r2 > 0
            self._left_out["models are below the thresholds, and left out"] += int((~passes).sum())
            weights = weights.filter(pc.is_in(weights["gene_id"], source.genes["gene_id"].filter(passes)))
        return weights.append_column("tissue", pa.array(np.full(len(weights), self.tissues.index(source.name))))

    def _read_genes(self, sources: Sequence[PublishedTissue], gene_numbers: dict[str, int]) -> None:
        self.gene_names: dict[str, str] = {}
        self.gene_kinds: dict[str, str] = {}
        self.tss = np.zeros((len(self.genes), len(sources)), np.int64)  # 0 where a tissue does not give it
        self.phi = np.full(self.tss.shape, np.nan)
        self.performance = np.full((*self.tss.shape, len(PERFORMANCE)), np.nan)
        for tissue, source in enumerate(sources):
            genes = source.genes.to_pandas().set_index("gene_id")
            genes = genes[genes.index.isin(gene_numbers)]
            at = genes.index.map(gene_numbers).to_numpy(int)
            self.tss[at, tissue] = genes["tss"]
            self.phi[at, tissue] = genes["phi"]
            self.performance[at, tissue] = genes[list(PERFORMANCE)]
            for known, column in ((self.gene_names, "name"), (self.gene_kinds, "kind")):
                known |= {gene: text for gene, text in genes[column].dropna().items() if text not in ("", "NA")}

    @property
    def n_genes(self) -> int:
        return len(self.genes)

    @property
    def gene_ids(self) -> list[str]:
        return self.genes

    def _lead_weights(self) -> Array:
        """For each gene, the row of its largest weight on a variant with a position, or else on any."""
        has_position = self.sites["pos"].to_numpy()[self.site] > 0
        order = np.lexsort((-np.abs(self.weight), ~has_position, self.gene))
        return order[np.unique(self.gene[order], return_index=True)[1]]

    def gene_positions(self) -> pd.DataFrame:
        """Where no file gives a gene's place, it lies at its largest weight."""
        leads = self._lead_weights()
        places = self.sites.select(["chrom", "pos"]).take(self.site[leads]).to_pandas()
        tss = self.tss[np.arange(len(leads)), self.tissue[leads]]
        return places.assign(pos=np.where(tss > 0, tss, places["pos"])).set_axis(self.genes)

    def __iter__(self) -> Iterator[GeneModel]:
        """In order of position, so that neighbours can share their genotypes."""
        places = self.gene_positions()
        rank = np.argsort(np.lexsort((places["pos"], pd.factorize(places["chrom"])[0])))
        order = np.argsort(rank[self.gene], kind="stable")
        rows = (column[order] for column in (self.gene, self.tissue, self.site, self.weight))
        gene, tissue, site, weight = rows
        z = self._marginal_z[order]
        return gene_models(self.genes, self.tissues, gene, tissue, site, weight, self.performance, z)

    def moved_to(self, sites: pa.Table, site: Array, tss: Array, sd: Array) -> "PublishedModels":
        """The same models on other `sites`, of which `site` is each weight's, and with weights per allele.

        `sd` is the SD of each site's genotypes, and NaN where it is not known.
        """
        moved = copy(self)
        moved.sites, moved.site, moved.tss = sites, site, tss
        sd = np.where(sd > 0, sd, genotype_sd(sites))
        moved.weight = np.where(self.is_per_sd[self.tissue], self.weight / sd[site], self.weight)
        moved.is_per_sd = np.zeros(len(self.tissues), bool)
        return moved

    def training_panel(self) -> None:
        return None

    def describe(self, label: str) -> None:
        n_models = len(np.unique(self.gene.astype(np.int64) * len(self.tissues) + self.tissue))
        log.say(
            f"{label}: {n_models:,} {self.method} models of {self.n_genes:,} genes, in {len(self.tissues):,} tissues"
        )
        log.say_counts(label, self._left_out)
