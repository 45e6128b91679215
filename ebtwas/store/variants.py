"""The variants that `filter` kept. They are numbered through the genome, and any few can be read alone."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ebtwas.arrays import Array
from ebtwas.store.parquet import open_table, read_table
from ebtwas.store.run import Run

# A row group is read whole, so larger ones waste more on a few variants, and smaller ones take more reads for a window.
# Readers find a variant by this number, so it is part of the stored format.
GROUP_ROWS = 2048
GROUP_CALLS = 4_000_000  # A row group is read whole, so with many donors it has fewer rows.
VARIANTS = pa.schema(
    {
        "variant_id": pa.string(),
        "chrom": pa.string(),
        "pos": pa.int64(),
        "ref": pa.string(),
        "alt": pa.string(),
        "maf": pa.float64(),
        "af": pa.float64(),
        "ploidy": pa.int8(),
    }
)
SCHEMA = VARIANTS.append(pa.field("calls", pa.binary()))


def group_rows(n_donors: int) -> int:
    return min(GROUP_ROWS, max(GROUP_CALLS // n_donors, 1))


def chromosome_path(run: Run, chromosome: int) -> Path:
    return run.work("filter") / f"chromosome-{chromosome:04d}.parquet"


def published_variants(run: Run, indexes: Array) -> pa.Table:
    """These rows of `variants.parquet`, which holds no calls and needs no `work/`. `indexes` is sorted."""
    parts = [VARIANTS.empty_table()]
    start = 0
    with open_table(run.require("variants")) as file:
        for group in range(file.num_row_groups):
            stop = start + file.metadata.row_group(group).num_rows
            low, high = np.searchsorted(indexes, [start, stop])
            rows = indexes[low:high]
            if len(rows):
                parts.append(file.read_row_group(group).take(rows - start))
            start = stop
    return pa.concat_tables(parts).combine_chunks()


class VariantStore:
    def __init__(self, run: Run) -> None:
        sizes = run.record("filter")["sizes"]
        self.keys: list[str] = [key for key, _ in sizes]
        self.starts = np.r_[0, np.cumsum([size for _, size in sizes])]
        self.n_donors: int = run.record("genotypes")["n_donors"]
        self._run = run
        self._footers: dict[int, pq.FileMetaData] = {}

    def column(self, chromosome: int, name: str) -> pa.ChunkedArray:
        return read_table(chromosome_path(self._run, chromosome), [name])[name]

    def read(self, indexes: Array, columns: list[str] | None = None) -> pa.Table:
        """`indexes` is sorted."""
        empty = SCHEMA.empty_table().select(columns or SCHEMA.names)
        return pa.concat_tables([empty, *self.parts(indexes, columns)]).combine_chunks()

    def parts(self, indexes: Array, columns: list[str] | None = None) -> Iterator[pa.Table]:
        """The same rows, a row group at a time."""
        chromosomes = np.searchsorted(self.starts, indexes, side="right") - 1
        for chromosome in np.unique(chromosomes).tolist():
            rows = indexes[chromosomes == chromosome] - self.starts[chromosome]
            path = chromosome_path(self._run, chromosome)
            with open_table(path, metadata=self._footers.get(chromosome)) as file:
                self._footers[chromosome] = file.metadata
                groups, places = np.divmod(rows, file.metadata.row_group(0).num_rows)
                for group in np.unique(groups).tolist():
                    table = file.read_row_group(group, columns, use_threads=False)
                    within = places[groups == group]
                    yield table if np.array_equal(within, np.arange(len(table))) else table.take(within)
