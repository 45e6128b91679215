"""Place models beside the genotypes that LD is taken from: the run's own, or a panel's."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.downstream.models import AnyModels, Models
from ebtwas.errors import InputError, examples
from ebtwas.formats.genotypes.sources import open_genotypes, split_into_pieces
from ebtwas.prepare.alleles import Match, Outcome, match_alleles
from ebtwas.prepare.check import no_common_chromosome
from ebtwas.prepare.genotypes import write_piece
from ebtwas.prepare.reference import Reference, index_pieces, is_usable, run_reference
from ebtwas.prepare.sites import Genome, Sites
from ebtwas.workers import run_tasks

MIN_OVERLAP = 0.1
MIN_DONORS = 100


@dataclass(frozen=True)
class Placed:
    """Models beside their reference."""

    models: AnyModels
    reference: Reference
    rows: Array  # each model variant's row of the reference, or -1
    swapped: Array


@contextmanager
def open_reference(label: str, models: AnyModels, panel: Sequence[Path], jobs: int) -> Iterator[Placed]:
    positions = np.unique(models.sites["pos"].to_numpy())
    if not panel:
        if not isinstance(models, Models) or not models.run.is_done("genotypes"):
            raise InputError(
                f"{models.path} holds no training data to take LD from. Give --reference: genotypes of the same "
                "ancestry and genome build, such as a 1000 Genomes panel."
            )
        reference = run_reference(models.run, positions)
        match = match_alleles(reference.genome.sites(models.sites), reference.sites)
        yield Placed(models, reference, match.found, match.swapped)  # The strand is our own.
        return
    files = open_genotypes(panel)
    pieces, usable = split_into_pieces(files, files[0].samples), partial(is_usable, positions, False)
    with tempfile.TemporaryDirectory(prefix="ebtwas-") as folder:
        paths = [Path(folder, f"{index}.parquet") for index in range(len(pieces))]
        tasks = [(piece, path, usable) for piece, path in zip(pieces, paths, strict=True)]
        run_tasks(label, "pieces of the reference", write_piece, tasks, jobs)
        names = (
            name for path in paths for name in pq.read_table(path, columns=["chrom"])["chrom"].unique().to_pylist()
        )
        reference = index_pieces(paths, Genome(names), len(files[0].samples), usable)
        if reference.n_donors < MIN_DONORS:
            log.warn(f"{panel[0]} has {reference.n_donors} people, so its LD is rough. Give {MIN_DONORS} or more.")
        match = match_models(label, models, reference.genome, reference.sites, panel[0], None, "reference")
        yield Placed(models, reference, match.rows, match.swapped)


def match_models(
    label: str, models: AnyModels, genome: Genome, theirs: Sites, path: Path, min_overlap: float | None,
    source: str = "cohort",
) -> Match:  # fmt: skip
    """Find the models' variants among other genotypes, and refuse those of another build."""
    chromosomes = models.sites["chrom"].unique().to_pylist()
    ours = genome.sites(models.sites, chromosomes)
    if (ours.locus < 0).all():
        raise no_common_chromosome(str(path), list(genome.names.values()), str(models.path), chromosomes)
    match = match_alleles(ours, theirs, unusable=(np.isnan(theirs.af), Outcome.UNCALLED))
    log.say_counts(label, {f"model variants {words}": count for words, count in match.counts(source).most_common()})
    overlap = match.usable[ours.locus >= 0].mean()
    if overlap < (MIN_OVERLAP if min_overlap is None else min_overlap) or overlap == 0:
        absent = models.sites.filter(pa.array(~match.usable)).slice(0, 5).to_pylist()
        sites = examples("{chrom}:{pos}:{ref}:{alt}".format(**site) for site in absent)
        cure = (
            "give genotypes of the models' build"
            if min_overlap is None
            else "lift the genotypes over, or lower --min-overlap"
        )
        raise InputError(
            f"{path} has only {overlap:.1%} of the models' variants on its chromosomes; it lacks {sites}. "
            f"The genome builds probably differ: {cure}."
        )
    return match
