"""Rank the genes at each locus, tested or not, by the probability that each is behind it.

A signal that does not act through the tested expression still acts through some gene. So a gene gets its own share of
the signal, and the part of each variant's share that its distance earns it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.association.loci.locus import Locus
from ebtwas.formats.tables.annotation import AnnotatedGene, Annotation
from ebtwas.stats.association.distance import (
    COMPETED,
    NON_CODING,
    REACH,
    STRONGEST,
    UNLISTED,
    UNLISTED_WITHOUT_ANNOTATION,
    body_distance,
    by_distance,
)
from ebtwas.stats.association.significance import is_significant
from ebtwas.variants.sites import Genome

CANDIDATE_COLUMNS = "locus gene_id gene_name probability via_expression distance model competed coloc_h4"
TESTED, NO_MODEL = "tested", "no model"
LEAST_LISTED = 0.01  # the probability of a gene that is listed although it is far away, or non-coding and not modelled
LEAST_NAMED = 0.05  # the probability of a gene that is named beside the likeliest
NO_ANNOTATION = (
    "Only the genes with a model are ranked at the loci. A --gtf in the genome build of the LD would add all other "
    "genes, and each one's body."
)


def gene_map(genes: pd.DataFrame, annotation: Annotation | None, genome: Genome) -> pd.DataFrame:
    """Every gene on the genome's chromosomes: those in the table of genes, whose row there is `gene`, and the others.

    The other columns are those of `AnnotatedGene`, the `chromosome` by number, `model`, and a prior `weight`.
    """
    annotated = pd.DataFrame(annotation.genes if annotation else [], columns=AnnotatedGene._fields)
    is_coding = (annotated["kind"] == "protein_coding") | (annotated["kind"] != "protein_coding").all()
    annotated = annotated.assign(weight=np.where(is_coding, 1, NON_CODING), is_annotated=True)
    modelled = annotated.reindex(genes["annotated"]).set_axis(genes.index)
    is_found = genes["annotated"] >= 0
    modelled = modelled.assign(
        gene=genes.index,
        z_raw=genes["z_raw"],
        gene_id=genes["gene_id"],
        gene_name=genes["gene_name"],
        chrom=modelled["chrom"].where(is_found, genes["chrom"]),
        **{name: modelled[name].where(is_found, genes["pos"]) for name in ("start", "end", "tss")},
        model=np.where(genes["status"] == "ok", TESTED, "not tested: " + genes["reason"]),
        # A gene that is modelled under two names is near the variants only once.
        weight=modelled["weight"].where(~(is_found & genes["annotated"].duplicated()), 0),
        is_annotated=is_found,
    )
    others = annotated.drop(genes["annotated"][is_found]).assign(gene=-1, model=NO_MODEL)
    table = pd.concat([part for part in (modelled, others) if len(part)], ignore_index=True).dropna(subset="chrom")
    table["chromosome"] = table["chrom"].map(genome.numbers(table["chrom"].unique()))
    table = table[(table["chromosome"] >= 0) & (table["tss"] > 0)].astype(dict.fromkeys(["start", "end", "tss"], int))
    # Where there is an annotation, a gene that it lacks is seldom a coding one.
    has_annotation = table.groupby("chromosome")["is_annotated"].transform("any")
    return table.assign(weight=table["weight"].astype(float).fillna(has_annotation.map({True: NON_CODING, False: 1})))


def rank_genes(loci: list[Locus], all_genes: pd.DataFrame, gene_pip: Array) -> pd.DataFrame:
    """CANDIDATE_COLUMNS but the last, and those of `gene_map`. Within a locus, the likeliest gene comes first."""
    has_competed = all_genes["gene"].isin(np.flatnonzero(~np.isnan(gene_pip)))
    all_genes = all_genes.assign(
        odds=all_genes["weight"] * np.where(has_competed, COMPETED, 1), competed=np.where(has_competed, "yes", "no")
    )
    by_chromosome = dict(list(all_genes.groupby("chromosome")))
    no_genes = all_genes.head(0)
    tables = []
    for locus in loci:
        genes = by_chromosome.get(locus.chromosome, no_genes)
        is_stronger = (genes["z_raw"].abs() >= abs(locus.lead.z)) & ~has_competed[genes.index]
        if is_stronger.any() and not any(_outshines(other, locus) for other in loci):
            genes = genes.assign(odds=genes["odds"] * np.where(is_stronger, STRONGEST, 1))
        tables.append(_rank(locus, genes, all_genes))
    empty = no_genes.assign(locus=0, probability=0.0, via_expression=0.0, distance=0, z=0.0)
    return pd.concat([empty, *tables], ignore_index=True)


def _outshines(other: Locus, locus: Locus) -> bool:
    is_near = other.chromosome == locus.chromosome and abs(other.lead.pos - locus.lead.pos) <= 2 * REACH
    return is_near and abs(other.lead.z) > abs(locus.lead.z)


def _rank(locus: Locus, on_chromosome: pd.DataFrame, all_genes: pd.DataFrame) -> pd.DataFrame:
    pos, shares = locus.variant_shares
    first, last = pos.min(initial=locus.lead.pos) - REACH, pos.max(initial=locus.lead.pos) + REACH
    nearby = on_chromosome[(on_chromosome["end"] >= first) & (on_chromosome["start"] <= last)]
    unlisted = UNLISTED if on_chromosome["is_annotated"].any() else UNLISTED_WITHOUT_ANNOTATION
    start, end, tss, odds = (nearby[name].to_numpy() for name in ("start", "end", "tss", "odds"))
    of_variants = pd.Series(shares @ by_distance(pos, start, end, tss, odds, unlisted), nearby.index)

    # The modelled genes come first in the map, so their rows there are those of the table of genes.
    causes = [cause for cause in locus.genes if cause.gene in all_genes.index]
    via_expression = pd.Series({cause.gene: cause.probability for cause in causes}, dtype=float)
    table = all_genes.loc[nearby.index.union(via_expression.index)]
    table = table.assign(
        locus=locus.number,
        probability=of_variants.add(via_expression, fill_value=0),
        via_expression=via_expression.reindex(table.index, fill_value=0),
        distance=pd.Series(body_distance(locus.lead.pos, table["start"], table["end"]), dtype="Int64").where(
            table["chromosome"] == locus.chromosome
        ),
        z=pd.Series({cause.gene: cause.z for cause in causes}, dtype=float).reindex(table.index),
    )
    is_near = (table["distance"] <= REACH).fillna(False) & ((table["weight"] == 1) | (table["gene"] >= 0))
    table = table[is_near | (table["probability"] >= LEAST_LISTED)]
    return table.sort_values("probability", ascending=False, kind="stable")


def with_unweighed_genes(loci: list[Locus], candidates: pd.DataFrame, genes: pd.DataFrame) -> list[Locus]:
    """A significant gene that had no chance to explain a signal leaves the verdict on expression open."""
    significant = genes.index[is_significant(genes["log_fdr"])]
    is_likely = (candidates["probability"] >= LEAST_NAMED) | ~candidates["locus"].duplicated()
    unweighed = candidates[is_likely & (candidates["competed"] == "no") & candidates["gene"].isin(significant)]
    by_locus = unweighed.groupby("locus")["gene"].agg(list).to_dict()
    return [replace(locus, unweighed=by_locus.get(locus.number, ())) for locus in loci]


def describe_loci(loci: list[Locus], candidates: pd.DataFrame) -> pd.DataFrame:
    """For each locus, its lead variant and the genes to look at first."""
    by_locus = dict(list(candidates.groupby("locus")))
    rows = []
    for locus in loci:
        row = {"lead_variant": locus.lead.name, "lead_pos": locus.lead.pos, "lead_log_p": locus.lead.log_p}
        if (genes := by_locus.get(locus.number)) is not None:
            coding_first = genes.assign(is_other=genes["weight"] < 1).sort_values(
                ["is_other", "distance"], kind="stable"
            )
            untested = genes[(genes["model"] != TESTED) & (genes["probability"] >= LEAST_LISTED)]
            row["nearest_gene"] = coding_first["gene_name"].iloc[0]
            row["top_gene"], row["top_probability"] = genes[["gene_name", "probability"]].iloc[0]
            row["untested_genes"] = ",".join(untested["gene_name"]) or None
        rows.append(row)
    columns = "lead_variant lead_pos lead_log_p nearest_gene top_gene top_probability untested_genes"
    return pd.DataFrame(rows, columns=columns.split())
