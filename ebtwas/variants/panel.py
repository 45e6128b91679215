"""Someone's genotypes, as an index to match variants against and from which any of them can be read."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.formats.genotypes import calls
from ebtwas.formats.tables.sites import look_up_ids, name_keys, split_ids
from ebtwas.store.parquet import open_table
from ebtwas.variants.indexing import runs
from ebtwas.variants.sites import Genome, Sites

COMMON_MAF = 0.05  # The SNP heritability of LD score regression is that of these variants.
LEAST_FOR_FREQUENCIES = 50  # people. Their frequencies are off by 0.05, a sixth of what counts as a contradiction.
ROW_BITS = 32  # of an address


def is_common(sites: Sites) -> Array:
    return np.abs(sites.af - 0.5) <= 0.5 - COMMON_MAF


@dataclass(frozen=True)
class Panel:
    """Variants in position order. Their calls stay on disk, so any part is small enough to send to a worker."""

    path: Path  # as the user knows it, for messages
    genome: Genome
    n_donors: int
    sites: Sites
    groups: dict[int, tuple[Path, int]]  # the Parquet file and row group of each group of variants
    addresses: Array  # each variant's group, above ROW_BITS, and its row there
    n_common: int  # the common variants of the whole panel, even in a part of it
    names: pa.Array | None = None  # the IDs under which variants are exported

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, rows: Array) -> "Panel":
        addresses = self.addresses[rows]
        groups = {group: self.groups[group] for group in np.unique(addresses >> ROW_BITS).tolist()}
        names = None if self.names is None else self.names.take(rows)
        return replace(self, groups=groups, sites=self.sites[rows], addresses=addresses, names=names)

    @property
    def is_common(self) -> Array:
        return is_common(self.sites)

    @property
    def sites_as_evidence(self) -> Sites:
        """Without their frequencies, if those are of too few people to tell one allele from the other."""
        if 0 < self.n_donors < LEAST_FOR_FREQUENCIES:
            return replace(self.sites, af=np.full(len(self), np.nan, np.float32))
        return self.sites

    @property
    def knows_alt(self) -> bool:
        """PLINK 1.9 reorders alleles by frequency, so a .bed does not. Nor does a BGEN say."""
        return self.path.suffix not in (".bed", ".bgen")

    def parts(self, columns: list[str] | None = None) -> Iterator[tuple[Array, pa.Table]]:
        """For each row group, which variants it has, and their columns."""
        order = np.argsort(self.addresses, kind="stable")
        groups = self.addresses[order] >> ROW_BITS
        for start, stop in runs(groups):
            rows = order[start:stop]
            path, row_group = self.groups[int(groups[start])]
            with open_table(path) as file:
                table = file.read_row_group(row_group, columns, use_threads=False)
            yield rows, table.take(self.addresses[rows] & ((1 << ROW_BITS) - 1))

    def read(self, columns: list[str] | None = None) -> pa.Table:
        """These columns of all its variants, or every column, calls included. Take a part of a large panel first."""
        if len(self) == 0:
            return calls.SCHEMA.empty_table().select(columns or calls.SCHEMA.names)
        rows, tables = zip(*self.parts(columns), strict=True)
        return pa.concat_tables(tables).take(np.argsort(np.concatenate(rows))).combine_chunks()

    def id_keys(self) -> tuple[Array, Array]:
        """The `name_keys` of the variants' IDs, and the row of each. A variant may have several."""
        keys, owners = [np.empty(0, np.uint64)], [np.empty(0, np.int32)]
        for rows, table in self.parts(["file_id"]):
            at, ids = split_ids(table["file_id"].combine_chunks())
            keys.append(name_keys(ids))
            owners.append(rows[at].astype(np.int32))
        return np.concatenate(keys), np.concatenate(owners)

    @cached_property
    def _unique_ids(self) -> tuple[Array, Array]:
        keys, rows = self.id_keys()
        keys, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
        once = (counts == 1) & (keys > 0)
        return keys[once], rows[firsts[once]]

    def rows_of_ids(self, ids: pa.Array) -> Array:
        """-1 for an ID that no variant has, or that several have."""
        return look_up_ids(ids, *self._unique_ids)
