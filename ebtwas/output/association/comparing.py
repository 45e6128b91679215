"""One table and one page that compare many traits."""

import json
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ebtwas import __version__
from ebtwas.association.loci.locus import LIKELY
from ebtwas.association.result import Association
from ebtwas.formats.outputs import write_output
from ebtwas.output.association.tables import p_text
from ebtwas.output.pages import render
from ebtwas.stats.association.significance import is_significant

OUTCOME = ".outcome.json"  # in a trait's folder: all that the comparison needs of it
SUMMARY_FILES = ("traits.tsv", "traits.html")
COLUMNS = "trait status n_tested n_bonferroni n_fdr n_loci n_causal top_gene top_pval causal_genes reason"
MOST_KEPT = 500  # of a trait's significant genes, so that thousands of traits still compare in little memory
SHOWN_GENES, SHOWN_TRAITS = 50, 12


def describe(association: Association) -> dict[str, Any]:
    """A finished trait's outcome."""
    genes = association.ranked_genes
    significant = genes[is_significant(genes["log_bonferroni"])]
    outcome: dict[str, Any] = {
        "status": "ok",
        "n_tested": int((genes["status"] == "ok").sum()),
        "n_bonferroni": len(significant),
        "n_fdr": int(is_significant(genes["log_fdr"]).sum()),
        "top_gene": genes["gene_name"].iloc[0] if genes["status"].iloc[0] == "ok" else None,
        "top_pval": p_text(genes["log_p"].iloc[0], 3),
    }
    hits = significant.head(MOST_KEPT)
    if association.mapped:
        hits = association.genes[association.genes["pip"] > LIKELY].sort_values("pip", ascending=False, kind="stable")
        outcome |= {"n_loci": len(association.mapped.loci), "n_causal": len(hits)}
        outcome["causal_genes"] = ",".join(hits["gene_name"])
    return outcome | {"hits": dict(zip(hits["gene_name"], hits["best_z"].round(2), strict=True))}


def read_outcome(path: Path) -> dict[str, Any] | None:
    try:
        outcome = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return outcome if isinstance(outcome, dict) else None


def compare_traits(out: Path, outcomes: Mapping[str, Mapping[str, Any] | None]) -> str:
    """Write the table and the page, and return the table's top. A trait without an outcome is pending."""
    rows = [{"trait": name, **(outcome or {"status": "pending"})} for name, outcome in outcomes.items()]
    table = pd.DataFrame(rows, columns=COLUMNS.split(), dtype=object).replace("", None)
    write_output(out / SUMMARY_FILES[0], table.to_csv(sep="\t", index=False, na_rep="NA"))

    traits_of: dict[str, list[tuple[str, float]]] = defaultdict(list)
    for row in rows:
        for gene, z in row.get("hits", {}).items():
            traits_of[gene].append((row["trait"], z))
    shared = sorted((entry for entry in traits_of.items() if len(entry[1]) > 1), key=lambda entry: -len(entry[1]))
    page = {
        "rows": rows,
        "has_loci": any("n_loci" in row for row in rows),
        "shared": shared[:SHOWN_GENES],
        "n_shared": len(shared),
        "most_traits": SHOWN_TRAITS,
        "version": __version__,
    }
    write_output(out / SUMMARY_FILES[1], render("traits.html", page))

    shown = table.drop(columns=["causal_genes", "reason"]).dropna(axis=1, how="all").head(2 * SHOWN_TRAITS)
    statuses = ", ".join(f"{count:,} {status}" for status, count in table["status"].value_counts().items())
    return f"{shown.fillna('-').to_string(index=False)}\n\nTraits: {statuses}. {out / SUMMARY_FILES[1]} compares them."
