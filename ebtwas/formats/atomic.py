"""Files appear whole or not at all."""

import errno
import fcntl
import os
import re
import shutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from isal import igzip

from ebtwas.errors import InputError

SUFFIX = ".ebtwas-tmp"
NAME_CHARACTERS = 120  # of a name are kept in its temporary one, so that the host and process fit within 255 bytes


def _beside(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{path.name[:NAME_CHARACTERS]}@{socket.gethostname()}@{os.getpid()}{SUFFIX}")


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` when the block ends well."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a folder or a device, and the result is one file. Give a file name.")
    temporary = _beside(path)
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


def require_replaceable(path: Path, kind: str) -> None:
    """It also makes the folder's parent, so that a path that cannot be written fails before any work."""
    if path.exists():
        earlier = result_listing(path, kind)
        ours = {earlier.name, *earlier.read_text(encoding="utf-8").splitlines()} if earlier else set()
        if not path.is_dir() or any(str(entry.relative_to(path)) not in ours for entry in path.rglob("*")):
            raise InputError(f"{path} holds files that are not an earlier {kind} result. Give a new or empty folder.")
    path.resolve().parent.mkdir(parents=True, exist_ok=True)


@contextmanager
def atomic_folder(path: Path, kind: str) -> Iterator[Path]:
    """Like `atomic_file`. An existing folder is replaced only if it holds nothing but an earlier result of `kind`."""
    path = path.resolve()
    require_replaceable(path, kind)
    temporary = _beside(path)
    retired = _beside(path.with_name(path.name + ".old"))
    sweep(path.parent)
    temporary.mkdir()
    try:
        yield temporary
        with (temporary / f".ebtwas-{kind}.txt").open("w", encoding="utf-8") as names:
            names.writelines(f"{entry.relative_to(temporary)}\n" for entry in temporary.rglob("*"))
        if path == Path.cwd():  # Replacing it would strand the user's shell in a deleted folder.
            retired.mkdir()
            _move_entries(path, retired)
            _move_entries(temporary, path)
        else:
            if path.exists():
                path.rename(retired)
            temporary.rename(path)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
        shutil.rmtree(retired, ignore_errors=True)


def _move_entries(source: Path, target: Path) -> None:
    for entry in source.iterdir():
        entry.rename(target / entry.name)


def result_listing(folder: Path, kind: str) -> Path | None:
    """The hidden list of a result's files. Version 0.1 gave it no ending, and S-MultiXcan took one for a database."""
    for ending in (".txt", ""):
        path = folder / f".ebtwas-{kind}{ending}"
        if path.is_file():
            return path
    return None


def is_whole(folder: Path, kind: str) -> bool:
    """Whether it is a result of this kind that still has all its files."""
    listing = result_listing(folder, kind)
    return bool(listing and all((folder / name).exists() for name in listing.read_text(encoding="utf-8").splitlines()))


@contextmanager
def atomic_text(path: Path) -> Iterator[TextIO]:
    """A text stream, gzipped if the name ends in .gz."""
    with atomic_file(path) as temporary:
        opener: Any = igzip.open if path.suffix == ".gz" else open
        with opener(temporary, "wt", encoding="utf-8", newline="") as stream:
            yield stream


def write_text(path: Path, text: str) -> None:
    with atomic_text(path) as stream:
        stream.write(text)


def sweep(folder: Path) -> None:
    """Remove the temporary files of processes that died on this host."""
    for path in folder.glob(f".*@{socket.gethostname()}@*{SUFFIX}"):
        process = int(re.findall(r"\d+", path.name)[-1])
        with suppress(PermissionError):
            try:
                os.kill(process, 0)  # Signal 0 only asks whether it lives.
            except ProcessLookupError:
                if path.is_dir():
                    shutil.rmtree(path, ignore_errors=True)
                else:
                    path.unlink(missing_ok=True)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """An advisory lock that dies with its process. Where locks are off, as on some Lustre mounts, atomic writes
    still keep tasks apart; they may only repeat each other's work."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX)
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
        yield
