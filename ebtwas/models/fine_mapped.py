"""The eQTLs that `finemap` found, as colocalisation needs them. A run without `work/` has all of this."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ebtwas.arrays import Array
from ebtwas.store.parquet import read_table
from ebtwas.store.run import Run
from ebtwas.store.variants import published_variants


@dataclass(frozen=True)
class FineMapped:
    run: Run
    tissues: Mapping[str, str]  # the models' name for each of the run's that they use
    genes: Mapping[str, str]  # the same, for the genes whose names differ

    def windows(self) -> pd.DataFrame:
        """Each gene's gene_id and chrom, and the first and the last position that its eQTLs were sought in."""
        genes = read_table(self.run.require("genes"), ["gene_id", "chrom", "start", "end"]).to_pandas()
        window = self.run.settings.window
        return genes.assign(first=genes["start"] - window, last=genes["end"] + window)

    def bayes_factors(self, gene_ids: Collection[str]) -> tuple[pd.DataFrame, pa.Table]:
        """These genes' gene_id, set and lbf, and each row's `site` among the variants that come second."""
        rows = self._read("bayes_factors", ["gene_id", "set", "variant_index", "lbf"], gene_ids)
        indexes, site = np.unique(rows["variant_index"].to_numpy(int), return_inverse=True)
        return rows.assign(site=site), published_variants(self.run, indexes)

    def effects(self, gene_ids: Collection[str]) -> pd.DataFrame:
        """The probability that each set `acts` in each tissue. `trait` and `tissue` are as the models name them."""
        rows = self._read("effects", ["gene_id", "set", "tissue", "lfsr"], gene_ids)
        rows = rows[rows["tissue"].isin(self.tissues)]
        traits = [self.genes.get(gene_id, gene_id) for gene_id in rows["gene_id"]]
        return rows.assign(trait=traits, tissue=rows["tissue"].map(self.tissues), acts=1 - rows["lfsr"])

    def variants_at(self, positions: Array) -> pa.Table:
        """Those of the run's variants that lie at these positions, on any chromosome."""
        return pq.read_table(self.run.require("variants"), filters=[("pos", "in", positions)], partitioning=None)

    def _read(self, name: str, columns: list[str], gene_ids: Collection[str]) -> pd.DataFrame:
        wanted = [("gene_id", "in", pa.array(gene_ids, pa.string()))]
        return pq.read_table(self.run.require(name), columns=columns, filters=wanted, partitioning=None).to_pandas()
