"""FUSION's `.wgt.RDat` files, written by rdata."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip
from rdata.conversion.to_r import build_r_object, convert_python_to_r_data
from rdata.parser import RObjectType
from rdata.unparser import unparse_data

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


class ModelWriter:
    """Writes models on one list of SNPs. `bim` is the six columns of a .bim, with the effect allele first.

    rdata takes milliseconds a file, and a gene's tissues differ only in two blocks of numbers. So it lays the file
    out once, with markers in those blocks, and each tissue's numbers replace the markers.
    """

    def __init__(self, method: str, bim: Sequence[Array]) -> None:
        models = [method, "top1"]
        markers = np.full((len(bim[1]), 2), np.pi), np.full((2, 2), np.e)
        objects = {
            "wgt.matrix": _Matrix(markers[0], list(bim[1]), models),
            "cv.performance": _Matrix(markers[1], ["rsq", "pval"], models),
            "snps": _Frame(bim),
        }
        constructors: Any = {_Matrix: _matrix, _Frame: _frame}
        data = convert_python_to_r_data(objects, file_type="rda", constructor_dict=constructors)
        self._head, rest = unparse_data(data, file_type="rda").split(_xdr(markers[0]))
        self._middle, self._tail = rest.split(_xdr(markers[1]))

    def write(self, path: Path, *, weights: Array, marginal_z: Array, r2: float, pval: float) -> None:
        """`weights` are per SD of genotype."""
        matrix, performance = np.column_stack([weights, marginal_z]), np.array([[r2, R_NA], [pval, R_NA]])
        content = self._head + _xdr(matrix) + self._middle + _xdr(performance) + self._tail
        path.write_bytes(igzip.compress(content, mtime=0))


def _xdr(matrix: Array) -> bytes:
    return matrix.astype(">f8").tobytes(order="F")
