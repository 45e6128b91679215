"""Compile a hot loop with Numba."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True)(function)
    except RuntimeError:  # No folder for the cache is writable, as in a read-only container.
        return numba.njit(function)
