"""Compile a hot loop with Numba."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba

from ebtwas import log


@cache
def _cache_class() -> Any:
    """It needs private parts of Numba, which any release may move."""
    try:
        from ebtwas.kernel_cache import KernelCache
    except ImportError:
        log.warn(f"compiled code cannot be kept with Numba {numba.__version__}. The results are not affected.")
        return None
    return KernelCache


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options.setdefault("fastmath", False)  # Unset, it is taken from whichever caller is compiled first.
    kernel = numba.njit(**options)(function)
    if kernel_cache := _cache_class():
        kernel._cache = kernel_cache(function)  # Numba has no public way to take another cache.
    return kernel


def vectorised(function: Callable[..., Any]) -> Callable[..., Any]:
    """For floating-point loops. Sums may be reordered, as in BLAS, and division by zero is not checked.

    Each is inlined into its callers. A call would reach the callee's own code in the process that compiles, but the
    caller's copy of it in one that loads the cache, and the two order their sums differently.
    """
    return compiled(function, fastmath={"reassoc", "contract", "nsz"}, error_model="numpy", forceinline=True)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a part of an inner loop."""
    return compiled(function, inline="always")
