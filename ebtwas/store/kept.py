"""What `work/` keeps, and `clean`: the one place where finished work is deleted."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from ebtwas.formats.atomic import locked
from ebtwas.store.manifest import open_run
from ebtwas.store.run import Run
from ebtwas.store.stages import STAGES


@dataclass(frozen=True)
class Kept:
    folder: Path
    size: int  # in bytes
    in_use: bool


def kept_work(run: Run) -> list[Kept]:
    in_use = {folder for stage in STAGES for part in run.parts(stage) for folder in run.folders(stage, part)}
    # The scores of a method that is fitted stay, even while another method is the one scored.
    in_use |= {folder for method in run.methods("fit") for folder in run.folders("cv", method)}
    folders = sorted(path for path in (run.path / "work").glob("*") if _is_ours(path))
    return [Kept(folder, _size(folder), folder in in_use) for folder in folders]


def clean(path: Path, *, dry_run: bool) -> list[Kept]:
    """Delete what the run's present inputs and settings do not use."""
    run = open_run(path)
    if dry_run:
        return _unused(run)
    with locked(path / ".lock"):
        unused = _unused(open_run(path))  # The settings may have changed before the lock was ours.
        for kept in unused:
            # Renamed first, so that an interrupted removal cannot leave a finished stage with files missing.
            doomed = kept.folder.with_name(f"deleting-{kept.folder.name.removeprefix('deleting-')}")
            shutil.rmtree(kept.folder.rename(doomed))
    return unused


def _is_ours(folder: Path) -> bool:
    has_our_name = re.fullmatch(r".*-[0-9a-f]{16}|(deleting-)?withdrawn", folder.name)
    return bool(has_our_name) and folder.is_dir() and not folder.is_symlink()


def _unused(run: Run) -> list[Kept]:
    return [kept for kept in kept_work(run) if not kept.in_use]


def _size(folder: Path) -> int:
    total = 0
    for path in folder.iterdir():
        try:
            total += path.stat().st_size
        except FileNotFoundError:  # A running shard has just renamed it.
            continue
    return total
