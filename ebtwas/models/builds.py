"""Find published weights' variants in a panel's genome build.

They may have no positions, or those of another build. rsIDs then bridge the gap, a tissue at a time.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError, examples
from ebtwas.formats.genotypes.calls import dosages
from ebtwas.models.weight_rows import WeightRows
from ebtwas.variants.alleles import match_alleles
from ebtwas.variants.indexing import index_in
from ebtwas.variants.names import Names
from ebtwas.variants.panel import Panel
from ebtwas.variants.sites import POSITION_BITS

# Positions are used unless rsIDs find this many times as many variants. In another build they find hundreds of times.
BY_RSID_FACTOR = 2
SCALED_CALLS = 5_000_000  # at a time


def onto_build(
    label: str, models: WeightRows, tss: Array, panel: Panel, rsid_map: Path | None
) -> tuple[WeightRows, Array, bool]:
    """The weights and the `tss` (genes x tissues) at the panel's positions.

    The last result is whether rsIDs vouch for the match, so that a small overlap is no sign of another build.
    """
    sites = models.sites
    by_position = panel.genome.loci(sites)
    by_rsid = Names(panel, None, rsid_map).loci(sites["rsid"].combine_chunks())
    is_at_position = (sites["pos"].to_numpy() > 0) & (index_in(by_position, panel.sites.locus) >= 0)
    n_by_position, n_by_rsid = (
        np.bincount(models.tissue, is_found[models.site], len(models.tissues))
        for is_found in (is_at_position, by_rsid >= 0)
    )
    uses_rsids = n_by_rsid > BY_RSID_FACTOR * n_by_position
    _say_how(label, models, panel, uses_rsids, is_found=n_by_position + n_by_rsid > 0)
    is_unnamed = (by_rsid < 0) & ((by_position >= 0) | (sites["pos"].to_numpy() == 0))  # on the panel's chromosomes
    n_unnamed = len(np.unique(models.site[uses_rsids[models.tissue] & is_unnamed[models.site]]))
    log.say_counts(label, {"model variants have an rsID that neither the genotypes nor any --rsid-map has": n_unnamed})

    # Each site gets a copy at its rsID's place, for the tissues that go by rsID. Unused ones are then dropped.
    names = np.array([*panel.genome.names.values(), ""], object)
    chrom = np.where(by_rsid >= 0, names[by_rsid >> POSITION_BITS], sites["chrom"].to_numpy())
    pos = np.where(by_rsid >= 0, by_rsid & ((1 << POSITION_BITS) - 1), 0)
    by_name = sites.set_column(2, "chrom", pa.array(chrom, pa.string())).set_column(3, "pos", pa.array(pos))
    used, site = np.unique(models.site + len(sites) * uses_rsids[models.tissue], return_inverse=True)
    located = pa.concat_tables([sites, by_name]).take(used).combine_chunks()
    moved = replace(models, sites=located, site=site)
    return moved, _shifted_tss(models, tss, uses_rsids, pos), bool(n_by_rsid.any())


def _say_how(label: str, models: WeightRows, panel: Panel, uses_rsids: Array, is_found: Array) -> None:
    if not is_found.any():
        example = "{rsid} {chrom}:{pos}".format(**models.sites.slice(0, 1).to_pylist()[0]).removesuffix(" :0")
        raise InputError(
            f"{panel.path} has none of the variants of {models.path}, such as {example}, by position or by rsID. "
            "Give genotypes of the models' genome build and chromosomes; or ones with rsIDs, or else --rsid-map in "
            "the genotypes' build."
        )
    tissues = np.array(models.tissues)
    ways = {
        "position and alleles": ~uses_rsids & is_found,
        "rsID and alleles, since the models have no positions or another genome build": uses_rsids,
    }
    for way, among in ways.items():
        if among.any():
            which = "" if among.all() else f" in {examples(tissues[among], 8)}"
            log.say(f"{label}: variants are matched by {way}{which}")
    if not is_found.all():
        log.warn(f"{panel.path} has no variant of {examples(tissues[~is_found], 8)}, by position or by rsID.")


def panel_sd(panel: Panel, sites: pa.Table) -> Array:
    """Of the dosages at these sites; NaN where the panel lacks one."""
    rows = match_alleles(panel.genome.sites(sites), panel.sites).found
    sd = np.full(len(rows), np.nan)
    found = np.flatnonzero(rows >= 0)
    found = found[np.argsort(rows[found])]
    if panel.n_donors < 2:
        return sd
    step = max(SCALED_CALLS // panel.n_donors, 1)
    for start in range(0, len(found), step):
        part = found[start : start + step]
        sd[part] = dosages(panel[rows[part]].read(["calls", "af", "ploidy"]), panel.n_donors).std(axis=0, ddof=1)
    return sd


def _shifted_tss(models: WeightRows, old_tss: Array, uses_rsids: Array, new_pos: Array) -> Array:
    """In another build, a gene moves as far as its nearest variant does. If none was found, its place is not known."""
    tss = np.where(uses_rsids, 0, old_tss)
    old_pos, given = models.sites["pos"].to_numpy()[models.site], old_tss[models.gene, models.tissue]
    rows = np.flatnonzero(uses_rsids[models.tissue] & (new_pos[models.site] > 0) & (old_pos > 0) & (given > 0))
    rows = rows[np.argsort(-np.abs(old_pos - given)[rows], kind="stable")]  # The nearest comes last, and stands.
    tss[models.gene[rows], models.tissue[rows]] = (given + new_pos[models.site] - old_pos)[rows]
    return tss
