"""The tables of an association, as text."""

import math
from functools import partial
from pathlib import Path

import pandas as pd

from ebtwas.association.result import Association, with_p_values

WRITTEN_ROWS = 100_000  # at a time, so that the text of millions of pairs is never held at once
P_DIGITS = 6  # in the files: enough to rank genes by, and still short
DECIMALS = {"pip": 6, "eqtl_z": 2, "coloc_h3": 6, "coloc_h4": 6}
LEAST_FLOAT_LOG = -700  # Floats lose digits below about exp(-708).
AS_TSV = {"sep": "\t", "index": False, "na_rep": "NA"}


def write_tables(association: Association, folder: Path) -> None:
    genes = with_p_text(association.gene_table(), P_DIGITS).round(DECIMALS)
    genes.to_csv(folder / "genes.tsv", float_format="%.8g", **AS_TSV)
    with (folder / "associations.tsv").open("w", encoding="utf-8", newline="") as stream:
        for start in range(0, len(association.pairs), WRITTEN_ROWS):
            pairs = with_p_text(association.pair_table(slice(start, start + WRITTEN_ROWS)), P_DIGITS)
            pairs.round(DECIMALS).to_csv(stream, header=start == 0, float_format="%.10g", **AS_TSV)
    if association.mapped:
        with_p_text(association.locus_table(), P_DIGITS).to_csv(folder / "loci.tsv", float_format="%.4f", **AS_TSV)
        association.candidate_table().to_csv(folder / "candidates.tsv", float_format="%.4f", **AS_TSV)


def with_p_text(table: pd.DataFrame, digits: int) -> pd.DataFrame:
    """The table with the text of its p-values in the place of their logs."""
    return with_p_values(table, lambda logs: list(map(partial(p_text, digits=digits), logs.tolist())))


def p_text(log_p: float, digits: int) -> str:
    """A p-value from its log, also where it is too small for a float."""
    if math.isnan(log_p):
        return "NA"
    if log_p > LEAST_FLOAT_LOG:
        return f"{math.exp(log_p):.{digits}g}"
    exponent = math.floor(log_p / math.log(10))
    mantissa = math.exp(log_p - exponent * math.log(10))
    return f"{mantissa:.{digits}g}e{exponent}"
