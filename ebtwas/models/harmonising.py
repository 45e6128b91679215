"""Find the models' variants in a panel: the genotypes that they were trained on, or other people's."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError, examples
from ebtwas.formats.genotypes.calls import relative_variance, unpack
from ebtwas.formats.genotypes.sources import open_genotypes
from ebtwas.ld.regions import evenly
from ebtwas.models.interface import Models, genotype_sd
from ebtwas.variants.alleles import Outcome, match_alleles
from ebtwas.variants.opening import ld_panel
from ebtwas.variants.overlap import MIN_OVERLAP, no_common_chromosome
from ebtwas.variants.panel import Panel

MIN_DONORS = 100  # With fewer, a correlation near zero is off by more than 0.1.
SCALE_SITES = 25  # common variants, which show a panel's ploidy and whether it is inbred


@dataclass(frozen=True)
class Harmonised:
    """Models beside a panel."""

    models: Models
    panel: Panel
    rows: Array  # each model variant's row of the panel, or -1
    swapped: Array  # whether the panel's ALT is the model's REF

    def expected_sd(self) -> Array:
        """The SD that each model variant's frequency implies, on the scale of the panel's dosages.

        Against outbred diploids, the variance is half in haploids, and twice in inbred lines or haploids coded 0 and 2.
        """
        sites = self.models.sites
        rows = evenly(np.flatnonzero(self.panel.is_common), SCALE_SITES)
        if len(rows) == 0 or (self.rows >= 0).all():
            return genotype_sd(sites)
        variants = self.panel[rows].read(["calls", "af", "ploidy"])
        over_outbred = relative_variance(variants, unpack(variants["calls"], self.panel.n_donors))
        scale = np.median(variants["ploidy"].to_numpy()) / np.median(sites["ploidy"].to_numpy())
        if np.median(over_outbred) > 1.5:
            scale *= 2
        return genotype_sd(sites) * np.sqrt(scale)


@contextmanager
def with_ld(
    label: str, models: Models, reference: Sequence[Path], jobs: int, rsid_map: Path | None = None
) -> Iterator[Harmonised]:
    """The models beside the genotypes that LD is taken from: those of `--reference`, or else their own."""
    if not reference:
        panel = models.training_panel()
        if panel is None:
            raise InputError(
                f"{models.path} holds no LD of whole regions, nor training data to take it from. Give --reference: "
                "genotypes of the same ancestry, such as 1000 Genomes. A run beside other models needs that too."
            )
        match = match_alleles(panel.genome.sites(models.sites), panel.sites)
        yield Harmonised(models, panel, match.found, match.swapped)  # The strand is our own, so every match is usable.
        return
    positions = np.unique(models.sites["pos"].to_numpy())
    with ld_panel(label, open_genotypes(reference), positions, jobs) as panel:
        if panel.n_donors < MIN_DONORS:
            log.warn(f"{panel.path} has {panel.n_donors} people, so its LD is rough. Give {MIN_DONORS} or more.")
        yield harmonise(label, models, panel, "reference", MIN_OVERLAP, "give genotypes of the models' build", rsid_map)


def harmonise(
    label: str,
    models: Models,
    panel: Panel,
    panel_name: str,
    min_overlap: float,
    cure: str,
    rsid_map: Path | None = None,
) -> Harmonised:
    """In other people's genotypes. Those that have too few of the variants are refused, with this cure."""
    models, is_vouched_for = models.on_build_of(label, panel, rsid_map, to_predict=panel_name == "cohort")
    if is_vouched_for:
        min_overlap = 0
    chromosomes = models.sites["chrom"].unique().to_pylist()
    ours = panel.genome.sites(models.sites)
    if (ours.locus < 0).all():
        raise no_common_chromosome(str(panel.path), list(panel.genome.names.values()), str(models.path), chromosomes)
    match = match_alleles(ours, panel.sites_as_evidence, unusable=(np.isnan(panel.sites.af), Outcome.UNCALLED))
    is_expected = ours.locus >= 0
    counts = match.counts(panel_name, np.flatnonzero(is_expected))
    counts[f"lie on chromosomes that the {panel_name} lacks"] = int((~is_expected).sum())
    log.say_counts(
        f"{label}: {panel_name}", {f"model variants {words}": count for words, count in counts.most_common()}
    )
    # A reference may be of one region. `predict` reads a cohort only at the models' positions, so it cannot tell.
    if panel_name == "reference" and len(panel.sites.locus):
        is_in_region = (ours.locus >= panel.sites.locus.min()) & (ours.locus <= panel.sites.locus.max())
        if is_in_region.any():
            is_expected = is_in_region
    overlap = match.usable[is_expected].mean()
    if overlap < min_overlap or overlap == 0:
        absent = models.sites.filter(pa.array(~match.usable & is_expected)).slice(0, 5).to_pylist()
        sites = examples("{chrom}:{pos}:{ref}:{alt}".format(**site) for site in absent)
        raise InputError(
            f"{panel.path} has only {overlap:.1%} of the models' variants on its chromosomes; it lacks {sites}. "
            f"The genome builds probably differ: {cure}."
        )
    return Harmonised(models, panel, match.rows, match.swapped)
