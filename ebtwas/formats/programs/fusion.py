"""Write FUSION's `.wgt.RDat` files, in R's serialisation format 2.

A file lists thousands of SNPs, on which the rdata package is far slower than these few functions.
"""

import struct
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from isal import igzip
from numpy.typing import ArrayLike

from ebtwas.arrays import Array
from ebtwas.formats.programs.rdata import (
    CHARACTERS,
    END,
    HAS_ATTRIBUTES,
    HAS_TAG,
    INTEGER_NA,
    INTEGERS,
    IS_OBJECT,
    IS_UTF8,
    LIST,
    PAIR,
    REALS,
    STRINGS,
    SYMBOL,
)

POS_HEADER = ("PANEL", "WGT", "ID", "CHR", "P0", "P1", "N")
R_NA = np.array([0x7FF00000000007A2], np.uint64).view(float)[0]  # the NaN that R takes for NA
# Format 2, written as by R 3.5.0, and readable from R 2.3.0 on.
HEADER = b"RDX2\nX\n" + struct.pack(">3i", 2, 0x30500, 0x20300)
Z_STEPS = 1024.0  # Marginal z is rounded to 1/1024, because short binary fractions compress to a third.


def _characters(text: str) -> bytes:
    data = text.encode()
    return struct.pack(">2i", CHARACTERS | IS_UTF8, len(data)) + data


def _tag(name: str) -> bytes:
    return struct.pack(">2i", PAIR | HAS_TAG, SYMBOL) + _characters(name)


def _pairs(values: Mapping[str, bytes]) -> bytes:
    return b"".join(_tag(name) + value for name, value in values.items()) + struct.pack(">i", END)


def _vector(values: ArrayLike, flags: int = 0) -> bytes:
    """With HAS_ATTRIBUTES, `_pairs` of them must follow."""
    array = np.asarray(values).ravel(order="F")
    if array.dtype.kind in "UO":
        return struct.pack(">2i", STRINGS | flags, len(array)) + b"".join(map(_characters, array.tolist()))
    kind, layout = (REALS, ">f8") if array.dtype.kind == "f" else (INTEGERS, ">i4")
    return struct.pack(">2i", kind | flags, len(array)) + array.astype(layout).tobytes()


def _list(items: Sequence[bytes], flags: int = 0) -> bytes:
    return struct.pack(">2i", LIST | flags, len(items)) + b"".join(items)


def _shape(rows: Sequence[str] | Array, columns: Sequence[str]) -> dict[str, bytes]:
    return {"dim": _vector([len(rows), len(columns)]), "dimnames": _list([_vector(rows), _vector(columns)])}


def _data_frame(columns: Sequence[Array]) -> bytes:
    attributes = {
        "names": _vector([f"V{number + 1}" for number in range(len(columns))]),
        "class": _vector(["data.frame"]),
        "row.names": _vector([INTEGER_NA, -len(columns[1])]),  # R's short form of 1:n
    }
    return _list([_vector(column) for column in columns], IS_OBJECT | HAS_ATTRIBUTES) + _pairs(attributes)


class FusionWriter:
    """Writes models on one list of SNPs. `bim` is the six columns of a .bim, with the effect allele first.

    All that a gene's tissues share comes last in the file, and is compressed once, as a gzip member of its own.
    """

    def __init__(self, method: str, bim: Sequence[Array], *, with_top1: bool) -> None:
        # FUSION takes a model called top1 to be z-scores. Given one model alone, some of its scripts lose the matrix.
        models = [f"moved_{method}" if method.startswith("top1") else method, "top1" if with_top1 else "none"]
        # cTWAS finds the best model by `names`, which a plain matrix lacks.
        self._score_shape = _pairs(_shape(["rsq", "pval"], models) | {"names": _vector([*models, "", ""])})
        self._shared = igzip.compress(_pairs(_shape(bim[1], models)) + _pairs({"snps": _data_frame(bim)}), 2, mtime=0)

    def write(
        self,
        path: Path,
        weights: Array,
        marginal_z: Array | None,
        scores: Sequence[float],
        hsq: Sequence[float],
        n: float,
    ) -> None:
        """`weights` are per SD of genotype, `scores` is r2 and p, and `hsq` the estimate, its SE and p."""
        z = np.zeros(len(weights)) if marginal_z is None else np.round(marginal_z * Z_STEPS) / Z_STEPS
        objects = {
            "cv.performance": _vector([*scores, R_NA, R_NA], HAS_ATTRIBUTES) + self._score_shape,
            "hsq": _vector(hsq[:2]),
            "hsq.pv": _vector(hsq[2:]),
            "N.tot": _vector([float(n)]),
            "wgt.matrix": _vector(np.column_stack([weights, z]), HAS_ATTRIBUTES),  # The shared part has those.
        }
        tissue_part = HEADER + b"".join(_tag(name) + value for name, value in objects.items())
        path.write_bytes(igzip.compress(tissue_part, mtime=0) + self._shared)
