"""The genotypes that LD is taken from: the run's own, before pruning and lists, or a panel's."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.downstream.models import AnyModels, Models
from ebtwas.errors import InputError, examples
from ebtwas.formats.genotypes import calls
from ebtwas.formats.genotypes.sources import open_genotypes, split_into_pieces
from ebtwas.prepare.alleles import Match, Outcome, match_alleles
from ebtwas.prepare.check import no_common_chromosome
from ebtwas.prepare.filter import NOT_ALLELES
from ebtwas.prepare.genotypes import write_piece
from ebtwas.prepare.sites import Genome, Sites, index_in
from ebtwas.store.ingested import piece_path
from ebtwas.workers import run_tasks

LEAST_MAF = 0.01
COMMON_MAF = 0.05  # The SNP heritability of LD score regression is that of these variants.
MIN_OVERLAP = 0.1
MIN_DONORS = 100


@dataclass(frozen=True)
class Reference:
    """Variants in position order. Their calls stay on disk, so any part is small enough to send to a worker."""

    genome: Genome
    n_donors: int
    n_common: int  # of the whole reference
    groups: dict[int, tuple[Path, int]]  # Parquet row groups
    sites: Sites
    place: Array  # each variant's group, times 2^32, plus its row there
    names: pa.Array | None = None  # the IDs under which variants are exported

    def __getitem__(self, rows: Array) -> "Reference":
        groups = {group: self.groups[group] for group in np.unique(self.place[rows] >> 32).tolist()}
        names = None if self.names is None else self.names.take(rows)
        return replace(self, groups=groups, sites=self.sites[rows], place=self.place[rows], names=names)

    @property
    def is_common(self) -> Array:
        return np.abs(self.sites.af - 0.5) <= 0.5 - COMMON_MAF

    def parts(self, columns: list[str] | None = None) -> Iterator[tuple[Array, pa.Table]]:
        """For each row group, which variants it has, and their columns."""
        order = np.argsort(self.place, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.place[order] >> 32)) + 1) if len(order) else []:
            path, group = self.groups[int(self.place[rows[0]] >> 32)]
            with pq.ParquetFile(path) as file:
                yield rows, file.read_row_group(group, columns, use_threads=False).take(self.place[rows] & 0xFFFFFFFF)

    def read(self, columns: list[str] | None = None) -> pa.Table:
        if len(self.place) == 0:
            return calls.SCHEMA.empty_table().select(columns or calls.SCHEMA.names)
        rows, tables = zip(*self.parts(columns), strict=True)
        return pa.concat_tables(tables).take(np.argsort(np.concatenate(rows))).combine_chunks()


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
        summary = models.run.summary("genotypes")
        paths = sorted({piece_path(models.run, piece) for own in summary["chromosomes"] for piece, _ in own["groups"]})
        usable = partial(_usable, positions, models.run.settings.keep_failed)
        reference = _index(paths, Genome(own["name"] for own in summary["chromosomes"]), summary["n_donors"], usable)
        match = match_alleles(reference.genome.sites(models.sites), reference.sites)
        yield Placed(models, reference, match.found, match.swapped)  # The strand is our own.
        return
    files = open_genotypes(panel)
    pieces, usable = split_into_pieces(files, files[0].samples), partial(_usable, positions, False)
    with tempfile.TemporaryDirectory(prefix="ebtwas-") as folder:
        paths = [Path(folder, f"{index}.parquet") for index in range(len(pieces))]
        tasks = [(piece, path, usable) for piece, path in zip(pieces, paths, strict=True)]
        run_tasks(label, "pieces of the reference", write_piece, tasks, jobs)
        names = (
            name for path in paths for name in pq.read_table(path, columns=["chrom"])["chrom"].unique().to_pylist()
        )
        reference = _index(paths, Genome(names), len(files[0].samples), usable)
        if reference.n_donors < MIN_DONORS:
            log.warn(f"{panel[0]} has {reference.n_donors} people, so its LD is rough. Give {MIN_DONORS} or more.")
        match = match_models(label, models, reference.genome, reference.sites, panel[0], None, "reference")
        yield Placed(models, reference, match.rows, match.swapped)


def _usable(model_positions: Array, keep_failed: bool, table: pa.Table) -> Array:
    maf = table["maf"].to_numpy()
    wanted = (maf >= LEAST_MAF) | ((maf > 0) & (index_in(table["pos"].to_numpy(), model_positions) >= 0))
    return (
        wanted & (table["passed"].to_numpy() | keep_failed) & ~pc.is_in(table["alt"], pa.array(NOT_ALLELES)).to_numpy()
    )


def _index(paths: Sequence[Path], genome: Genome, n_donors: int, usable: partial[Array]) -> Reference:
    groups: dict[int, tuple[Path, int]] = {}
    parts, places = [], [np.empty(0, np.int64)]
    for path in paths:
        with pq.ParquetFile(path) as file:
            for group in range(file.num_row_groups):
                table = file.read_row_group(
                    group, ["chrom", "pos", "ref", "alt", "af", "maf", "passed"], use_threads=False
                )
                rows = np.flatnonzero(usable(table))
                parts.append(genome.sites(table.take(rows)))
                places.append(len(groups) << 32 | rows)
                groups[len(groups)] = path, group
    sites, place = Sites.join(parts), np.concatenate(places)
    del parts, places
    order = np.lexsort((sites.alt, sites.ref, sites.locus))
    sites, place = sites[order], place[order]
    is_first = np.r_[
        True, np.any([column[1:] != column[:-1] for column in (sites.locus, sites.ref, sites.alt)], axis=0)
    ]
    reference = Reference(genome, n_donors, 0, groups, sites[is_first[: len(sites)]], place[is_first[: len(sites)]])
    return replace(reference, n_common=int(reference.is_common.sum()))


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
