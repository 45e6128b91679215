"""The tables at the top of a run. Each carries its key, and is withdrawn, never deleted, once that is not current."""

import json
import shlex
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from ebtwas import __version__, log
from ebtwas.errors import InputError
from ebtwas.formats.atomic import atomic_file, locked, sweep, write_text
from ebtwas.formats.outputs import set_aside
from ebtwas.settings import Settings
from ebtwas.store.manifest import MANIFEST, manifest_text, open_run, read_manifest
from ebtwas.store.parquet import stamps, write_stream
from ebtwas.store.run import Run
from ebtwas.store.stages import PUBLISHED, STAGES, part_name, publishers

REPORT = "report.html"
# The stages whose facts each table carries, for copies of a run that lack `work/`.
CARRIED_FACTS = {"variants": ("genotypes", "filter"), "genes": ("expression",)}


def publish(
    run: Run, name: str, stage: str, schema: pa.Schema, tables: Iterable[pa.Table], sources: Iterable[Path]
) -> None:
    """The table records the versions that computed its `sources`."""
    versions = sorted({stamps(path).get("version", "") for path in sources}) or [__version__]
    metadata = {
        "stage": stage,
        "key": run.key(stage),
        "version": ", ".join(versions),
        "revisions": json.dumps({part_name(stage, part): run.revision(stage, part) for part in run.parts(stage)}),
        "validation": run.validation if stage == "cv" else "",
        "facts": json.dumps({source: run.facts(source) for source in CARRIED_FACTS.get(name, ())}),
    }
    stamped = schema.with_metadata({f"ebtwas.{key}": value for key, value in metadata.items()})
    with atomic_file(run.output(name)) as temporary:
        write_stream(temporary, stamped, tables)
        if open_run(run.path).key(stage) != run.key(stage):
            raise InputError(f"{run.path}: another command changed the settings meanwhile. Run this one again.")


def outdated(run: Run) -> list[str]:
    """The tables that making this the run would withdraw."""
    return [name for name in PUBLISHED if run.output(name).exists() and not run.has(name)]


def commit(run: Run) -> None:
    """Make these inputs and settings the run's: withdraw the tables of others, and bring back their own."""
    with locked(run.path / ".lock"):
        stored = open_run(run.path) if (run.path / MANIFEST).exists() else None
        if stored:
            run = _applied_to(stored, run)
        gone = outdated(run)
        state = _save_state(stored) if stored and gone else 0
        for name in gone:
            _withdraw(run, name)
        if not stored or manifest_text(run) != manifest_text(stored):
            write_text(run.path / MANIFEST, manifest_text(run))
        back = [name for name in PUBLISHED if _bring_back(run, name)]
        if stored and gone:
            with suppress(FileNotFoundError):
                (run.path / REPORT).replace(_withdrawn_report(run, state))
                gone.append(REPORT)
            log.say(
                f"withdrawn: {', '.join(gone)}; made with {differences(stored, run)}. Nothing is deleted: "
                f"`ebtwas restore {shlex.quote(str(run.path))} {state}` brings it all back."
            )
        if back:
            log.say(f"republished: {', '.join(back)}")


def restore(run: Run, number: int | None) -> None:
    """Go back to an earlier state; by default the one that the last withdrawal left."""
    earlier = states(run)
    if number is None and earlier:
        number = max(earlier, key=lambda number: state_path(run, number).stat().st_mtime_ns)
    if number not in earlier:
        raise InputError(f"{run.path} has no such earlier state. `ebtwas status` lists those that it keeps.")
    commit(earlier[number])
    report = _withdrawn_report(run, number)
    if report.exists() and not (run.path / REPORT).exists():
        report.replace(run.path / REPORT)


def tidy(run: Run, stage: str) -> None:
    """Remove the half-written files that killed processes left."""
    for folder in (run.path, *(run.work(stage, method) for method in run.parts(stage))):
        sweep(folder)


def make_once(run: Run, stage: str, paths: list[Path], make: Callable[[], None]) -> None:
    """For files that all shards need. The first shard to get here makes them, while the others wait."""
    if all(map(Path.exists, paths)):
        return
    with locked(run.path / "work" / f".{stage}.lock"):
        if not all(map(Path.exists, paths)):
            make()
    tidy(run, stage)


def withdrawn_folder(run: Run) -> Path:
    return run.path / "work" / "withdrawn"


def withdrawn_table(run: Run, name: str, key: str) -> Path:
    return withdrawn_folder(run) / f"{name}-{key}.parquet"


def _withdrawn_report(run: Run, state: int) -> Path:
    return withdrawn_folder(run) / f"report-{state}.html"


def state_path(run: Run, number: int) -> Path:
    return withdrawn_folder(run) / f"state-{number}.json"


def states(run: Run) -> dict[int, Run]:
    """The run as it was before each withdrawal."""
    numbers = sorted(int(path.stem.removeprefix("state-")) for path in withdrawn_folder(run).glob("state-*.json"))
    return {number: read_manifest(state_path(run, number), run.path) for number in numbers}


def differences(earlier: Run, later: Run) -> str:
    """What the earlier run has that the later one does not."""
    changed = _changes(asdict(later.settings), asdict(earlier.settings))
    found = [f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in changed.items()]
    edited = any(later.files.get(path, digest) != digest for path, digest in earlier.files.items())
    if earlier.inputs != later.inputs or edited:
        found.append("other input files")
    revised = [
        part_name(stage, part)
        for stage in STAGES
        for part in earlier.parts(stage)
        if earlier.revision(stage, part) != later.revision(stage, part)
    ]
    if revised:
        found.append(f"another revision of {', '.join(revised)}")
    return ", ".join(found) or "the same settings"


def _applied_to(stored: Run, run: Run) -> Run:
    """Only our own changes, or we could undo those of a concurrent shard."""
    if run.opened is None:
        return replace(run, aliases=stored.aliases | run.aliases)
    settings: Settings = replace(stored.settings, **_changes(asdict(run.opened.settings), asdict(run.settings)))
    files = _changes(run.opened.files, run.files)
    revisions = _changes(run.opened.revisions, run.revisions)
    return replace(stored, settings=settings, files=stored.files | files, revisions=stored.revisions | revisions)


def _changes(before: dict[str, Any], after: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in after.items() if before.get(name) != value}


def _save_state(run: Run) -> int:
    """Return the state's number. One that was saved before keeps its number."""
    earlier = states(run)
    same = (number for number, state in earlier.items() if manifest_text(state) == manifest_text(run))
    number = next(same, max(earlier, default=0) + 1)
    write_text(state_path(run, number), manifest_text(run))
    return number


def _withdraw(run: Run, name: str) -> None:
    withdrawn_folder(run).mkdir(parents=True, exist_ok=True)
    key = stamps(run.output(name)).get("key")
    with suppress(FileNotFoundError):  # Without locks, another shard may have been quicker.
        if key:
            run.output(name).replace(withdrawn_table(run, name, key))
        else:
            set_aside(run.output(name))


def _bring_back(run: Run, name: str) -> bool:
    for stage in publishers(name):
        if run.has(name, stage):
            break
        kept = withdrawn_table(run, name, run.key(stage))
        if kept.exists():
            if run.output(name).exists():
                _withdraw(run, name)
            with suppress(FileNotFoundError):
                kept.replace(run.output(name))
            return True
    return False
