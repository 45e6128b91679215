"""Open any input: its compression and encoding are told from its bytes, and damage is refused."""

import bz2
import codecs
import hashlib
import io
import lzma
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from isal import igzip, isal_zlib

from ebtwas import limits
from ebtwas.errors import InputError
from ebtwas.formats import bgzf

# Larger files are known by their time too. That saves reading them, at the price that a fresh copy counts as changed.
HASHED_BYTES = 256 << 20
NOT_DATA = (".tbi", ".csi", ".gzi", ".idx", ".md5", ".bak", ".log", ".md", "~")

# The first bytes of each kind of file.
ZIP = b"PK\x03\x04"  # also .xlsx
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
GZIP = b"\x1f\x8b"
XZ = b"\xfd7zXZ"
ZSTD = b"\x28\xb5\x2f\xfd"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("ebtwas-legacy", _as_windows_1252)


def local(path: Path) -> Path:
    """The path as a library must get it. Some take `a:b` for a URI, expand `~`, or know only UTF-8."""
    if ":" in str(path) or str(path).startswith("~"):
        path = path.absolute()
    try:
        str(path).encode()
    except UnicodeEncodeError:
        shown = os.fsencode(path).decode(errors="backslashreplace")
        raise InputError(f"The path {shown} is not in UTF-8. Rename it, or give another.") from None
    return path


def first_bytes(path: Path, count: int = bgzf.HEADER_BYTES) -> bytes:
    if not path.is_file():
        state = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"{path} {state}. Give the path of a file; pipes cannot be read twice.")
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from None


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """The decompressed content."""
    magic = first_bytes(path)
    if magic.startswith((ZIP, OLD_EXCEL)):
        raise InputError(f"{path} is a spreadsheet or a zip archive. Save it as CSV or TSV, or unpack it.")
    if bgzf.is_block(magic):
        bgzf.require_end_marker(path)
    stream: Any
    if magic.startswith(GZIP):
        stream = igzip.open(path)
    elif magic.startswith(b"BZh") and magic[4:6] == b"1A":  # Text too may start with BZh, so look at the first block.
        stream = bz2.open(path)  # noqa: SIM115
    elif magic.startswith(XZ):
        stream = lzma.open(path)  # noqa: SIM115
    elif magic.startswith(ZSTD):
        import pyarrow as pa

        stream = io.BufferedReader(pa.input_stream(local(path), compression="zstd"))
    else:
        stream = path.open("rb")
    with stream:
        try:
            yield stream
        except (EOFError, OSError, zlib.error, isal_zlib.error, lzma.LZMAError) as error:
            raise bgzf.damaged(path, str(error)) from None


@contextmanager
def open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    """Bytes that are not UTF-8 are read as Windows-1252."""
    with open_bytes(path) as stream:
        encoding = _encoding(stream.peek(256)[:256])
        try:
            yield io.TextIOWrapper(stream, encoding, "ebtwas-legacy" if encoding == "utf-8-sig" else "strict")
        except UnicodeError:
            raise InputError(f"{path}: not valid {encoding}. Save the file as UTF-8.") from None


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Numbered lines, without their endings."""
    with open_text(path) as text:
        number = 0
        while line := text.readline(limits.LINE_BYTES + 1):
            number += 1
            if len(line) > limits.LINE_BYTES:
                raise line_too_long(f"{path}, line {number}")
            if "\0" in line:
                raise InputError(f"{path}, line {number}: binary data, not text. Give a text table.")
            yield number, line.rstrip("\n\x1a")


def line_too_long(place: str) -> InputError:
    return InputError(
        f"{place}: a line is longer than the limit of {limits.LINE_BYTES >> 20} MB. Check the line endings."
    )


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[::2], head[1::2]
    if _is_utf16(high_bytes=odd, low_bytes=even):
        return "utf-16-le"
    if _is_utf16(high_bytes=even, low_bytes=odd):
        return "utf-16-be"
    return "utf-8-sig"


def _is_utf16(high_bytes: bytes, low_bytes: bytes) -> bool:
    """A table is mostly ASCII, whose high bytes are zero. Zeros among the low bytes too would mean binary data."""
    return high_bytes.count(0) > 0.6 * len(high_bytes) and low_bytes.count(0) < 0.1 * len(low_bytes)


def data_files(folder: Path) -> list[Path]:
    """A folder's files, without indexes, hidden files, lock files and notes."""
    return [
        path
        for path in sorted(folder.iterdir())
        if not path.is_dir()
        and not path.name.lower().startswith((".", "~$", "readme", "thumbs.db", "desktop.ini"))
        and not path.name.lower().endswith(NOT_DATA)
    ]


def digest(path: Path) -> str:
    """Changes when the file does. A large file is known by its size, time and first megabyte, to save reading it."""
    head = first_bytes(path, 1 << 20)
    status = path.stat()
    if status.st_size > HASHED_BYTES:
        return hashlib.sha256(f"{status.st_size} {status.st_mtime_ns}".encode() + head).hexdigest()[:24]
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]
