"""Split a text file into byte ranges that are read on their own, each line by exactly one of them."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from ebtwas import limits
from ebtwas.formats import bgzf
from ebtwas.formats.files import first_bytes, line_too_long, open_bytes

BGZF_RANGE_BYTES = 8 << 20
PLAIN_RANGE_BYTES = 128 << 20
CHUNK_BYTES = 8 << 20


def split(path: Path) -> list[tuple[int, int]]:
    """Compression other than BGZF can only be read from its start."""
    size, magic = path.stat().st_size, first_bytes(path)
    if bgzf.is_block(magic):
        starts = [bgzf.next_block(path, offset) for offset in range(0, size, BGZF_RANGE_BYTES)]
    else:
        starts = list(range(0, size, PLAIN_RANGE_BYTES)) if magic.startswith(b"##") else [0]
    return list(pairwise(sorted({*starts, size})))


def _bytes(path: Path, start: int, stop: int) -> Iterator[bytes]:
    magic = first_bytes(path)
    if bgzf.is_block(magic):
        yield from bgzf.read_blocks(path, start, stop)
    elif start < stop:
        with open_bytes(path) as stream:
            if magic.startswith(b"##"):
                stream.seek(start)
                yield from iter(lambda: stream.read(min(1 << 20, stop - stream.tell())), b"")
            else:
                yield from iter(lambda: stream.read(1 << 20), b"")


def read_chunks(path: Path, start: int, stop: int) -> Iterator[bytes]:
    """Whole lines: those that follow a newline inside the range, and the file's first."""
    parts: list[bytes] = []
    size, in_earlier_line = 0, start > 0
    for part in _bytes(path, start, stop):
        if in_earlier_line:
            _, newline, part = part.partition(b"\n")
            in_earlier_line = not newline
        size += len(part)
        end = part.rfind(b"\n") + 1 if size >= CHUNK_BYTES else 0
        if end:
            yield b"".join([*parts, part[:end]])
            parts, part, size = [], part[end:], len(part) - end
        parts.append(part)
        if size > limits.LINE_BYTES:
            raise line_too_long(str(path))
    if in_earlier_line:
        return
    for part in _bytes(path, stop, path.stat().st_size):
        rest, newline, _ = part.partition(b"\n")
        parts.append(rest)
        size += len(rest)
        if newline:
            break
        if size > limits.LINE_BYTES:
            raise line_too_long(str(path))
    yield b"".join([*parts, b"\n"])


def first_line_number(path: Path, start: int) -> int:
    """Of the range that starts here. It reads all that comes before, so it is for error messages alone."""
    return 1 if start == 0 else 2 + sum(part.count(b"\n") for part in _bytes(path, 0, start))
