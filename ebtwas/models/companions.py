"""The two files that `export` writes beside a table of weights: the list of its models, and what it says of itself."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebtwas.errors import InputError
from ebtwas.formats.names import companion
from ebtwas.formats.tables.columns import read_columns
from ebtwas.formats.tables.table import Table, label
from ebtwas.models.interface import PERFORMANCE
from ebtwas.store.run import read_json

MODELS_FILE, ABOUT_FILE = "models.tsv", "about.json"
TEXTS = ("gene_id", "tissue", "gene_name", "method", "failed")
NUMBERS = ("tss", "n_snps", *PERFORMANCE)


def read_model_list(weights: Path, method: str) -> pd.DataFrame:
    """This method's rows. There are none if the file is absent, or is someone else's of the same name."""
    path = companion(weights, MODELS_FILE)
    parts = [pd.DataFrame({name: np.empty(0, object if name in TEXTS else float) for name in TEXTS + NUMBERS})]
    if path.is_file():
        table = Table(path)
        columns = {name: at for name in TEXTS + NUMBERS if (at := table.column(label(name))) is not None}
        for chunk in read_columns(table, columns) if len(columns) == len(TEXTS + NUMBERS) else ():
            texts = {name: np.array(chunk.text(name).to_pylist(), object) for name in TEXTS}
            parts.append(pd.DataFrame(texts | {name: chunk.numbers(name) for name in NUMBERS}))
    rows = pd.concat(parts[1:] or parts, ignore_index=True)
    return rows.assign(failed=rows["failed"] == "yes")[rows["method"] == method]


def read_about(weights: Path) -> dict[str, Any]:
    return _read_if_ours(companion(weights, ABOUT_FILE))


def about_of_folder(files: Sequence[Path]) -> dict[str, Any]:
    """If these are the PredictDB or FUSION files of one export."""
    is_one_export = len({file.parent for file in files}) == 1 and all(file.suffix in (".db", ".pos") for file in files)
    return _read_if_ours(files[0].with_name(ABOUT_FILE)) if is_one_export else {}


def _read_if_ours(path: Path) -> dict[str, Any]:
    with suppress(InputError, OSError):
        if "exported_by" in (about := read_json(path)):
            return about
    return {}
