"""FUSION's `.wgt.RDat` files, written by rdata."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rdata
from rdata.conversion.to_r import build_r_object
from rdata.parser import RObjectType

from ebtwas.arrays import Array

POS_HEADER = ("PANEL", "WGT", "ID", "CHR", "P0", "P1", "N")
R_NA = np.array([0x7FF00000000007A2], np.uint64).view(float)[0]


@dataclass(frozen=True)
class _Matrix:
    values: Array
    rows: Sequence[str]
    columns: Sequence[str]


@dataclass(frozen=True)
class _Frame:
    columns: Sequence[Array]


def _matrix(matrix: _Matrix, converter: Any) -> Any:
    names = [np.array(matrix.rows), np.array(matrix.columns)]
    attributes = converter.convert_to_r_attributes({"dim": np.array(matrix.values.shape, np.int32), "dimnames": names})
    return build_r_object(RObjectType.REAL, value=matrix.values.ravel(order="F"), attributes=attributes)


def _frame(frame: _Frame, converter: Any) -> Any:
    columns = [converter.convert_to_r_object(column) for column in frame.columns]
    attributes = converter.convert_to_r_attributes({
        "names": np.array([f"V{number + 1}" for number in range(len(columns))]),
        "class": "data.frame",
        "row.names": np.arange(1, len(frame.columns[0]) + 1, dtype=np.int32),
    })  # fmt: skip
    return build_r_object(RObjectType.VEC, value=columns, is_object=True, attributes=attributes)


def write_model(
    path: Path, *, method: str, bim: Sequence[Array], weights: Array, marginal_z: Array, r2: float, pval: float
) -> None:
    """`bim` is the six columns of a .bim, effect allele first; `weights` are per SD of genotype."""
    models = [method, "top1"]
    objects = {
        "wgt.matrix": _Matrix(np.column_stack([weights, marginal_z]), list(bim[1]), models),
        "snps": _Frame(bim),
        "cv.performance": _Matrix(np.array([[r2, R_NA], [pval, R_NA]]), ["rsq", "pval"], models),
    }
    constructors: Any = {_Matrix: _matrix, _Frame: _frame}
    rdata.write_rda(path, objects, compression="gzip", constructor_dict=constructors)
