"""Pair each signal of the GWAS with each eQTL whose window holds it.

An eQTL's Bayes factors are of all tissues together. A tissue's H3 and H4 are therefore those of the eQTL, times the
probability that it acts there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.association.loci.locus import Locus
from ebtwas.errors import counted
from ebtwas.models.fine_mapped import FineMapped
from ebtwas.stats.association.colocalisation import LEAST_SHARED, hypotheses
from ebtwas.variants.alleles import match_alleles
from ebtwas.variants.indexing import index_in
from ebtwas.variants.panel import Panel

COLUMNS = ["locus", "gene_id", "set", "h3", "h4", "eqtl"]
NO_BAYES_FACTORS = (
    "Colocalisation is NA, since the models have no Bayes factors. Only a run that this version has fitted with "
    "finemap keeps them."
)


@dataclass(frozen=True)
class Colocalisation:
    by_pair: Array  # H3 and H4 x the table of pairs, at each one's signal and eQTL with the highest H4
    by_gene: pd.DataFrame  # by locus and gene, its highest h4, and that `eqtl`'s positions and log Bayes factors
    note: str


def colocalise(
    loci: list[Locus],
    sources: Sequence[FineMapped],
    panel: Panel,
    gwas_z: Array,
    pairs: pd.DataFrame,
    traits: pd.DataFrame,
    tissues: list[str],
) -> Colocalisation:
    loci = [locus for locus in loci if locus.bayes_factors]
    parts = []
    n_skipped = 0
    for source in sources if loci else ():
        compared = pd.DataFrame(_compare(loci, source, panel, gwas_z), columns=COLUMNS)
        n_skipped += compared["h4"].isna().sum()
        if len(compared := compared.dropna(subset="h4")):
            parts.append(compared.merge(source.effects(compared["gene_id"].unique().tolist())))
    note = "" if sources else NO_BAYES_FACTORS
    if n_skipped:
        note = f"Colocalisation skips {counted(n_skipped, 'pair')} of a signal and an eQTL that share too few variants."
    by_pair = np.full((2, len(pairs)), np.nan)
    if not parts:
        return Colocalisation(by_pair, pd.DataFrame(columns=["locus", "gene", "h4", "eqtl"]), note)
    rows = pd.concat(parts)
    rows = rows.assign(
        trait=pd.Index(traits["trait"]).get_indexer(rows["trait"]),
        tissue=pd.Index(tissues).get_indexer(rows["tissue"]),
        h3=rows["h3"] * rows["acts"],
        h4=rows["h4"] * rows["acts"],
    )
    rows = rows.merge(pairs[["trait", "tissue", "gene"]].assign(pair=np.arange(len(pairs))))
    # Among comparisons with next to no H4, the clearest speaks.
    best = rows.iloc[np.lexsort((-rows["h3"], -rows["h4"].clip(lower=0.01)))].drop_duplicates("pair")
    by_pair[:, best["pair"]] = best[["h3", "h4"]].T
    by_gene = rows.sort_values("h4", ascending=False, kind="stable").drop_duplicates(["locus", "gene"])
    return Colocalisation(by_pair, by_gene[["locus", "gene", "h4", "eqtl"]], note)


def _compare(loci: list[Locus], source: FineMapped, panel: Panel, gwas_z: Array) -> Iterator[tuple[Any, ...]]:
    """COLUMNS, with NaN for a pair that cannot be compared."""
    windows = source.windows()
    chromosome = windows["chrom"].map(panel.genome.numbers(windows["chrom"].unique())).to_numpy()
    first, last, gene_ids = (windows[name].to_numpy() for name in ("first", "last", "gene_id"))
    nearby = [
        np.flatnonzero((chromosome == locus.chromosome) & (first <= locus.lead.pos) & (last >= locus.lead.pos))
        for locus in loci
    ]
    factors, sites = source.bayes_factors(gene_ids[np.unique(np.concatenate(nearby))].tolist())
    if factors.empty:
        return
    row_of_site = match_alleles(panel.genome.sites(sites), panel.sites).rows
    site, lbf, pos = factors["site"].to_numpy(), factors["lbf"].to_numpy(float), sites["pos"].to_numpy()
    sets_of: dict[str, list[tuple[int, Array]]] = {}
    for (gene_id, number), at in factors.groupby(["gene_id", "set"]).indices.items():
        sets_of.setdefault(gene_id, []).append((number, at))
    signals = [locus.bayes_factors for locus in loci if locus.bayes_factors]
    in_run = source.variants_at(np.unique(panel.sites[np.concatenate([rows for rows, _ in signals])].pos))
    run_rows = np.unique(match_alleles(panel.genome.sites(in_run), panel.sites).rows)

    for locus, (rows, gwas_lbf), genes in zip(loci, signals, nearby, strict=True):
        is_in_run, signal_pos = index_in(rows, run_rows) >= 0, panel.sites[rows].pos
        for gene in genes.tolist():
            is_shared = is_in_run & (signal_pos >= first[gene]) & (signal_pos <= last[gene])
            for number, at in sets_of.get(gene_ids[gene], ()):
                eqtl_rows = row_of_site[site[at]]
                in_signal = index_in(eqtl_rows, rows)
                is_in_gwas = (in_signal >= 0) | ((eqtl_rows >= 0) & ~np.isnan(gwas_z[eqtl_rows]))
                sums = _log_sum(gwas_lbf[is_shared]), _log_sum(lbf[at][is_in_gwas])
                h3 = h4 = np.nan
                if min(sums[0] - _log_sum(gwas_lbf), sums[1] - _log_sum(lbf[at])) >= np.log(LEAST_SHARED):
                    both = _log_sum((gwas_lbf[in_signal] + lbf[at])[in_signal >= 0])
                    h3, h4 = hypotheses(*sums, both)[3:]
                yield locus.number, gene_ids[gene], number, h3, h4, (pos[site[at]], lbf[at])


def _log_sum(logs: Array) -> float:
    return float(np.logaddexp.reduce(logs))
