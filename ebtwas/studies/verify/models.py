"""Train a scenario's models, and check what the run says of them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ebtwas.prepare.check import Inputs
from ebtwas.schedule.runner import run_all
from ebtwas.settings import resolve
from ebtwas.store.run import Run
from ebtwas.studies.accuracy import cohort_inputs
from ebtwas.studies.verify.checks import Check, Level, Ratio
from ebtwas.studies.verify.world import World

METHODS = ("finemap", "ls")  # those of the presets finemap and stepwise
PAIR = ["gene_id", "tissue"]
# The tolerances
H2_BIAS = 0.02
SUMMARY_H2_BIAS = 0.03  # Statistics lose the signal of the variants that are dropped, or evened.
R2_BIAS = 0.02  # A fold trains on fewer donors, so its r2 is a little low.
SLOPE_ERROR = 0.15
SCALE_ERROR = 0.05


def train(world: World, name: str, inputs: Inputs, jobs: int, **flags: object) -> Run:
    return run_all(inputs, world.folder / name, resolve({"methods": METHODS, **flags}), jobs)


def summary_inputs(world: World, name: str, *, has_uneven_sizes: bool) -> Inputs:
    panel = world.write_genotypes("panel.vcf.gz", np.arange(len(world.people))[-world.scenario.panel :])
    return Inputs([panel], [], [], [world.write_statistics(name, has_uneven_sizes=has_uneven_sizes)])


def _table(run: Run, name: str, method: str = "") -> pd.DataFrame:
    table = pd.read_parquet(run.output(name))
    return table[table["method"] == method].reset_index() if method else table


def _by_gene(
    name: str, numerators: pd.Series, denominators: pd.Series | int, expected: float, tolerance: float
) -> Ratio:
    sums = pd.DataFrame({"above": numerators, "below": denominators}).dropna().groupby(level=0).sum()
    return Ratio(name, sums["above"].to_numpy(float), sums["below"].to_numpy(float), expected, tolerance)


def check_p_values(world: World, run: Run) -> Iterator[Check]:
    has_effect = {
        (gene.gene_id, tissue): (bool(effects.any()), bool(gene.effects.any()))
        for gene in world.genome.genes
        for tissue, effects in zip(world.tissues, gene.effects, strict=True)
    }
    tables = {f"cross-validation, {method}": _table(run, "scores", method) for method in METHODS}
    for name, table in (tables | {"heritability": _table(run, "heritability")}).items():
        in_tissue, in_gene = np.array([has_effect[pair] for pair in table.set_index(PAIR).index]).T
        yield Level(name, table["pval"].to_numpy()[~in_gene])
        if (in_gene & ~in_tissue).any():
            yield Level(f"{name}; an eQTL in other tissues", table["pval"].to_numpy()[in_gene & ~in_tissue])


def check_estimates(world: World, run: Run) -> Iterator[Check]:
    """Expression has a variance of 1 after the covariates, so that of the genetic values is h2."""
    genetic = world.genetic()
    h2_bias = SUMMARY_H2_BIAS if run.is_summary else H2_BIAS
    h2 = _table(run, "heritability").set_index(PAIR)["h2"]
    yield _by_gene("h2, less the truth", h2 - genetic.var(axis=1).reindex(h2.index), 1, 0, h2_bias)
    for method in METHODS:
        predicted = world.predicted(_table(run, "weights", method))
        covariance, variance = (predicted * genetic.reindex(predicted.index)).mean(axis=1), predicted.var(axis=1)
        yield _by_gene(f"slope of the truth on {method}", covariance, variance, 1, SLOPE_ERROR)
        r2 = _table(run, "scores", method).set_index(PAIR)["r2"]
        unseen_r2 = (covariance.clip(lower=0) ** 2 / variance).reindex(r2.index, fill_value=0)
        yield _by_gene(f"r2 of {method}, less that in unseen people", r2 - unseen_r2, 1, 0, R2_BIAS)


def check_scale(world: World, run: Run, jobs: int) -> Iterator[Check]:
    """Least squares on the same SNPs, from the statistics and from the individuals."""
    snps = _table(run, "snps").groupby("gene_id").head(1)[["gene_id", "variant_id"]]
    snps.to_csv(world.folder / "snps.tsv", sep="\t", index=False)
    flags = {"methods": ["ols"], "gene_snps": world.folder / "snps.tsv", "cv": False}
    statistics = Inputs([world.folder / "panel.vcf.gz"], [], [], [world.folder / "statistics"])
    ours, theirs = (
        _table(train(world, name, inputs, jobs, **flags), "weights").set_index(PAIR)["weight"]
        for name, inputs in (("from-statistics", statistics), ("from-individuals", cohort_inputs(world.folder)))
    )
    yield _by_gene("weights, over the individuals'", ours * theirs, theirs**2, 1, SCALE_ERROR)


def check_null_models(world: World, run: Run, jobs: int) -> Iterator[Check]:
    """Against the same cohort with even sample sizes."""
    even = train(world, "even", summary_inputs(world, "even-statistics", has_uneven_sizes=False), jobs, cv=False)
    null = pd.Series([gene.gene_id for gene in world.genome.genes if gene.kind == "null"])
    for method in METHODS:
        uneven_has, even_has = (null.isin(_table(each, "weights", method)["gene_id"]) for each in (run, even))
        more = uneven_has.astype(int) - even_has
        yield _by_gene(f"null genes with a model of {method}, less with even sizes", more, 1, 0, 0.02)
