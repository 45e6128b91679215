"""Ingested summary statistics: one Parquet file a tissue, with one row a gene."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.store.parquet import open_table
from ebtwas.store.run import Run

# These four numbers are part of the stored format.
GENES_PER_GROUP = 4  # A row group is read whole, and each gene's row holds its whole window.
TAG_BITS = 16  # A variant's key is its position, followed by a hash of its alleles in so many bits.
TAG_MODULUS = 65_521  # This is the largest prime that fits in those bits.
TAG_MULTIPLIER = 251  # Pairs of allele codes below this get distinct hashes.
SCHEMA = pa.schema(
    {
        "gene_id": pa.string(),
        "chrom": pa.string(),
        "start": pa.int64(),
        "end": pa.int64(),
        "n_variants": pa.int64(),
        "n": pa.float64(),
        "scale": pa.float64(),
        "keys": pa.binary(),
        "z": pa.binary(),
        "shares": pa.binary(),  # Earlier releases wrote no such column.
    }
)


@dataclass(frozen=True)
class GeneStatistics:
    """One gene's statistics in one tissue."""

    keys: Array  # sorted
    z: Array  # the correlation with ALT, times the root of n
    n: float
    scale: float  # the SD of expression in the input's units, if the donors are diploid and in Hardy-Weinberg balance
    shares: Array | None = None  # each variant's sample size over n, unless all are alike

    def as_row(self) -> dict[str, object]:
        steps = np.diff(self.keys, prepend=0).astype("<i8")  # Steps compress better than positions.
        packed = {"keys": steps.tobytes(), "z": self.z.astype("<f4").tobytes()}
        shares = None if self.shares is None else self.shares.astype("<f2").tobytes()
        return {"n_variants": len(self.z), "n": self.n, "scale": self.scale, **packed, "shares": shares}

    @staticmethod
    def of_row(row: dict[str, Any]) -> "GeneStatistics":
        keys = np.frombuffer(row["keys"], "<i8").cumsum()
        shares = np.frombuffer(row["shares"], "<f2") if row.get("shares") else None
        return GeneStatistics(keys, np.frombuffer(row["z"], "<f4"), row["n"], row["scale"], shares)


def variant_keys(pos: Array, ref: Array, alt: Array) -> Array:
    """Names a variant within its chromosome, from the codes of the panel's alleles."""
    tag = (ref.astype(np.int64) * TAG_MULTIPLIER + alt) % TAG_MODULUS
    return (pos << TAG_BITS) | tag


def statistics_path(run: Run, source: int, part: int) -> Path:
    return run.work("expression") / f"statistics-{source:04d}-{part:03d}.parquet"


def read_statistics(run: Run, tissues: Sequence[dict], rows: Array) -> list[list[GeneStatistics | None]]:
    """Genes x tissues. `rows` has each gene's row in each tissue's file, or -1."""
    found: list[list[GeneStatistics | None]] = [[None] * len(tissues) for _ in rows]
    for index, (tissue, tissue_rows) in enumerate(zip(tissues, rows.T, strict=True)):
        with open_table(statistics_path(run, *tissue["file"])) as file:
            for group in np.unique(tissue_rows[tissue_rows >= 0] // GENES_PER_GROUP).tolist():
                stored = file.read_row_group(group, use_threads=False).to_pylist()
                for gene in np.flatnonzero(tissue_rows // GENES_PER_GROUP == group):
                    found[gene][index] = GeneStatistics.of_row(stored[tissue_rows[gene] % GENES_PER_GROUP])
    return found


def z_and_shares(tissues: Sequence[GeneStatistics | None], keys: Array) -> tuple[Array, Array]:
    """Each is tissues x these variants. Where there is no statistic, z is NaN and the share of the sample size 1."""
    z = np.full((len(tissues), len(keys)), np.nan, np.float32)
    shares = np.ones_like(z)
    for tissue, statistics in enumerate(tissues):
        if statistics:
            at = np.minimum(np.searchsorted(statistics.keys, keys), len(statistics.keys) - 1)
            is_there = statistics.keys[at] == keys
            np.copyto(z[tissue], statistics.z[at], where=is_there)
            if statistics.shares is not None:
                np.copyto(shares[tissue], statistics.shares[at], where=is_there)
    return z, shares
