"""The two sources of LD for a test: a panel's genotypes, or the covariances that came with the models.

Each puts a gene's models on the variants that a GWAS has. That depends on which they are, and not on their z-scores.
"""

from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from ebtwas.arrays import Array
from ebtwas.association.inputs import LABEL, Setup
from ebtwas.errors import InputError
from ebtwas.ld.region_ld import RegionLd
from ebtwas.models.covariances import SnpCovariances
from ebtwas.models.harmonising import Harmonised, with_ld
from ebtwas.models.interface import GeneModel, Models
from ebtwas.models.own_variants import read_onto_models
from ebtwas.models.proxies import Proxied, over_genes, phi
from ebtwas.variants.alleles import match_alleles
from ebtwas.variants.gwas import GwasInput, MatchedGwas, read_gwas
from ebtwas.variants.opening import index_of_sites
from ebtwas.variants.panel import Panel

Measured = TypeVar("Measured")


@dataclass(frozen=True)
class UsableModel:
    """A gene's models on the variants that the GWAS has. The last five fields have an entry for each tissue."""

    trained: GeneModel
    rows: Array  # of the source's variants
    weights: Array  # tissues x rows, per ALT allele of those variants
    sd: Array  # of their dosages: rows, or tissues x rows
    variance: Array  # of the predictor
    full_variance: Array  # the same, with any SNPs that were dropped although their LD is known
    coverage: Array  # the squared correlation with the trained predictor
    n_absent: Array  # of the trained SNPs
    phi: Array  # Under a trait of heritability h2, Var(z) = 1 + phi N h2. NaN if it is not known.


@dataclass(frozen=True)
class PanelLd:
    """The weight of a SNP that the GWAS lacks goes to proxies."""

    harmonised: Harmonised
    with_phi: bool
    jobs: int
    unsound_genes: Set[str] = frozenset()

    @property
    def genotypes(self) -> Panel:
        return self.harmonised.panel

    def read_gwas(self, gwas: GwasInput, rsid_map: Path | None) -> MatchedGwas:
        return read_gwas(LABEL, gwas, self.harmonised.panel, self.harmonised.models.sites, rsid_map)

    def over_genes(
        self, z: Array, measure: Callable[[UsableModel], Measured], only: Set[str] | None
    ) -> Iterator[Measured]:
        work = partial(_in_panel, measure=measure, with_phi=self.with_phi)
        return over_genes(LABEL, self.harmonised, z, work, self.jobs, with_phi=self.with_phi, only=only)


def _in_panel(region: RegionLd, gene: Proxied, measure: Callable[[UsableModel], Measured], with_phi: bool) -> Measured:
    dosage = region.dosage(gene.rows)
    variance = (dosage @ gene.weights.T).var(axis=0)
    usable = UsableModel(
        trained=gene.model,
        rows=region.rows[gene.rows],
        weights=gene.weights,
        sd=dosage.std(axis=0),
        variance=variance,
        full_variance=variance,
        coverage=gene.coverage,
        n_absent=gene.n_absent,
        phi=phi(region, gene) if with_phi and len(gene.rows) else np.full(len(variance), np.nan),
    )
    return measure(usable)


@dataclass(frozen=True)
class CovarianceLd:
    """A SNP that the GWAS lacks is dropped, as in S-PrediXcan."""

    harmonised: Harmonised  # with the models' own variants
    covariances: SnpCovariances
    genotypes: None = None

    @property
    def unsound_genes(self) -> Set[str]:
        """Those with a model whose LD cannot be used."""
        return self.covariances.unsound_genes

    def read_gwas(self, gwas: GwasInput, rsid_map: Path | None) -> MatchedGwas:
        return read_onto_models(LABEL, gwas, self.covariances.rows, rsid_map)

    def over_genes(
        self, z: Array, measure: Callable[[UsableModel], Measured], only: Set[str] | None
    ) -> Iterator[Measured]:
        models = (model for model in self.harmonised.models.as_listed() if only is None or model.gene_id in only)
        return (measure(self._usable(model, z)) for model in models)

    def _usable(self, model: GeneModel, z: Array) -> UsableModel:
        covariances, gene_phi = self.covariances.of(model.gene_id, model.tissues, model.variants)
        rows = self.harmonised.rows[model.variants]
        is_present = (rows >= 0) & ~np.isnan(z[rows])
        sd = covariances.sd(model.weights.shape)
        known = np.where(np.isnan(sd), 0, model.weights)
        used = known * is_present
        full_variance, variance = covariances.between(known, known), covariances.between(used, used)
        # A SNP without a covariance counts as lost on its own, with a typical variance.
        unknown_variance = np.square((model.weights - known) * self.covariances.typical_sd).sum(axis=1)
        with np.errstate(invalid="ignore", divide="ignore"):
            coverage = covariances.between(known, used) ** 2 / (variance * (full_variance + unknown_variance))
        return UsableModel(
            trained=model,
            rows=rows[is_present],
            weights=used[:, is_present],
            sd=np.nan_to_num(sd[:, is_present]),
            variance=variance,
            full_variance=full_variance,
            coverage=np.clip(np.nan_to_num(coverage), 0, 1),
            n_absent=np.count_nonzero(model.weights - used, axis=1),
            phi=gene_phi,
        )


LdSource = PanelLd | CovarianceLd


@contextmanager
def open_ld(models: Models, setup: Setup, jobs: int, *, with_phi: bool) -> Iterator[LdSource]:
    """The reference if one is given, and else what the models have of their own."""
    covariances = None if setup.reference else models.snp_covariances(setup.covariance)
    if covariances:
        with index_of_sites(models.path, models.sites) as (index, sites):
            as_listed = index[match_alleles(index.genome.sites(sites), index.sites).found]
            rows = np.arange(len(sites))
            yield CovarianceLd(Harmonised(models, as_listed, rows, np.zeros(len(rows), bool)), covariances)
        return
    if setup.covariance and not models.may_have_covariances:
        raise InputError("--covariance is for PredictDB models alone. Leave it out.")
    with with_ld(LABEL, models, setup.reference, jobs, setup.rsid_map) as harmonised:
        yield PanelLd(harmonised, with_phi, jobs)
