"""Genotypes into the run directory: one Parquet file a piece of input, one chromosome a row group."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError, counted
from ebtwas.formats.atomic import atomic_file
from ebtwas.formats.chromosomes import chromosome_key
from ebtwas.formats.genotypes import calls
from ebtwas.formats.genotypes.builds import build_of_header
from ebtwas.formats.genotypes.sources import Piece, split_into_pieces
from ebtwas.store.ingested import CALL_STORAGE, piece_path, repeated_path
from ebtwas.store.parquet import read_table, write_table
from ebtwas.store.run import Run
from ebtwas.workers import run_tasks

if TYPE_CHECKING:  # Workers start sooner without it.
    from ebtwas.prepare.check import Joined, Sources

SCHEMA = calls.SCHEMA.remove(calls.SCHEMA.get_field_index("r2")).append(pa.field("id_hash", pa.uint64()))
# In bases. The pseudo-autosomal ends of the human X lie about 150 million apart, and no ordinary gap is near this.
PAR_GAP = 50_000_000
POOR_R2 = 0.1  # A variant with less gets over three times the weight that its certain genotypes would.
COMMON_MAF = 0.05
SAMPLED_DONORS = 32  # Their dosages clear nearly every variant, at a small part of the cost.
BARELY_VARYING = f"common variants have dosages with an imputation r2 below {POOR_R2:g}"
HASHES_IN_MEMORY = 8_000_000  # That is 64 MB. More IDs than this take several passes over the pieces.


def ingest_genotypes(run: Run, joined: "Joined | Sources", jobs: int) -> list[str]:
    """Return the variants' chromosomes."""
    if not run.is_done("genotypes"):
        run.finish("genotypes", _write_genotypes(run, joined, jobs))
    record = run.record("genotypes")
    log.say_counts("ingest", {"variants": record["n_variants"], **record["counts"]})
    if record["counts"].get(BARELY_VARYING):
        log.warn(
            f"{counted(record['counts'][BARELY_VARYING], 'common variant')} with dosages that barely vary, as after "
            "failed imputation, can get weights that are far too large for other genotypes. Give `ebtwas run` "
            "--min-imputation-r2 0.3."
        )
    return [chromosome["name"] for chromosome in record["chromosomes"]]


def _write_genotypes(run: Run, joined: "Joined | Sources", jobs: int) -> dict[str, Any]:
    """Write the pieces and the repeated IDs, and return the stage's record."""
    least_r2 = run.settings.min_imputation_r2
    use_ds = run.settings.dosage_field == "auto"
    pieces = split_into_pieces(joined.genotypes, joined.donors, use_ds, bool(least_r2), ref_last=run.settings.ref_last)
    paths = [piece_path(run, index) for index in range(len(pieces))]
    tasks = [(piece, path, least_r2) for piece, path in zip(pieces, paths, strict=True) if not path.exists()]
    run_tasks("ingest", "pieces of genotypes", _write_piece, tasks, jobs)
    contents = [json.loads(pq.read_metadata(path).metadata[b"ebtwas"]) for path in paths]
    counts = sum((Counter(content["counts"]) for content in contents), Counter())
    n_variants = sum(group["size"] for content in contents for group in content["groups"])
    if n_variants == 0:
        reasons = "".join(f" {count:,} {what}." for what, count in counts.items())
        raise InputError(
            f"{joined.genotypes[0].path} has no variants to read.{reasons} Give a file with genotype calls."
        )
    chromosomes = _arrange(pieces, contents)
    write_table(repeated_path(run), pa.table({"id_hash": _repeated_hashes(paths, n_variants)}))
    record = {"n_donors": len(joined.donors), "n_variants": n_variants, "counts": counts, "chromosomes": chromosomes}
    return record | {"genome_build": build_of_header(joined.genotypes[0].files)}


def _write_piece(piece: Piece, path: Path, least_r2: float | None) -> None:
    counts: Counter[str] = Counter()
    groups = []
    with atomic_file(path) as temporary, pq.ParquetWriter(temporary, SCHEMA, **CALL_STORAGE) as writer:
        for batch in piece.read(counts):
            if least_r2:
                batch = _well_imputed(batch, least_r2, len(piece.reading.columns), counts)
            else:
                counts[BARELY_VARYING] += _count_barely_varying(batch, len(piece.reading.columns))
            for name, part in _by_chromosome(batch.drop_columns("r2")):
                pos = part["pos"].to_numpy()
                backward = np.flatnonzero(np.diff(pos) < 0)
                if len(backward):
                    at = backward[0]
                    raise _unsorted(piece.file.path, name, pos[at], pos[at + 1])
                writer.write_table(part.append_column("id_hash", pa.array(calls.hashes(part["file_id"]))), len(part))
                groups.append({"name": name, "first": int(pos[0]), "last": int(pos[-1]), "size": len(part)})
        writer.add_key_value_metadata({"ebtwas": json.dumps({"groups": groups, "counts": counts})})


def _by_chromosome(batch: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    names = batch["chrom"].unique().to_pylist()
    for name in names:
        part = batch if len(names) == 1 else batch.filter(pc.equal(batch["chrom"], name))
        cuts: list[int] = []
        if _is_x(name):
            # The rest of X may come from elsewhere in the file, and belongs between its two pseudo-autosomal ends.
            cuts = (np.flatnonzero(np.diff(part["pos"].to_numpy()) > PAR_GAP) + 1).tolist()
        for start, stop in pairwise([0, *cuts, len(part)]):
            yield name, part.slice(start, stop - start)


def _is_x(name: str) -> bool:
    return chromosome_key(name) in ("X", "23")


def _well_imputed(batch: pa.Table, least: float, n_donors: int, counts: Counter[str]) -> pa.Table:
    """Without an INFO key, r2 is the dosages' variance over that of certain genotypes. Hard calls pass."""
    r2 = batch["r2"].to_numpy().copy()
    estimated = np.flatnonzero(np.isnan(r2) & calls.has_dosages(batch, n_donors) & (batch["maf"].to_numpy() > 0))
    if len(estimated):
        r2[estimated] = calls.relative_variance(
            batch.take(estimated), calls.unpack(batch["calls"].take(estimated), n_donors)
        )
    counts["variants got their imputation r2 from their dosages"] += len(estimated)
    counts["variants have neither an imputation r2 nor dosages, and pass"] += int(np.isnan(r2).sum())
    counts[f"records were dropped: imputation r2 below {least:g}"] += int((r2 < least).sum())
    return batch.filter(~(r2 < least))


def _count_barely_varying(batch: pa.Table, n_donors: int) -> int:
    rows = np.flatnonzero(calls.has_dosages(batch, n_donors) & (batch["maf"].to_numpy() >= COMMON_MAF))
    if len(rows) == 0:
        return 0
    first = pc.binary_slice(batch["calls"], 0, 2 * min(n_donors, SAMPLED_DONORS)).take(rows)
    data, _ = calls.bytes_and_offsets(first)
    codes = data[: 2 * len(rows) * min(n_donors, SAMPLED_DONORS)].view("<i2").reshape(len(rows), -1)
    suspects = batch.take(rows[calls.relative_variance(batch.select(["af", "ploidy"]).take(rows), codes) < 2 * POOR_R2])
    return int((calls.relative_variance(suspects, calls.unpack(suspects["calls"], n_donors)) < POOR_R2).sum())


def _unsorted(path: Path, chrom: str, earlier: int, later: int) -> InputError:
    plink = "`plink2 --merge-par --sort-vars`" if _is_x(chrom) else "`plink2 --sort-vars`"
    return InputError(
        f"{path} is not sorted: {chrom}:{later} follows {chrom}:{earlier}. Sort it with `bcftools sort` or {plink}."
    )


def _hashes_by_site(path: Path) -> Array:
    """The alleles of one site may share its ID. Whether that is a repeat depends on how many `filter` keeps."""
    table = read_table(path, ["id_hash", "pos"])
    hashes = table["id_hash"].to_numpy()
    pos = table["pos"].to_numpy()
    return np.delete(hashes, np.flatnonzero((hashes[1:] == hashes[:-1]) & (pos[1:] == pos[:-1])))


def _repeated_hashes(paths: list[Path], n_variants: int) -> Array:
    """The sorted hashes of IDs that name several sites. Each pass takes the hashes with one remainder."""
    n_passes = np.uint64(math.ceil(n_variants / HASHES_IN_MEMORY))
    repeated = []
    for remainder in range(n_passes):
        columns = map(_hashes_by_site, paths)
        hashes = np.concatenate([column[column % n_passes == remainder] for column in columns])
        hashes.sort()
        repeated.append(np.unique(hashes[1:][hashes[1:] == hashes[:-1]]))
    return np.sort(np.concatenate(repeated))


def _arrange(pieces: list[Piece], contents: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each chromosome's row groups, as (piece, group), in position order."""
    found: dict[str, dict[Path, list[dict[str, Any]]]] = defaultdict(lambda: defaultdict(list))
    for index, (piece, content) in enumerate(zip(pieces, contents, strict=True)):
        for number, group in enumerate(content["groups"]):
            place = {"at": (index, number), "file": piece.file.path}
            found[chromosome_key(group["name"])][piece.file.path].append(group | place)
    chromosomes = []
    for key in sorted(found, key=lambda key: key.zfill(3)):
        files = sorted(found[key].values(), key=lambda file_groups: file_groups[0]["first"])
        groups = [group for file_groups in files for group in file_groups]
        if _is_x(key):
            groups.sort(key=lambda group: group["first"])
        _require_in_order(groups)
        chromosomes.append({"key": key, "name": groups[0]["name"], "groups": [group["at"] for group in groups]})
    return chromosomes


def _require_in_order(groups: list[dict[str, Any]]) -> None:
    for before, after in pairwise(groups):
        if after["first"] >= before["last"]:
            continue
        if before["file"] == after["file"]:
            raise _unsorted(after["file"], after["name"], before["last"], after["first"])
        raise InputError(
            f"{before['file']} and {after['file']} overlap at {after['name']}:{after['first']}. "
            "Give each variant once, or join the files with `bcftools concat -a`."
        )
