"""The correction for polygenic inflation: from a given heritability, or from the GWAS itself."""

from dataclasses import dataclass

import numpy as np

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.association.inputs import LABEL, Trait
from ebtwas.errors import InputError
from ebtwas.ld.region_ld import LD_DISTANCE, RegionLd, partial_genome_note
from ebtwas.ld.regions import covered_megabases, evenly, regions
from ebtwas.stats.association.inflation import ld_score_slope, local_ld_scores, slope_error
from ebtwas.variants.gwas import MatchedGwas
from ebtwas.variants.panel import Panel
from ebtwas.workers import stream_tasks

SAMPLED_PER_MB = 100  # That is several for each independent signal, so more would hardly sharpen the slope.
LEAST_MEGABASES = 20  # In less, one or two loci make up the whole estimate.
UNCORRECTED = (
    "The p-values are not corrected for polygenic inflation, which in a large GWAS makes unrelated genes look "
    "significant. Give --gwas-h2 auto, or the trait's SNP heritability."
)


@dataclass(frozen=True)
class Correction:
    n_times_h2: float = 0  # A z-score's variance is 1 + phi times this.
    note: str = ""
    warning: str = ""


def correction_for(trait: Trait, gwas: MatchedGwas, panel: Panel | None, jobs: int) -> Correction:
    n = trait.n or gwas.n
    if trait.h2 == "auto":
        if panel is None:
            raise InputError("--gwas-h2 auto needs genotypes for its LD scores. Give --reference.")
        return _estimated(panel, gwas.z, n, jobs)
    if trait.h2 and not n > 0:
        why = f" ({gwas.why_no_n})" if gwas.why_no_n else ""
        raise InputError(
            f"{trait.gwas.paths[0]} has no sample size{why}, and a heritability needs one. "
            "Give --gwas-n, or --gwas-h2 auto."
        )
    return _given(panel, trait.h2, n)


def _given(panel: Panel | None, h2: float | None, n: float) -> Correction:
    """Without a panel, phi is the models' own."""
    if h2 is None:
        return Correction(warning=UNCORRECTED if panel else f"{UNCORRECTED} That needs --reference too.")
    if h2 == 0:
        return Correction()
    return Correction(
        n * h2, f"Corrected for h2 = {h2:g} in {n:,.0f} people.", partial_genome_note(panel) if panel else ""
    )


def _estimated(panel: Panel, z: Array, n: float, jobs: int) -> Correction:
    """By LD score regression. The sample size `n` may be NaN, since it only serves to report h2."""
    megabases = covered_megabases(panel.sites.locus[~np.isnan(z)])
    if megabases < LEAST_MEGABASES:
        return Correction(
            warning=f"--gwas-h2 auto has at most {megabases:g} Mb to learn from, where the loci themselves would pass "
            f"for inflation. So z is not corrected. Give {LEAST_MEGABASES} Mb or more, or the heritability as a number."
        )
    parts = list(regions(panel.sites, z))
    tasks = (
        (
            panel[np.arange(region.first, region.last)],
            z[region.first : region.last],
            region.start - region.first,
            region.stop - region.first,
        )
        for region in parts
    )
    samples = log.progress(stream_tasks(_sample, tasks, jobs, wave=16 * jobs), LABEL, len(parts), "regions for h2")
    chi_square, scores = np.concatenate([np.empty((2, 0)), *samples], axis=1)
    n_times_h2 = ld_score_slope(chi_square, scores) * panel.n_common
    error = slope_error(chi_square, scores) * panel.n_common
    if n > 0:
        estimate = f"h2 = {n_times_h2 / n:.2g} (SE {error / n:.2g}) in {n:,.0f} people"
    else:
        estimate = f"N h2 = {n_times_h2:,.0f} (SE {error:,.0f})"
    note = (
        f"Corrected for {estimate}, as LD score regression finds for the genotypes' {panel.n_common:,} common variants."
    )
    return Correction(n_times_h2, note)


def _sample(panel: Panel, z: Array, start: int, stop: int) -> Array:
    """The squared z-scores and the LD scores of some common variants between these rows, as 2 x variants."""
    rows = start + np.flatnonzero((~np.isnan(z) & panel.is_common)[start:stop])
    rows = evenly(rows, SAMPLED_PER_MB * covered_megabases(panel.sites.locus[rows]))
    region = RegionLd(panel, z)
    loci, at = region.common_loci, np.cumsum(panel.is_common)[rows] - 1

    def correlate(some: Array, variants: Array) -> Array:
        return region.common_correlations.between(at[some], variants)

    return np.array([z[rows] ** 2, local_ld_scores(correlate, region.n_ld_donors, loci[at], loci, LD_DISTANCE)])
