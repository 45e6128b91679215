"""Test each model against a GWAS. A **pair** is a gene in one tissue, and so has one model."""

from collections.abc import Iterable, Set
from dataclasses import replace
from functools import partial
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.association.ld_sources import LdSource, UsableModel
from ebtwas.association.predictors import Predictors, PredictorStore
from ebtwas.ld.regions import evenly
from ebtwas.models.interface import PERFORMANCE
from ebtwas.stats.association.effects import agreeing, effects_per_sd
from ebtwas.stats.association.eqtl_support import support_from_data, support_from_weights
from ebtwas.stats.association.significance import weights_cancel, z_weights
from ebtwas.variants.gwas import MatchedGwas

PLOIDY_SITES = 25
# Each is kept in the smallest type that holds it, since splicing models make millions of pairs.
MEASURES = {
    "phi": float,
    "coverage": float,
    "n_snps": np.int32,
    "n_absent": np.int32,
    "n_used": np.int32,
    "cv_r2": float,
    "cv_pval": float,
    "variance": float,
    "cancels": bool,
    "eqtl": np.int8,
    "eqtl_z": float,
}


class MeasuredGene(NamedTuple):
    gene_id: str
    tissues: list[str]
    measures: Array  # tissues x MEASURES
    predictors: Predictors | None  # of its tested models, numbered from 0; None if there is none


class Tester:
    """It keeps its work on the last GWAS's variants, for a next one that has the same."""

    def __init__(self, ld: LdSource, scratch: BinaryIO, min_coverage: float) -> None:
        self._ld = ld
        self._models = ld.harmonised.models
        self._scratch = scratch
        self._measure = partial(_measure, min_coverage=min_coverage, n_tissues=len(self._models.tissues))
        self._absent: Array | None = None
        self._only: Set[str] | None = None
        self.predictors = PredictorStore(scratch, ld.harmonised.panel.sites.locus)

    def test(self, gwas: MatchedGwas, n: float | None, only: Set[str] | None = None) -> tuple[pd.DataFrame, list[str]]:
        """A table of pairs with MEASURES, `z_raw`, `effect` and `effect_se`; and the IDs of the genes.

        Pairs name gene and tissue by number. `n` is the user's sample size, and `only` may name the genes to test.
        """
        gwas_z = gwas.z
        if self._absent is None or only != self._only or not np.array_equal(np.isnan(gwas_z), self._absent):
            self._absent = None  # in case this is interrupted
            self.predictors = PredictorStore(self._scratch, self._ld.harmonised.panel.sites.locus)
            self._pairs, self._gene_ids = self._gather(self._ld.over_genes(gwas_z, self._measure, only))
            self._absent, self._only = np.isnan(gwas_z), only
        z, effect, se = np.full((3, len(self._pairs)), np.nan)
        errors, are_per_allele = _errors(gwas, n)
        for gene in self.predictors:
            z[gene.pairs] = gene.weights @ gwas_z[gene.rows]
            per_sd = errors[gene.rows] * (gene.sd if are_per_allele else 1)
            effect[gene.pairs], se[gene.pairs] = effects_per_sd(gene.weights, gwas_z[gene.rows], per_sd)
        sd = np.sqrt(self._pairs["variance"].clip(lower=1e-300))
        if not are_per_allele:
            sd *= _ploidy_ratio(self._ld)
        return self._pairs.assign(z_raw=z, effect=effect / sd, effect_se=agreeing(effect, se, z) / sd), self._gene_ids

    def _gather(self, genes: Iterable[MeasuredGene]) -> tuple[pd.DataFrame, list[str]]:
        tissue_numbers = {name: at for at, name in enumerate(self._models.tissues)}
        types = {"gene": np.int32, "tissue": np.int32} | MEASURES
        # Untouched pages take no memory.
        columns = {name: np.empty(self._models.n_models, kind) for name, kind in types.items()}
        gene_ids: list[str] = []
        n_pairs = 0
        for gene in genes:
            rows = slice(n_pairs, n_pairs + len(gene.tissues))
            columns["gene"][rows] = len(gene_ids)
            columns["tissue"][rows] = [tissue_numbers[name] for name in gene.tissues]
            for name, values in zip(MEASURES, gene.measures.T, strict=True):
                columns[name][rows] = values
            gene_ids.append(gene.gene_id)
            if gene.predictors:
                self.predictors.add(replace(gene.predictors, pairs=n_pairs + gene.predictors.pairs))
            n_pairs += len(gene.tissues)
        return pd.DataFrame({name: values[:n_pairs] for name, values in columns.items()}, copy=False), gene_ids


def _errors(gwas: MatchedGwas, n: float | None) -> tuple[Array, bool]:
    """The GWAS's standard errors, and whether they are per allele. Otherwise they are in SDs per SD."""
    if gwas.has_effects:
        return gwas.se, True
    sizes = np.full(len(gwas.z), n or gwas.n) if n or np.isnan(gwas.n) else gwas.sizes
    return 1 / np.sqrt(np.where(sizes > 0, sizes, gwas.n) + gwas.z**2), False


def _ploidy_ratio(ld: LdSource) -> float:
    """Of the models over the panel. PLINK's files count a haploid call twice, and so double a predictor's SD."""
    rows = ld.harmonised.rows
    some = evenly(np.flatnonzero(rows >= 0), PLOIDY_SITES)
    if ld.genotypes is None or len(some) == 0:
        return 1
    in_panel = ld.genotypes[rows[some]].read(["ploidy"])["ploidy"].to_numpy()
    return float(np.median(ld.harmonised.models.sites["ploidy"].to_numpy()[some] / in_panel))


def _measure(gene: UsableModel, *, min_coverage: float, n_tissues: int) -> MeasuredGene:
    trained = gene.trained
    cv_pval = trained.performance[:, PERFORMANCE.index("pval")]
    if trained.marginal_z is None:
        support = support_from_weights(gene.full_variance, cv_pval, n_tissues)
        eqtl_z = np.full(len(trained.tissues), np.nan)
    else:
        support = support_from_data(trained.marginal_z, cv_pval, gene.full_variance, n_tissues)
        eqtl_z = np.abs(trained.marginal_z).max(axis=1)
    cancels = weights_cancel(gene.weights, gene.sd, gene.variance)
    measures = {
        "phi": gene.phi,
        "coverage": gene.coverage,
        "n_snps": np.count_nonzero(trained.weights, axis=1),
        "n_absent": gene.n_absent,
        "n_used": np.count_nonzero(gene.weights, axis=1),
        "cv_r2": trained.performance[:, PERFORMANCE.index("r2")],
        "cv_pval": cv_pval,
        "variance": gene.variance,
        "cancels": cancels,
        "eqtl": support,
        "eqtl_z": eqtl_z,
    }
    tested = np.flatnonzero((gene.coverage >= min_coverage) & (gene.variance > 0) & ~cancels)
    predictors = None
    if len(tested):
        sd = gene.sd[None] if gene.sd.ndim == 1 else gene.sd[tested]
        predictors = Predictors(tested, gene.rows, z_weights(gene.weights, gene.sd, gene.variance)[tested], sd)
    values = np.column_stack([measures[name] for name in MEASURES])
    return MeasuredGene(trained.gene_id, trained.tissues, values, predictors)
