"""Files appear whole or not at all. This module is for our own places; `outputs` is for those that the user names."""

import fcntl
import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TextIO

from isal import igzip

from ebtwas.errors import InputError

SUFFIX = ".ebtwas-tmp"
NAME_BYTES = 120  # of a name are kept in its temporary one, so that the rest fits within 255


@cache
def _process_space() -> str:
    """Names the processes whose IDs mean the same as ours. Containers may share a host name, but not this."""
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_text() + os.readlink("/proc/self/ns/pid")
    except OSError:
        identity = uuid.uuid4().hex  # Then no other process is known to be gone.
    return hashlib.sha256(identity.encode()).hexdigest()[:16]


def shortened(name: str) -> str:
    """In ASCII, which any locale can write."""
    return re.sub(r"[^ -~]", "_", name)[:NAME_BYTES]


def temporary_beside(path: Path) -> Path:
    """A new name that says which process owns it. It is absolute, so that no library takes it for a URI."""
    path.parent.mkdir(parents=True, exist_ok=True)
    name = f".{shortened(path.name)}@{_process_space()}@{os.getpid()}@{uuid.uuid4().hex[:8]}{SUFFIX}"
    return path.absolute().with_name(name)


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` when the block ends well."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a folder or a device, and the result is one file. Give a file name.")
    temporary = temporary_beside(path)
    try:
        yield temporary
        with temporary.open("rb") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    except OSError as error:
        if error.filename is None or Path(error.filename) == temporary:
            error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def atomic_text(path: Path) -> Iterator[TextIO]:
    """A text stream, gzipped if the name ends in .gz."""
    with atomic_file(path) as temporary:
        opener: Any = igzip.open if path.suffix == ".gz" else open
        with opener(temporary, "wt", encoding="utf-8", errors="backslashreplace", newline="") as stream:
            yield stream


def write_text(path: Path, text: str) -> None:
    with atomic_text(path) as stream:
        stream.write(text)


def sweep(folder: Path) -> None:
    """Remove the temporary files whose owners are surely gone: they ran beside us, and their process is no more."""
    for path in folder.glob(f".*{SUFFIX}"):
        owner = re.search(rf"@{_process_space()}@(\d+)@\w+{SUFFIX}$", path.name)
        if not owner:
            continue
        with suppress(PermissionError):
            try:
                os.kill(int(owner[1]), 0)  # Signal 0 only asks whether it lives.
            except ProcessLookupError:
                if path.is_dir():
                    shutil.rmtree(path, ignore_errors=True)
                else:
                    path.unlink(missing_ok=True)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """An advisory lock on a file or a folder, which dies with its process.

    It only saves repeated work. Some file systems have no locks, and on others a lock excludes only its own node, so
    whatever runs under it must also be right without it.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_WRONLY | os.O_CREAT, 0o666)
        stack.callback(os.close, descriptor)
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
