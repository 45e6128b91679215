"""The table of genes: where each lies, and its test across tissues."""

from typing import Any

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.association.losses import CANCELLING
from ebtwas.errors import examples
from ebtwas.formats.gene_names import without_version
from ebtwas.formats.tables.annotation import AnnotatedGene, Annotation
from ebtwas.formats.tables.groups import EXPRESSION
from ebtwas.models.interface import Models
from ebtwas.stats.association.eqtl_support import Support, is_trusted
from ebtwas.stats.association.significance import adjusted, cauchy_combination
from ebtwas.variants.indexing import runs
from ebtwas.variants.sites import Genome

TEST_COLUMNS = (
    "log_p best_tissue best_z best_pair z_raw n_tissues n_tested coverage status reason eqtl n_eqtl_tissues signs"
)
SUPPORT_NAMES = np.array([support.name.lower() for support in Support], object)
# In one genome build, the median gene has its TSS, and its largest weight, far nearer an end of its body than these.
MOST_TSS_DISTANCE, MOST_WEIGHT_DISTANCE = 20_000, 200_000
LEAST_COMPARED = 5  # genes, for that median to say anything
CLEAR_Z = 2.0  # A smaller z-score has no sign to speak of.
TIE_DECIMALS = 6  # Tissues whose z differ only by rounding error tie, and the first is called the best.


def describe_genes(traits: pd.DataFrame, models: Models, annotation: Annotation | None) -> tuple[pd.DataFrame, str]:
    """A table with gene_id, gene_name, chrom, pos, is_tss and annotated, and any warning.

    `annotated` is the gene's place in `Annotation.genes`, or -1. A gene whose variants have only rsIDs has no chrom,
    and one whose place in the LD's genome build is not known has a pos of 0.
    """
    # A gene lies where its expression's model does, or else at its first trait.
    leaders = traits.assign(is_other=traits["kind"] != EXPRESSION).sort_values(["gene", "is_other"], kind="stable")
    leaders = leaders.drop_duplicates("gene")
    gene_ids = leaders["gene_id"].tolist()
    names = []
    for gene_id, trait in zip(gene_ids, leaders["trait"], strict=True):
        annotated = annotation.name(gene_id) if annotation else None
        own = models.gene_names.get(gene_id) or models.gene_names.get(trait)
        names.append(annotated or (own if own != trait else None) or gene_id)
    places = models.gene_positions().loc[leaders["trait"]].reset_index(drop=True)
    places["is_tss"] &= ~leaders["is_other"].to_numpy()
    places.loc[places["chrom"] == "", ["chrom", "pos"]] = None, 0
    genes = pd.DataFrame({"gene_id": gene_ids, "gene_name": names, "annotated": -1}).join(places)
    return _with_annotated_places(genes, annotation) if annotation else (genes, "")


def _with_annotated_places(genes: pd.DataFrame, annotation: Annotation) -> tuple[pd.DataFrame, str]:
    """Where the models do not know a gene's TSS, the annotation's takes the place of its largest weight."""
    numbers = genes["gene_id"].map(annotation.number)
    numbers = numbers[numbers >= 0]
    found = pd.DataFrame([annotation.genes[at] for at in numbers], numbers.index, AnnotatedGene._fields)
    ours = genes.loc[found.index]
    our_names, their_names = genes["chrom"].dropna().unique(), {gene.chrom for gene in annotation.genes}
    genome = Genome(our_names)
    is_same = ours["chrom"].map(genome.numbers(our_names)) == found["chrom"].map(genome.numbers(their_names))
    if is_same.sum() < ours["chrom"].notna().sum() / 2:
        first = (~is_same & ours["chrom"].notna()).idxmax()
        return genes, (
            f"{annotation.path} has {ours.at[first, 'gene_id']} on the chromosome {found.at[first, 'chrom']}, but the "
            f"models have it on {ours.at[first, 'chrom']}, and most genes differ so. Only its genes' names are used. "
            "Give its chromosomes the names that the genotypes have."
        )
    from_an_end = np.minimum((ours["pos"] - found["start"]).abs(), (ours["pos"] - found["end"]).abs())
    for is_tss, most in ((True, MOST_TSS_DISTANCE), (False, MOST_WEIGHT_DISTANCE)):
        distance = from_an_end[is_same & (ours["pos"] > 0) & (ours["is_tss"] == is_tss)]
        if len(distance) >= LEAST_COMPARED and distance.median() > most:
            return genes, (
                f"{annotation.path} seems to be of another genome build than the LD: its genes lie a median of "
                f"{distance.median() / 1000:,.0f} kb from where the models put them. Only its names are used."
            )
    is_moved = genes.index.isin(found.index) & ~genes["is_tss"]
    found = found.assign(chrom=ours["chrom"].where(is_same, found["chrom"])).reindex(genes.index)
    located = genes.assign(
        annotated=numbers.reindex(genes.index, fill_value=-1),
        chrom=genes["chrom"].mask(is_moved, found["chrom"]),
        pos=genes["pos"].mask(is_moved, found["tss"]).astype(int),
        is_tss=genes["is_tss"] | is_moved,
    )
    return located, ""


def warning_of_repeats(genes: pd.DataFrame) -> str:
    """Of the genes that one file of models lists under two names."""
    is_repeat = genes["gene_id"].map(without_version).duplicated(keep=False)
    is_repeat |= (genes["annotated"] >= 0) & genes["annotated"].duplicated(keep=False)
    if not is_repeat.any():
        return ""
    return (
        f"One file of models has several names of one gene ({examples(genes['gene_id'][is_repeat])}). They compete as "
        "different genes, and so share its probability. Keep one of each, or join them with --groups."
    )


def combine_tissues(pairs: pd.DataFrame, tissues: list[str], min_coverage: float) -> pd.DataFrame:
    """Each gene's TEST_COLUMNS and adjusted p-values, in the order in which `pairs` numbers the genes."""
    log_p = pairs["log_p"].to_numpy()
    z, z_raw = pairs["z"].to_numpy(), pairs["z_raw"].to_numpy()
    coverage = pairs["coverage"].to_numpy()
    cancels = pairs["cancels"].to_numpy()
    tissue = pairs["tissue"].to_numpy()
    support = pairs["eqtl"].to_numpy(int)
    # Where no tissue shows an eQTL, the likeliest to have one has large weights and a large z for expression.
    strength = (pairs["variance"] * pairs["eqtl_z"].fillna(1) ** 2).to_numpy()
    trait = pairs["trait"].to_numpy()
    order = np.argsort(pairs["gene"].to_numpy(), kind="stable")
    rows = []
    for start, stop in runs(pairs["gene"].to_numpy()[order]):
        models = order[start:stop]
        tested = models[~np.isnan(z[models])]
        n_tissues, n_tested = (len(set(tissue[some].tolist())) for some in (models, tested))
        row: dict[str, Any] = {"n_tissues": n_tissues, "n_tested": n_tested, "coverage": coverage[models].mean()}
        if len(tested):
            trusted = tested[is_trusted(support[tested])]
            if len(trusted):
                best = trusted[np.abs(z[trusted]).round(TIE_DECIMALS).argmax()]
            else:
                best = tested[strength[tested].argmax()]
            row["eqtl"] = SUPPORT_NAMES[support[best]]
            row["n_eqtl_tissues"] = len(set(tissue[trusted].tolist()))
            row["signs"] = _signs(z[trusted[trait[trusted] == trait[best]]])
            row["log_p"] = cauchy_combination(log_p[tested])
            row["best_tissue"] = tissues[tissue[best]]
            row["best_z"] = z[best]
            row["best_pair"] = best
            row["z_raw"] = z_raw[best]
            row["status"] = "ok"
            row["reason"] = f"tested in {n_tested} of {n_tissues} tissues"
        elif cancels[models].any():
            row["status"] = "skipped"
            row["reason"] = CANCELLING
        elif coverage[models].any():
            row["status"] = "skipped"
            row["reason"] = f"the GWAS covers less than {min_coverage:g} of each model"
        else:
            row["status"] = "skipped"
            row["reason"] = "neither its SNPs nor proxies are in both the GWAS and the reference"
        rows.append(row)
    tests = pd.DataFrame(rows, columns=TEST_COLUMNS.split()).astype({"n_eqtl_tissues": "Int64"})
    return with_adjusted_p(tests)


def with_adjusted_p(table: pd.DataFrame) -> pd.DataFrame:
    log_bonferroni, log_fdr = adjusted(table["log_p"].to_numpy(float))
    return table.assign(log_bonferroni=log_bonferroni, log_fdr=log_fdr)


def _signs(z: Array) -> str | None:
    """Whether the tissues with a clear z-score agree on the gene's direction; None if there is no such tissue."""
    clear = z[np.abs(z) >= CLEAR_Z]
    if len(clear) == 0:
        return None
    return "disagree" if clear.min() < 0 < clear.max() else "agree"
