"""The tables that the per-gene stages write."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

TEXT = pa.string()
COUNT = pa.int64()
REAL = pa.float64()
SITE = {"variant_id": TEXT, "chrom": TEXT, "pos": COUNT, "ref": TEXT, "alt": TEXT}
_COLUMNS: dict[str, dict[str, pa.DataType]] = {
    "snps": {"gene_id": TEXT, **SITE, "variant_index": COUNT},
    "selected": {"gene_id": TEXT, "n_snps": COUNT, "n_tissues": COUNT, "reason": TEXT, "n_removed": COUNT},
    "ols": {
        "gene_id": TEXT,
        "tissue": TEXT,
        "variant_id": TEXT,
        "effect": REAL,
        "se": REAL,
        "residual_variance": REAL,
        "n_samples": COUNT,
        "residual_dof": COUNT,
    },
    "weights": {
        "gene_id": TEXT,
        "tissue": TEXT,
        **SITE,
        "method": TEXT,
        "weight": REAL,
        "sd": REAL,
        "marginal_z": pa.float32(),
        "variant_index": COUNT,
    },
    "inclusion": {"gene_id": TEXT, **SITE, "method": TEXT, "pip": REAL},
    "credible_sets": {"gene_id": TEXT, "set": COUNT, **SITE, "method": TEXT, "pip": REAL, "alpha": REAL},
    "effects": {
        "gene_id": TEXT,
        "set": COUNT,
        "tissue": TEXT,
        "variant_id": TEXT,
        "method": TEXT,
        "effect": REAL,
        "sd": REAL,
        "lfsr": REAL,
    },
    "bayes_factors": {"gene_id": TEXT, "set": COUNT, "method": TEXT, "variant_index": COUNT, "lbf": pa.float32()},
    "support": {
        "gene_id": TEXT,
        "tissue": TEXT,
        "method": TEXT,
        "own_share": REAL,
        "outside_z": REAL,
        "p_borrowed": REAL,
    },
    "outside": {"gene_id": TEXT, "source": COUNT, "variant_index": COUNT, "weight": REAL, "r2": REAL},
    "carry_over": {
        "tissue": TEXT,
        "outside_tissue": TEXT,
        "n_genes": COUNT,
        "t": REAL,
        "used": pa.bool_(),
        "share": REAL,
        "reading": TEXT,
    },
    "fits": {
        "gene_id": TEXT,
        "method": TEXT,
        "n_snps": COUNT,
        "n_tissues": COUNT,
        "reason": TEXT,
        "tuning": TEXT,
    },
    "scores": {
        "gene_id": TEXT,
        "tissue": TEXT,
        "method": TEXT,
        "n_samples": COUNT,
        "pmse": REAL,
        "null_pmse": REAL,
        "r": REAL,
        "r2": REAL,
        "pval": REAL,
        "folds_with_model": COUNT,
    },
    "heritability": {"gene_id": TEXT, "tissue": TEXT, "h2": REAL, "se": REAL, "pval": REAL},
    "genes": {
        "gene_id": TEXT,
        "status": TEXT,
        "reason": TEXT,
        "n_snps": COUNT,
        "n_candidates": COUNT,
        "n_tissues": COUNT,
        "chrom": TEXT,
        "start": COUNT,
        "end": COUNT,
    },
}
SCHEMAS = {name: pa.schema(columns) for name, columns in _COLUMNS.items()}
# The columns of weights that are written as text.
TSV_COLUMNS = ["gene_id", "tissue", "variant_id", "chrom", "pos", "ref", "alt", "method", "weight", "sd"]


class Rows:
    """Collects one block's rows of a table. A scalar is repeated down its column."""

    def __init__(self, name: str) -> None:
        self._schema = SCHEMAS[name]
        self._columns: dict[str, list[Any]] = {column: [] for column in self._schema.names}

    def add(self, size: int, columns: Mapping[str, Any]) -> None:
        for field in self._schema:
            value = columns[field.name]
            if isinstance(value, str | int | float):
                value = np.array([value], object if field.type == TEXT else None).repeat(size)
            self._columns[field.name].append(value)

    def table(self) -> pa.Table:
        if not any(self._columns.values()):
            return self._schema.empty_table()
        arrays = [pa.array(np.concatenate(self._columns[field.name]), field.type) for field in self._schema]
        return pa.table(arrays, schema=self._schema)
