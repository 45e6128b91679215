"""The result of an association.

Its own tables hold p-values as natural logs, since they can be too small for a float.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebtwas.association.genes import SUPPORT_NAMES
from ebtwas.association.loci.fine_mapping import MappedLoci
from ebtwas.association.loci.locus import locus_table
from ebtwas.association.loci.ranking import CANDIDATE_COLUMNS, describe_loci
from ebtwas.association.losses import why_untested

P_COLUMNS = {"log_p": "pval", "log_bonferroni": "bonferroni", "log_fdr": "fdr", "lead_log_p": "lead_pval"}
# A release may add columns at the end of these.
GENE_COLUMNS = (
    "gene_id gene_name chrom pos log_p log_bonferroni log_fdr best_tissue best_z n_tissues n_tested coverage status "
    "reason pip locus eqtl n_eqtl_tissues signs coloc_h4 n_traits best_trait kind kind_pips"
)
PAIR_COLUMNS = (
    "gene_id tissue z log_p z_raw coverage log_bonferroni log_fdr status phi n_snps n_absent n_used cv_r2 cv_pval pip "
    "eqtl eqtl_z ld effect effect_se coloc_h3 coloc_h4 trait kind effect_se_total reason"
)


@dataclass(frozen=True)
class Account:
    """How the results came about, and what was lost on the way."""

    gwas: Path
    models: Path
    method: str
    min_coverage: float
    has_reference: bool
    has_proxies: bool  # Without a panel, the SNPs that the GWAS lacks are dropped.
    row_counts: Mapping[str, int]  # what became of the GWAS's rows
    variant_counts: Mapping[str, int]  # what became of the models' variants
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Association:
    tissues: list[str]
    pairs: pd.DataFrame  # a row for each model, which names its gene and tissue by number
    genes: pd.DataFrame  # in the order of those numbers
    traits: pd.DataFrame  # from `group_traits`
    mapped: MappedLoci | None  # None if the loci were not asked for, or there are no genotypes for them
    account: Account

    @cached_property
    def ranked_genes(self) -> pd.DataFrame:
        """The smallest p-value first."""
        return self.genes.sort_values("log_p", kind="stable")

    def gene_table(self) -> pd.DataFrame:
        return self.ranked_genes[GENE_COLUMNS.split()].reset_index(drop=True)

    def pair_table(self, rows: slice = slice(None)) -> pd.DataFrame:
        pairs = self.pairs.iloc[rows]
        named = pairs.assign(
            gene_id=self.genes["gene_id"].to_numpy()[pairs["gene"]],
            tissue=np.array(self.tissues, object)[pairs["tissue"]],
            trait=self.traits["trait"].to_numpy()[pairs["trait"]],
            kind=self.traits["kind"].to_numpy()[pairs["trait"]],
            # As in SMR (Zhu et al. 2016): the weights' scale is known about as well as their strongest SNP's effect.
            effect_se_total=np.hypot(pairs["effect_se"], pairs["effect"] / pairs["eqtl_z"].where(pairs["eqtl_z"] > 0)),
            status=np.where(pairs["z"].isna(), "skipped", "ok"),
            reason=why_untested(pairs, self.account.min_coverage),
            ld=np.where(pairs["has_own_ld"], "models", "reference"),
            eqtl=SUPPORT_NAMES[pairs["eqtl"].to_numpy(int)],
        )
        return named[PAIR_COLUMNS.split()].astype(dict.fromkeys(["n_snps", "n_absent", "n_used"], int))

    def locus_table(self) -> pd.DataFrame:
        loci = self.mapped.loci if self.mapped else []
        return locus_table(loci, self.genes).join(describe_loci(loci, self._candidates))

    def candidate_table(self) -> pd.DataFrame:
        return self._candidates[CANDIDATE_COLUMNS.split()]

    @property
    def _candidates(self) -> pd.DataFrame:
        return self.mapped.candidates if self.mapped else pd.DataFrame(columns=CANDIDATE_COLUMNS.split())


def with_p_values(table: pd.DataFrame, convert: Callable[[pd.Series], Any] = np.exp) -> pd.DataFrame:
    """The table with p-values in the place of their logs, as numbers or as `convert` gives them."""
    converted = {name: convert(table[name].astype(float)) for name in P_COLUMNS if name in table}
    return table.assign(**converted).rename(columns=P_COLUMNS)
