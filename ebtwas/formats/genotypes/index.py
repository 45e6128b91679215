"""htslib's TBI and CSI indexes: which parts of a BGZF file hold which positions."""

import struct
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from isal import igzip, isal_zlib

from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats import bgzf
from ebtwas.formats.names import chromosome_key, match_chromosomes

Span = tuple[int, int]  # virtual offsets, between records
Wanted = Mapping[str, Array]  # positions, by `chromosome_key`
PIECE_BYTES = 8 << 20
CHUNK_BYTES = 8 << 20


class Index:
    def __init__(self, path: Path) -> None:
        index = igzip.decompress(path.read_bytes())
        if is_csi := index.startswith(b"CSI\x01"):
            self._shift, self._depth, length = struct.unpack_from("<3I", index, 4)
            names, (n_contigs,), at = index[44 : 16 + length], struct.unpack_from("<I", index, 16 + length), 20 + length
        else:
            self._shift, self._depth, (n_contigs, length) = 14, 5, struct.unpack_from("<I24xI", index, 4)
            names, at = index[36 : 36 + length], 36 + length
        self.names = names.decode("utf-8", "replace").split("\0")[:-1]  # A BCF has them in its header.
        self._shift, self._depth = min(self._shift, 32), min(self._depth, 10)
        header, parts = struct.Struct("<I8xI" if is_csi else "<II"), []
        for contig in range(n_contigs):
            (n_bins,), at = struct.unpack_from("<I", index, at), at + 4
            for _ in range(n_bins):
                number, n_spans = header.unpack_from(index, at)
                offsets, at = (
                    struct.unpack_from(f"<{2 * n_spans}q", index, at + header.size),
                    at + header.size + 16 * n_spans,
                )
                if number < _first_bin(self._depth + 1):  # The one beyond holds statistics.
                    parts += [(contig, number, *span) for span in zip(offsets[::2], offsets[1::2], strict=True)]
            if not is_csi:
                at += 4 + 8 * struct.unpack_from("<I", index, at)[0]
        rows = np.array(sorted(parts, key=lambda part: part[2]), np.int64).reshape(-1, 4)
        self._contigs, self._bins, self.starts, self.stops = rows.T

    def pieces(self, names: Sequence[str], wanted: Wanted) -> list[list[Span]]:
        """Spans with all records at these positions, and with the first of each contig, so that none is missed."""
        keys = [chromosome_key(name) for name in names]
        positions = {theirs: wanted[ours] for ours, theirs in match_chromosomes(wanted, set(keys)).items()}
        keep = np.zeros(len(self.starts), bool)
        keep[np.unique(self._contigs, return_index=True)[1]] = True
        for contig, key in ((contig, key) for contig, key in enumerate(keys) if key in positions):
            leaves = np.maximum(positions[key] - 1, 0) >> self._shift
            bins = [_first_bin(level) + (leaves >> 3 * (self._depth - level)) for level in range(self._depth + 1)]
            keep |= (self._contigs == contig) & np.isin(self._bins, np.concatenate(bins))
        pieces: list[list[Span]] = []
        size, end = PIECE_BYTES, 0
        for start, stop in zip(self.starts[keep].tolist(), self.stops[keep].tolist(), strict=True):
            if stop > end:  # Spans of different bins may overlap.
                if size >= PIECE_BYTES:
                    pieces, size = [*pieces, []], 0
                pieces[-1].append((max(start, end), stop))
                size, end = size + ((stop - max(start, end)) >> 16), stop
        return pieces


def _first_bin(level: int) -> int:
    return (8**level - 1) // 7


def read_spans(path: Path, spans: Sequence[Span]) -> Iterator[list[bytes]]:
    """Their content, some blocks at a time, which may end inside a record."""
    parts, size = list[bytes](), 0
    for block in (block for span in spans for block in bgzf.read_virtual(path, *span)):
        parts.append(block)
        if (size := size + len(block)) >= CHUNK_BYTES:
            yield parts
            parts, size = [], 0
    yield parts


def index_of(path: Path) -> Path | None:
    """The file's index, if it has one. An index of other content is refused; file times are no guide after a copy."""
    indexes = [index for suffix in (".csi", ".tbi") if (index := Path(f"{path}{suffix}")).is_file()]
    for index in indexes:
        try:
            end = int(Index(index).stops.max(initial=0))
            current = end == 0 or _is_end_of_data(path, end)
        except (OSError, EOFError, struct.error, isal_zlib.error, InputError):
            current = False
        if not current:
            raise InputError(
                f"{index} is stale or damaged: it does not describe {path.name}. "
                "Delete it, or rebuild it with `bcftools index -f`."
            )
    return indexes[0] if indexes else None


def _is_end_of_data(path: Path, virtual_offset: int) -> bool:
    block, within, size = virtual_offset >> 16, virtual_offset & 0xFFFF, path.stat().st_size
    if not size - 2 * bgzf.MAX_BLOCK <= block <= size:
        return False
    rest = b"".join(bgzf.read_blocks(path, block, size))
    return within <= len(rest) and not rest[within:].strip()
