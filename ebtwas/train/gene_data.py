"""One loaded gene."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ebtwas.arrays import Array
from ebtwas.stats.fitting import Split, ThinnedSplit
from ebtwas.stats.training import Data
from ebtwas.store.blocks import Gene

# What each training set lacks: one fold, a range of folds together, or nothing. No fold is in two of them.
Folds = Sequence[int | range | None]


@dataclass(frozen=True)
class GeneData:
    gene: Gene
    indexes: Array  # of its variants in the store
    sites: dict[str, Array]  # the columns that name each variant
    splits: Sequence[Split | ThinnedSplit]
    n_removed: int = 0  # variants whose statistics contradict their neighbours'

    @property
    def data(self) -> Data:
        return self.splits[0].data

    def describe(self, snps: Array) -> dict[str, Any]:
        """The columns that name the gene and these of its SNPs."""
        sites = {name: values[snps] for name, values in self.sites.items()}
        return {"gene_id": self.gene.gene_id, **sites, "variant_index": self.indexes[snps]}
