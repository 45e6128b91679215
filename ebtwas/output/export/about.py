"""What an export says of itself, for those who download it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ebtwas import __version__, log
from ebtwas.formats.genotypes.builds import build_of_ids
from ebtwas.models.interface import Models
from ebtwas.store.parquet import stamps
from ebtwas.store.run import FILE_SETTINGS, Run

UNKNOWN = "unknown"
SAMPLED_IDS = 1000


def describe_export(models: Models, genome_build: str | None, *, is_on_own_positions: bool) -> dict[str, Any]:
    """Published models may move to the build of a reference, of which their own IDs say nothing."""
    run = models.run
    shown = (run.facts("genotypes") or {}).get("genome_build") if run else None
    if not shown and is_on_own_positions:
        shown = models.about.get("genome_build") or build_of_ids(models.sites["variant_id"][:SAMPLED_IDS].to_pylist())
    if genome_build and shown not in (None, UNKNOWN, genome_build):
        log.warn(f"The genome build is recorded as {genome_build}, but the variants show {shown}.")
    about = {
        "exported_by": f"ebtwas {__version__}",
        "genome_build": genome_build or shown or UNKNOWN,
        "method": models.method,
        "n_samples": _sample_sizes(models),
        "validation": dict(models.validation),
        "caveat": models.caveat,
        "trained_by": f"ebtwas {stamps(run.output('weights'))['version']}" if run else models.about.get("trained_by"),
        "settings": _settings(run) if run else models.about.get("settings"),
    }
    if about["genome_build"] == UNKNOWN:
        log.say("export: the genome build is recorded as unknown. --genome-build names it.")
    return about


def _sample_sizes(models: Models) -> dict[str, int]:
    if facts := models.run and models.run.facts("expression"):
        return {tissue["name"]: round(tissue["n_donors"]) for tissue in facts["tissues"]}
    if "n_samples" in models.about:
        return dict(models.about["n_samples"])
    largest = models.score_table().groupby("tissue", observed=True)["n_samples"].max()
    return {tissue: round(size) for tissue, size in largest.items() if not np.isnan(size)}


def _settings(run: Run) -> dict[str, Any]:
    """Those in use. Files go by their names alone, since the folders are the lab's own business."""
    settings = {name: value for name, value in asdict(run.settings).items() if value not in (None, ())}
    settings |= {name: Path(settings[name]).name for name in FILE_SETTINGS if name in settings}
    if run.settings.borrow:
        settings["borrow"] = [Path(path).name for path in run.settings.borrow]
    return settings
