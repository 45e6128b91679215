"""Read PredictDB's models, and the covariances of their SNPs."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array
from ebtwas.errors import InputError, examples
from ebtwas.formats.files import first_bytes
from ebtwas.formats.gene_names import NO_NAMES, spelt_as
from ebtwas.formats.programs.predictdb import SQLITE_PATH_BYTES
from ebtwas.formats.programs.published import GENES, WEIGHTS, PublishedTissue
from ebtwas.formats.tables.columns import Chunk, read_columns
from ebtwas.formats.tables.sites import parse_ids
from ebtwas.formats.tables.table import Table

SQLITE = b"SQLite format 3"
WEIGHT_COLUMNS = ("gene", "rsid", "ref_allele", "eff_allele", "weight")
SCORES = {"r2": "pred.perf.R2", "pval": "pred.perf.pval", "qval": "pred.perf.qval", "phi": "phi"}
COVARIANCE_COLUMNS = ("GENE", "RSID1", "RSID2", "VALUE")
SHARED_COVARIANCE = "covariance.txt.gz"


def read_predictdb(path: Path, name: str) -> PublishedTissue:
    weights, extra = _read_tables(path)
    values = pd.to_numeric(weights["weight"], errors="coerce").to_numpy(float)
    is_faulty = ~np.isfinite(values) | weights[["gene", "ref_allele", "eff_allele"]].isna().any(axis=1).to_numpy()
    if is_faulty.any():
        row = int(is_faulty.argmax())
        raise InputError(
            f"{path}: row {row + 1} of its weights lacks a gene, an allele or a number. Download it again."
        )
    if not _is_listed(weights, extra).all():
        spellings = spelt_as(extra["gene"].astype(str).tolist(), weights["gene"].astype(str).unique().tolist())
        extra["gene"] = extra["gene"].map(spellings).fillna(extra["gene"])
    is_listed = _is_listed(weights, extra)  # S-PrediXcan tests no others.
    left_out = {"genes are left out: the table extra lacks them": weights["gene"][~is_listed].nunique()}
    is_nameless = weights["gene"].isin(NO_NAMES).to_numpy()
    left_out["weights are left out: their gene has no name"] = int(is_nameless.sum())
    keep = is_listed & ~is_nameless & (values != 0)
    weights = weights[keep]

    rsids = _texts(weights, "rsid")
    variant_ids = _texts(weights, "varID")
    variant_ids = pc.if_else(pc.equal(variant_ids, ""), rsids, variant_ids)
    places = parse_ids(variant_ids)
    ref, alt = (pc.ascii_upper(_texts(weights, column)) for column in ("ref_allele", "eff_allele"))
    columns = [_texts(weights, "gene"), variant_ids, rsids, places["chrom"], places["pos"], ref, alt, values[keep]]
    table = pa.table([*columns, np.full(len(weights), np.nan, np.float32)], schema=WEIGHTS)

    extra = extra.drop_duplicates("gene")
    genes = {"gene_id": _texts(extra, "gene"), "name": _texts(extra, "genename"), "kind": _texts(extra, "gene_type")}
    genes |= {
        "tss": np.zeros(len(extra), int),
        "n_samples": np.full(len(extra), np.nan),
        "model": pa.nulls(len(extra), pa.string()),
    }
    for ours, theirs in SCORES.items():
        genes[ours] = pd.to_numeric(extra.reindex(columns=[theirs])[theirs], errors="coerce").to_numpy(float)
    return PublishedTissue(name, path, "PredictDB", table, pa.table(genes, GENES), is_per_sd=False, left_out=left_out)


def _is_listed(weights: pd.DataFrame, extra: pd.DataFrame) -> Array:
    return pc.is_in(_texts(weights, "gene"), _texts(extra, "gene")).to_numpy(zero_copy_only=False)


def _connect(path: Path) -> sqlite3.Connection:
    if len(os.fsencode(path.resolve())) <= SQLITE_PATH_BYTES:
        return sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro&immutable=1", uri=True)
    connection = sqlite3.connect(":memory:")
    connection.deserialize(path.read_bytes())
    return connection


def _read_tables(path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The file is only ever read as data: nothing is written beside it, and no view of its own is run."""
    if not first_bytes(path).startswith(SQLITE):
        raise InputError(f"{path} is not a PredictDB file, which is an SQLite database. Download it again.")
    tables = []
    try:
        with closing(_connect(path)) as connection:
            connection.execute("PRAGMA trusted_schema = OFF")
            names = [
                name
                for (name,) in connection.execute(
                    "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0"
                )
            ]
            for name, required in (("weights", WEIGHT_COLUMNS), ("extra", ("gene",))):
                if name not in names:
                    raise InputError(f"{path} is not a PredictDB file: it has no table {name}, but {examples(names)}.")
                cursor = connection.execute(f"SELECT * FROM {name}")
                tables.append(pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description]))
                lacking = [column for column in required if column not in tables[-1]]
                if lacking:
                    raise InputError(f"{path} is not a PredictDB file: its table {name} lacks {', '.join(lacking)}.")
    except sqlite3.Error as error:
        raise InputError(f"{path} is a damaged database ({error}). Download it again.") from None
    return tables[0], tables[1]


def _texts(rows: pd.DataFrame, column: str) -> pa.Array:
    """Empty where the column or a value is missing."""
    if column not in rows:
        return pa.repeat("", len(rows))
    texts = pa.array(rows[column].astype("string"))
    return (texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts).cast(pa.string()).fill_null("")


def find_covariance(database: Path, given: Path | None) -> Path | None:
    """`given` is a file or a folder. Without it, the database's own folder is searched."""
    if given and not given.is_dir():
        return given
    folder = given or database.parent
    # GTEx v6 has TW_Liver.txt.gz for TW_Liver_0.5.db, and v7 has gtex_v7_Liver_imputed_eur_covariances.txt.gz.
    v7_stem = database.stem.partition("_imputed_")[0] + "_imputed_eur_covariances"
    names = [f"{stem}.txt.gz" for stem in (database.stem, database.stem.removesuffix("_0.5"), v7_stem)]
    return next((folder / name for name in (*names, SHARED_COVARIANCE) if (folder / name).is_file()), None)


def read_covariance(path: Path) -> Iterator[Chunk]:
    """With the roles of COVARIANCE_COLUMNS."""
    table = Table(path)
    if not set(COVARIANCE_COLUMNS) <= set(table.header):
        raise InputError(
            f"{path} is not a PredictDB covariance: its columns are {examples(table.header)}, and not "
            f"{', '.join(COVARIANCE_COLUMNS)}."
        )
    return read_columns(table, {name: table.header.index(name) for name in COVARIANCE_COLUMNS})
