"""One method's published weights, streamed gene by gene with their cross-validated performance."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.store.run import Run
from ebtwas.store.variants import VariantStore, published_variants

PERFORMANCE = ["r2", "pval", "qval", "n_samples"]


@dataclass(frozen=True)
class Thresholds:
    min_r2: float | None = None
    max_pval: float | None = None

    @property
    def given(self) -> bool:
        return self.min_r2 is not None or self.max_pval is not None


@dataclass(frozen=True)
class GeneModel:
    gene_id: str
    tissues: list[str]
    indexes: Array  # the variants' numbers in the store, sorted
    weights: Array  # tissues x variants; zero where a tissue does not use one
    marginal_z: Array
    performance: Array  # tissues x PERFORMANCE; NaN without cross-validation


class Models:
    def __init__(self, run: Run, method: str | None = None, thresholds: Thresholds = Thresholds()) -> None:
        self.run, self.method, self.thresholds = run, method or run.settings.methods[0], thresholds
        self._path = run.require("weights")
        if self.method not in run.settings.methods:
            raise InputError(
                f"{run.path} has weights of {', '.join(run.settings.methods)}, not of {self.method}. Choose one of "
                f"those, or add it: `ebtwas fit {run.path} --method {','.join(run.settings.methods)},{self.method}`."
            )
        self.is_scored = run.has("scores") and self.method in run.settings.scored_methods
        if self.is_scored and not run.scores_fit_weights(self.method):
            self.is_scored = False
            log.warn(
                f"the scores of {self.method} are of another revision than its weights, and are not used. "
                f"`ebtwas fit {run.path}` and `ebtwas cv {run.path}` bring both up to date."
            )
        if thresholds.given:
            self.require_scores("A threshold")

    @cached_property
    def store(self) -> VariantStore:
        """The training genotypes, which a run without `work/` lacks."""
        return VariantStore(self.run)

    @cached_property
    def tissues(self) -> list[str]:
        if facts := self.run.facts("expression"):
            return [tissue["name"] for tissue in facts["tissues"]]
        batches = pq.ParquetFile(self._path).iter_batches(columns=["tissue"])
        return sorted({name for batch in batches for name in batch["tissue"].unique().to_pylist()})

    def require_scores(self, purpose: str) -> None:
        if not self.is_scored:
            raise InputError(
                f"{purpose} needs cross-validation of {self.method}, which {self.run.path} lacks. "
                f"Run `ebtwas cv {self.run.path} --method {self.method}`."
            )

    @cached_property
    def _scores(self) -> pd.DataFrame:
        from scipy.stats import false_discovery_control

        columns = ["gene_id", "tissue", "r2", "pval", "n_samples"]
        scores = pd.read_parquet(self.run.output("scores"), columns=columns, filters=[("method", "==", self.method)])
        scores["qval"] = scores.groupby("tissue")["pval"].transform(false_discovery_control)
        return scores.set_index(["gene_id", "tissue"])[PERFORMANCE]

    def frames(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        """The rows that pass the thresholds, whole genes at a time, with the PERFORMANCE columns added."""
        file = pq.ParquetFile(self._path)
        for group in range(file.num_row_groups):
            table = file.read_row_group(group, list(dict.fromkeys([*columns, "gene_id", "tissue", "method"])))
            frame = table.filter(pc.equal(table["method"], self.method)).to_pandas()
            if self.is_scored:
                frame = frame.join(self._scores, on=["gene_id", "tissue"])
            else:
                frame[PERFORMANCE] = np.nan
            if self.thresholds.min_r2 is not None:
                frame = frame[frame["r2"] >= self.thresholds.min_r2]
            if self.thresholds.max_pval is not None:
                frame = frame[frame["pval"] <= self.thresholds.max_pval]
            if len(frame):
                yield frame

    def __iter__(self) -> Iterator[GeneModel]:
        names = np.array(self.tissues, object)
        for frame in self.frames(["variant_index", "weight", "marginal_z"]):
            tissue_numbers = pd.Index(self.tissues).get_indexer(frame["tissue"])
            variant_numbers, values = frame["variant_index"].to_numpy(), frame[["weight", "marginal_z"]].to_numpy(float)
            performance = frame[PERFORMANCE].to_numpy(float)
            for gene, rows in frame.groupby("gene_id", sort=False).indices.items():
                tissues, first, row = np.unique(tissue_numbers[rows], return_index=True, return_inverse=True)
                indexes, column = np.unique(variant_numbers[rows], return_inverse=True)
                dense = np.zeros((2, len(tissues), len(indexes)))
                dense[:, row, column] = values[rows].T
                yield GeneModel(gene, list(names[tissues]), indexes, dense[0], dense[1], performance[rows[first]])

    @cached_property
    def indexes(self) -> Array:
        """Every variant that some model uses."""
        used = np.zeros(pq.read_metadata(self.run.require("variants")).num_rows, bool)
        for frame in self.frames(["variant_index"]):
            used[frame["variant_index"].to_numpy()] = True
        if not used.any():
            cure = "Loosen the thresholds." if self.thresholds.given else "fits.parquet and genes.parquet say why."
            raise InputError(f"{self.run.path} has no {self.method} model to use. {cure}")
        return np.flatnonzero(used)

    @cached_property
    def sites(self) -> pa.Table:
        return published_variants(self.run, self.indexes)

    def report_thresholds(self) -> None:
        if self.thresholds.given:
            everything = Models(self.run, self.method)
            kept, total = (
                sum(len(f[["gene_id", "tissue"]].drop_duplicates()) for f in m.frames([])) for m in (self, everything)
            )
            log.say(f"export: {total - kept:,} of {total:,} gene-tissue models are below the thresholds, and left out")


def genotype_sd(sites: pa.Table) -> Array:
    """As Hardy-Weinberg proportions imply; enough to say how much of a model a variant carries."""
    af = sites["af"].to_numpy()
    return np.sqrt(sites["ploidy"].to_numpy() * af * (1 - af))


def require_not_an_input(run: Run, out: Path, *others: Path | None) -> None:
    protected = [*map(Path, run.files), run.path / "manifest.json", *run.path.glob("*.parquet"), *filter(None, others)]
    if any(out.resolve() == path.resolve() for path in protected):
        raise InputError(f"{out} is an input or a part of the run. Give another --out.")
