"""Pull some variants out of genotype files that are not part of a run."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.formats.genotypes import calls
from ebtwas.formats.genotypes.sources import Piece, open_genotypes, split_into_pieces
from ebtwas.formats.names import chromosome_key
from ebtwas.prepare.sites import coded, index_in
from ebtwas.workers import run_tasks


@dataclass(frozen=True)
class Found:
    path: Path
    donors: list[str]
    chromosomes: list[str]  # of the whole files
    sites: pa.Table
    _calls: pa.ChunkedArray  # mapped from disk

    def dosages(self, rows: Array) -> Array:
        """Donors x variants."""
        packed = pa.array([self._calls[row].as_py() for row in rows.tolist()], pa.binary())
        return calls.dosages(self.sites.take(rows).append_column("calls", packed), len(self.donors))


@contextmanager
def look_up(
    label: str,
    paths: Sequence[Path],
    sites: pa.Table,
    ids: pa.Array | None,
    jobs: int,
    *,
    use_ds: bool = True,
    keep_failed: bool = False,
) -> Iterator[Found]:
    """The variants at these sites, perhaps with others at their positions, and those with these IDs."""
    files = open_genotypes(paths)
    positions, keys = np.unique(sites["pos"].to_numpy()), coded(sites["chrom"], chromosome_key, object)
    wanted = {key: sites["pos"].to_numpy()[keys == key] for key in set(keys)} if ids is None else None
    pieces = split_into_pieces(files, files[0].samples, use_ds, wanted=wanted)
    with tempfile.TemporaryDirectory(prefix="ebtwas-") as folder:
        parts = [f"{folder}/{index}.arrow" for index in range(len(pieces))]
        tasks = [(piece, positions, ids, keep_failed, part) for piece, part in zip(pieces, parts, strict=True)]
        results = run_tasks(label, "pieces of genotypes", _extract, tasks, jobs)
        log.say_counts(label, sum((counts for counts, _ in results), Counter()))
        tables = [pa.ipc.open_file(pa.memory_map(part)).read_all() for part in parts]
        table = pa.concat_tables([calls.SCHEMA.empty_table(), *tables])
        chromosomes = sorted({name for _, names in results for name in names})
        yield Found(
            files[0].path, files[0].samples, chromosomes, table.drop_columns("calls").combine_chunks(), table["calls"]
        )


def _extract(
    piece: Piece, positions: Array, ids: pa.Array | None, keep_failed: bool, path: str
) -> tuple[Counter[str], set[str]]:
    counts: Counter[str] = Counter()
    chromosomes: set[str] = set()
    with pa.ipc.new_file(path, calls.SCHEMA) as writer:
        for batch in piece.read(counts):
            chromosomes.update(batch["chrom"].unique().to_pylist())
            wanted = index_in(batch["pos"].to_numpy(), positions) >= 0
            if ids is not None:  # The batch is the small side, so it is the one to hash.
                wanted |= pc.is_in(
                    batch["file_id"], ids.filter(pc.is_in(ids, batch["file_id"].combine_chunks()))
                ).to_numpy()
            batch = batch.filter(wanted)
            usable = batch if keep_failed else batch.filter(batch["passed"])
            counts["wanted variants failed FILTER, and are left out"] += len(batch) - len(usable)
            writer.write_table(usable)
    return counts, chromosomes
