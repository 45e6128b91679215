"""Check `finemap`'s probabilities, its credible sets, and their effects in each tissue."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ebtwas.stats.finemap.sharing import SIGNIFICANT_LFSR
from ebtwas.store.run import Run
from ebtwas.studies.verify.checks import Calibration, Check, Failures, MeanAtMost
from ebtwas.studies.verify.world import World

SET = ["gene_id", "set"]
LFSR_BINS = (0.01, 0.2)
INTERVAL_SDS = 1.96
# The tolerances
MISSED_SETS = 0.1
LIKELY_PIP = 0.1
LIKELY_NULL_SNPS = 0.1  # in a gene
NULL_PIP_SUM = 0.75
NULL_GENES_WITH_SETS = 0.01
WRONG_SIGNS = 0.025
MISSED_INTERVALS = 0.1


def check_null_genes(run: Run, genes: list[str], *, has_dense_snps: bool) -> Iterator[Check]:
    """Among few SNPs the prior alone makes some likely, so those are counted only where SNPs are dense."""
    snps = pd.read_parquet(run.output("inclusion"))
    pips = snps.assign(is_likely=snps["pip"] > LIKELY_PIP).groupby("gene_id")[["pip", "is_likely"]].sum()
    pips = pips.reindex(genes, fill_value=0)
    if has_dense_snps:
        yield MeanAtMost(f"a null gene's SNPs above {LIKELY_PIP}", pips["is_likely"].to_numpy(float), LIKELY_NULL_SNPS)
    if len(genes) > 2:  # A quick run may have fewer, whose mean has no standard error.
        yield MeanAtMost("a null gene's sum of pip", pips["pip"].to_numpy(), NULL_PIP_SUM)
    with_sets = set(pd.read_parquet(run.output("credible_sets"))["gene_id"]).intersection(genes)
    yield Failures("null genes with a credible set", len(with_sets), len(genes), NULL_GENES_WITH_SETS)


def check_probabilities(world: World, run: Run) -> Iterator[Check]:
    genes = world.genome.genes
    yield from check_null_genes(run, [gene.gene_id for gene in genes if gene.kind == "null"], has_dense_snps=False)
    truth = _true_effects(world)
    causal = pd.MultiIndex.from_frame(truth[["gene_id", "causal"]])
    snps, sets = (pd.read_parquet(run.output(name)) for name in ("inclusion", "credible_sets"))
    for table in (snps, sets):
        table["is_causal"] = table.set_index(["gene_id", "variant_id"]).index.isin(causal)
    is_polygenic = snps["gene_id"].isin([gene.gene_id for gene in genes if gene.kind == "polygenic"])
    few, many = snps[~is_polygenic], snps[is_polygenic]
    yield Calibration("a SNP's inclusion", few["pip"].to_numpy(), few["is_causal"].to_numpy())
    # A pip is of an effect large enough to find. Such a gene's many smaller ones are the background's.
    name = "a SNP's inclusion, in polygenic genes"
    yield Calibration(name, many["pip"].to_numpy(), many["is_causal"].to_numpy(), may_be_low=True)
    covers = sets.groupby(SET)["is_causal"].any()
    yield Failures("credible sets without a causal SNP", int((~covers).sum()), len(covers), MISSED_SETS)
    yield from _check_effects(world, run, sets, truth)


def _true_effects(world: World) -> pd.DataFrame:
    ids = world.sites["variant_id"].to_numpy()
    rows = [
        (gene.gene_id, variant, tissue, effect)
        for gene in world.genome.genes
        for tissue, effects in zip(world.tissues, gene.effects, strict=True)
        for variant, effect in zip(ids[gene.causal], effects, strict=True)
    ]
    return pd.DataFrame(rows, columns=["gene_id", "causal", "tissue", "true"])


def _check_effects(world: World, run: Run, sets: pd.DataFrame, truth: pd.DataFrame) -> Iterator[Check]:
    """Of the sets with one causal SNP. The truth is what that SNP's effect gives the set's likeliest SNP through LD."""
    causal = sets[sets["is_causal"]].drop_duplicates(SET, keep=False).rename(columns={"variant_id": "causal"})
    rows = pd.read_parquet(run.output("effects")).merge(causal[[*SET, "causal"]]).merge(truth)
    place = pd.Index(world.sites["variant_id"]).get_indexer
    likeliest, true_snp = (
        world.dosage[place(rows[name]), : world.scenario.donors] for name in ("variant_id", "causal")
    )
    likeliest = likeliest - likeliest.mean(axis=1, keepdims=True)
    true = rows["true"].to_numpy() * np.vecdot(likeliest, true_snp) / np.vecdot(likeliest, likeliest)
    effect, sd, lfsr = rows[["effect", "sd", "lfsr"]].to_numpy().T
    is_wrong, is_called = true * effect <= 0, lfsr < SIGNIFICANT_LFSR
    yield Calibration("a false sign, by its lfsr", lfsr, is_wrong, LFSR_BINS)
    yield Failures("calls of a sign that are wrong", int(is_wrong[is_called].sum()), int(is_called.sum()), WRONG_SIGNS)
    if not world.scenario.is_skewed:  # Its truth is on another scale.
        n_missed = int((np.abs(effect - true) > INTERVAL_SDS * sd).sum())
        yield Failures("95% intervals that miss the effect", n_missed, len(rows), MISSED_INTERVALS)
