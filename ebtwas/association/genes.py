"""Build and write the two tables of an association: of genes, and of gene-tissue pairs.

P-values are held as natural logs until they are written, since they can be too small for a float.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.association.predictors import Predictors, PredictorStore
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.models.interface import Models
from ebtwas.stats.association.eqtl_support import Support, is_trusted
from ebtwas.stats.association.significance import adjusted, cauchy_combination

MEASURES = (
    "phi",
    "coverage",
    "n_snps",
    "n_absent",
    "n_used",
    "cv_r2",
    "cv_pval",
    "variance",
    "eqtl",
    "eqtl_z",
)
P_COLUMNS = ("pval", "bonferroni", "fdr")
GENE_TEST_COLUMNS = (*P_COLUMNS, "best_tissue", "best_z", "n_tissues", "n_tested", "coverage", "status", "reason")
# The loci fill in the first two. All come after the columns of earlier releases.
CAUSE_COLUMNS = ("pip", "locus", "eqtl", "n_eqtl_tissues", "signs")
PAIR_COLUMNS = (
    "gene_id",
    "tissue",
    "z",
    "pval",
    "z_raw",
    "coverage",
    "bonferroni",
    "fdr",
    "status",
    "phi",
    "n_snps",
    "n_absent",
    "n_used",
    "cv_r2",
    "cv_pval",
    "pip",
    "eqtl",
    "eqtl_z",
)
SUPPORT_NAMES = np.array([support.name.lower() for support in Support], object)
CLEAR_Z = 2.0  # A smaller z-score has no sign to speak of.
LEVEL = 0.05  # The conventional level of significance, which the headline and the page also name in words.
WRITTEN_ROWS = 100_000  # at a time, so that the text of millions of pairs is never held at once
P_DIGITS = 6  # in the files: enough to rank genes by, and still short
PIP_DECIMALS = 6
TIE_DECIMALS = 6  # Tissues whose z differ only by rounding error tie, and the first is called the best.
LEAST_FLOAT_LOG = -700  # Floats lose digits below about exp(-708).


class GeneResult(NamedTuple):
    gene_id: str
    tissues: list[str]
    lead: int  # the row, in the models' sites, of the variant with the largest weights
    measures: Array  # tissues x MEASURES
    predictors: Predictors | None  # of its tested models, numbered from 0; None if there is none


def gather(models: Models, results: Iterable[GeneResult], store: PredictorStore) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A table of pairs, which name their gene and tissue by number, and a table of genes.

    The predictors go to `store`.
    """
    tissue_numbers = {name: at for at, name in enumerate(models.tissues)}
    most_pairs = models.n_genes * len(models.tissues)
    measures = np.empty((len(MEASURES), most_pairs))  # Untouched pages take no memory.
    gene, tissue = np.empty((2, most_pairs), np.int32)
    genes: list[tuple[str, int]] = []
    n_pairs = 0
    for result in results:
        rows = slice(n_pairs, n_pairs + len(result.tissues))
        measures[:, rows] = result.measures.T
        gene[rows] = len(genes)
        tissue[rows] = [tissue_numbers[name] for name in result.tissues]
        genes.append((result.gene_id, result.lead))
        if result.predictors:
            store.add(replace(result.predictors, pairs=n_pairs + result.predictors.pairs))
        n_pairs += len(result.tissues)
    columns: dict[str, Array] = {"gene": gene, "tissue": tissue, **dict(zip(MEASURES, measures, strict=True))}
    pairs = pd.DataFrame({name: values[:n_pairs] for name, values in columns.items()}, copy=False)
    return pairs, pd.DataFrame(genes, columns=["gene_id", "lead"])


def with_places(genes: pd.DataFrame, models: Models, annotation: Annotation | None) -> pd.DataFrame:
    """Add names and positions. A gene lies at its TSS, or at its lead variant if the models do not know the TSS."""
    positions = models.gene_positions()
    if positions is None:
        places = models.sites.select(["chrom", "pos"]).take(genes["lead"].to_numpy()).to_pandas()
    else:
        places = positions.loc[genes["gene_id"]].reset_index(drop=True)
    names = []
    for gene_id in genes["gene_id"]:
        annotated = annotation.name(gene_id) if annotation else None
        names.append(annotated or models.gene_names.get(gene_id) or gene_id)
    return genes[["gene_id"]].assign(gene_name=names).join(places)


def with_tests(genes: pd.DataFrame, pairs: pd.DataFrame, tissues: list[str], min_coverage: float) -> pd.DataFrame:
    """Add each gene's test across its tissues. `genes` must be in the order that `gather` gave."""
    log_p = pairs["pval"].to_numpy()
    z = pairs["z"].to_numpy()
    coverage = pairs["coverage"].to_numpy()
    tissue = pairs["tissue"].to_numpy()
    support = pairs["eqtl"].to_numpy(int)
    # Where no tissue shows an eQTL, the likeliest to have one has large weights and a large z for expression.
    strength = (pairs["variance"] * pairs["eqtl_z"].fillna(1) ** 2).to_numpy()
    edges = np.searchsorted(pairs["gene"].to_numpy(), np.arange(len(genes) + 1))
    rows = []
    for start, stop in pairwise(edges.tolist()):
        tested = start + np.flatnonzero(~np.isnan(z[start:stop]))
        n_tissues = stop - start
        row: dict[str, Any] = {"n_tissues": n_tissues, "n_tested": len(tested), "coverage": coverage[start:stop].mean()}
        if len(tested):
            trusted = tested[is_trusted(support[tested])]
            if len(trusted):
                best = trusted[np.abs(z[trusted]).round(TIE_DECIMALS).argmax()]
            else:
                best = tested[strength[tested].argmax()]
            row["eqtl"] = SUPPORT_NAMES[support[best]]
            row["n_eqtl_tissues"] = len(trusted)
            row["signs"] = _signs(z[trusted])
            row["pval"] = cauchy_combination(log_p[tested])
            row["best_tissue"] = tissues[tissue[best]]
            row["best_z"] = z[best]
            row["best_pair"] = best
            row["status"] = "ok"
            row["reason"] = f"tested in {len(tested)} of {n_tissues} tissues"
        elif coverage[start:stop].any():
            row["status"] = "skipped"
            row["reason"] = f"the GWAS covers less than {min_coverage:g} of each model"
        else:
            row["status"] = "skipped"
            row["reason"] = "neither its SNPs nor proxies are in both the GWAS and the reference"
        rows.append(row)
    tests = pd.DataFrame(rows, columns=[*GENE_TEST_COLUMNS, *CAUSE_COLUMNS, "best_pair"])
    tests = tests.astype({"locus": "Int64", "n_eqtl_tissues": "Int64"})
    tests["bonferroni"], tests["fdr"] = adjusted(tests["pval"].to_numpy(float))
    return genes.join(tests)


def _signs(z: Array) -> str | None:
    """Whether the tissues with a clear z-score agree on the gene's direction; None if there is no such tissue."""
    clear = z[np.abs(z) >= CLEAR_Z]
    if len(clear) == 0:
        return None
    return "disagree" if clear.min() < 0 < clear.max() else "agree"


def is_significant(log_p: pd.Series) -> pd.Series:
    return log_p < np.log(LEVEL)


def write_genes(path: Path, genes: pd.DataFrame) -> None:
    table = with_p_text(genes.drop(columns="best_pair"), P_COLUMNS, P_DIGITS).round({"pip": PIP_DECIMALS})
    table.to_csv(path, sep="\t", index=False, na_rep="NA", float_format="%.8g")


def write_pairs(path: Path, pairs: pd.DataFrame, genes: pd.DataFrame, tissues: list[str]) -> None:
    """`genes` must be in the order that `gather` gave."""
    bonferroni, fdr = adjusted(pairs["pval"].to_numpy())
    gene_ids = genes["gene_id"].to_numpy()
    tissue_names = np.array(tissues, object)
    with path.open("w", encoding="utf-8", newline="") as stream:
        for start in range(0, len(pairs), WRITTEN_ROWS):
            rows = slice(start, start + WRITTEN_ROWS)
            part = pairs.iloc[rows]
            columns = {name: part[name].to_numpy() for name in ("z", "z_raw", "pval", "pip", *MEASURES)}
            columns["eqtl"] = SUPPORT_NAMES[columns["eqtl"].astype(int)]
            columns["eqtl_z"] = columns["eqtl_z"].round(2)
            columns["pip"] = columns["pip"].round(PIP_DECIMALS)
            columns["gene_id"] = gene_ids[part["gene"]]
            columns["tissue"] = tissue_names[part["tissue"]]
            columns["bonferroni"] = bonferroni[rows]
            columns["fdr"] = fdr[rows]
            columns["status"] = np.where(part["z"].isna(), "skipped", "ok")
            table = pd.DataFrame({name: columns[name] for name in PAIR_COLUMNS})
            table = with_p_text(table, P_COLUMNS, P_DIGITS)
            table.to_csv(stream, sep="\t", index=False, header=start == 0, na_rep="NA", float_format="%.10g")


def with_p_text(table: pd.DataFrame, columns: Iterable[str], digits: int) -> pd.DataFrame:
    """The table with these columns of log p-values turned into the text of p-values."""
    texts = {name: [p_text(log_p, digits) for log_p in table[name].tolist()] for name in columns}
    return table.assign(**texts)


def p_text(log_p: float, digits: int) -> str:
    """A p-value from its log, also where it is too small for a float."""
    if math.isnan(log_p):
        return "NA"
    if log_p > LEAST_FLOAT_LOG:
        return f"{math.exp(log_p):.{digits}g}"
    exponent = math.floor(log_p / math.log(10))
    mantissa = math.exp(log_p - exponent * math.log(10))
    return f"{mantissa:.{digits}g}e{exponent}"
