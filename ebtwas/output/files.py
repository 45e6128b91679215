"""What the commands that write results have in common."""

from collections.abc import Mapping
from pathlib import Path

from ebtwas.formats.tables.table import as_cell


def write_tissue_key(folder: Path, files: Mapping[str, str]) -> None:
    """File names keep to ASCII, so this says which tissue each stands for."""
    with (folder / "tissues.tsv").open("w", encoding="utf-8", newline="") as stream:
        stream.write("tissue\tfile_name\n")
        stream.writelines(f"{as_cell(tissue)}\t{name}\n" for tissue, name in files.items())
