"""Find the models' own variants in a GWAS, with no panel between them.

Files may differ in their genome build, or have only rsIDs. So each goes by position, or by rsID if that finds far more.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError, examples
from ebtwas.models.builds import BY_RSID_FACTOR
from ebtwas.models.weight_rows import WeightRows
from ebtwas.variants.alleles import Match, match_alleles
from ebtwas.variants.gwas import GwasInput, MatchedGwas, read_gwas
from ebtwas.variants.opening import index_of_sites


def read_onto_models(label: str, gwas: GwasInput, models: WeightRows, rsid_map: Path | None) -> MatchedGwas:
    """With an entry for each of the models' sites, for its ALT."""
    has_position = models.sites["pos"].to_numpy() > 0
    if not has_position.any():
        return _read(label, gwas, models, rsid_map, by_rsid=True)
    try:
        by_position = _read(label, gwas, models, rsid_map, by_rsid=False)
    except InputError:
        if len(models.tissues) == 1:
            raise
        return _read(label, gwas, models, rsid_map, by_rsid=True)
    shares = _shares_found(models, by_position)
    if shares.min() * BY_RSID_FACTOR >= shares.max():
        return by_position
    try:
        with log.quiet():
            by_rsid = _read(label, gwas, models, rsid_map, by_rsid=True)
    except InputError:
        lacking = examples(np.array(models.tissues)[shares * BY_RSID_FACTOR < shares.max()])
        log.warn(f"the GWAS has few variants of {lacking} by position, and none by rsID. Give a panel as --reference.")
        return by_position
    uses_rsids = _shares_found(models, by_rsid) > BY_RSID_FACTOR * shares
    if uses_rsids.any():
        log.say(f"{label}: variants are matched by rsID in {examples(np.array(models.tissues)[uses_rsids], 8)}")
    is_named = np.zeros(len(models.sites), bool)
    is_named[models.site[uses_rsids[models.tissue]]] = True
    outcomes = np.where(is_named, by_rsid.match.outcomes, by_position.match.outcomes)
    z = np.where(is_named, by_rsid.z, by_position.z)
    se = np.where(is_named, by_rsid.se, by_position.se)
    sizes = np.where(is_named, by_rsid.sizes, by_position.sizes)
    return replace(by_position, z=z, se=se, sizes=sizes, match=replace(by_position.match, outcomes=outcomes))


def _shares_found(models: WeightRows, gwas: MatchedGwas) -> Array:
    """Of each tissue's weights."""
    n_found = np.bincount(models.tissue, gwas.match.usable[models.site], len(models.tissues))
    return n_found / np.maximum(np.bincount(models.tissue, minlength=len(models.tissues)), 1)


def _read(label: str, gwas: GwasInput, models: WeightRows, rsid_map: Path | None, *, by_rsid: bool) -> MatchedGwas:
    sites = models.sites
    if by_rsid:
        sites = sites.set_column(sites.column_names.index("pos"), "pos", pa.repeat(0, len(sites)))
    with index_of_sites(models.path, sites) as (index, filed):
        matched = read_gwas(label, gwas, index, filed, rsid_map)
    own = match_alleles(index.genome.sites(filed), index.sites)
    rows = own.found  # Every site is in its own index.
    match = Match(matched.match.found[rows], matched.match.swapped[rows] ^ own.swapped, matched.match.outcomes[rows])
    z = matched.z[rows] * np.where(own.swapped, -1, 1)
    return replace(matched, z=z, se=matched.se[rows], sizes=matched.sizes[rows], rsids=matched.rsids[rows], match=match)
