"""Load genes' expression and genotypes, as training data for any set of folds."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ebtwas.arrays import Array
from ebtwas.formats.genotypes.calls import centred_dosages
from ebtwas.stats.design import Design, make_design, snp_squares
from ebtwas.stats.fitting import Split, make_splits
from ebtwas.stats.heritability import Heritability, Windows
from ebtwas.stats.selection import marginal_z
from ebtwas.stats.training import Training, adjust_expression, unit_products
from ebtwas.stats.window_test import normal_scores, window_p, z_of
from ebtwas.store.blocks import Gene
from ebtwas.store.ingested import GENES_PER_GROUP, covariates_path, tissue_path
from ebtwas.store.parquet import open_table, read_table
from ebtwas.store.run import Run
from ebtwas.store.schemas import SITE
from ebtwas.store.variants import VariantStore
from ebtwas.train.folds import fold_labels
from ebtwas.train.gene_data import Folds, GeneData
from ebtwas.train.genotypes import load_genotypes

PACKED_SNPS = 1000  # With fewer SNPs, multiplying packed calls does not repay building its tables.


class DonorCohort:
    """What does not depend on the gene. A worker builds it once."""

    def __init__(self, run: Run) -> None:
        record = run.record("expression")
        self.run = run
        self.variants = VariantStore(run)
        self.tissues: list[str] = [tissue["name"] for tissue in record["tissues"]]
        table = read_table(covariates_path(run))
        self._members = [row.values.to_numpy() for row in table["donors"]]
        self.observed = np.zeros((len(self.tissues), len(record["donors"])), bool)
        covariates = []
        for have, members, values in zip(self.observed, self._members, table["covariates"], strict=True):
            have[members] = True
            covariates.append(values.values.to_numpy().reshape(len(members), len(values) // len(members)))
        # Tissues x donors: each donor's column in the tissue's file, or -1.
        self._places = np.where(self.observed, self.observed.cumsum(axis=1) - 1, -1)
        self.design = make_design(self.observed, covariates)
        self._designs: dict[int | range | None, Design] = {None: self.design}
        self._footers: dict[Path, pq.FileMetaData] = {}

    @cached_property
    def _fold_labels(self) -> Array:
        return fold_labels(self.run, self.observed)

    def design_without(self, folds: int | range | None) -> Design:
        if folds not in self._designs:
            self._designs[folds] = self.design.restrict(~np.isin(self._fold_labels, np.array(folds)))
        return self._designs[folds]

    def expression(self, genes: Sequence[Gene]) -> Array:
        """Genes x tissues x donors, NaN where unmeasured."""
        values = np.empty((len(genes), *self.observed.shape))
        for tissue, rows in enumerate(np.array([gene.rows for gene in genes]).T):
            values[:, tissue] = self._tissue_expression(tissue, rows)
        return values

    def _tissue_expression(self, tissue: int, rows: Array) -> Array:
        """Genes x donors, for these rows of the tissue's file. A row of -1 gives NaN."""
        path = tissue_path(self.run, tissue)
        size = len(self._members[tissue])
        # The extra last column stays NaN. The donors that the tissue lacks take it, since their place is -1.
        padded = np.full((len(rows), size + 1), np.nan)
        groups = rows // GENES_PER_GROUP
        with open_table(path, metadata=self._footers.get(path)) as file:
            self._footers[path] = file.metadata
            for group in set(groups.tolist()) - {-1}:
                [stored] = file.read_row_group(group, ["values"], use_threads=False)["values"].chunks
                _, _, data = stored.buffers()  # The rows' bytes lie end to end, so they need no copy.
                matrix = np.frombuffer(data, "<f8", len(stored) * size).reshape(-1, size)
                padded[groups == group, :size] = matrix[rows[groups == group] % GENES_PER_GROUP]
        return padded.take(self._places[tissue], axis=1)

    def adjusted(self, expression: Array) -> tuple[Array, Design]:
        """One gene's expression net of covariates, and the design of the donors that have it."""
        design = self.design.restrict(_usable_donors(~np.isnan(expression)))
        return adjust_expression(expression, [design])[0][0], design

    def heritability(self, genes: Sequence[Gene]) -> Iterator[Heritability]:
        wanted = [gene.candidates() for gene in genes]
        union = np.unique(np.concatenate(wanted))
        windows = Windows(load_genotypes(self.variants, union, pack_from=0)[0])
        for indexes, expression in zip(wanted, self.expression(genes), strict=True):
            yield windows.heritability(_columns_of(indexes, union), *self.adjusted(expression))

    def marginal_z(self, gene: Gene, variants: pa.Table) -> Array:
        """Tissues x variants, which `filter` need not have kept; NaN where there is no test."""
        x = centred_dosages(variants, self.variants.n_donors)
        return marginal_z(Training(x, *self.adjusted(self.expression([gene])[0]), np.zeros(len(variants))))

    def window_p(self, loaded: GeneData, external: Array | None = None) -> Array:
        """From a gene that is loaded with all its folds. `external` is predictors x donors, fitted elsewhere."""
        splits = [split for split in loaded.splits if isinstance(split, Split)]
        is_scored = np.any([split.held_out for split in splits], axis=0)
        design = self.design.restrict(_usable_donors(is_scored))
        y = normal_scores(splits[0].target, is_scored, design)
        # The folds have each SNP's variance after the covariates already, and their mean is close to that of all.
        fold_dof = np.maximum(sum(split.data.design.dof for split in splits), 1)
        squares = sum(split.data.squares for split in splits) * (design.dof / fold_dof)[:, None]
        z = z_of(unit_products(y[None], splits[0].data.x)[0], squares, design.dof)
        outside_z = None
        if external is not None:
            outside_squares = snp_squares([design], external.T.astype(np.float32))[0]
            outside_z = z_of(y @ external.T, outside_squares, design.dof)
        correlation = y @ y.T
        np.fill_diagonal(correlation, 1)
        return window_p(z, correlation, loaded.data.distance, outside_z)

    def load(
        self, genes: Sequence[Gene], folds: Folds = (None,), snps: Sequence[Array] | None = None
    ) -> Iterator[GeneData]:
        """Each gene with its candidate SNPs, or else with `snps`. Neighbours share the work on their genotypes."""
        if not genes:
            return
        designs = [self.design_without(fold) for fold in folds]
        wanted = [gene.candidates() for gene in genes] if snps is None else snps
        union = np.unique(np.concatenate(wanted))
        x, variants = load_genotypes(self.variants, union, pack_from=PACKED_SNPS)
        sites = {name: variants[name].to_numpy() for name in SITE}
        squares = snp_squares(designs, x)
        for gene, indexes, expression in zip(genes, wanted, self.expression(genes), strict=True):
            columns = _columns_of(indexes, union)
            gene_x = x[:, columns]
            gene_squares = squares[:, :, columns]
            gene_designs = designs
            observed = ~np.isnan(expression)
            # A tissue that lacks the gene is simply inactive; one that lacks some values needs its own designs.
            gaps = np.flatnonzero(observed.any(axis=1) & (observed != self.observed).any(axis=1))
            if len(gaps):
                gene_designs = [design.restrict(_usable_donors(observed)) for design in designs]
                gene_squares = gene_squares.copy()
                gene_squares[:, gaps] = snp_squares([design.take(gaps) for design in gene_designs], gene_x)
            distance = gene.distance(sites["pos"][columns])
            splits = make_splits(gene_x, expression, observed, gene_designs, distance, gene_squares)
            yield GeneData(gene, indexes, {name: values[columns] for name, values in sites.items()}, splits)


def _columns_of(indexes: Array, union: Array) -> Array | slice:
    """A slice if they are adjacent, since that needs no copy."""
    at = np.searchsorted(union, indexes)
    return slice(at[0], at[-1] + 1) if at[-1] - at[0] + 1 == len(at) else at


def _usable_donors(observed: Array) -> Array:
    """Tissues x donors: those with a value. A tissue with none keeps all its donors, and so its usual design."""
    return observed | ~observed.any(axis=1, keepdims=True)
