"""What the commands that write results have in common."""

import csv
from collections.abc import Mapping
from pathlib import Path

from ebtwas.errors import InputError


def require_not_an_input(out: Path, *inputs: Path | None) -> None:
    if any(path is not None and out.resolve() == path.resolve() for path in inputs):
        raise InputError(f"{out} is an input or a part of the run or the models. Give another --out.")


def write_tissue_key(folder: Path, files: Mapping[str, str]) -> None:
    """File names keep to ASCII, so this says which tissue each stands for."""
    with (folder / "tissues.tsv").open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
        writer.writerow(("tissue", "file_name"))
        writer.writerows(files.items())
