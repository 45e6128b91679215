"""Test models with a panel's LD. All but the last step depends only on which variants the GWAS has."""

from functools import partial
from typing import BinaryIO

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.association import tables
from ebtwas.association.predictors import Predictors, PredictorStore
from ebtwas.models.harmonising import Harmonised
from ebtwas.models.interface import PERFORMANCE
from ebtwas.models.proxies import Proxied, Region, over_genes
from ebtwas.stats.association.eqtl_support import support_from_data, support_from_weights
from ebtwas.stats.association.significance import z_weights


class PanelTester:
    """It keeps its work on the last GWAS's variants, for a next one that has the same."""

    def __init__(
        self, harmonised: Harmonised, scratch: BinaryIO, min_coverage: float, jobs: int, *, with_phi: bool
    ) -> None:
        self._harmonised = harmonised
        self._scratch = scratch
        self._jobs = jobs
        self._with_phi = with_phi
        n_tissues = len(harmonised.models.tissues)
        self._work = partial(_prepare_gene, min_coverage=min_coverage, with_phi=with_phi, n_tissues=n_tissues)
        self._absent = np.empty(0, bool)
        self.predictors = PredictorStore(scratch)

    def test(self, gwas_z: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The tables of pairs, with `z_raw`, and of genes."""
        if not np.array_equal(np.isnan(gwas_z), self._absent):
            self._absent = np.empty(0, bool)  # in case this is interrupted
            self.predictors = PredictorStore(self._scratch)
            results = over_genes("associate", self._harmonised, gwas_z, self._work, self._jobs, with_phi=self._with_phi)
            self._pairs, self._genes = tables.gather(self._harmonised.models, results, self.predictors)
            self._absent = np.isnan(gwas_z)
        z = np.full(len(self._pairs), np.nan)
        for gene in self.predictors:
            z[gene.pairs] = gene.weights @ gwas_z[gene.rows]
        return self._pairs.assign(z_raw=z), self._genes


def _prepare_gene(
    region: Region, gene: Proxied, *, min_coverage: float, with_phi: bool, n_tissues: int
) -> tables.GeneResult:
    model = gene.model
    weights, variance = z_weights(gene.weights, region.dosage(gene.rows))
    unknown = np.full(len(variance), np.nan)
    cv_pval = model.performance[:, PERFORMANCE.index("pval")]
    if model.marginal_z is None:
        support = support_from_weights(variance, cv_pval, n_tissues)
    else:
        support = support_from_data(model.marginal_z, cv_pval, variance, n_tissues)
    measures = {
        "phi": region.phi(gene) if with_phi and len(gene.rows) else unknown,
        "coverage": gene.coverage,
        "n_snps": np.count_nonzero(model.weights, axis=1),
        "n_absent": gene.n_absent,
        "n_used": np.count_nonzero(gene.weights, axis=1),
        "cv_r2": model.performance[:, PERFORMANCE.index("r2")],
        "cv_pval": cv_pval,
        "variance": variance,
        "eqtl": support,
        "eqtl_z": unknown if model.marginal_z is None else np.abs(model.marginal_z).max(axis=1),
    }
    values = np.column_stack([measures[name] for name in tables.MEASURES])
    lead = int(model.variants[np.abs(model.weights).sum(axis=0).argmax()])
    tested = np.flatnonzero((gene.coverage >= min_coverage) & (variance > 0))
    predictors = Predictors(tested, region.rows[gene.rows], weights[tested]) if len(tested) else None
    return tables.GeneResult(model.gene_id, model.tissues, lead, values, predictors)
