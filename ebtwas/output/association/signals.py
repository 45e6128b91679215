"""Each signal in one line, as the terminal and the page lead with it."""

from typing import NamedTuple

import pandas as pd

from ebtwas.association.loci.locus import GENE_SET, NO_GENE, ONE_GENE, Locus
from ebtwas.association.loci.ranking import TESTED
from ebtwas.association.result import Association, is_significant
from ebtwas.output.association.tables import p_text

NAMED_GENES = 3
LEAST_NAMED = 0.05  # the probability of a gene that is named beside the likeliest
LEAST_VIA_EXPRESSION = 0.2  # for a gene's direction to be given
LEGEND = (
    "A number is the probability that the gene is behind the signal. (+) means more of the trait with more of its "
    "expression, and (-) less."
)


class SignalLine(NamedTuple):
    locus: Locus
    pval: str
    genes: str
    expression: str  # what the tested expression says of it
    untested: str  # the likely genes that could not be tested


def signal_lines(association: Association) -> list[SignalLine]:
    """The strongest first."""
    mapped = association.mapped
    assert mapped is not None
    by_locus = dict(list(mapped.candidates.groupby("locus")))
    lines = []
    for locus in sorted(mapped.loci, key=lambda locus: -abs(locus.lead.z)):
        genes = by_locus.get(locus.number, mapped.candidates.head(0))
        likely = genes.head(max((genes["probability"] >= LEAST_NAMED).sum(), 1))
        named = ", ".join(map(_gene_text, likely.head(NAMED_GENES).itertuples()))
        untested = ", ".join(likely["gene_name"][likely["model"] != TESTED])
        expression = expression_text(association, locus, likely)
        lines.append(SignalLine(locus, p_text(locus.lead.log_p, 2), named or "no gene nearby", expression, untested))
    return lines


def _gene_text(gene: pd.Series) -> str:
    has_direction = gene.via_expression >= max(LEAST_VIA_EXPRESSION, gene.probability / 2)
    direction = f" ({'+' if gene.z > 0 else '-'})" if has_direction else ""
    return f"{gene.gene_name} {gene.probability:.2f}{direction}"


def expression_text(association: Association, locus: Locus, likely: pd.DataFrame) -> str:
    """`likely` are rows of its candidates."""
    if not locus.is_fine_mapped:
        return "by distance alone: the panel cannot resolve this peak"
    names = [association.genes.at[cause.gene, "gene_name"] for cause in locus.genes]
    # A significant gene whose SNPs the panel lacks has had no chance to explain the signal.
    tested = association.genes.loc[likely["gene"][likely["model"] == TESTED]]
    unweighed = tested[tested["pip"].isna() & is_significant(tested["log_fdr"])]
    if locus.verdict == ONE_GENE:
        text = f"through the expression of {names[0]}"
    elif locus.verdict == GENE_SET:
        text = f"through the expression of one of {', '.join(names[:NAMED_GENES])}"
    elif len(unweighed):
        z_scores = ", ".join(f"{gene.gene_name} has z = {gene.best_z:+.1f}" for gene in unweighed.itertuples())
        text = f"{z_scores}, but the panel lacks the SNPs to weigh that"
    elif locus.verdict == NO_GENE or not names:
        text = "not explained by the tested expression"
    else:
        text = f"may be through the expression of {names[0]}"
    return text + "; LD fits badly" * locus.fits_badly + "; MHC" * locus.is_mhc
