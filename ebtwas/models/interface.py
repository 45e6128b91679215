"""What every source of trained weights offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError, examples
from ebtwas.formats.names import match_ids
from ebtwas.models.covariances import SnpCovariances
from ebtwas.models.fine_mapped import FineMapped
from ebtwas.store.run import Run
from ebtwas.variants.indexing import runs
from ebtwas.variants.panel import Panel

PERFORMANCE = ("r2", "pval", "qval", "n_samples")
TYPICAL_FREQUENCY = 0.25  # stands in where weights come without frequencies


@dataclass(frozen=True)
class Choice:
    """Which models to use."""

    min_r2: float | None = None
    max_pval: float | None = None
    drop_failed: bool = False
    tissues: Sequence[str] = ()  # all, if none is named

    @property
    def needs_scores(self) -> bool:
        return self.min_r2 is not None or self.max_pval is not None or self.drop_failed

    def passes(self, r2: Array, pval: Array, failed: Array) -> Array:
        """Both bounds always apply, so that a model without scores (NaN) is left out."""
        max_pval = 1 if self.max_pval is None else self.max_pval
        return (r2 >= (self.min_r2 or 0)) & (pval <= max_pval) & ~(failed & self.drop_failed)

    def tissue_mask(self, tissues: list[str], source: Path) -> Array:
        if not self.tissues:
            return np.ones(len(tissues), bool)
        mask = np.zeros(len(tissues), bool)
        for name, at in zip(self.tissues, match_ids(self.tissues, tissues), strict=True):
            if at is None:
                raise InputError(f"{source} has no tissue '{name}'. Choose from: {examples(tissues, 60)}.")
            mask[at] = True
        return mask


@dataclass(frozen=True)
class GeneModel:
    gene_id: str
    tissues: list[str]
    variants: Array  # rows of the models' `sites`, sorted
    weights: Array  # tissues x variants, per ALT allele; zero where a tissue does not use one
    performance: Array  # tissues x PERFORMANCE; NaN without cross-validation
    marginal_z: Array | None = None  # like `weights`: each SNP's z-score for expression, if the source keeps it


class Models(ABC):
    """One method's weights, gene by gene. The defaults are those of a source that knows nothing but its weights."""

    path: Path
    method: str
    tissues: list[str]
    sites: pa.Table  # the variants that some model uses: variant_id, chrom, pos, ref, alt, af, ploidy, and maybe rsid
    gene_names: dict[str, str]  # by ID, as far as the source gives them
    gene_kinds: Mapping[str, str] = MappingProxyType({})  # such as protein_coding
    run: Run | None = None  # that trained them, if it is at hand
    about: Mapping[str, Any] = MappingProxyType({})  # what an export of ours said of itself
    fine_mapped: Sequence[FineMapped] = ()  # where their eQTLs have Bayes factors
    caveat = ""  # why the scores must be read with care, if they must
    validation: Mapping[str, str] = MappingProxyType({})  # by tissue: how the scores were made
    may_be_of_another_build = False  # than the genotypes that they meet. Their rsIDs must then be looked up too.
    may_have_covariances = False
    are_per_allele = True  # Otherwise some weights are per SD of genotype, until they are harmonised with a panel.

    @property
    @abstractmethod
    def gene_ids(self) -> list[str]:
        """Those with a model."""

    @property
    def n_genes(self) -> int:
        return len(self.gene_ids)

    @property
    def n_models(self) -> int:
        """At most."""
        return self.n_genes * len(self.tissues)

    @property
    def chosen_tissues(self) -> Sequence[str]:
        return self.tissues

    @property
    def files(self) -> list[Path]:
        """What no output may replace."""
        return [self.path]

    @abstractmethod
    def __iter__(self) -> Iterator[GeneModel]: ...

    def as_listed(self) -> Iterator[GeneModel]:
        """In the source's own order, which need not keep neighbours together."""
        return iter(self)

    @abstractmethod
    def describe(self, label: str) -> None:
        """Log what is left out, and what is kept although it should not be trusted."""

    @abstractmethod
    def gene_positions(self) -> pd.DataFrame:
        """By gene ID: chrom, pos and is_tss. A gene whose TSS is not known lies at its largest weight."""

    def score_table(self) -> pd.DataFrame:
        """Each model's gene_id, tissue and PERFORMANCE, and whether it `failed` cross-validation."""
        rows = [
            (model.gene_id, tissue, *scores)
            for model in self
            for tissue, scores in zip(model.tissues, model.performance.tolist(), strict=True)
        ]
        table = pd.DataFrame(rows, columns=["gene_id", "tissue", *PERFORMANCE])
        return table.assign(failed=table["r2"] <= 0)

    def training_panel(self) -> Panel | None:
        """The genotypes that the models were trained on, if they are at hand."""
        return None

    def snp_covariances(self, given: Path | None) -> SnpCovariances | None:
        """Those that came with the models, or are in the `given` file or folder; None if such models have none."""
        return None

    def on_build_of(
        self, label: str, panel: Panel, rsid_map: Path | None, *, to_predict: bool
    ) -> tuple["Models", bool]:
        """The models at the panel's positions, with weights per allele; and whether rsIDs vouch for the match."""
        return self, False


def gene_models(
    genes: Sequence[str],
    tissues: Sequence[str],
    gene: Array,
    tissue: Array,
    variant: Array,
    weight: Array,
    performance: Array | None = None,
    marginal_z: Array | None = None,
) -> Iterator[GeneModel]:
    """From the columns of a table of weights that is grouped by gene, and names genes and tissues by number.

    `performance` is genes x tissues x PERFORMANCE.
    """
    for start, stop in runs(gene):
        with_model, row = np.unique(tissue[start:stop], return_inverse=True)
        variants, column = np.unique(variant[start:stop], return_inverse=True)
        weights = np.zeros((len(with_model), len(variants)))
        np.add.at(weights, (row, column), weight[start:stop])
        if performance is None:
            scores = np.full((len(with_model), len(PERFORMANCE)), np.nan)
        else:
            scores = performance[gene[start], with_model]
        z = None
        if marginal_z is not None and not np.isnan(marginal_z[start:stop]).any():
            z = np.zeros(weights.shape, np.float32)
            z[row, column] = marginal_z[start:stop]
        yield GeneModel(genes[gene[start]], [tissues[at] for at in with_model], variants, weights, scores, z)


def warn_of_failures(is_used: Array, failed: Array) -> None:
    """Both are genes x tissues."""
    if n_failed := (is_used & failed).sum():
        log.warn(
            f"{n_failed:,} of {is_used.sum():,} gene-tissue models ({n_failed / is_used.sum():.0%}) failed "
            "cross-validation: they predicted no better than no SNPs. --drop-failed leaves them out."
        )


def genotype_sd(sites: pa.Table) -> Array:
    """As Hardy-Weinberg proportions imply; enough to say how much of a model a variant carries."""
    af = np.nan_to_num(sites["af"].to_numpy(), nan=TYPICAL_FREQUENCY)
    return np.sqrt(sites["ploidy"].to_numpy() * af * (1 - af))
