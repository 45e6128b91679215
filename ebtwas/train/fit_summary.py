"""`fit-summary`: weights from a small table of statistics, with no run directory.

It shares the reader, the matching and the estimators of `run --summary`. It takes the panel's LD as exact, so that with
the study's own genotypes it gives the individuals' weights.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas import limits, log
from ebtwas.arrays import Array
from ebtwas.errors import CannotFit, InputError
from ebtwas.formats.genotypes.calls import dosages
from ebtwas.formats.outputs import output_folder
from ebtwas.prepare.summary_table import beside_panel, read_table
from ebtwas.settings import Settings
from ebtwas.stats.marginals import marginal_correlation, moments_from_summary
from ebtwas.stats.methods import METHODS
from ebtwas.stats.selection import limit, stouffer, z_from_correlation
from ebtwas.stats.training import Options
from ebtwas.store.schemas import TSV_COLUMNS
from ebtwas.train.assign import selection_of
from ebtwas.train.steps import options_of
from ebtwas.variants.panel import Panel


def fit_summary(
    paths: Sequence[Path], genotypes: Sequence[Path], out: Path, settings: Settings, n_covariates: int, jobs: int
) -> None:
    _require_methods_on_moments(settings)
    with output_folder(out, "fit-summary", [*paths, *genotypes]) as folder:
        _fit_into(folder, paths, genotypes, settings, n_covariates, jobs)


def _fit_into(
    folder: Path, paths: Sequence[Path], genotypes: Sequence[Path], settings: Settings, n_covariates: int, jobs: int
) -> None:
    table = read_table(paths, settings, n_covariates)
    tissues = sorted(table.rows["tissue"].unique())
    options = options_of(settings, tissues)
    with beside_panel(table, genotypes, jobs) as (rows, panel):
        by_gene = dict(list(rows.groupby("gene")))
        weights = []
        outcomes = []
        for gene in sorted(table.rows["gene"].unique()):
            try:
                if gene not in by_gene:
                    raise CannotFit("no usable variant")
                fitted = _fit_gene(gene, by_gene[gene], panel, tissues, settings, options)
            except CannotFit as obstacle:
                outcomes.append((gene, "skipped", str(obstacle), 0))
                continue
            weights.append(fitted)
            methods = ", ".join(fitted["method"].unique())
            outcomes.append((gene, "ok", f"fitted by {methods}", fitted["variant_id"].nunique()))
        all_weights = pd.concat(weights) if weights else pd.DataFrame(columns=TSV_COLUMNS)
        all_weights.to_csv(folder / "weights.tsv", sep="\t", index=False, na_rep="NA")
        genes = pd.DataFrame(outcomes, columns=["gene_id", "status", "reason", "n_snps"])
        genes.to_csv(folder / "genes.tsv", sep="\t", index=False)
    log.say_counts("fit-summary", Counter(f"genes {status}: {reason}" for _, status, reason, _ in outcomes))


def _require_methods_on_moments(settings: Settings) -> None:
    able = [name for name, method in METHODS.items() if method.on_moments]
    for name in settings.methods:
        if name in able:
            continue
        if METHODS[name].takes_summary:
            raise InputError(
                f"--method {name} learns its prior across a whole study, and fit-summary takes one gene at a time. "
                f"Use `ebtwas run --summary ... --method {name}`, or choose from: {', '.join(able)}."
            )
        raise InputError(f"--method {name} needs individual-level data. Choose from: {', '.join(able)}.")
    if "lls" in settings.methods and not settings.components:
        raise InputError("--method lls has no validation data to choose K on. Give --components.")


def _choose_snps(effect: Array, se: Array, dof: Array, dosage: Array, settings: Settings) -> Array:
    """`effect` and `se` are tissues x variants, and `dosage` is donors x variants."""
    n_tissues, n_variants = effect.shape
    ranked = np.arange(n_variants)
    if settings.selection == "stouffer":
        z = z_from_correlation(marginal_correlation(effect, se, dof), dof[:, None] - 1)
        ranked = stouffer(z, ranked, settings.stouffer_p)
    varies = np.ptp(dosage[:, ranked], axis=0) > 0
    chosen, reason = limit(ranked[varies], selection_of(settings))
    if reason:
        raise CannotFit(reason)
    if n_tissues * len(chosen) ** 2 > limits.GRAM_ENTRIES:
        raise CannotFit("too many SNPs for least squares; give --snp-list or --selection stouffer")
    return chosen


def _fit_gene(
    gene: str, rows: pd.DataFrame, panel: Panel, tissues: list[str], settings: Settings, options: Options
) -> pd.DataFrame:
    wide = rows.pivot(index="tissue", columns="row", values=["beta", "se"])
    names = wide.index.to_numpy()
    variants = wide["beta"].columns.to_numpy(int)
    effect, se = wide["beta"].to_numpy(), wide["se"].to_numpy()
    dof = rows.groupby("tissue")["dof"].median().to_numpy().astype(int)
    genotypes = panel[variants].read()
    dosage = dosages(genotypes, panel.n_donors)
    chosen = _choose_snps(effect, se, dof, dosage, settings)
    moments = moments_from_summary(effect[:, chosen], se[:, chosen], dof, dosage[:, chosen])
    if options.similarity is not None:
        at = np.searchsorted(tissues, names)
        options = replace(options, similarity=options.similarity[np.ix_(at, at)])
    sites = genotypes.select(["chrom", "pos", "ref", "alt"]).take(chosen).to_pandas()
    sites["variant_id"] = rows.groupby("row")["variant"].first().loc[variants[chosen]].to_numpy()
    frames = []
    for method in settings.methods:
        estimate = METHODS[method].fit_moments(moments, options)
        tissue, snp = np.nonzero(estimate.weights)
        sd = np.nan if estimate.sd is None else estimate.sd[tissue, snp]
        described = {"gene_id": gene, "tissue": names[tissue], "method": method, "sd": sd}
        frames.append(sites.iloc[snp].assign(**described, weight=estimate.weights[tissue, snp])[TSV_COLUMNS])
    if not any(map(len, frames)):
        raise CannotFit("every weight was shrunk to zero")
    return pd.concat(frames)
