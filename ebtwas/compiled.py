"""Compile a hot loop with Numba."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder for the cache is writable, as in a read-only container.
        return numba.njit(**options)(function)


def vectorised(function: Callable[..., Any]) -> Callable[..., Any]:
    """For floating-point loops. Sums may be reordered, as in BLAS, and division by zero is not checked."""
    return compiled(function, fastmath={"reassoc", "contract", "nsz"}, error_model="numpy")


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a part of an inner loop."""
    return compiled(function, inline="always")
