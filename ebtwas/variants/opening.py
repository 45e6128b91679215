"""Make a `Panel` of a run's ingested genotypes, or of genotype files that are not part of a run."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.formats.chromosomes import chromosome_key
from ebtwas.formats.genotypes import calls
from ebtwas.formats.genotypes.sources import GenotypeFile, Piece, panel_donors, split_into_pieces
from ebtwas.formats.tables.sites import split_ids
from ebtwas.store.ingested import CALL_STORAGE, piece_path
from ebtwas.store.parquet import open_table
from ebtwas.store.run import Run
from ebtwas.variants.indexing import coded, index_in
from ebtwas.variants.panel import ROW_BITS, Panel, is_common
from ebtwas.variants.sites import NOT_ALLELES, Genome, Sites
from ebtwas.variants.trimming import trimmed
from ebtwas.workers import run_tasks

LEAST_MAF = 0.01  # A rarer variant has too few carriers, in a panel of some hundreds, to give its LD.
BY_RSID = "unplaced"  # stands for the chromosome of variants that have only an rsID
INDEXED_COLUMNS = ["chrom", "pos", "ref", "alt", "af", "maf", "passed"]


@dataclass(frozen=True)
class _ForLd:
    """Picks the variants to take LD from: all that are not rare, and rare ones that a model may use."""

    model_positions: Array  # sorted

    def __call__(self, variants: pa.Table) -> Array:
        maf = variants["maf"].to_numpy()
        in_a_model = index_in(variants["pos"].to_numpy(), self.model_positions) >= 0
        is_placeholder = pc.is_in(variants["alt"], pa.array(NOT_ALLELES)).to_numpy()
        return ((maf >= LEAST_MAF) | ((maf > 0) & in_a_model)) & ~is_placeholder


@dataclass(frozen=True)
class _Named:
    """Picks the variants at some positions, on any chromosome, and those with some IDs."""

    positions: Array  # sorted
    ids: pa.Array | None

    def __call__(self, variants: pa.Table) -> Array:
        wanted = index_in(trimmed(variants)["pos"].to_numpy(), self.positions) >= 0
        if self.ids is not None:
            rows, ids = split_ids(variants["file_id"].combine_chunks())
            # The batch is the small side, so it is the one to hash.
            present = self.ids.filter(pc.is_in(self.ids, ids))
            wanted[rows[pc.is_in(ids, present).to_numpy(zero_copy_only=False)]] = True
        return wanted


def run_panel(run: Run, model_positions: Array) -> Panel:
    """The run's genotypes for LD, before pruning and lists. `model_positions` is sorted."""
    record = run.record("genotypes")
    chromosomes = record["chromosomes"]
    paths = sorted({piece_path(run, piece) for chromosome in chromosomes for piece, _ in chromosome["groups"]})
    genome = Genome(chromosome["name"] for chromosome in chromosomes)
    pick = _ForLd(model_positions)
    return _without_repeats(_index(run.path, paths, genome, record["n_donors"], pick, run.settings.keep_failed))


@contextmanager
def ld_panel(label: str, files: Sequence[GenotypeFile], model_positions: Array, jobs: int) -> Iterator[Panel]:
    """Like `run_panel`, of other genotypes."""
    pieces = split_into_pieces(files, panel_donors(files[0]))
    with _copied(label, pieces, files[0], _ForLd(model_positions), False, jobs) as panel:
        yield _without_repeats(panel)


@contextmanager
def look_up(
    label: str,
    files: Sequence[GenotypeFile],
    sites: pa.Table,
    ids: pa.Array | None,
    jobs: int,
    *,
    use_ds: bool = True,
    keep_failed: bool = False,
    donors: Sequence[str] | None = None,
    keep_monomorphic: bool = False,
) -> Iterator[Panel]:
    """A panel of the variants at these sites, perhaps with others at their positions, and of those with these IDs."""
    pos = np.r_[sites["pos"].to_numpy(), trimmed(sites)["pos"].to_numpy()]
    wanted = None
    if ids is None:  # An index can then skip most of a file. It knows nothing of IDs.
        keys = np.tile(coded(sites["chrom"], chromosome_key, object), 2)
        wanted = {key: np.unique(pos[keys == key]) for key in set(keys)}
    pieces = split_into_pieces(
        files, donors or files[0].samples, use_ds, wanted=wanted, keep_monomorphic=keep_monomorphic
    )
    with _copied(label, pieces, files[0], _Named(np.unique(pos), ids), keep_failed, jobs) as panel:
        yield panel


@contextmanager
def index_of_sites(source: Path, sites: pa.Table) -> Iterator[tuple[Panel, pa.Table]]:
    """A panel without donors, to match a GWAS against variants with a chrom, pos, rsid, ref, alt and af.

    The second result is those variants as the panel has them. One without a position is filed under its rsID.
    """
    has_position = sites["pos"].to_numpy() > 0
    numbers = 1 + sites["rsid"].combine_chunks().dictionary_encode().indices.to_numpy()
    sites = sites.set_column(2, "chrom", pc.if_else(has_position, sites["chrom"], BY_RSID))
    sites = sites.set_column(3, "pos", pa.array(np.where(has_position, sites["pos"].to_numpy(), numbers)))
    columns = {name: sites[name] for name in ("chrom", "pos", "ref", "alt", "af")}
    columns |= {"file_id": sites["rsid"], "maf": sites["af"], "passed": np.ones(len(sites), bool)}
    with tempfile.TemporaryDirectory(prefix="ebtwas-") as folder:
        path = Path(folder, "sites.parquet")
        pq.write_table(pa.table(columns), path)
        genome = Genome(sites["chrom"].unique().to_pylist())
        yield _without_repeats(_index(source, [path], genome, 0, None, keep_failed=False)), sites


@contextmanager
def _copied(
    label: str, pieces: Sequence[Piece], file: GenotypeFile, pick: _ForLd | _Named, keep_failed: bool, jobs: int
) -> Iterator[Panel]:
    """A panel of the picked variants, which lie in a temporary folder for as long as it is open."""
    with tempfile.TemporaryDirectory(prefix="ebtwas-") as folder:
        paths = [Path(folder, f"{number}.parquet") for number in range(len(pieces))]
        tasks = [(piece, pick, keep_failed, path) for piece, path in zip(pieces, paths, strict=True)]
        results = run_tasks(label, "pieces of genotypes", _copy_piece, tasks, jobs)
        log.say_counts(label, sum((counts for counts, _ in results), Counter()))
        genome = Genome(name for _, chromosomes in results for name in chromosomes)
        yield _index(file.path, paths, genome, len(pieces[0].reading.columns), None, keep_failed)


def _copy_piece(piece: Piece, pick: _ForLd | _Named, keep_failed: bool, path: Path) -> tuple[Counter[str], list[str]]:
    """Return what was counted, and every chromosome that was seen."""
    counts: Counter[str] = Counter()
    chromosomes: dict[str, None] = {}
    with pq.ParquetWriter(path, calls.SCHEMA, **CALL_STORAGE) as writer:
        for batch in piece.read(counts):
            chromosomes |= dict.fromkeys(batch["chrom"].unique().to_pylist())
            picked = batch.filter(pick(batch))
            usable = picked if keep_failed else picked.filter(picked["passed"])
            counts["wanted variants failed FILTER, and are left out"] += len(picked) - len(usable)
            if isinstance(pick, _ForLd):
                # Imputation leaves such variants. They would pass for known, and silently take their weight away.
                constant = calls.is_constant(usable, len(piece.reading.columns))
                counts["variants have nearly the same dosage in everyone, and give no LD"] += int(constant.sum())
                if constant.any():
                    usable = usable.filter(~constant)
            if len(usable):
                writer.write_table(usable, len(usable))
    return counts, list(chromosomes)


def _index(
    source: Path, paths: Sequence[Path], genome: Genome, n_donors: int, pick: _ForLd | None, keep_failed: bool
) -> Panel:
    groups: dict[int, tuple[Path, int]] = {}
    site_parts = []
    address_parts = [np.empty(0, np.int64)]
    for path in paths:
        with open_table(path) as file:
            for row_group in range(file.num_row_groups):
                table = file.read_row_group(row_group, INDEXED_COLUMNS, use_threads=False)
                usable = table["passed"].to_numpy() | keep_failed
                if pick:
                    usable &= pick(table)
                rows = np.flatnonzero(usable)
                site_parts.append(genome.sites(table.take(rows)))
                address_parts.append(len(groups) << ROW_BITS | rows)
                groups[len(groups)] = path, row_group
    sites, addresses = Sites.join(site_parts), np.concatenate(address_parts)
    del site_parts, address_parts  # A whole genome's take hundreds of megabytes.
    order = np.lexsort((sites.alt, sites.ref, sites.locus))
    return Panel(source, genome, n_donors, sites[order], groups, addresses[order], int(is_common(sites).sum()))


def _without_repeats(panel: Panel) -> Panel:
    """A record that repeats another's position and alleles would count twice in sums of LD."""
    sites = panel.sites
    is_repeat = np.zeros(len(sites), bool)
    is_repeat[1:] = (sites.locus[1:] == sites.locus[:-1]) & (sites.ref[1:] == sites.ref[:-1])
    is_repeat[1:] &= sites.alt[1:] == sites.alt[:-1]
    if not is_repeat.any():
        return panel
    panel = panel[np.flatnonzero(~is_repeat)]
    return replace(panel, n_common=int(panel.is_common.sum()))
