"""What the commands that write results have in common."""

import csv
from collections.abc import Mapping
from pathlib import Path

from ebtwas.errors import InputError
from ebtwas.models.interface import Models
from ebtwas.models.published import PublishedModels
from ebtwas.models.trained import RunModels
from ebtwas.store.run import Run


def require_not_an_input(source: Run | Models, out: Path, *others: Path | None) -> None:
    protected = [source.path]
    run = source.run if isinstance(source, RunModels) else source
    if isinstance(run, Run):
        protected += [*map(Path, run.files), run.path / "manifest.json", *run.path.glob("*.parquet")]
    elif isinstance(source, PublishedModels):
        protected += [*source.files, *(file.parent for file in source.files)]
    protected += [path for path in others if path is not None]
    if any(out.resolve() == path.resolve() for path in protected):
        raise InputError(f"{out} is an input or a part of the run or the models. Give another --out.")


def write_tissue_key(folder: Path, files: Mapping[str, str]) -> None:
    """File names keep to ASCII, so this says which tissue each stands for."""
    with (folder / "tissues.tsv").open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
        writer.writerow(("tissue", "file_name"))
        writer.writerows(files.items())
