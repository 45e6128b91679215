"""An association's main results, for the terminal."""

import numpy as np
import pandas as pd

from ebtwas.association.loci.fine_mapping import MappedLoci
from ebtwas.association.loci.locus import GENE_SET
from ebtwas.association.result import Association, is_significant
from ebtwas.output.association.tables import with_p_text
from ebtwas.stats.association.significance import log_p_values


def headline(association: Association, most: int = 10) -> str:
    """The likely causal genes, and then those with the smallest p-values."""
    genes, mapped = association.ranked_genes, association.mapped
    tested = genes[genes["status"] == "ok"]
    n_bonferroni = int(is_significant(tested["log_bonferroni"]).sum())
    n_fdr = int(is_significant(tested["log_fdr"]).sum())
    columns = ["pval", "fdr", "best_tissue", "best_z"]
    parts = []
    if mapped:
        parts += _causes(genes, mapped, most)
        columns += ["pip", "locus"]
    best = tested.head(most)
    # The combined p is at most a little above the best tissue's, unless a tissue without an eQTL has made it.
    is_from_elsewhere = best["log_p"] < log_p_values(best["best_z"].to_numpy(float)) - np.log(100)
    if is_from_elsewhere.any():
        best = best.assign(caution=np.where(is_from_elsewhere, "p is from a tissue without a clear eQTL", ""))
        columns.append("caution")
    parts.append("Smallest p-values:\n" + _listing(best, columns))
    parts.append(
        f"{len(tested):,} genes are tested: {n_bonferroni:,} pass Bonferroni's 0.05, and {n_fdr:,} an FDR of 0.05."
    )
    return "\n\n".join(parts)


def _causes(genes: pd.DataFrame, mapped: MappedLoci, most: int) -> list[str]:
    parts = []
    likely = mapped.likely_genes(genes.sort_index()).head(most)
    if len(likely):
        columns = ["pip", "locus", "best_tissue", "best_z", "pval"]
        if likely["caution"].any():
            columns.append("caution")
        parts.append("Likeliest causal genes (pip is the probability):\n" + _listing(likely, columns))
    sets = []
    for locus in [locus for locus in mapped.loci if locus.verdict == GENE_SET][:most]:
        members = (f"{genes.at[cause.gene, 'gene_name']} ({cause.probability:.2f})" for cause in locus.genes)
        sets.append(f"Locus {locus.number} is one of: {', '.join(members)}")
    if sets:
        parts.append("\n".join(sets))
    return [*parts, mapped.summary]


def _listing(genes: pd.DataFrame, columns: list[str]) -> str:
    shown = with_p_text(genes, digits=2)
    shown["locus"] = shown["locus"].astype("string").fillna("-")
    names = ["gene_id"] if (shown["gene_name"] == shown["gene_id"]).all() else ["gene_id", "gene_name"]
    return shown[names + columns].to_string(index=False, float_format="{:.2f}".format)
