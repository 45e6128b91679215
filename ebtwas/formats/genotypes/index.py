"""htslib's TBI and CSI indexes: which parts of a BGZF file hold which positions."""

import struct
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from isal import igzip, isal_zlib

from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats import bgzf
from ebtwas.formats.chromosomes import chromosome_key, match_chromosomes

Span = tuple[int, int]  # virtual offsets, between records
Wanted = Mapping[str, Array]  # positions, by `chromosome_key`
Entry = tuple[int, int, int, int]  # a contig, a bin, and a span
PIECE_BYTES = (
    8 << 20
)  # compressed, for one task. Smaller ones share the work more evenly, and each has a cost to start.
CHUNK_BYTES = 8 << 20  # of content parsed at once, which trades memory against the number of calls
# The smallest bins span 2**shift bases, and lie `depth` levels below the root. TBI fixes both, and CSI states them.
TBI_SHIFT = 14
TBI_DEPTH = 5
# These bound what a damaged CSI can ask for. Ten levels are the most whose bins can be numbered in 32 bits.
MAX_SHIFT = 32
MAX_DEPTH = 10


class Index:
    def __init__(self, path: Path) -> None:
        content = igzip.decompress(path.read_bytes())
        is_csi = content.startswith(b"CSI\x01")
        if is_csi:
            shift, depth, extra_bytes = struct.unpack_from("<3I", content, 4)
            extra_end = 16 + extra_bytes
            names = content[44:extra_end]  # They follow 28 bytes of tabix's settings.
            (n_contigs,) = struct.unpack_from("<I", content, extra_end)
            bins_start = extra_end + 4
        else:
            shift, depth = TBI_SHIFT, TBI_DEPTH
            n_contigs, name_bytes = struct.unpack_from("<I24xI", content, 4)
            bins_start = 36 + name_bytes
            names = content[36:bins_start]
        self.names = names.decode("utf-8", "replace").split("\0")[:-1]  # A BCF has them in its header.
        self._shift = min(shift, MAX_SHIFT)
        self._depth = min(depth, MAX_DEPTH)
        entries = self._read_bins(content, bins_start, n_contigs, is_csi)
        entries.sort(key=lambda entry: entry[2])  # into the file's order
        self._contigs, self._bins, self.starts, self.stops = np.array(entries, np.int64).reshape(-1, 4).T

    def _read_bins(self, content: bytes, at: int, n_contigs: int, is_csi: bool) -> list[Entry]:
        bin_header = struct.Struct("<I8xI" if is_csi else "<II")
        entries: list[Entry] = []
        for contig in range(n_contigs):
            (n_bins,) = struct.unpack_from("<I", content, at)
            at += 4
            for _ in range(n_bins):
                number, n_spans = bin_header.unpack_from(content, at)
                at += bin_header.size
                offsets = struct.unpack_from(f"<{2 * n_spans}q", content, at)
                at += 16 * n_spans
                if number < _first_bin(self._depth + 1):  # The one beyond holds statistics.
                    entries += [(contig, number, *span) for span in zip(offsets[::2], offsets[1::2], strict=True)]
            if not is_csi:  # TBI's linear index is not used.
                (n_windows,) = struct.unpack_from("<I", content, at)
                at += 4 + 8 * n_windows
        return entries

    def pieces(self, names: Sequence[str], wanted: Wanted) -> list[list[Span]]:
        """Spans with all records at these positions, and with the first of each contig, so that none is missed."""
        keys = [chromosome_key(name) for name in names]
        positions = {theirs: wanted[ours] for ours, theirs in match_chromosomes(wanted, set(keys)).items()}
        keep = np.zeros(len(self.starts), bool)
        _, first_of_each_contig = np.unique(self._contigs, return_index=True)
        keep[first_of_each_contig] = True
        for contig, key in enumerate(keys):
            if key in positions:
                keep |= (self._contigs == contig) & np.isin(self._bins, self._bins_over(positions[key]))
        return _group_spans(self.starts[keep].tolist(), self.stops[keep].tolist())

    def _bins_over(self, positions: Array) -> Array:
        """The bins of every level that cover these positions. A bin has 2**3 children."""
        leaves = np.maximum(positions - 1, 0) >> self._shift
        bins = [_first_bin(level) + (leaves >> 3 * (self._depth - level)) for level in range(self._depth + 1)]
        return np.concatenate(bins)


def _first_bin(level: int) -> int:
    return (8**level - 1) // 7


def _group_spans(starts: list[int], stops: list[int]) -> list[list[Span]]:
    """Pieces of about PIECE_BYTES. Spans of different bins may overlap, and are cut so that no record comes twice."""
    pieces: list[list[Span]] = []
    size = 0
    covered = 0
    for start, stop in zip(starts, stops, strict=True):
        if stop <= covered:
            continue
        if not pieces or size >= PIECE_BYTES:
            pieces.append([])
            size = 0
        start = max(start, covered)
        pieces[-1].append((start, stop))
        size += (stop - start) >> 16  # from virtual offsets to bytes of the file
        covered = stop
    return pieces


def read_spans(path: Path, spans: Sequence[Span]) -> Iterator[list[bytes]]:
    """Their content, some blocks at a time, which may end inside a record."""
    blocks: list[bytes] = []
    size = 0
    for start, stop in spans:
        for block in bgzf.read_virtual(path, start, stop):
            blocks.append(block)
            size += len(block)
            if size >= CHUNK_BYTES:
                yield blocks
                blocks = []
                size = 0
    yield blocks


def index_of(path: Path) -> Path | None:
    """The file's index, if it has one. An index of other content is refused; file times are no guide after a copy."""
    indexes = [index for index in (Path(f"{path}.csi"), Path(f"{path}.tbi")) if index.is_file()]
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
    block, within = bgzf.split_virtual(virtual_offset)
    size = path.stat().st_size
    if not size - 2 * bgzf.MAX_BLOCK <= block <= size:
        return False
    rest = b"".join(bgzf.read_blocks(path, block, size))
    return within <= len(rest) and not rest[within:].strip()
