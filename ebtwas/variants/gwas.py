"""Read a GWAS onto a panel: which of its variants the GWAS has, and their z-scores."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError, examples
from ebtwas.formats.programs.chain import Chain
from ebtwas.formats.statistics.cells import median
from ebtwas.formats.statistics.gwas import GwasFile, judge_rows, size_note
from ebtwas.formats.statistics.reader import Reading, Tally, notes_on
from ebtwas.formats.statistics.sample_sizes import from_few_people
from ebtwas.formats.tables.sites import name_keys, rs_numbers
from ebtwas.variants.alleles import Match, Outcome, match_alleles
from ebtwas.variants.checks import AlleleEvidence, loss_warnings
from ebtwas.variants.names import Names
from ebtwas.variants.overlap import MIN_OVERLAP, Overlap
from ebtwas.variants.panel import Panel
from ebtwas.variants.sites import POSITION_BITS, Sites

# What is kept of each row beside its site.
VALUES = {
    "z": np.float64,
    "se": np.float32,
    "n": np.float32,
    "some_af": np.float16,
    "rsid": np.uint32,
    "file": np.uint16,
}
SAMPLED_IDS = 1000  # of each chunk, to see whether a file has any
MATCHED_BY_ID = "The GWAS's positions do not fit the models' genome build, so variants are matched by their IDs."
# Liftover loses a few percent. Far more means that the chain starts from another build than the GWAS's.
MOST_UNLIFTED = 0.1
GENOME_WIDE_Z = 5.4513  # p = 5e-8


@dataclass(frozen=True)
class GwasInput:
    paths: Sequence[Path]
    reading: Reading = field(default_factory=Reading)
    chain: Path | None = None

    def open(self) -> list[GwasFile]:
        return [GwasFile(path, self.reading) for path in self.paths]


class StrongRow(NamedTuple):
    """A genome-wide significant row of the GWAS."""

    locus: int  # -1 if it has only an ID, whose position is not known
    z: float
    name: str


@dataclass(frozen=True)
class MatchedGwas:
    """The arrays have one entry for each variant of the panel."""

    z: Array  # of its ALT; NaN where it is absent
    se: Array  # of its effect, in the trait's units; NaN if the GWAS has no effects
    sizes: Array  # its sample size, or NaN
    rsids: Array  # the number of the GWAS's rsID, or 0
    match: Match
    unmatched: list[StrongRow]  # that the panel lacks, or that were dropped
    chromosomes: list[str]  # on which the GWAS has variants
    n: float  # the median sample size, or NaN
    why_no_n: str  # a column that looks like the sample size, and why it is not
    counts: Counter[str]  # of the GWAS's rows
    notes: list[str]  # how the files were read
    warnings: list[str]

    @property
    def has_effects(self) -> bool:
        return bool(np.count_nonzero(~np.isnan(self.se)) > np.count_nonzero(~np.isnan(self.z)) / 2)


@dataclass
class _Rows:
    """The GWAS's rows at positions of the panel."""

    sites: Sites
    values: dict[str, Array]  # VALUES
    counts: Counter[str]
    overlap: Overlap
    unmatched: list[StrongRow]
    has_positions_and_ids: bool
    warnings: list[str]


def read_gwas(
    label: str, gwas: GwasInput, panel: Panel, model_sites: pa.Table | None, rsid_map: Path | None
) -> MatchedGwas:
    files = gwas.open()
    notes = notes_on(files)
    for note in notes:
        log.say(f"{label}: {note}")
    rows, match = _read_and_match(files, gwas, panel, Names(panel, model_sites, rsid_map))
    _refuse_repeats(files[0], match)
    usable = np.flatnonzero(match.usable)
    found = match.found[usable]
    warnings = rows.warnings + _judge_alleles(files, panel, rows, match)
    warnings += loss_warnings(files[0].path, dict(enumerate(np.bincount(match.outcomes).tolist())))

    counts_people = np.array([file.size.counts_people for file in files])[rows.values["file"][found]]
    n = median(rows.values["n"][found[counts_people]])
    if not np.isnan(n):
        notes.append(size_note(n))
        log.say(f"{label}: {notes[-1]}")
    counts = rows.counts
    counts["rows matched"] = len(usable)
    counts["rows dropped: other alleles, a doubtful strand, too few people, or a repeat"] = len(rows.sites) - len(
        usable
    )
    log.say_counts(label, {f"GWAS {what}": count for what, count in counts.items()})
    for warning in warnings:
        log.warn(warning)

    z = np.full(len(panel), np.nan)
    z[usable] = rows.values["z"][found] * np.where(match.swapped[usable], -1, 1)
    rsids = np.zeros(len(panel), np.uint32)
    rsids[usable] = rows.values["rsid"][found]
    se, sizes = np.full((2, len(panel)), np.nan, np.float32)
    se[usable], sizes[usable] = rows.values["se"][found], rows.values["n"][found]
    ours = list(panel.genome.names.values())
    unmatched = rows.unmatched + _dropped_strong_rows(rows, found, ours)
    chromosomes = rows.overlap.chromosomes + [ours[number] for number in np.unique(panel.sites.chromosome[usable])]
    why_no_n = files[0].size.why_not
    return MatchedGwas(z, se, sizes, rsids, match, unmatched, chromosomes, n, why_no_n, +counts, notes, warnings)


def _read_and_match(files: Sequence[GwasFile], gwas: GwasInput, panel: Panel, names: Names) -> tuple[_Rows, Match]:
    """By position, or by ID if the positions are of another genome build."""
    rows = _collect(files, gwas, panel, names, by_position=True)
    match = _match(panel, rows)
    n_found = int((match.found >= 0).sum())
    if rows.overlap.share(n_found, n_found) >= MIN_OVERLAP:
        return rows, match
    if gwas.chain:
        build_cure = f"check that {gwas.chain} leads from the GWAS's genome build to the models'"
    else:
        build_cure = "give --chain, from the GWAS's build to the models'"
        if rows.has_positions_and_ids:
            build_cure += ", or --rsid-map to match by rsID"
    id_cure = "check that it covers their chromosomes, or give --rsid-map, in the models' genome build"
    failure = rows.overlap.mismatch(files[0], n_found, id_cure, build_cure)
    if not rows.has_positions_and_ids:
        raise failure
    least_matched = MIN_OVERLAP * min(max(rows.overlap.n_nearby, 1), len(panel))
    if panel.n_donors == 0:  # These are the models' own variants, which are too few for a share to mean anything.
        least_matched = 1
        failure = InputError(
            f"{files[0].path} has none of the variants of {panel.path}, by position or by rsID. Check that it covers "
            "the models' chromosomes."
        )
    rows = _collect(files, gwas, panel, names, by_position=False)
    match = _match(panel, rows)
    if match.usable.sum() < least_matched:
        raise failure
    rows.warnings.append(MATCHED_BY_ID)
    return rows, match


def _collect(files: Sequence[GwasFile], gwas: GwasInput, panel: Panel, names: Names, *, by_position: bool) -> _Rows:
    chain = Chain(gwas.chain) if gwas.chain and by_position else None
    overlap = Overlap(panel)
    counts: Counter[str] = Counter()
    tallies = [Tally() for _ in files]
    site_parts = []
    value_parts: dict[str, list[Array]] = {name: [np.empty(0, dtype)] for name, dtype in VALUES.items()}
    has_positions_and_ids = False
    unmatched: list[StrongRow] = []
    for number, file in enumerate(files):
        for table in file.tables(tallies[number]):
            if chain:
                table = chain.lift(table, counts)
            sites = panel.genome.sites(table)
            ids = table["id"].combine_chunks()
            by_name = np.flatnonzero((table["pos"].to_numpy() == 0) | (not by_position))
            if len(by_name) < len(table) and name_keys(ids[:SAMPLED_IDS]).any():
                has_positions_and_ids = True
            if len(by_name):
                sites.locus[by_name] = names.loci(ids.take(by_name))
            if "pos" not in file and len(elsewhere := np.flatnonzero(sites.locus < 0)):
                # An array's ID, such as AX-1000_A_G, only looks like a position on some contig.
                sites.locus[elsewhere] = names.loci(ids.take(elsewhere))
            hits = overlap.add(table, sites.locus)
            counts["rows dropped: not among the variants that LD is known for"] += len(table) - len(hits)
            site_parts.append(sites[hits])
            unmatched += _strong_rows(table, sites.locus, hits, by_name)
            values = {name: table[name].to_numpy()[hits] for name in ("z", "se", "n", "some_af")}
            rsids = rs_numbers(ids.take(hits))
            values["rsid"] = np.where(rsids < 1 << 32, rsids, 0)
            values["file"] = np.full(len(hits), number)
            for name, dtype in VALUES.items():
                value_parts[name].append(values[name].astype(dtype))
    warnings = judge_rows(files, tallies)
    n_usable = sum(tally.n_usable for tally in tallies)
    n_unlifted = n_usable - overlap.n_variants
    if n_unlifted > MOST_UNLIFTED * n_usable:
        warnings.append(
            f"{gwas.chain} lifts only {overlap.n_variants:,} of {n_usable:,} rows. Check its genome builds."
        )
    counts = sum((tally.counts for tally in tallies), Counter()) + counts
    joined = {name: np.concatenate(value_parts.pop(name)) for name in VALUES}
    return _Rows(Sites.join(site_parts), joined, counts, overlap, unmatched, has_positions_and_ids, warnings)


def _strong_rows(table: pa.Table, loci: Array, hits: Array, by_name: Array) -> list[StrongRow]:
    """Of the rows that are not among `hits`, and may be on the panel's chromosomes."""
    has_place = (loci > 0) & (loci % (1 << POSITION_BITS) > 0)
    is_strong = has_place.copy()
    is_strong[by_name] = True
    is_strong &= np.abs(table["z"].to_numpy()) >= GENOME_WIDE_Z
    is_strong[hits] = False
    rows = zip(np.where(has_place, loci, -1)[is_strong].tolist(), table.filter(is_strong).to_pylist(), strict=True)
    return [StrongRow(locus, row["z"], row["id"] or "{chrom}:{pos}".format(**row)) for locus, row in rows]


def _dropped_strong_rows(rows: _Rows, used: Array, chromosomes: list[str]) -> list[StrongRow]:
    is_strong = np.abs(rows.values["z"]) >= GENOME_WIDE_Z
    is_strong[used] = False
    dropped = []
    for row in np.flatnonzero(is_strong):
        locus, rsid = int(rows.sites.locus[row]), rows.values["rsid"][row]
        chromosome, pos = divmod(locus, 1 << POSITION_BITS)
        name = f"rs{rsid}" if rsid else f"{chromosomes[chromosome]}:{pos}"
        dropped.append(StrongRow(locus, float(rows.values["z"][row]), name))
    return dropped


def _match(panel: Panel, rows: _Rows) -> Match:
    """A z-score from far fewer people is less correlated with its neighbours' than LD says, so it counts as absent."""
    few = np.zeros(len(rows.sites), bool)
    chromosome = rows.sites.chromosome
    for number in np.unique(chromosome):
        on_it = chromosome == number
        few[on_it] = from_few_people(rows.values["n"][on_it])
    return match_alleles(panel.sites_as_evidence, rows.sites, rows.values["z"], (few, Outcome.FEW_PEOPLE))


def _refuse_repeats(file: GwasFile, match: Match) -> None:
    n_repeated = int((match.outcomes == Outcome.REPEATED).sum())
    if n_repeated > match.usable.sum():
        hint = f" One of its columns {examples(file.unused, 12)} may tell them apart." if file.unused else ""
        raise InputError(
            f"{file.path}: {n_repeated:,} variants come twice or more, with different statistics, as when a file holds "
            f"several traits or tests.{hint} Give one row for each variant, of one trait."
        )


def _judge_alleles(files: Sequence[GwasFile], panel: Panel, rows: _Rows, match: Match) -> list[str]:
    """Each file by itself, so that the others cannot outvote one that is reversed."""
    usable = np.flatnonzero(match.usable)
    file_numbers = rows.values["file"][match.found[usable]]
    warnings = []
    for number, file in enumerate(files):
        ours = usable[file_numbers == number]
        theirs = match.found[ours]
        evidence = AlleleEvidence(file, panel)
        evidence.add(panel.sites[ours], match.swapped[ours], rows.sites.af[theirs], rows.values["some_af"][theirs])
        warnings += evidence.judge()
    return warnings
