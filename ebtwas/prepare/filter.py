"""`filter`: which variants stay. Each chromosome streams through on its own."""

import json
from collections import Counter
from collections.abc import Iterator
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.atomic import atomic_file
from ebtwas.formats.genotypes import calls
from ebtwas.formats.tables.lists import read_variant_list
from ebtwas.settings import Settings
from ebtwas.store.ingested import CALL_STORAGE, piece_path, repeated_path
from ebtwas.store.parquet import VERSION_STAMP, open_table, read_table, write_table
from ebtwas.store.publishing import publish, tidy
from ebtwas.store.run import Run
from ebtwas.store.variants import SCHEMA, VARIANTS, chromosome_path, group_rows
from ebtwas.variants.alleles import match_alleles
from ebtwas.variants.listing import listed_sites
from ebtwas.variants.sites import NOT_ALLELES, Genome, Sites
from ebtwas.workers import run_tasks

MAF_SLACK = 1 - 2.0**-44  # PLINK's allowance for rounding, which keeps a MAF that equals the threshold.
NAMES_AT_ONCE = 100_000  # Only so many names of a SNP list are held as Python strings, which are large.
RENAMED = "kept variants got an ID of position and alleles: theirs is missing or repeated"


def filter_variants(run: Run, jobs: int) -> None:
    """Nothing is published yet, so a filter that fails costs the run nothing."""
    chromosomes = run.record("genotypes")["chromosomes"]
    if run.is_done("filter"):
        return
    if run.settings.snp_list:
        _store_allow_list(run, Path(run.settings.snp_list))
    paths = [chromosome_path(run, index) for index in range(len(chromosomes))]
    tasks = [(run, chrom["groups"], path) for chrom, path in zip(chromosomes, paths, strict=True) if not path.exists()]
    longest_first = sorted(tasks, key=lambda task: -len(task[1]))
    run_tasks("filter", "chromosomes", _filter_chromosome, longest_first, jobs)
    footers = [pq.read_metadata(path) for path in paths]
    # Unlike `update`, adding counters drops the counts that are zero.
    counts = sum((Counter(json.loads(footer.metadata[b"ebtwas"])) for footer in footers), Counter())
    if not any(footer.num_rows for footer in footers):
        reasons = "; ".join(f"{count:,} {what}" for what, count in counts.items())
        raise InputError(
            f"{run.path}: no variant passes the filters ({reasons}). "
            "Loosen --maf or --snp-list, or pass --keep-failed. A list of rsIDs may need --rsid-map."
        )
    sizes = {chrom["key"]: footer.num_rows for chrom, footer in zip(chromosomes, footers, strict=True)}
    run.finish("filter", {"sizes": list(sizes.items()), "counts": counts})


def publish_variants(run: Run) -> None:
    record = run.record("filter")
    paths = [chromosome_path(run, index) for index in range(len(record["sizes"]))]
    log.say_counts("filter", {**record["counts"], "variants kept": sum(size for _, size in record["sizes"])})
    if not run.has("variants"):
        tables = (
            pa.Table.from_batches([batch])
            for path in paths
            for batch in open_table(path).iter_batches(columns=VARIANTS.names, use_threads=False)
        )
        publish(run, "variants", "filter", VARIANTS, tables, paths)
    tidy(run, "filter")


def _store_allow_list(run: Run, source: Path) -> None:
    names = read_variant_list(source)
    chunks = []
    while chunk := list(islice(names, NAMES_AT_ONCE)):
        chunks.append(pa.array(chunk))
    write_table(run.work("filter") / "allowed.parquet", pa.table({"id": pa.chunked_array(chunks, pa.string())}))
    genome = _genome(run)
    rsid_map = Path(run.settings.rsid_map) if run.settings.rsid_map else None
    sites = Sites.join([genome.sites(table) for table in listed_sites(source, rsid_map)])
    write_table(run.work("filter") / "allowed-sites.parquet", pa.table(vars(sites)))


def _genome(run: Run) -> Genome:
    return Genome(chromosome["name"] for chromosome in run.record("genotypes")["chromosomes"])


def _row_groups(run: Run, groups: list[list[int]], columns: list[str] | None = None) -> Iterator[pa.Table]:
    for piece, members in groupby(groups, key=lambda group: group[0]):
        with open_table(piece_path(run, piece)) as file:
            for _, number in members:
                yield file.read_row_group(number, columns, use_threads=False)


def _filter_chromosome(run: Run, groups: list[list[int]], path: Path) -> None:
    settings = run.settings
    counts: Counter[str] = Counter()
    listed = _on_allow_list(run, groups) if settings.snp_list else [None] * len(groups)
    sites = _row_groups(run, groups, ["ref", "alt", "passed", "maf"])
    masks = [_passes(table, allowed, settings, counts) for table, allowed in zip(sites, listed, strict=True)]
    if settings.prune:
        masks = _pruned(run, groups, masks, counts)
    repeated = _repeated_ids(run, groups, masks)
    n_rows = group_rows(run.record("genotypes")["n_donors"])
    with atomic_file(path) as temporary, pq.ParquetWriter(temporary, SCHEMA, **CALL_STORAGE) as writer:
        pending = SCHEMA.empty_table()
        last_sites: set[tuple[Any, ...]] = set()
        for table, mask in zip(_row_groups(run, groups), masks, strict=True):
            kept = _without_copies(table.filter(mask), last_sites, counts)
            pending = pa.concat_tables([pending, _with_ids(kept, repeated, counts)])
            # Readers find a variant by its number, so every row group but the last must be full.
            full = len(pending) // n_rows * n_rows
            if full:
                writer.write_table(pending.slice(0, full), n_rows)
                pending = pending.slice(full)
        if len(pending):
            writer.write_table(pending)
        writer.add_key_value_metadata({"ebtwas": json.dumps(counts), **VERSION_STAMP})


def _repeated_ids(run: Run, groups: list[list[int]], masks: list[Array]) -> Array:
    """The sorted hashes of the IDs that name several sites, or several kept alleles of one site."""
    across_sites = read_table(repeated_path(run))["id_hash"].to_numpy()
    tables = _row_groups(run, groups, ["id_hash"])
    kept_ids = [table["id_hash"].to_numpy()[mask] for table, mask in zip(tables, masks, strict=True)]
    distinct, copies = np.unique(np.concatenate(kept_ids), return_counts=True)
    return np.union1d(across_sites, distinct[copies > 1])


def _passes(table: pa.Table, allowed: Array | None, settings: Settings, counts: Counter[str]) -> Array:
    """Which variants stay. One that is dropped is counted under its first failure."""

    def pair_in(pairs: list[str]) -> Array:
        return pc.is_in(pc.binary_join_element_wise(table["ref"], table["alt"], ">"), pa.array(pairs)).to_numpy()

    maf = table["maf"].to_numpy()
    failures = {"ALT is a placeholder such as * or <NON_REF>": pc.is_in(table["alt"], pa.array(NOT_ALLELES)).to_numpy()}
    if not settings.keep_failed:
        failures["failed FILTER"] = ~table["passed"].to_numpy()
    if allowed is not None:
        failures["not on the SNP list"] = ~allowed
    if settings.drop_indels:
        failures["not single-base"] = ~pair_in([f"{ref}>{alt}" for ref in "ACGT" for alt in "ACGT"])
    if settings.drop_ambiguous:
        failures["strand-ambiguous"] = pair_in(["A>T", "T>A", "C>G", "G>C"])
    failures[f"MAF below {settings.maf:g}"] = maf < settings.maf * MAF_SLACK
    keep = np.ones(len(table), bool)
    for reason, failed in failures.items():
        counts[f"variants dropped: {reason}"] += int((keep & failed).sum())
        keep &= ~failed
    return keep


def _on_allow_list(run: Run, groups: list[list[int]]) -> list[Array]:
    """A variant may be listed by its own ID, any of several separated by ';', its built ID, or its site."""
    allowed = read_table(run.work("filter") / "allowed.parquet")["id"]
    tables = list(_row_groups(run, groups, ["chrom", "pos", "file_id", "ref", "alt"]))
    sites = pa.concat_tables(tables)
    file_ids = pc.split_pattern(sites["file_id"].combine_chunks(), ";")
    names = pa.chunked_array([*calls.built_ids(sites).chunks, file_ids.flatten()])
    # Hashing one chromosome's names takes less memory than hashing a list of the whole genome.
    found = pc.is_in(names, allowed.filter(pc.is_in(allowed, names.combine_chunks())).combine_chunks())
    found = pc.and_(found, pc.not_equal(names, ".")).to_numpy()
    by_built_id, by_file_id = found[: len(sites)], found[len(sites) :]
    listed = by_built_id.copy()
    listed[pc.list_parent_indices(file_ids).to_numpy()[by_file_id]] = True
    allowed_sites = read_table(run.work("filter") / "allowed-sites.parquet")
    theirs = Sites(*(column.to_numpy() for column in allowed_sites.columns))
    ours = _genome(run).sites(sites)
    listed |= match_alleles(ours, theirs[theirs.chromosome == ours.chromosome[0]]).found >= 0
    return np.split(listed, np.cumsum([len(table) for table in tables])[:-1])


def _pruned(run: Run, groups: list[list[int]], masks: list[Array], counts: Counter[str]) -> list[Array]:
    from ebtwas.stats.quality.pruning import prune

    settings = run.settings
    n_donors = run.record("genotypes")["n_donors"]
    tables = (table.filter(mask) for table, mask in zip(_row_groups(run, groups, ["maf", "calls"]), masks, strict=True))
    batches = ((calls.unpack(table["calls"], n_donors), table["maf"].to_numpy()) for table in tables if len(table))
    keep = np.concatenate(masks)
    alive = prune(batches, settings.prune_window, settings.prune_step, settings.prune_r2)
    keep[keep] = alive
    counts["variants dropped: pruned for LD"] += int((~alive).sum())
    return np.split(keep, np.cumsum([len(mask) for mask in masks])[:-1])


def _without_copies(table: pa.Table, last_sites: set[tuple[Any, ...]], counts: Counter[str]) -> pa.Table:
    """Drop a record that repeats an earlier one's position and alleles. `last_sites` carries over between calls."""
    if len(table) == 0:
        return table
    pos = table["pos"].to_numpy()
    # Only rows that share a position can be copies. The first and last may share theirs with another table.
    tied = np.r_[True, pos[1:] == pos[:-1], True]
    rows = np.flatnonzero(tied[1:] | tied[:-1])
    keep = np.ones(len(table), bool)
    sites = zip(*table.select(["pos", "ref", "alt"]).take(rows).to_pydict().values(), strict=True)
    for row, site in zip(rows, sites, strict=True):
        keep[row] = site not in last_sites
        last_sites.add(site)
    last_sites -= {site for site in last_sites if site[0] != pos[-1]}
    counts["variants dropped: same position and alleles as an earlier one"] += int((~keep).sum())
    return table if keep.all() else table.filter(keep)


def _with_ids(table: pa.Table, repeated: Array, counts: Counter[str]) -> pa.Table:
    rename = pc.equal(table["file_id"], ".").to_numpy()
    if len(repeated):
        hashes = table["id_hash"].to_numpy()
        at = np.minimum(np.searchsorted(repeated, hashes), len(repeated) - 1)
        rename = rename | (repeated[at] == hashes)
    counts[RENAMED] += int(rename.sum())
    ids = pc.if_else(rename, calls.built_ids(table), table["file_id"]) if rename.any() else table["file_id"]
    return table.append_column("variant_id", ids).select(SCHEMA.names)
