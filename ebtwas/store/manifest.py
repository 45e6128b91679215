"""`manifest.json`: a run's format, inputs, settings and revisions."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ebtwas import __version__
from ebtwas.errors import InputError
from ebtwas.formats.files import local
from ebtwas.formats.outputs import holds_files
from ebtwas.settings import READING, Settings
from ebtwas.store import format1
from ebtwas.store.run import Run, read_json
from ebtwas.store.stages import STAGES, is_on, part_name

FORMAT = "ebtwas run"
FORMAT_VERSION = 2
MANIFEST = "manifest.json"


def open_run(path: Path) -> Run:
    path = local(path)
    if not (path / MANIFEST).is_file():
        raise _not_a_run(path)
    run = read_manifest(path / MANIFEST, path)
    return replace(run, opened=run)


def read_manifest(file: Path, path: Path) -> Run:
    """The run at `path`, as this manifest describes it."""
    manifest = read_json(file)
    if manifest.get("format") != FORMAT:
        raise _not_a_run(path)
    version = manifest.get("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has run format {version}, and this ebtwas reads up to {FORMAT_VERSION}. Upgrade ebtwas."
        )
    try:
        stored: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value for name, value in manifest["settings"].items()
        }
        run = Run(path, Settings(**stored), manifest["keys"], manifest["inputs"])
        if version == 1:
            return format1.migrated(run)
        run = replace(run, revisions=manifest["revisions"], aliases=manifest["aliases"])
        for stage in STAGES:
            run.key(stage)  # This fails here, with a message, if the manifest lacks what a key needs.
        return run
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{file} was edited or is from a newer ebtwas ({error}). Restore it, or upgrade.") from None


def manifest_text(run: Run) -> str:
    stages = [stage for stage in STAGES if is_on(run.settings, stage)]
    in_use = {part_name(stage, method): run.revision(stage, method) for stage in stages for method in run.parts(stage)}
    # Format 2 did not have these, and a run that does not use them stays as that format's first release wrote it.
    later = (*READING, "borrow", "ref_last", "tissue_name")
    settings = {name: value for name, value in asdict(run.settings).items() if value or name not in later}
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "ebtwas_version": __version__,
        "seed": run.settings.seed,
        "settings": settings,
        "inputs": run.files,
        "keys": run.inputs,
        "revisions": run.revisions | in_use,
        "aliases": run.aliases,
    }
    return json.dumps(manifest, indent=2) + "\n"


def _not_a_run(path: Path) -> InputError:
    return InputError(f"{path} is not an ebtwas run. Give the --out of `ebtwas run` or `ebtwas ingest`.")


def is_vacant(path: Path) -> bool:
    """Whether nothing is there but hidden files, such as a lock and half-written ones."""
    if not path.exists():
        return True
    return path.is_dir() and not holds_files(path)


def earlier_run(path: Path) -> Run | None:
    """What an --out holds already."""
    if is_vacant(path):
        return None
    if not (path / MANIFEST).is_file():
        raise InputError(f"{path} exists and is not an ebtwas run, so it is left alone. Give a new or empty --out.")
    return open_run(path)
