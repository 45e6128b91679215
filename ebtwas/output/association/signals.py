"""Each signal in one line, as the terminal and the page lead with it."""

from collections import defaultdict
from typing import NamedTuple

import pandas as pd

from ebtwas.association.loci.locus import GENE_SET, NO_GENE, ONE_GENE, Locus
from ebtwas.association.loci.ranking import LEAST_NAMED, TESTED
from ebtwas.association.result import Association
from ebtwas.formats.tables.groups import EXPRESSION, OTHER
from ebtwas.output.association.tables import p_text

NAMED_GENES = 3
LEAST_VIA_EXPRESSION = 0.2  # for a gene's direction to be given
LEGEND = (
    "A number is the probability that the gene is behind the signal. (+) means more of the trait with more of its "
    "expression, and (-) less."
)


class SignalLine(NamedTuple):
    locus: Locus
    pval: str
    named: list[tuple[str, float]]  # the likeliest genes in words, each with its H4
    gene_ids: list[str]  # of all likely genes
    probability: float  # of the first
    expression: str  # what the tested expression says of it
    untested: str  # the likely genes that could not be tested

    @property
    def genes(self) -> str:
        return ", ".join(text for text, _ in self.named) or "no gene nearby"


def signal_lines(association: Association, most: int | None = None) -> list[SignalLine]:
    """The strongest first, and only the `most` strongest if that is given."""
    mapped = association.mapped
    assert mapped is not None
    candidates = mapped.candidates
    is_likely = (candidates["probability"] >= LEAST_NAMED) | ~candidates["locus"].duplicated()
    by_locus = defaultdict(list)
    for gene in candidates[is_likely].itertuples():
        by_locus[gene.locus].append(gene)
    lines = []
    for locus in sorted(mapped.loci, key=lambda locus: -abs(locus.lead.z))[:most]:
        likely = by_locus[locus.number]
        named = [(_gene_text(association, gene), gene.coloc_h4) for gene in likely[:NAMED_GENES]]
        untested = ", ".join(gene.gene_name for gene in likely if gene.model != TESTED)
        expression = _expression_text(association, locus)
        probability = likely[0].probability if likely else 0
        gene_ids = [gene.gene_id for gene in likely]
        lines.append(SignalLine(locus, p_text(locus.lead.log_p, 2), named, gene_ids, probability, expression, untested))
    return lines


def _gene_text(association: Association, gene: pd.Series) -> str:
    has_direction = gene.via_expression >= max(LEAST_VIA_EXPRESSION, gene.probability / 2)
    if has_direction:  # More of one intron is no more of its gene.
        tested = association.genes.loc[gene.gene]
        has_direction = tested["has_direction"] and tested["kind"] == EXPRESSION
    direction = f" ({'+' if gene.z > 0 else '-'})" if has_direction else ""
    return f"{gene.gene_name} {gene.probability:.2f}{direction}"


def _expression_text(association: Association, locus: Locus) -> str:
    if not locus.is_fine_mapped:
        return "by distance alone: the panel cannot resolve this peak"
    names = [association.genes.at[cause.gene, "gene_name"] for cause in locus.genes]
    kinds = [association.genes.at[cause.gene, "kind"].replace(OTHER, "traits") for cause in locus.genes]
    if locus.verdict == ONE_GENE:
        text = f"through the {kinds[0]} of {names[0]}"
    elif locus.verdict == GENE_SET:
        either = " or ".join(dict.fromkeys(kinds[:NAMED_GENES]))
        text = f"through the {either} of one of {', '.join(names[:NAMED_GENES])}"
    elif locus.unweighed:
        unweighed = association.genes.loc[locus.unweighed]
        z_scores = ", ".join(f"{gene.gene_name} has z = {gene.best_z:+.1f}" for gene in unweighed.itertuples())
        text = f"{z_scores}, but the panel lacks the SNPs to say if that is the cause"
    elif locus.verdict == NO_GENE or not names:
        text = "not explained by the tested expression"
    else:
        text = f"may be through the {kinds[0]} of {names[0]}"
    return text + "; LD fits badly" * locus.fits_badly + "; MHC" * locus.is_mhc
