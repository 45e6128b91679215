"""A run's published weights of one method, streamed gene by gene with their cross-validated performance."""

import shlex
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.models.fine_mapped import FineMapped
from ebtwas.models.interface import PERFORMANCE, Choice, GeneModel, Models, gene_models, warn_of_failures
from ebtwas.stats.association.significance import adjusted
from ebtwas.store.ingested import gene_symbols
from ebtwas.store.parquet import open_table, read_table
from ebtwas.store.run import Run
from ebtwas.store.variants import published_variants
from ebtwas.variants.indexing import coded
from ebtwas.variants.opening import run_panel
from ebtwas.variants.panel import Panel

NAMES = ["gene_id", "tissue", "method"]
LEAST_P = 1e-320  # It stands in for a p-value of 0, whose log is not finite, and is nearly the smallest float.


class _Scores(NamedTuple):
    performance: Array | None  # genes x tissues x PERFORMANCE; None without cross-validation
    failed: Array  # which genes x tissues predicted no better than the covariates alone


class _Census(NamedTuple):
    fitted: Array  # which genes x tissues have weights
    variant_indexes: Array  # the rows of `variants.parquet` that the chosen ones use


class RunModels(Models):
    run: Run

    def __init__(self, run: Run, method: str | None = None, choice: Choice = Choice()) -> None:
        self.run = run
        self.path = run.path
        self.method = method or run.settings.methods[0]
        self.choice = choice
        self._weights = run.require("weights")
        if self.method not in run.settings.methods:
            raise InputError(
                f"{run.path} has weights of {', '.join(run.settings.methods)}, not of {self.method}. Choose one of "
                f"those, or add it: `ebtwas fit {shlex.quote(str(run.path))} --method "
                f"{','.join(run.settings.methods)},{self.method}`."
            )
        self.is_scored = run.has("scores") and self.method in run.settings.scored_methods
        if self.is_scored and not run.scores_fit_weights(self.method):
            self.is_scored = False
            log.warn(
                f"the scores of {self.method} are of another revision than its weights, and are not used. "
                f"`ebtwas fit` and `ebtwas cv` bring both up to date."
            )
        if choice.needs_scores:
            self.require_scores("A threshold")
        self.caveat = run.score_caveat if self.is_scored else ""
        self.genes: list[str] = read_table(run.require("genes"), ["gene_id"])["gene_id"].to_pylist()
        self.gene_names = gene_symbols(run)
        self.tissues = self._tissue_names()
        self.validation = dict.fromkeys(self.tissues, run.validation) if self.is_scored else {}
        if "finemap" in run.settings.methods and run.has("bayes_factors"):
            self.fine_mapped = [FineMapped(run, {name: name for name in self.tissues}, {})]
        self._gene_numbers = {gene_id: at for at, gene_id in enumerate(self.genes)}
        self._tissue_numbers = {tissue: at for at, tissue in enumerate(self.tissues)}

    def _tissue_names(self) -> list[str]:
        if facts := self.run.facts("expression"):
            return [tissue["name"] for tissue in facts["tissues"]]
        paths = [self._weights]
        if self.run.has("scores"):
            paths.append(self.run.output("scores"))
        batches = (batch for path in paths for batch in open_table(path).iter_batches(columns=["tissue"]))
        return sorted({name for batch in batches for name in batch["tissue"].unique().to_pylist()})

    def require_scores(self, purpose: str) -> None:
        if not self.is_scored:
            raise InputError(
                f"{purpose} needs cross-validation of {self.method}, which {self.run.path} lacks. "
                f"Run `ebtwas cv {shlex.quote(str(self.run.path))} --method {self.method}`."
            )

    def _row_groups(
        self, path: Path, columns: Sequence[str], method: str = ""
    ) -> Iterator[tuple[pa.Table, Array, Array]]:
        """This method's rows of a published table, with the numbers of their genes and tissues."""
        method = method or self.method
        names = [name for name in NAMES if name in pq.read_schema(path).names]
        with open_table(path, read_dictionary=names) as file:
            for group in range(file.num_row_groups):
                table = file.read_row_group(group, list(dict.fromkeys([*columns, *names])), use_threads=False)
                if "method" in names and len(table):
                    table = table.filter(coded(table["method"], lambda name: name == method, bool))
                if len(table):
                    gene = coded(table["gene_id"], self._gene_numbers.__getitem__)
                    tissue = coded(table["tissue"], self._tissue_numbers.__getitem__)
                    yield table, gene, tissue

    def by_pair(self, name: str, columns: Sequence[str], method: str = "") -> Array:
        """Genes x tissues x columns of a published table; NaN where it has no row."""
        values = np.full((len(self.genes), len(self.tissues), len(columns)), np.nan)
        for table, gene, tissue in self._row_groups(self.run.require(name), columns, method):
            values[gene, tissue] = np.column_stack([table[column].to_numpy() for column in columns])
        return values

    @cached_property
    def _scores(self) -> _Scores:
        if not self.is_scored:
            return _Scores(None, np.zeros((len(self.genes), len(self.tissues)), bool))
        failed = self._failed()
        # The place of qval is filled with pval, which is then adjusted within each tissue.
        performance = self.by_pair("scores", ["r2", "pval", "pval", "n_samples"])
        for values in performance[:, :, PERFORMANCE.index("qval")].T:
            _, log_fdr = adjusted(np.log(np.maximum(values, LEAST_P)))
            values[:] = np.exp(log_fdr)
        return _Scores(performance, failed)

    def _failed(self) -> Array:
        pmse, null_pmse = self.by_pair("scores", ["pmse", "null_pmse"]).transpose(2, 0, 1)
        return pmse >= null_pmse

    def _score(self, name: str) -> Array:
        """Genes x tissues of one measure of PERFORMANCE."""
        assert self._scores.performance is not None
        return self._scores.performance[:, :, PERFORMANCE.index(name)]

    @cached_property
    def _wanted(self) -> Array:
        """Which genes x tissues the choice allows, whether they have weights or not."""
        wanted = np.tile(self.choice.tissue_mask(self.tissues, self.path), (len(self.genes), 1))
        if self.choice.needs_scores:
            wanted &= self.choice.passes(self._score("r2"), self._score("pval"), self._scores.failed)
        return wanted

    def keep_best(self, count: int) -> None:
        """Narrow the choice to the genes whose chosen models have the largest summed r2."""
        merit = np.where(self._census.fitted & self._wanted, self._score("r2"), 0).sum(axis=1)
        self._wanted[np.argsort(-merit, kind="stable")[count:]] = False
        del self._census  # It is taken again for the narrower choice.

    def tables(self, columns: Sequence[str]) -> Iterator[tuple[pa.Table, Array, Array]]:
        """The chosen rows of `weights.parquet`, whole genes at a time, with gene and tissue numbers."""
        for table, gene, tissue in self._row_groups(self._weights, columns):
            keep = self._wanted[gene, tissue]
            if keep.any():
                yield table.filter(keep), gene[keep], tissue[keep]

    def __iter__(self) -> Iterator[GeneModel]:
        for table, gene, tissue in self.tables(["variant_index", "weight", "marginal_z"]):
            variant = np.searchsorted(self.indexes, table["variant_index"].to_numpy())
            weight, z = table["weight"].to_numpy(), table["marginal_z"].to_numpy()
            if not np.isnan(z).all():  # Format 1 has none. Otherwise only a SNP that is constant in a tissue lacks it.
                z = np.nan_to_num(z)
            performance = self._scores.performance
            yield from gene_models(self.genes, self.tissues, gene, tissue, variant, weight, performance, z)

    @cached_property
    def _census(self) -> _Census:
        fitted = np.zeros(self._wanted.shape, bool)
        used = np.zeros(pq.read_metadata(self.run.require("variants")).num_rows, bool)
        for table, gene, tissue in self._row_groups(self._weights, ["variant_index"]):
            fitted[gene, tissue] = True
            used[table["variant_index"].to_numpy()[self._wanted[gene, tissue]]] = True
        return _Census(fitted, np.flatnonzero(used))

    @property
    def gene_ids(self) -> list[str]:
        return [self.genes[at] for at in np.flatnonzero((self._census.fitted & self._wanted).any(axis=1))]

    @property
    def chosen_tissues(self) -> Sequence[str]:
        return self.choice.tissues or self.tissues

    @property
    def files(self) -> list[Path]:
        return self.run.own_files

    @property
    def n_models(self) -> int:
        return int((self._census.fitted & self._wanted).sum())

    @property
    def indexes(self) -> Array:
        """The rows of `variants.parquet` that some model uses."""
        if len(self._census.variant_indexes) == 0:
            cure = "Loosen the thresholds." if self.choice.needs_scores else "fits.parquet and genes.parquet say why."
            raise InputError(f"{self.run.path} has no {self.method} model to use. {cure}")
        return self._census.variant_indexes

    @cached_property
    def sites(self) -> pa.Table:  # type: ignore[override]
        return published_variants(self.run, self.indexes)

    def gene_positions(self) -> pd.DataFrame:
        genes = read_table(self.run.require("genes"), ["gene_id", "chrom", "start"]).to_pandas()
        return genes.set_index("gene_id").rename(columns={"start": "pos"}).assign(is_tss=True)

    def score_table(self) -> pd.DataFrame:
        gene, tissue = np.nonzero(self._census.fitted & self._wanted)
        performance = self._scores.performance
        scores = np.full((len(gene), len(PERFORMANCE)), np.nan) if performance is None else performance[gene, tissue]
        return pd.DataFrame(scores, columns=PERFORMANCE).assign(
            gene_id=pd.Categorical(self.genes)[gene],
            tissue=pd.Categorical(self.tissues)[tissue],
            failed=self._scores.failed[gene, tissue],
        )

    def training_panel(self) -> Panel | None:
        if not self.run.is_done("genotypes"):
            return None
        return run_panel(self.run, np.unique(self.sites["pos"].to_numpy()))

    def describe(self, label: str) -> None:
        """Say what is left out, and what is kept although it should not be trusted."""
        fitted = self._census.fitted & self.choice.tissue_mask(self.tissues, self.path)
        kept = fitted & self._wanted
        if self.choice.needs_scores:
            log.say(
                f"{label}: {fitted.sum() - kept.sum():,} of {fitted.sum():,} gene-tissue models are below the "
                "thresholds, and left out"
            )
        if not self.is_scored:
            log.say(f"{label}: {self.method} was not cross-validated, so nothing says which models predict")
        warn_of_failures(kept, self._scores.failed)
        if self.caveat:
            log.warn(self.caveat)
