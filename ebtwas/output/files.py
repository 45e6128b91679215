"""What the commands that write results have in common."""

from collections.abc import Mapping
from pathlib import Path

from ebtwas.errors import InputError
from ebtwas.formats.tables.table import as_cell


def require_not_an_input(out: Path, *inputs: Path | None) -> None:
    if any(path is not None and out.resolve() == path.resolve() for path in inputs):
        raise InputError(f"{out} is an input or a part of the run or the models. Give another --out.")


def write_tissue_key(folder: Path, files: Mapping[str, str]) -> None:
    """File names keep to ASCII, so this says which tissue each stands for."""
    with (folder / "tissues.tsv").open("w", encoding="utf-8", newline="") as stream:
        stream.write("tissue\tfile_name\n")
        stream.writelines(f"{as_cell(tissue)}\t{name}\n" for tissue, name in files.items())
