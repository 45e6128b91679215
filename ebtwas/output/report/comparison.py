"""The methods' cross-validated scores side by side."""

import math
import shlex
from collections.abc import Mapping

import pandas as pd
import pyarrow.compute as pc

from ebtwas.store.parquet import read_table
from ebtwas.store.run import Run

LEGEND = """
Each figure is a mean over gene-tissue pairs, from {}.
  PMSE        squared error of the prediction from SNPs and covariates, which the genes of largest scale dominate
  PMSE/mean   each pair's PMSE over its own "mean alone": a mean of ratios, not a ratio of the means
  mean r2     squared correlation of prediction and expression, both net of covariates
  p < 0.05    share of the pairs whose correlation is that significant
  mean alone  the covariates alone, with no SNP"""
CLEAR_SES = 2  # A difference beyond two standard errors has a p-value below about 0.05.


def comparison(run: Run) -> str:
    scores = read_table(run.require("scores"), ["gene_id", "method", "pmse", "null_pmse", "r2", "pval"])
    if len(scores) == 0:
        return "No gene could be scored; genes.parquet says why."
    width = max(10, *(len(method) + 1 for method in run.settings.scored_methods))
    lines = [f"{'method':<{width}}{'pairs':>10}{'PMSE':>12}{'PMSE/mean':>11}{'mean r2':>9}{'p < 0.05':>10}"]
    ratios = {}
    headlines = []
    for method in run.settings.scored_methods:
        pairs = scores.filter(pc.equal(scores["method"], method))
        pmse, null, r2, pval = (pairs[name].to_numpy() for name in ("pmse", "null_pmse", "r2", "pval"))
        if method.startswith("finemap"):
            ratios[method] = pd.Series(pmse / null).groupby(pairs["gene_id"].to_pandas()).mean()
        headlines.append(f"{r2.mean():.3f} for {method}")
        lines.append(
            f"{method:<{width}}{len(pairs):>10,}{pmse.mean():>12.5g}{(pmse / null).mean():>11.4f}{r2.mean():>9.4f}"
            f"{(pval < 0.05).mean():>10.1%}"
        )
    # The last method's pairs stand for all.
    lines.append(f"{'mean alone':<{width}}{len(pairs):>10,}{null.mean():>12.5g}{1:>11.4f}")
    if verdict := borrowing(run, ratios):
        lines.append(verdict)
    lines.append(LEGEND.format(run.validation))
    if run.score_caveat:
        lines.append(run.score_caveat)
    return "\n".join([f"The mean cross-validated r2 is {', '.join(headlines)}.\n", *lines])


def paired_difference(values: pd.Series, others: pd.Series) -> tuple[float, float]:
    """The mean and its standard error, of two series with one value a gene."""
    difference = (values - others).dropna()
    return float(difference.mean()), float(difference.sem())


def borrowing(run: Run, ratio: Mapping[str, pd.Series]) -> str:
    """What `finemap` gains over `finemap-alone`, from each method's mean PMSE/mean by gene; if both were scored."""
    if not {"finemap", "finemap-alone"} <= set(ratio):
        if "transfer" in run.steps("cv"):
            return (
                f"To see what borrowing gains: `ebtwas cv {shlex.quote(str(run.path))} --method finemap,finemap-alone`."
            )
        return ""
    source = "from external models and any other tissues" if "transfer" in run.steps("cv") else "across tissues"
    change, se = paired_difference(ratio["finemap"], ratio["finemap-alone"])
    if math.isnan(se):
        return f"One gene cannot show whether borrowing {source} helps."
    if change < -CLEAR_SES * se:
        verdict = "helps"
    elif change > CLEAR_SES * se:
        verdict = "harms"
    else:
        verdict = "makes no clear difference"
    return (
        f"Borrowing {source} {verdict} here: PMSE/mean of finemap less that of finemap-alone is "
        f"{change:+.4f} (SE {se:.4f}, over {ratio['finemap'].count():,} genes)."
    )
