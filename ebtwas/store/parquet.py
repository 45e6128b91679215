"""Parquet files as a run keeps them: whole or absent, and stamped with the version that made them."""

import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ebtwas import __version__
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.atomic import atomic_file

VERSION_STAMP = {"ebtwas.version": __version__}
UNSTAMPED_VERSION = "0.1.0"  # A file without a stamp is taken to be from this version.
ROW_GROUP_ROWS = 100_000  # Larger groups compress better, but a reader holds a whole one in memory.


def stamps(path: Path) -> dict[str, str]:
    """What a file says of itself; nothing if it is absent or damaged."""
    try:
        metadata = pq.read_metadata(path).metadata or {}
    except (OSError, pa.ArrowException):
        return {}
    prefix = b"ebtwas."
    found = {"version": UNSTAMPED_VERSION}
    for key, value in metadata.items():
        if key.startswith(prefix):
            found[key.removeprefix(prefix).decode()] = value.decode()
    return found


def write_table(path: Path, table: pa.Table, **options: Any) -> None:
    table = table.replace_schema_metadata((table.schema.metadata or {}) | VERSION_STAMP)
    options.setdefault("use_dictionary", _dictionary_columns(table.schema))
    with atomic_file(path) as temporary:
        pq.write_table(table, temporary, write_statistics=False, **options)


def write_stream(path: Path, schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
    """No table is split between row groups, so readers can stream whole genes."""
    with pq.ParquetWriter(path, schema, use_dictionary=_dictionary_columns(schema), write_statistics=["pos"]) as writer:
        pending: list[pa.Table] = []
        for table in tables:
            pending.append(table)
            if sum(map(len, pending)) >= ROW_GROUP_ROWS:
                writer.write_table(pa.concat_tables(pending), sys.maxsize)
                pending = []
        if pending:
            writer.write_table(pa.concat_tables(pending), sys.maxsize)


def open_table(path: Path, **options: Any) -> pq.ParquetFile:
    """Reading ahead in other threads takes longer than a small row group does."""
    return pq.ParquetFile(path, pre_buffer=False, **options)


def read_table(path: Path, columns: list[str] | None = None) -> pa.Table:
    try:
        return open_table(path).read(columns, use_threads=False)
    except pa.ArrowInvalid:
        raise InputError(f"{path} is damaged. Delete it, and run the stage that wrote it again.") from None


def _dictionary_columns(schema: pa.Schema) -> list[str]:
    """The columns that repeat enough to repay a dictionary."""
    return [column.name for column in schema if column.type in (pa.string(), pa.int64())]


def write_arrays(path: Path, arrays: Mapping[str, Array]) -> None:
    rows = [
        {"name": name, "shape": array.shape, "values": array.ravel().astype(float)} for name, array in arrays.items()
    ]
    write_table(path, pa.Table.from_pylist(rows))


def read_arrays(path: Path) -> dict[str, Array]:
    return {row["name"]: np.array(row["values"], float).reshape(row["shape"]) for row in read_table(path).to_pylist()}
