"""Load genes' summary statistics and the panel's genotypes, as training data for any set of folds."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.formats.genotypes.calls import centred_dosages
from ebtwas.stats.fitting import ThinnedSplit
from ebtwas.stats.heritability import Heritability
from ebtwas.stats.marginals import Marginals
from ebtwas.stats.quality.ld_checks import Neighbours, contradictions, filled, find_neighbours
from ebtwas.stats.quality.uneven_sizes import evened
from ebtwas.stats.summary_heritability import summary_heritability
from ebtwas.stats.window_test import window_p
from ebtwas.store.blocks import Gene
from ebtwas.store.run import Run
from ebtwas.store.schemas import SITE
from ebtwas.store.statistics import GeneStatistics, read_statistics, variant_keys, z_and_shares
from ebtwas.store.variants import VariantStore
from ebtwas.train.gene_data import Folds, GeneData
from ebtwas.variants.sites import Genome


class SummaryCohort:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.variants = VariantStore(run)
        self._record = run.record("expression")
        self.tissues: list[str] = [tissue["name"] for tissue in self._record["tissues"]]
        self._correlation = np.array(self._record["null_correlation"])
        # Both samples' correlations stray from the population's, by (1 - r^2)^2 / n, or about half of 1 / n for the
        # SNPs that compete with an effect. A panel that fits worse than that gets more allowance.
        largest = max(tissue["n_donors"] for tissue in self._record["tissues"])
        self._ld_error = max(1 / self.variants.n_donors + 1 / largest, self._record["panel"]["misfit"] / 2) / 2

    def _statistics(self, genes: Sequence[Gene]) -> list[list[GeneStatistics | None]]:
        return read_statistics(self.run, self._record["tissues"], np.array([gene.rows for gene in genes]))

    def heritability(self, genes: Sequence[Gene]) -> Iterator[Heritability]:
        for loaded in self.load(genes):
            assert isinstance(loaded.data, Marginals)
            usable = np.flatnonzero(loaded.data.squares.any(axis=0))
            yield summary_heritability(loaded.data.take_snps(usable))

    def marginal_z(self, gene: Gene, variants: pa.Table) -> Array:
        neighbours = find_neighbours(centred_dosages(variants, self.variants.n_donors))
        z = evened(*z_and_shares(self._statistics([gene])[0], _keys(variants)), neighbours)
        z[:, contradictions(z, neighbours)] = np.nan
        return filled(z, neighbours)

    def window_p(self, loaded: GeneData, external: Array | None = None) -> Array:
        """From a gene that is loaded with all its folds, whose thinned z-scores add up to the whole."""
        folds = [split.data for split in loaded.splits if isinstance(split, ThinnedSplit)]
        z = sum(fold.z for fold in folds) / np.sqrt(len(folds) * (len(folds) - 1))
        return window_p(z * (loaded.data.squares > 0), self._correlation, loaded.data.distance)

    def load(
        self, genes: Sequence[Gene], folds: Folds = (None,), snps: Sequence[Array] | None = None
    ) -> Iterator[GeneData]:
        """Each gene with its candidate SNPs, or else with `snps`. All candidates take part in the checks."""
        if not genes:
            return
        union = np.unique(np.concatenate([gene.candidates() for gene in genes]))
        variants = self.variants.read(union)
        x = centred_dosages(variants, self.variants.n_donors)
        x -= x.mean(axis=0)
        keys = _keys(variants)
        sd_ratios = _sd_ratios(x, variants["af"].to_numpy())
        neighbours = find_neighbours(x)
        sites = {name: variants[name].to_numpy() for name in SITE}
        for number, (gene, statistics) in enumerate(zip(genes, self._statistics(genes), strict=True)):
            at = np.searchsorted(union, gene.candidates())
            distance = gene.distance(sites["pos"][at])
            data, n_removed = self._marginals(statistics, keys[at], x[:, at], neighbours.within(at), distance)
            data = _in_units_of_expression(data, sd_ratios[at])
            if snps is not None:
                wanted = np.searchsorted(gene.candidates(), snps[number])
                data = data.take_snps(wanted)
                at = at[wanted]
            gene_sites = {name: values[at] for name, values in sites.items()}
            yield GeneData(gene, union[at], gene_sites, self._splits(gene, data, folds), n_removed)

    def _splits(self, gene: Gene, data: Marginals, folds: Folds) -> list[ThinnedSplit]:
        splits: dict[int | range | None, ThinnedSplit] = {None: ThinnedSplit(data, data.correlations)}
        if groups := [fold for fold in folds if fold is not None]:
            # Seeded by the gene's name, so that its folds do not depend on which genes are loaded with it.
            rng = np.random.default_rng([self.run.settings.seed, zlib.crc32(gene.gene_id.encode())])
            parts = data.thinned(self.run.settings.folds, rng, groups)
            splits |= {fold: ThinnedSplit(*part) for fold, part in zip(groups, parts, strict=True)}
        return [splits[fold] for fold in folds]

    def _marginals(
        self, statistics: list[GeneStatistics | None], keys: Array, x: Array, neighbours: Neighbours, distance: Array
    ) -> tuple[Marginals, int]:
        """One gene's data, and how many variants were removed for contradicting their neighbours."""
        z = evened(*z_and_shares(statistics, keys), neighbours)
        removed = contradictions(z, neighbours)
        z[:, removed] = np.nan
        x[:, np.isnan(z).all(axis=0)] = 0
        sizes, scale = np.array([(tissue.n, tissue.scale) if tissue else (0, 1) for tissue in statistics], float).T
        sizes[np.isnan(z).all(axis=1)] = 0
        data = Marginals(x, filled(z, neighbours), sizes, scale, self._correlation, self._ld_error, distance)
        return data, int(removed.sum())


def _sd_ratios(x: Array, af: Array) -> Array:
    """Each SNP's SD in the panel over that under Hardy-Weinberg: 1.41 in inbred lines, and 0.71 in haploids."""
    return np.sqrt(np.einsum("np,np->p", x, x) / len(x) / np.maximum(2 * af * (1 - af), 1e-12))


def _in_units_of_expression(data: Marginals, sd_ratios: Array) -> Marginals:
    """The stored SD of expression is for Hardy-Weinberg, and 1 exactly where the statistics had no units."""
    ratios = sd_ratios[data.squares.any(axis=0)]
    if len(ratios) == 0:
        return data
    return replace(data, scale=np.where(data.scale == 1, 1, data.scale * np.median(ratios)))


def _keys(variants: pa.Table) -> Array:
    sites = Genome(variants["chrom"].unique().to_pylist()).sites(variants)
    return variant_keys(sites.pos, sites.ref, sites.alt)
