"""An association's main results, for the terminal."""

import numpy as np
import pandas as pd

from ebtwas.association.loci.fine_mapping import MappedLoci
from ebtwas.association.result import Association
from ebtwas.errors import counted
from ebtwas.output.association.signals import LEGEND, signal_lines
from ebtwas.output.association.tables import with_p_text
from ebtwas.stats.association.significance import is_significant, log_p_values


def headline(association: Association, most: int = 10) -> str:
    """The strongest signals with their genes, the likely causal genes, and the smallest p-values."""
    genes, mapped = association.ranked_genes, association.mapped
    tested = genes[genes["status"] == "ok"]
    n_bonferroni = int(is_significant(tested["log_bonferroni"]).sum())
    n_fdr = int(is_significant(tested["log_fdr"]).sum())
    columns = ["pval", "fdr", "best_tissue", "best_z"]
    parts = []
    if mapped:
        parts += [_signals(association, most), *_causes(association.genes, mapped, most)]
        columns += ["pip", "locus"]
    best = tested.head(most)
    # The combined p is at most a little above the best tissue's, unless a tissue without an eQTL has made it.
    is_from_elsewhere = best["log_p"] < log_p_values(best["best_z"].to_numpy(float)) - np.log(100)
    if is_from_elsewhere.any():
        best = best.assign(caution=np.where(is_from_elsewhere, "p is from a tissue without a clear eQTL", ""))
        columns.append("caution")
    if len(best):
        parts.append("Smallest p-values:\n" + _listing(best, columns))
    parts.append(
        f"{counted(len(tested), 'gene')} {'is' if len(tested) == 1 else 'are'} tested: {n_bonferroni:,} pass "
        f"Bonferroni's 0.05, and {n_fdr:,} an FDR of 0.05."
    )
    return "\n\n".join(parts)


def _signals(association: Association, most: int) -> str:
    assert association.mapped is not None
    n_signals = len(association.mapped.loci)
    if n_signals == 0:
        return "The GWAS has no signal."
    rows = [("locus", "lead variant", "position", "p", "likeliest genes", "")]
    for line in signal_lines(association, most):
        lead = line.locus.lead
        remark = line.expression + (f"; not tested: {line.untested}" if line.untested else "")
        rows.append(
            (str(line.locus.number), lead.name, f"{line.locus.chrom}:{lead.pos}", line.pval, line.genes, remark)
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    title = f"The {most} strongest of {n_signals:,} signals" if n_signals > most else "Signals, the strongest first"
    legend = LEGEND
    if not association.mapped.all_genes["is_annotated"].any():
        legend += " Without --gtf, only the genes with a model are ranked."
    return f"{title}:\n{table}\n{legend}"


def _causes(genes: pd.DataFrame, mapped: MappedLoci, most: int) -> list[str]:
    likely = mapped.likely_genes(genes).head(most)
    if len(likely) == 0:
        return [mapped.summary]
    columns = ["pip", "locus", "best_tissue", "best_z", "pval"] + ["caution"] * bool(likely["caution"].any())
    if likely["coloc_h4"].notna().any():
        columns.insert(1, "coloc_h4")
    if (likely["best_trait"] != likely["gene_id"]).any():
        columns.insert(columns.index("best_tissue"), "kind")
    return [
        "Likeliest causal genes by expression (pip is the probability):\n" + _listing(likely, columns),
        mapped.summary,
    ]


def _listing(genes: pd.DataFrame, columns: list[str]) -> str:
    shown = with_p_text(genes, digits=2)
    shown["locus"] = shown["locus"].astype("string").fillna("-")
    names = ["gene_id"] if (shown["gene_name"] == shown["gene_id"]).all() else ["gene_id", "gene_name"]
    if (shown["best_trait"].dropna() != shown["gene_id"][shown["best_trait"].notna()]).any():
        columns = [*columns, "best_trait"]
    return shown[names + columns].to_string(index=False, na_rep="-", float_format="{:.2f}".format)
