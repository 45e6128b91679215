"""Sixteen float32 as one value in compiled code, for loops too short or too tangled for the compiler to vectorise.

LLVM maps them to whatever vectors the CPU has. No index is checked.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from ebtwas.arrays import Array
from ebtwas.compiled import compiled

LANES = 16  # They fill a cache line.
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PLACES = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@compiled
def aligned_zeros(n_lines: int) -> Array:
    """Lines x LANES, with each in one cache line."""
    room = np.zeros((n_lines + 1) * LANES, np.float32)
    start = -np.int64(room.ctypes.data) % 64 // 4  # A line has 64 bytes, and a float32 has 4.
    return room[start : start + n_lines * LANES].reshape(n_lines, LANES)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Of the line that the first two arguments give."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [values[1]])


def _is_of_lines(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, line: Any) -> Any:
    """`array.reshape(-1, LANES)[line]`"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_LANES(array, types.int64), generate) if _is_of_lines(array) else None


@intrinsic
def store(_: Any, array: Any, line: Any, lanes: Any) -> Any:
    """`array.reshape(-1, LANES)[line] = lanes`"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return (types.void(array, types.int64, _LANES), generate) if _is_of_lines(array) else None


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), values[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _PLACES(None))

    return _LANES(types.float32), generate


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """Their sum, which is taken by halves."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        [sums] = values
        for step in (8, 4, 2, 1):
            partners = builder.shuffle_vector(sums, sums, _PLACES([lane ^ step for lane in range(LANES)]))
            sums = builder.fadd(sums, partners)
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(_LANES), generate


@intrinsic
def add_product(_: Any, start: Any, left: Any, right: Any) -> Any:
    """`start + left * right`, in one instruction if the CPU has one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = builder.module.declare_intrinsic(f"llvm.fmuladd.v{LANES}f32", fnty=kind)
        return builder.call(function, [values[1], values[2], values[0]])

    return _LANES(_LANES, _LANES, _LANES), generate


@intrinsic
def add(_: Any, left: Any, right: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda context, builder, signature, values: builder.fadd(*values)
