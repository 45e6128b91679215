"""Keep compiled kernels between runs, in a folder that many machines may use at once.

Numba's own cache numbers its files without a lock, trusts whatever they hold, and notices a change only in a kernel's
own source file. Here each kernel has one file, named by all that its machine code depends on. A file is replaced whole
and carries its checksum, and any fault only means compiling again.
"""

import hashlib
import os
import pickle
import shutil
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from ebtwas import log

PACKAGE = Path(__file__).parent
CHECKSUM_BYTES = hashlib.sha256().digest_size
PREFIX = "kernels-"
KEPT_SECONDS = 30 * 24 * 3600  # Other versions' folders are deleted once nothing has been added for so long.


def _version() -> str:
    """A kernel holds constants and other kernels from all over the package, so all of its code counts."""
    code = hashlib.sha256(repr([sys.version, numba.__version__, llvmlite.__version__, np.__version__]).encode())
    for path in sorted(PACKAGE.rglob("*.py")):
        with suppress(OSError):  # such as an editor's dangling link
            code.update(path.read_bytes())
    return code.hexdigest()[:16]


VERSION = _version()  # at once, since an upgrade may replace the files while this process runs


def folder() -> Path:
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(root, "ebtwas", PREFIX + VERSION)


class KernelCache(NullCache):
    """Numba calls `load_overload` before it compiles, and `save_overload` after."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _key(self, signature: Any, codegen: Any) -> bytes:
        """`magic_tuple` has the CPU's name and features."""
        options = numba.config.OPT, numba.config.BOUNDSCHECK
        return repr([self._name, signature, codegen.magic_tuple(), options]).encode()

    def _path(self, key: bytes) -> Path:
        return folder() / f"{self._name}-{hashlib.sha256(key).hexdigest()[:16]}"

    def load_overload(self, *arguments: Any, **_: Any) -> CompileResult | None:
        try:
            signature, context = arguments
            context.refresh()
            key = self._key(signature, context.codegen())
            stored = self._path(key).read_bytes()
            content = stored[CHECKSUM_BYTES:]
            if stored[:CHECKSUM_BYTES] != _checksum(key, content):
                return None
            return CompileResult._rebuild(context, *pickle.loads(content))
        except Exception:  # Whatever is wrong, the kernel can be compiled.
            return None

    def save_overload(self, *arguments: Any, **_: Any) -> None:
        try:
            signature, result = arguments
            if result.library.has_dynamic_globals:  # It holds addresses of this process.
                return
            key = self._key(signature, result.codegen)
            content = dumps(result._reduce())
            _write(self._path(key), _checksum(key, content) + content)
        except Exception as error:
            _warn_once(getattr(error, "strerror", None) or type(error).__name__)


def _checksum(key: bytes, content: bytes) -> bytes:
    """It covers the key and the code's version too, so that a file under another's name is not taken."""
    return hashlib.sha256(VERSION.encode() + key + content).digest()


def _write(path: Path, content: bytes) -> None:
    if not path.parent.is_dir():
        _delete_old_versions(path.parent.parent)
        path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _delete_old_versions(root: Path) -> None:
    for old in root.glob(PREFIX + "*"):
        with suppress(OSError):  # Another process may be at it too.
            if old.stat().st_mtime < time.time() - KEPT_SECONDS:
                shutil.rmtree(old)


@cache
def _warn_once(reason: str) -> None:
    log.warn(
        f"compiled code cannot be kept ({reason}), so every run spends time on compiling. The results are not "
        "affected. Set NUMBA_CACHE_DIR to a folder with room that you can write to."
    )
