"""Positions for variants that a file gives only by ID."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.formats.tables.sites import look_up_ids, name_keys, read_rsids, split_ids
from ebtwas.variants.indexing import index_in
from ebtwas.variants.panel import Panel


class Names:
    """Where each variant ID lies, as the panel, the models and an rsID map say."""

    def __init__(self, panel: Panel, model_sites: pa.Table | None, rsid_map: Path | None) -> None:
        self._panel = panel
        self._model_sites = model_sites
        self._rsid_map = rsid_map

    def _entries(self) -> Iterator[tuple[Array, Array]]:
        panel, sites = self._panel, self._model_sites
        keys, rows = panel.id_keys()
        yield keys, panel.sites.locus[rows]
        if sites is not None:
            for column in {"variant_id", "rsid"} & set(sites.column_names):
                rows, ids = split_ids(sites[column].combine_chunks())
                yield name_keys(ids), panel.genome.loci(sites)[rows]
        if self._rsid_map:
            for table in read_rsids(self._rsid_map):
                loci = panel.genome.loci(table)
                in_panel = index_in(loci, panel.sites.locus) >= 0
                yield table["rs"].to_numpy()[in_panel], loci[in_panel]

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """The IDs' keys, sorted, and their loci."""
        keys, loci = map(np.concatenate, zip(*self._entries(), strict=True))
        order = np.argsort(keys)
        keys, loci = keys[order], loci[order]
        at_two_places = np.unique(keys[1:][(keys[1:] == keys[:-1]) & (loci[1:] != loci[:-1])])
        keep = (keys > 0) & (index_in(keys, at_two_places) < 0)
        return keys[keep], loci[keep]

    def loci(self, ids: pa.Array) -> Array:
        """-1 for an ID that is not known, or that lies at two places."""
        return look_up_ids(ids, *self._table)
