"""The plain data in a file that R's `save` wrote: vectors, matrices, lists and data frames.

A FUSION tissue is thousands of such files, on which the rdata package is some twenty times slower. So it gets only
those that hold something else too, such as a function, or that are saved as text. No code is ever run.
"""

import bz2
import lzma
import math
import re
import struct
import warnings
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ebtwas.arrays import Array
from ebtwas.errors import InputError

# R's type codes.
SYMBOL, PAIR, CHARACTERS, LOGICALS, INTEGERS, REALS, STRINGS, LIST = 1, 2, 9, 10, 13, 14, 16, 19
POINTER, COMPACT, END, REFERENCE = 22, 238, 254, 255
# The flags that go with them.
IS_OBJECT, HAS_ATTRIBUTES, HAS_TAG, IS_UTF8 = 1 << 8, 1 << 9, 1 << 10, 1 << 15
INTEGER_NA = -(2**31)
MOST_BYTES = 1 << 28  # once unpacked: a thousand times a real file
MOST_ENTRIES = 2_000_000  # strings, list items, and numbers that are saved as a recipe
MOST_SLOW_BYTES = 1 << 22  # The rdata package takes seconds for these.


class _NotPlain(Exception):
    """What the fast reader does not understand."""


class _TooLarge(Exception):
    """Its argument is the limit."""


@dataclass
class Value:
    data: Any  # an array of numbers, or a list of strings or of values
    attributes: dict[str, "Value"] = field(default_factory=dict)

    def attribute(self, name: str) -> Any:
        return self.attributes[name].data

    def texts(self) -> list[str]:
        """Of strings, a factor or whole numbers. NA is blank."""
        if "levels" in self.attributes:
            return [self.attribute("levels")[code - 1] if code > 0 else "" for code in self.data.tolist()]
        if isinstance(self.data, list):
            return self.data
        return ["" if math.isnan(number) else f"{number:.0f}" for number in self.numbers().tolist()]

    def numbers(self) -> Array:
        """Also of strings, or a factor, that spell them. NA is NaN."""
        if isinstance(self.data, list) or "levels" in self.attributes:
            return np.array([text.strip() or "nan" for text in self.texts()], float)
        return np.where(self.data == INTEGER_NA, np.nan, self.data)

    def columns(self) -> list["Value"]:
        """Of a data frame or a matrix."""
        if "dim" not in self.attributes:
            return list(self.data)
        n_rows, n_columns = self.attribute("dim").tolist()
        return [Value(self.data[at * n_rows : (at + 1) * n_rows]) for at in range(n_columns)]

    def matrix(self) -> Array:
        return np.column_stack([column.numbers() for column in self.columns()])

    def names(self) -> tuple[list[str], list[str]]:
        """Those of its rows and of its columns, as far as it has them as text."""
        if "dimnames" in self.attributes:
            rows, columns = self.attribute("dimnames")
        else:
            rows, columns = (self.attributes.get(name, Value([])) for name in ("row.names", "names"))
        return rows.data if isinstance(rows.data, list) else [], columns.texts()


def read_rdata(path: Path) -> dict[str, Value]:
    """The saved objects, by name. One that is not plain data is empty."""
    try:
        content = _unpacked(path.read_bytes())
        if not re.match(rb"RD[XAB][23]\r?\n", content):
            raise ValueError("it is not what R's save() writes")
        try:
            return _Reader(content).objects()
        except _NotPlain:
            return _LibraryReader().objects(content)
    except _TooLarge as limit:
        raise InputError(
            f"{path} unpacks to more than the limit for one model, of {limit}. Save its wgt.matrix, snps and "
            "cv.performance alone, with R's save() in its usual binary form."
        ) from None
    except NotImplementedError as error:
        raise InputError(
            f"{path} holds a kind of R object that cannot be read ({error}). Save its wgt.matrix, snps and "
            "cv.performance alone, with R's save()."
        ) from None
    except (
        ValueError,
        TypeError,
        IndexError,
        AssertionError,
        AttributeError,
        MemoryError,
        EOFError,
        RecursionError,
        struct.error,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        raise InputError(f"{path} is damaged, or is no R data file ({error}). Download it again.") from None


def _unpacked(content: bytes) -> bytes:
    """A gzip file may have several members."""
    starts: dict[bytes, Any] = {
        b"\x1f\x8b": lambda: zlib.decompressobj(zlib.MAX_WBITS | 16),
        b"BZ": bz2.BZ2Decompressor,
        b"\xfd7": lzma.LZMADecompressor,
    }
    if content[:2] not in starts:
        return content
    unpacked = b""
    while content[:2] in starts:
        unpacker = starts[content[:2]]()
        try:
            unpacked += unpacker.decompress(content, MOST_BYTES)
        except OSError as error:  # as bz2 calls damage
            raise ValueError(error) from None
        if len(unpacked) >= MOST_BYTES:
            raise _TooLarge(f"{MOST_BYTES >> 20} MB")
        if not unpacker.eof:
            raise ValueError("it is cut short")
        content = unpacker.unused_data
    return unpacked


class _Builder:
    """What both readers share: the limit, and the vectors that R 3.5 and later save as recipes, such as 1:n."""

    n_entries = 0

    def allow(self, count: int) -> int:
        self.n_entries += max(count, 0)
        if self.n_entries > MOST_ENTRIES:
            raise _TooLarge(f"{MOST_ENTRIES:,} entries")
        return count

    def from_recipe(self, recipe: Value, state: Value, attributes: Value) -> Value:
        kind = recipe.data[0][1].data
        if kind in ("compact_intseq", "compact_realseq"):
            count, first, step = state.data.tolist()
            return Value(first + step * np.arange(self.allow(int(count))), dict(attributes.data))
        if kind == "deferred_string":
            self.allow(len(state.data[0][1].data))
            return Value(state.data[0][1].texts(), dict(attributes.data))
        if kind.startswith("wrap_"):
            wrapped = state.data[0]
            return Value((wrapped[1] if isinstance(wrapped, tuple) else wrapped).data, dict(attributes.data))
        return Value([])


class _Reader(_Builder):
    def __init__(self, content: bytes) -> None:
        self._content = content
        self._at = 0
        self._symbols: list[Value] = []

    def objects(self) -> dict[str, Value]:
        if self.take(7) not in (b"RDX2\nX\n", b"RDX3\nX\n"):
            raise _NotPlain
        version, _, _ = self.integer(), self.integer(), self.integer()
        if version == 3:
            self.take(self.integer())  # the name of the writer's encoding
        return dict(self.value().data)

    def take(self, size: int) -> bytes:
        if not 0 <= size <= len(self._content) - self._at:
            raise ValueError("it is cut short")
        self._at += size
        return self._content[self._at - size : self._at]

    def integer(self) -> int:
        return int.from_bytes(self.take(4), signed=True)

    def _length(self) -> int:
        """Of strings or a list, whose every entry takes four bytes at least."""
        count = self.integer()
        if count > (len(self._content) - self._at) // 4:
            raise ValueError("it is cut short")
        return self.allow(count)

    def value(self) -> Value:
        """A list of pairs has the data [(name, value), ...]."""
        flags = self.integer()
        kind = flags & 0xFF
        if kind in (PAIR, END):
            return self._pairs(flags)
        if kind == REFERENCE:
            return self._symbols[((flags >> 8) or self.integer()) - 1]
        if kind == SYMBOL:
            self._symbols.append(Value(self._strings(1)[0]))
            return self._symbols[-1]
        if kind == COMPACT:
            return self.from_recipe(self.value(), self.value(), self.value())
        if kind in (LOGICALS, INTEGERS):
            value = Value(np.frombuffer(self.take(4 * self.integer()), ">i4"))
        elif kind == REALS:
            value = Value(np.frombuffer(self.take(8 * self.integer()), ">f8"))
        elif kind == STRINGS:
            value = Value(self._strings(self._length()))
        elif kind == LIST:
            value = Value([self.value() for _ in range(self._length())])
        elif kind == POINTER:  # Every data.table has an empty one.
            value = Value([])
            self._symbols.append(value)
            self.value(), self.value()
        else:
            raise _NotPlain
        if flags & HAS_ATTRIBUTES:
            value.attributes = dict(self.value().data)
        return value

    def _pairs(self, flags: int) -> Value:
        pairs = []
        while flags & 0xFF == PAIR:
            self.allow(1)
            if flags & HAS_ATTRIBUTES:
                self.value()
            name = self.value().data if flags & HAS_TAG else ""
            pairs.append((name, self.value()))
            flags = self.integer()
        if flags & 0xFF != END:  # The last pair may end in a value of its own.
            self._at -= 4
            pairs.append(("", self.value()))
        return Value(pairs)

    def _strings(self, count: int) -> list[str]:
        """NA becomes an empty one. Nearly all the time goes here."""
        content, at, strings = self._content, self._at, []
        for _ in range(count):
            _, size = struct.unpack_from(">2i", content, at)
            start, at = at + 8, at + 8 + max(size, 0)
            strings.append(content[start:at].decode(errors="replace"))
        self._at = at
        return strings


class _LibraryReader(_Builder):
    """The rdata package parses the file. Recipes are left to us, so that they stay within the limit."""

    def objects(self, content: bytes) -> dict[str, Value]:
        from rdata.parser import parse_data

        if len(content) > MOST_SLOW_BYTES:
            raise _TooLarge(f"{MOST_SLOW_BYTES >> 20} MB if it is text or holds code")
        with warnings.catch_warnings(action="ignore"):
            return dict(self.value(parse_data(content, expand_altrep=False, extension=".rda").object).data)

    def value(self, node: Any) -> Value:
        node = node.referenced_object or node
        kind = node.info.type.value
        self.allow(1)
        if kind == SYMBOL:
            return self.value(node.value)
        if kind == CHARACTERS:
            return Value((node.value or b"").decode(errors="replace"))
        if kind == PAIR:
            return self._pairs(node)
        if kind == COMPACT:
            return self.from_recipe(*map(self.value, node.value))
        if kind in (LOGICALS, INTEGERS):
            data: Any = np.ma.filled(node.value.astype(np.int32), INTEGER_NA)
        elif kind == REALS:
            data = node.value
        elif kind == STRINGS:
            data = [self.value(text).data for text in node.value]
        elif kind == LIST:
            data = [self.value(item) for item in node.value]
        else:
            return Value([])
        return Value(data, dict(self.value(node.attributes).data) if node.attributes else {})

    def _pairs(self, node: Any) -> Value:
        pairs = []
        while node.info.type.value == PAIR:
            pairs.append((self.value(node.tag).data if node.tag else "", self.value(node.value[0])))
            node = node.value[1]
        return Value(pairs if node.info.type.value == END else [*pairs, ("", self.value(node))])
