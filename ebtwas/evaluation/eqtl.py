"""A run's genes as an eQTL study reports them: eGenes, all pairs, and each credible set's Bayes factors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array
from ebtwas.formats.genotypes.calls import dosages, unpack
from ebtwas.stats.association.significance import adjusted
from ebtwas.stats.eqtl import SnpTests, gene_p_values, snp_tests
from ebtwas.stats.finemap.sharing import SIGNIFICANT_LFSR
from ebtwas.stats.fitting import fit_methods
from ebtwas.stats.training import CredibleSet, Estimate, Training
from ebtwas.store.blocks import Block, read_block, read_plan
from ebtwas.store.run import Run
from ebtwas.train.cohort import cohort_of
from ebtwas.train.gene_data import GeneData
from ebtwas.train.steps import BlockOptions

METHOD = "finemap"  # the one that has credible sets
EGENE_COLUMNS = "gene_id gene_name tissue n_variants variant_id tss_distance af slope slope_se pval_nominal pval fdr"
LBF_EFFECTS = 10  # the eQTL Catalogue's number of columns


@dataclass(frozen=True)
class GeneEqtls:
    """One gene's results. Tissues go by their numbers."""

    loaded: GeneData
    calls: pa.Table  # of its SNPs
    sets: list[CredibleSet]  # if they were asked for

    @cached_property
    def tests(self) -> SnpTests:
        return snp_tests(self.loaded.data)

    @property
    def tissues(self) -> list[int]:
        return np.flatnonzero(~np.isnan(self.tests.slope).all(axis=1)).tolist()

    @cached_property
    def _tss_distance(self) -> Array:
        return self.loaded.sites["pos"] - self.loaded.gene.start

    @cached_property
    def _ids(self) -> pa.Array:
        """GTEx's and the Catalogue's IDs hold the position and the alleles."""
        parts = (self.calls[name].cast(pa.string()).combine_chunks() for name in ("chrom", "pos", "ref", "alt"))
        return pc.binary_join_element_wise(*parts, "_")

    def _alt_shares(self, snps: Array) -> Array:
        """Donors x SNPs, from 0 to 1."""
        calls = self.calls.take(snps)
        return dosages(calls, self.loaded.data.design.train.shape[1], np.float32) / calls["ploidy"].to_numpy()

    def strongest(self) -> tuple[int, list[int]]:
        """The lead variant of the best tissue, and the tissues that test it, the strongest first."""
        t_squared = np.nan_to_num((self.tests.slope / self.tests.se) ** 2, nan=-1)
        lead = self.tests.lead(int(t_squared.max(axis=1).argmax()), self.loaded.data.distance)
        return lead, [int(at) for at in np.argsort(-t_squared[:, lead], kind="stable") if t_squared[at, lead] >= 0]

    def by_genotype(self, snp: int) -> tuple[Array, Array]:
        """Each donor's dosage, and tissues x donors of expression net of covariates. What is missing is NaN."""
        data = self.loaded.data
        assert isinstance(data, Training)
        dosage = dosages(self.calls.take([snp]), data.y.shape[1])[:, 0]
        dosage[unpack(self.calls["calls"].take([snp]), len(dosage))[0] < 0] = np.nan
        return dosage, np.where(data.design.train, data.y, np.nan)

    def egenes(self) -> list[dict[str, Any]]:
        data, tests = self.loaded.data, self.tests
        leads = np.array([tests.lead(tissue, data.distance) for tissue in self.tissues], int)
        if len(leads) == 0:
            return []
        pval = gene_p_values(data)
        return [
            {
                "gene_id": self.loaded.gene.gene_id,
                "tissue": tissue,
                "n_variants": np.count_nonzero(~np.isnan(tests.slope[tissue])),
                "variant_id": self.loaded.sites["variant_id"][lead],
                "tss_distance": self._tss_distance[lead],
                "af": shares[data.design.train[tissue]].mean(dtype=float),
                "slope": tests.slope[tissue, lead],
                "slope_se": tests.se[tissue, lead],
                "pval_nominal": tests.pval(tissue, lead),
                "pval": pval[tissue],
            }
            for tissue, lead, shares in zip(self.tissues, leads, self._alt_shares(leads).T, strict=True)
        ]

    def all_pairs(self) -> Iterator[tuple[int, pa.Table]]:
        """In the columns of GTEx v10. A haploid call counts as two alleles, so that they imply the sample size."""
        shares = self._alt_shares(np.arange(len(self.calls)))
        donors = self.loaded.data.design.train.astype(np.float32)
        sizes = donors.sum(axis=1, keepdims=True)
        af = donors @ shares / np.maximum(sizes, 1)
        shares[unpack(self.calls["calls"], len(shares)).T < 0] = np.nan  # A missing call carries no allele.
        carriers = np.where(af <= 0.5, donors @ (shares > 0.25), donors @ (shares < 0.75))
        for tissue in self.tissues:
            snps = np.flatnonzero(~np.isnan(self.tests.slope[tissue]))
            columns = {
                "gene_id": pa.repeat(self.loaded.gene.gene_id, len(snps)),
                "variant_id": self._ids.take(snps),
                "tss_distance": self._tss_distance[snps],
                "af": af[tissue, snps],
                "ma_samples": carriers[tissue, snps].astype(int),
                "ma_count": np.round(2 * sizes[tissue] * np.minimum(af, 1 - af)[tissue, snps]).astype(int),
                "pval_nominal": self.tests.pval(tissue, snps),
                "slope": self.tests.slope[tissue, snps].astype(np.float32),
                "slope_se": self.tests.se[tissue, snps].astype(np.float32),
            }
            yield tissue, pa.table(columns)

    def bayes_factors(self) -> Iterator[tuple[int, pa.Table]]:
        """In the Catalogue's columns. A tissue has the sets that act in it, or act nowhere more surely."""
        pos, gene_id = self.loaded.sites["pos"], self.loaded.gene.gene_id
        chrom = self.loaded.sites["chrom"][0]
        acts_in = [set(found.tissues[found.lfsr <= max(SIGNIFICANT_LFSR, found.lfsr.min())]) for found in self.sets]
        for tissue in self.tissues:
            lbf = np.zeros((LBF_EFFECTS, len(pos)), np.float32)
            for row, found, tissues in zip(lbf, self.sets, acts_in, strict=False):
                if tissue in tissues:
                    row[:] = found.lbf
            if lbf.any():
                columns = {
                    "molecular_trait_id": pa.repeat(gene_id, len(pos)),
                    "region": pa.repeat(f"{chrom}:{pos[0]}-{pos[-1]}", len(pos)),
                    "variant": self._ids,
                    "chromosome": pa.repeat(chrom.removeprefix("chr"), len(pos)),
                    "position": pos,
                }
                yield tissue, pa.table(columns | {f"lbf_variable{at}": row for at, row in enumerate(lbf, 1)})


def block_eqtls(run: Run, block: Block, *, with_sets: bool) -> Iterator[GeneEqtls]:
    """The run keeps only the Bayes factors that matter, so the genes with a credible set are fitted again for all."""
    cohort = cohort_of(run)
    union = np.unique(np.concatenate([gene.candidates() for gene in block.genes]))
    calls = cohort.variants.read(union)
    to_fit = set(read_block(run, "fit", "credible_sets", block)["gene_id"].to_pylist()) if with_sets else set()
    options = BlockOptions(run, "fit", block, [METHOD]) if to_fit else None
    for loaded in cohort.load(block.genes):
        sets = []
        if options and loaded.gene.gene_id in to_fit:
            [(*_, estimate)] = fit_methods(loaded.data, np.empty(0, int), [METHOD], options.of(loaded)[0][0])
            assert isinstance(estimate, Estimate) and estimate.fine_mapping
            sets = estimate.fine_mapping().sets
        yield GeneEqtls(loaded, calls.take(np.searchsorted(union, loaded.indexes)), sets)


def eqtls_of_gene(run: Run, gene_id: str) -> GeneEqtls | None:
    """None unless the run has its donors' data at hand."""
    if run.is_summary or not run.is_done("filter"):
        return None
    genes = [gene for gene in read_plan(run) if gene.gene_id == gene_id]
    return next(block_eqtls(run, Block(genes[0].block, genes), with_sets=False))


def egene_table(rows: pd.DataFrame, tissues: list[str], symbols: dict[str, str]) -> pd.DataFrame:
    """By tissue, the smallest p-value first. The FDR is Benjamini and Hochberg's, within each tissue."""
    rows = rows.sort_values(["tissue", "pval"], kind="stable")
    return rows.assign(
        fdr=rows.groupby("tissue")["pval"].transform(lambda pval: np.exp(adjusted(np.log(pval.to_numpy()))[1])),
        gene_name=[symbols.get(gene_id, gene_id) for gene_id in rows["gene_id"]],
        tissue=np.array(tissues, object)[rows["tissue"]],
    )[EGENE_COLUMNS.split()]
