"""The run directory.

Each stage works in `work/<stage>-<key>`, where the key is a hash of everything its results depend on. Results of
other inputs or settings lie in other folders, so they can never be mixed in. The files at the top are published
from there, carry their key, and are removed as soon as it is no longer the current one.
"""

import errno
import fcntl
import hashlib
import json
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ebtwas import __version__
from ebtwas.errors import InputError
from ebtwas.formats.atomic import SUFFIX, atomic_file, sweep, write_text
from ebtwas.formats.files import digest
from ebtwas.settings import FIELDS, Settings, names_for

FORMAT = "ebtwas run"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"
# Each stage's earlier stages, and the settings that it reads.
DEPENDS: dict[str, tuple[tuple[str, ...], list[str]]] = {
    "expression": ((), names_for("expression")),
    "genotypes": ((), names_for("genotypes")),
    "filter": (("genotypes",), names_for("filter")),
    "assign": (("filter", "expression"), names_for("assign")),
    "ols": (("assign",), ["pooled_variance"]),
    "prior": (("assign",), []),
    "fold-priors": (("assign",), ["folds", "folds_by", "seed"]),
    "fit": (("assign",), names_for("model", "fit")),
    "cv": (("assign",), [*names_for("model"), "scored_methods", "folds", "folds_by", "select_once"]),
}
# The stage whose key each published table must carry. `genes` carries that of the last stage that changed it.
PUBLISHED = {
    "variants": "filter", "snps": "assign", "ols": "ols", "prior": "prior",
    "weights": "fit", "inclusion": "fit", "fits": "fit", "scores": "cv", "genes": "",
}  # fmt: skip
ROW_GROUP_ROWS = 100_000


def hash_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Run:
    path: Path
    settings: Settings
    inputs: dict[str, str] = field(default_factory=dict)  # a hash of the data that each of ingest's two parts reads
    files: dict[str, str] = field(default_factory=dict)  # the digest of every file read, by path
    opened: "Run | None" = field(default=None, compare=False)  # the stored run that this one changes

    def key(self, stage: str) -> str:
        earlier, names = DEPENDS[stage]
        values = {name: getattr(self.settings, name) for name in names}
        values |= {name: self.files.get(values[name]) for name in _file_settings(names) if values[name]}
        # Defaults are left out, so that a setting added in a later release changes no key.
        changed = {name: value for name, value in values.items() if name not in FIELDS or value != FIELDS[name].default}
        return hash_of([stage, [self.key(name) for name in earlier], changed, self.inputs.get(stage)])

    def work(self, stage: str) -> Path:
        return self.path / "work" / f"{stage}-{self.key(stage)}"

    def summary(self, stage: str) -> dict[str, Any]:
        """What a finished `expression`, `genotypes` or `filter` recorded."""
        if not self.is_done(stage):
            command = "ebtwas ingest ... --out" if stage != "filter" else "ebtwas filter"
            raise InputError(f"{self.path}: {stage} is not done for these settings. Run `{command} {self.path}` first.")
        return read_json(self.work(stage) / "done.json")

    def is_done(self, stage: str) -> bool:
        return (self.work(stage) / "done.json").exists()

    def finish(self, stage: str, summary: dict[str, Any]) -> None:
        write_text(self.work(stage) / "done.json", json.dumps(summary))

    def output(self, name: str) -> Path:
        return self.path / f"{name}.parquet"

    def has(self, name: str) -> bool:
        """Whether the table is published and current."""
        try:
            stamp = pq.read_schema(self.output(name)).metadata or {}
        except (OSError, pa.ArrowException):
            return False
        stage = stamp.get(b"ebtwas.stage", b"").decode()
        return stage in DEPENDS and stamp.get(b"ebtwas.key", b"").decode() == self.key(stage)

    def require(self, name: str) -> Path:
        if not self.has(name):
            stage = PUBLISHED[name] or "assign"
            raise InputError(
                f"{self.output(name)} is missing or stale. Run `ebtwas {stage} {self.path}`, "
                f"or `ebtwas merge {self.path}` after shards."
            )
        return self.output(name)

    def publish(self, name: str, stage: str, schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
        """No table is split between row groups, so readers can stream whole genes."""
        schema = schema.with_metadata({"ebtwas.stage": stage, "ebtwas.key": self.key(stage)})
        with atomic_file(self.output(name)) as temporary:
            with pq.ParquetWriter(temporary, schema, use_dictionary=_names(schema), write_statistics=["pos"]) as writer:
                pending: list[pa.Table] = []
                for table in tables:
                    pending.append(table)
                    if sum(map(len, pending)) >= ROW_GROUP_ROWS:
                        writer.write_table(pa.concat_tables(pending), sys.maxsize)
                        pending = []
                if pending:
                    writer.write_table(pa.concat_tables(pending), sys.maxsize)
            if open_run(self.path).key(stage) != self.key(stage):
                raise InputError(f"{self.path}: another command changed the settings meanwhile. Run this one again.")

    def with_settings(self, settings: Settings, *stages: str) -> "Run":
        """These settings, with fresh digests of the files that they name for `stages`."""
        paths = [getattr(settings, name) for name in _file_settings(names_for(*stages))]
        files = self.files | {path: digest(Path(path)) for path in paths if path}
        return replace(self, settings=settings, files=files)

    def commit(self) -> None:
        """Make these inputs and settings the run's, and withdraw the results that they outdate."""
        with locked(self.path / ".lock"):
            stored = open_run(self.path) if (self.path / MANIFEST).exists() else None
            run = self
            if stored and self.opened:  # Only our own changes, or we could undo those of a concurrent shard.
                settings = replace(stored.settings, **_changes(asdict(self.opened.settings), asdict(self.settings)))
                run = replace(stored, settings=settings, files=stored.files | _changes(self.opened.files, self.files))
            for name in PUBLISHED:
                if not run.has(name):
                    run.output(name).unlink(missing_ok=True)
            if run != stored:
                (self.path / "report.html").unlink(missing_ok=True)
                manifest = {
                    "format": FORMAT, "format_version": FORMAT_VERSION, "ebtwas_version": __version__,
                    "seed": run.settings.seed, "settings": asdict(run.settings),
                    "inputs": run.files, "keys": run.inputs,
                }  # fmt: skip
                write_text(self.path / MANIFEST, json.dumps(manifest, indent=2) + "\n")

    def tidy(self, stage: str) -> None:
        """Once a stage is complete, remove its older results and what killed processes left."""
        if open_run(self.path).key(stage) == self.key(stage):
            for folder in (self.path / "work").glob(f"{stage}-*"):
                if folder != self.work(stage):
                    shutil.rmtree(folder, ignore_errors=True)
        sweep(self.work(stage))
        sweep(self.path)


def _changes(before: dict[str, Any], after: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in after.items() if before.get(name) != value}


def _file_settings(names: Iterable[str]) -> list[str]:
    return [name for name in names if name in FIELDS and FIELDS[name].metadata["kind"] is Path]


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError:
        content = None
    if not isinstance(content, dict):
        raise InputError(f"{path} is damaged. Restore it, or start again in a new directory.")
    return content


def open_run(path: Path) -> Run:
    manifest = read_json(path / MANIFEST) if (path / MANIFEST).is_file() else {}
    if manifest.get("format") != FORMAT:
        raise InputError(f"{path} is not an ebtwas run. Give the --out of `ebtwas run` or `ebtwas ingest`.")
    if manifest.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path} has run format {manifest.get('format_version')}, and this ebtwas reads {FORMAT_VERSION}. "
            "Upgrade ebtwas."
        )
    try:
        stored: dict[str, Any] = {
            name: tuple(v) if isinstance(v, list) else v for name, v in manifest["settings"].items()
        }
        run = Run(path, Settings(**stored), manifest["keys"], manifest["inputs"])
        return replace(run, opened=run)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path / MANIFEST} was edited or is from a newer ebtwas ({error}). Restore it, or upgrade."
        ) from None


def is_vacant(path: Path) -> bool:
    return not path.exists() or (
        path.is_dir() and all(p.name == ".lock" or p.name.endswith(SUFFIX) for p in path.iterdir())
    )


def require_run_or_vacant(path: Path) -> None:
    if is_vacant(path):
        return
    if not (path / MANIFEST).is_file():
        raise InputError(f"{path} exists and is not an ebtwas run, so it is left alone. Give a new or empty --out.")
    open_run(path)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """An advisory lock that dies with its process. Where locks are off, as on some Lustre mounts, atomic writes
    still keep tasks apart; they may only repeat each other's work."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX)
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
        yield


def _names(schema: pa.Schema) -> list[str]:
    """The columns that repeat enough to repay a dictionary."""
    return [column.name for column in schema if column.type in (pa.string(), pa.int64())]


def write_table(path: Path, table: pa.Table, **options: Any) -> None:
    with atomic_file(path) as temporary:
        pq.write_table(table, temporary, write_statistics=False, **{"use_dictionary": _names(table.schema), **options})


def read_table(path: Path, columns: list[str] | None = None) -> pa.Table:
    try:
        return pq.ParquetFile(path).read(columns, use_threads=False)
    except pa.ArrowInvalid:
        raise InputError(f"{path} is damaged. Delete it, and run the stage that wrote it again.") from None
