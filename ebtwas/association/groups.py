"""Put molecular traits under their genes. Up to here each trait counts as a gene; from here on a gene counts once."""

from collections import defaultdict

import numpy as np
import pandas as pd

from ebtwas import log
from ebtwas.association.inputs import LABEL
from ebtwas.errors import InputError, counted, examples
from ebtwas.formats.chromosomes import chromosome_key
from ebtwas.formats.gene_names import ids_by_symbol, one_name_each
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.formats.tables.groups import EXPRESSION, SPLICING, Groups
from ebtwas.models.interface import Models

MOST_SPAN = 5_000_000  # bases: the longest gene, and a cis window on each side


def require_known_traits(groups: Groups, models: Models) -> None:
    if groups.path and not any(map(groups.is_listed, models.gene_ids)):
        raise InputError(
            f"{groups.path} has none of the models' traits ({examples(models.gene_ids)}). Give the columns trait and "
            "gene, with the models' IDs in the first."
        )


def group_traits(ids: list[str], groups: Groups, models: Models, annotation: Annotation | None) -> pd.DataFrame:
    """A row for each of these IDs, with its `trait`, `kind` and `gene_id`, and that `gene` by number."""
    traits = pd.DataFrame(map(groups.of, ids), columns=["gene_id", "kind"]).assign(trait=ids)
    is_alone = traits["gene_id"] == ""
    if not is_alone.all():
        symbols = ids_by_symbol(models.gene_names.items())

        def resolve(name: str) -> str:
            return annotation.resolve(name) if annotation and annotation.number(name) >= 0 else symbols.get(name, name)

        genes = traits["gene_id"][~is_alone].unique()
        names = one_name_each([list(traits["trait"][is_alone]), *([gene] for gene in genes)], resolve)
        traits["gene_id"] = traits["gene_id"].mask(is_alone, traits["trait"]).map(names)
        n_genes = traits["gene_id"][~is_alone].nunique()
        log.say(f"{LABEL}: {counted(n_genes, 'gene')} with {counted((~is_alone).sum(), 'trait')} beside any expression")
    else:
        traits["gene_id"] = traits["trait"]
    return traits.assign(gene=pd.factorize(traits["gene_id"])[0])


def warnings_of_groups(traits: pd.DataFrame, models: Models) -> list[str]:
    warnings = []
    if n_alone := ((traits["trait"] == traits["gene_id"]) & (traits["kind"] == SPLICING)).sum():
        warnings.append(f"No gene is known for {counted(n_alone, 'intron')}, so each competes alone. Give --groups.")
    if traits["gene"].duplicated().any():
        places = models.gene_positions().loc[traits["trait"]].assign(gene_id=traits["gene_id"].to_numpy())
        places = places[places["pos"] > 0].assign(chrom=lambda rows: rows["chrom"].map(chromosome_key))
        by_gene = places.groupby("gene_id")
        is_split = (by_gene["chrom"].nunique() > 1) | (by_gene["pos"].max() - by_gene["pos"].min() > MOST_SPAN)
        if is_split.any():
            warnings.append(
                f"The traits of {counted(is_split.sum(), 'gene')} ({examples(is_split.index[is_split])}) lie far "
                "apart, so a signal may be put down to a distant gene. Check --groups."
            )
    return warnings


def under_genes(pairs: pd.DataFrame, traits: pd.DataFrame) -> pd.DataFrame:
    """The table of pairs, with each one's `trait`, `gene` and `kind` by number."""
    trait = pairs["gene"].to_numpy()
    kind = pd.factorize(traits["kind"])[0].astype(np.int16)
    return pairs.assign(trait=trait, gene=traits["gene"].to_numpy(np.int32)[trait], kind=kind[trait])


def describe_kinds(pairs: pd.DataFrame, traits: pd.DataFrame, genes: pd.DataFrame) -> pd.DataFrame:
    """For each gene, its `n_traits` and `best_trait`, and the kinds of trait through which it acts."""
    best = traits.reindex(pairs["trait"].reindex(genes["best_pair"])).set_axis(genes.index)
    table = pd.DataFrame({"n_traits": traits.groupby("gene").size(), "best_trait": best["trait"], "kind": best["kind"]})
    names = traits["kind"].unique()
    weighed = pairs[["gene", "kind", "pip"]].dropna()
    pips = weighed.groupby(["gene", "kind"])["pip"].sum().sort_values(ascending=False, kind="stable")
    likeliest: dict[int, str] = {}
    texts = defaultdict(list)
    for (gene, kind), pip in pips.items():
        likeliest.setdefault(gene, names[kind])
        texts[gene].append(f"{names[kind]}:{pip:.4f}")
    return table.assign(
        kind=[likeliest.get(gene, kind) for gene, kind in table["kind"].items()],
        kind_pips=[",".join(texts[gene]) or None for gene in table.index],
        has_direction=best["kind"] == EXPRESSION,
    )
