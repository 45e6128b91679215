"""The variants that an export may use, and the IDs that it gives them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.genotypes.calls import built_ids
from ebtwas.formats.tables.sites import name_keys, read_sites
from ebtwas.models.harmonising import Harmonised
from ebtwas.output.export.labels import as_rsids, distinct_names, is_second, mapped_rsids
from ebtwas.variants.gwas import GwasInput, read_gwas
from ebtwas.variants.indexing import index_in
from ebtwas.variants.listing import listed_sites, look_up_column
from ebtwas.variants.panel import Panel


@dataclass(frozen=True)
class Targets:
    harmonised: Harmonised  # whose reference now has names
    z: Array  # NaN for variants that may not be used; otherwise the GWAS's z, or 0 without one
    n: float | None  # the GWAS's sample size, NaN if it has none; None without a GWAS
    is_listed: bool  # whether the user gave a list of the variants to use

    @property
    def has_gwas(self) -> bool:
        return self.n is not None


def choose_targets(
    harmonised: Harmonised, gwas: GwasInput | None, lists: Sequence[Path], rsid_map: Path | None
) -> Targets:
    """A variant goes by its ID in a list, else by its rsID in the GWAS or the map, else by its original ID."""
    panel = harmonised.panel
    original = _original_names(harmonised)
    z = np.zeros(len(panel.sites))
    n = None
    rsids = []  # by source, the preferred one first
    if rsid_map:
        rsids.append(mapped_rsids(rsid_map, panel.genome, panel.sites, harmonised.models.sites))
    if "rsid" in harmonised.models.sites.column_names:
        rsids.append(_own_rsids(harmonised))
    if gwas:
        matched = read_gwas("export", gwas, panel, harmonised.models.sites, rsid_map)
        z, n = matched.z, matched.n
        rsids.insert(0, as_rsids(pa.array(matched.rsids, mask=matched.rsids == 0)))
    listed_ids = pa.nulls(len(panel.sites), pa.string())
    for path in lists:
        is_listed, ids = _find_in_list(path, panel, original, rsid_map)
        z[~is_listed] = np.nan
        listed_ids = pc.coalesce(listed_ids, ids)
    # Of variants that would share a name, one that may be used comes first, and then the more common.
    maf = 0.5 - np.abs(panel.sites.af - 0.5)
    is_usable = ~np.isnan(z)
    names = distinct_names(pc.coalesce(listed_ids, *rsids), original, rank=maf + is_usable / 2)
    if isinstance(names, pa.ChunkedArray):
        names = names.combine_chunks()
    return Targets(replace(harmonised, panel=replace(panel, names=names)), z, n, bool(lists))


def _own_rsids(harmonised: Harmonised) -> pa.ChunkedArray:
    """The models' rsID for each variant of the panel, and null where they have none."""
    rsids = harmonised.models.sites["rsid"]
    known = np.flatnonzero((harmonised.rows >= 0) & pc.starts_with(rsids, "rs").to_numpy())
    source = np.full(len(harmonised.panel), -1)
    source[harmonised.rows[known]] = known
    return rsids.take(pa.array(source, mask=source < 0))


def _find_in_list(
    path: Path, panel: Panel, names: pa.ChunkedArray, rsid_map: Path | None
) -> tuple[Array, pa.ChunkedArray]:
    """Which variants of the panel a list has, by site or by name; and its IDs for them, null where it gives none."""
    ids = look_up_column(listed_sites(path, rsid_map), "id", panel.genome, panel.sites)
    keys = np.unique(np.concatenate([name_keys(table["id"].combine_chunks()) for table in read_sites(path)]))
    is_listed = ids.is_valid().to_numpy() | (index_in(name_keys(names.combine_chunks()), keys) >= 0)
    if not is_listed.any():
        raise InputError(
            f"{path} has none of the variants that LD is known for, such as {names[0]}. "
            "Give a list of the same genome build, or --rsid-map if it has only rsIDs."
        )
    log.say(f"export: {is_listed.sum():,} of {len(is_listed):,} variants with known LD are in {path}")
    return is_listed, pc.if_else(pc.is_in(ids, pa.array(["", "."])), None, ids)


def _original_names(harmonised: Harmonised) -> pa.ChunkedArray:
    """The models' IDs, the genotypes' for other variants, and position and alleles for those without their own."""
    panel = harmonised.panel
    n_variants = len(panel.sites)
    part_rows, file_ids = [], []
    for rows, table in panel.parts(["file_id"]):
        part_rows.append(rows)
        file_ids.append(table["file_id"].combine_chunks())
    # The genotypes' IDs are followed by the models', and `source` is each variant's place among them all.
    all_ids = pa.chunked_array([*file_ids, *harmonised.models.sites["variant_id"].chunks])
    source = np.argsort(np.concatenate(part_rows))
    # Published models may name a variant by its position in another genome build, so the panel's ID is the safer.
    trained = np.flatnonzero((harmonised.rows >= 0) & (not harmonised.models.may_be_of_another_build))
    source[harmonised.rows[trained]] = n_variants + trained
    names = all_ids.take(source)
    is_trained = source >= n_variants
    unnamed = pc.equal(names, ".").to_numpy() | is_second(names, rank=is_trained.astype(float))
    if unnamed.any():
        built = built_ids(panel[np.flatnonzero(unnamed)].read(["chrom", "pos", "ref", "alt"])).combine_chunks()
        names = pa.chunked_array([pc.replace_with_mask(names.combine_chunks(), pa.array(unnamed), built)])
    return names
