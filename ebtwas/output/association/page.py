"""The HTML page of an association."""

from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv

from ebtwas import __version__
from ebtwas.arrays import Array
from ebtwas.association.loci.locus import Locus
from ebtwas.association.losses import CANCELLING, ELSEWHERE
from ebtwas.association.result import Account, Association
from ebtwas.formats.chromosomes import chromosome_key
from ebtwas.output.association.signals import LEGEND, SignalLine
from ebtwas.output.association.tables import p_text
from ebtwas.output.figures import plain_axes, short
from ebtwas.output.pages import embedded, write_html
from ebtwas.stats.association.significance import LEVEL, is_significant

LOCUS_GAP = 1_000_000  # The default cis-window: genes this close can share SNPs. The page names it in words.
WELL_COVERED = 0.9  # It only divides the moved models in the page's count; no test depends on it.
CHI_SQUARE_MEDIAN = 0.4549  # with one degree of freedom
# These keep the page short enough to read. genes.tsv has every gene.
MOST_LOCI = 30
GENES_PER_LOCUS = 8
GENES_IF_NONE_PASS = 5
LABELLED_LOCI = 8
# About the room that a gene's label takes, as shares of the Manhattan plot's width and height.
LABEL_WIDTH = 0.15
LABEL_HEIGHT = 0.05
DARK_BLUE = "#28527a"
LIGHT_BLUE = "#8fb3d1"
RED = "#b3261e"


def write_page(path: Path, association: Association, lines: list[SignalLine], plots: list[tuple[Locus, str]]) -> None:
    """`plots` are the loci to show, each with its SVG."""
    genes, pairs, account, mapped = association.ranked_genes, association.pairs, association.account, association.mapped
    is_counted = association.genes["reason"] != ELSEWHERE
    genes, pairs = (
        genes[genes["reason"] != ELSEWHERE],
        pairs[["z", "n_absent", "coverage", "has_own_ld", "cancels"]][is_counted.to_numpy()[pairs["gene"]]],
    )
    tested = genes[genes["status"] == "ok"]
    significant = tested[is_significant(tested["log_fdr"])]
    if len(significant):
        loci = _clusters(significant)
        labelled = [locus.index[0] for locus in loci[:LABELLED_LOCI]]
    else:
        loci = _clusters(tested.head(GENES_IF_NONE_PASS))
        labelled = []
    records = {gene.Index: gene for gene in tested.itertuples()}
    page: dict[str, Any] = {
        "name": account.gwas.name,
        "models": account.models.resolve().name,
        "method": account.method,
        "version": __version__,
        "warnings": account.warnings,
        "notes": account.notes,
        "n_genes": len(genes),
        "n_elsewhere": int((~is_counted).sum()),
        "n_tested": len(tested),
        "n_fdr": len(significant),
        "n_bonferroni": int(is_significant(tested["log_bonferroni"]).sum()),
        "loci": [(locus, [records[row] for row in locus.index[:GENES_PER_LOCUS]]) for locus in loci[:MOST_LOCI]],
        "n_loci": len(loci),
        "rows": account.row_counts,
        "variants": account.variant_counts,
        "bands": _count_by_coverage(pairs, account),
        "has_proxies": account.has_proxies,
        "skipped": genes.loc[genes["status"] != "ok", "reason"].value_counts().to_dict(),
        "p_text": p_text,
        "mapped": mapped,
        "likely_genes": mapped.likely_genes(association.genes) if mapped else None,
        "plots": plots,
        "lines": lines,
        "legend": LEGEND,
        "names": genes["gene_name"],
    }
    if len(tested):
        chi_square = pairs["z"].dropna() ** 2
        page["inflation"] = chi_square.median() / CHI_SQUARE_MEDIAN
        page["mean_chi_square"] = chi_square.mean()
        placed = tested[tested["pos"] > 0]  # Models that have only rsIDs give no places without a panel.
        if len(placed):
            page["manhattan"] = embedded(_manhattan(placed, [row for row in labelled if row in placed.index]))
        page["qq"] = embedded(_qq(tested["log_p"].to_numpy(float)))
    write_html(path, "association.html", page)


def _count_by_coverage(pairs: pd.DataFrame, account: Account) -> dict[str, int]:
    is_tested = pairs["z"].notna()
    is_whole = is_tested & (pairs["n_absent"] == 0)
    has_own_ld = pairs["has_own_ld"] & (account.has_reference)
    is_partial = is_tested & ~is_whole & ~has_own_ld
    is_well_covered = pairs["coverage"] >= WELL_COVERED
    fate = "moved to proxies" if account.has_proxies else "some SNPs dropped"
    bands = {
        "whole: every SNP is in the GWAS": is_whole & ~has_own_ld,
        "tested with the models' own LD, since the panel lacks their SNPs": has_own_ld,
        f"{fate}, with coverage of {WELL_COVERED} or more": is_partial & is_well_covered,
        f"{fate}, with less": is_partial & ~is_well_covered,
        f"not tested: coverage is below {account.min_coverage:g}": ~is_tested & ~pairs["cancels"],
        f"not tested: {CANCELLING}": pairs["cancels"],
    }
    return {words: int(mask.sum()) for words, mask in bands.items()}


def _clusters(genes: pd.DataFrame) -> list[pd.DataFrame]:
    """Each cluster is the best gene that is left, with all that are left near it."""
    chrom = pd.factorize(genes["chrom"])[0]
    pos = genes["pos"].to_numpy()
    is_left = np.ones(len(genes), bool)
    loci = []
    while is_left.any():
        lead = is_left.argmax()
        in_locus = is_left & (chrom == chrom[lead]) & (np.abs(pos - pos[lead]) <= LOCUS_GAP) & (pos > 0)
        in_locus[lead] = True
        loci.append(genes[in_locus])
        is_left &= ~in_locus
    return loci


def _manhattan(genes: pd.DataFrame, labelled: list[int]) -> Figure:
    figure, panel = plain_axes(9, 3.6)
    height = -genes["log_p"].astype(float) / np.log(10)
    chromosomes = sorted(genes["chrom"].unique(), key=lambda name: chromosome_key(name).zfill(3))
    if len(chromosomes) > 1:
        x, middles = _end_to_end(genes, chromosomes)
        panel.set_xticks(middles, [short(chromosome_key(name), 6) for name in chromosomes], size=7)
        panel.set_xlabel("chromosome")
    else:
        x = genes["pos"] / 1e6
        panel.set_xlabel(f"{short(chromosomes[0])}, Mb")
    for name, colour in zip(chromosomes, cycle([DARK_BLUE, LIGHT_BLUE])):
        on_chromosome = genes["chrom"] == name
        panel.scatter(x[on_chromosome], height[on_chromosome], s=12, color=colour, linewidths=0)
    threshold = -np.log10(LEVEL / len(genes))
    panel.axhline(threshold, color=RED, linewidth=0.8, linestyle="--", label=f"Bonferroni's {LEVEL}")
    top = 1.12 * max(height.max(), threshold)  # This leaves room for a label above the best gene.
    _label_genes(panel, genes["gene_name"].loc[labelled], x, height, top)
    panel.set(ylabel="-log10 p", ylim=(0, top))
    figure.legend(loc="upper right", borderaxespad=0)
    return figure


def _end_to_end(genes: pd.DataFrame, chromosomes: list[str]) -> tuple[pd.Series, list[float]]:
    """Each gene's place in Mb on an axis that has the chromosomes side by side, and the middle of each chromosome."""
    x = genes["pos"] / 1e6
    total_length = x.groupby(genes["chrom"]).agg(np.ptp).sum()
    gap = 0.01 * total_length + 0.01  # It stays positive where each chromosome has one gene.
    start = 0.0
    middles = []
    for name in chromosomes:
        on_chromosome = genes["chrom"] == name
        x[on_chromosome] += start - x[on_chromosome].min()
        end = x[on_chromosome].max()
        middles.append((start + end) / 2)
        start = end + gap
    return x, middles


def _label_genes(panel: Axes, names: pd.Series, x: pd.Series, height: pd.Series, top: float) -> None:
    """A name that would overlap an earlier one is left out."""
    width = max(np.ptp(x), 1e-9)
    taken: list[tuple[float, float]] = []
    for row, name in names.items():
        across, up = x[row] / width, height[row] / top
        if all(abs(across - other[0]) > LABEL_WIDTH or abs(up - other[1]) > LABEL_HEIGHT for other in taken):
            taken.append((across, up))
            label = short(name, 22)
            panel.annotate(label, (x[row], height[row]), (0, 4), textcoords="offset points", ha="center", size=7)


def _qq(log_p: Array) -> Figure:
    """`log_p` is sorted."""
    figure, panel = plain_axes(4.4, 3.8)
    rank = np.arange(1, len(log_p) + 1)
    expected = -np.log10(rank / (len(rank) + 1))
    # Under the null, the kth smallest of n p-values is Beta(k, n + 1 - k).
    upper, lower = (-np.log10(betaincinv(rank, len(rank) + 1 - rank, tail)) for tail in (0.025, 0.975))
    panel.fill_between(expected, upper, lower, color="0.9", linewidth=0)
    panel.plot(expected, expected, color="0.5", linewidth=0.8)
    panel.scatter(expected, -log_p / np.log(10), s=12, color=DARK_BLUE, linewidths=0, zorder=3)
    panel.set(xlabel="expected -log10 p", ylabel="observed -log10 p")
    return figure
