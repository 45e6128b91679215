"""BCF. We split the records ourselves, for parallel reading; cyvcf2 parses all that the fast path declines."""

import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ebtwas.errors import InputError
from ebtwas.formats import bgzf
from ebtwas.formats.files import first_bytes, open_bytes
from ebtwas.formats.genotypes.calls import Variant, variant_table
from ebtwas.formats.genotypes.conventions import R2_DECIMALS, R2_KEYS, imputation_r2, passes
from ebtwas.formats.genotypes.index import CHUNK_BYTES, PIECE_BYTES, Index, Span, Wanted, index_of, read_spans
from ebtwas.formats.genotypes.vcf_records import BadRecord, RecordOptions, open_vcf, record_codes

LARGEST_RECORD = 256 << 20  # A longer one is taken for damage, so that a wrong length cannot fill the memory.
MAGIC_BYTES = 5  # "BCF" and its version; the length of the header's text follows in four bytes


class BcfFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = [path]
        self._index = index_of(path) if bgzf.is_block(first_bytes(path)) else None
        with path.open("rb") as file:  # htslib finds URLs and indexes in names.
            reader = self._open(f"/dev/fd/{file.fileno()}")
        self.samples: list[str] = list(reader.samples)
        with open_bytes(path) as stream:
            head = stream.read(MAGIC_BYTES + 4)
            text = stream.read(int.from_bytes(head[MAGIC_BYTES:], "little"))
        self._header = head + text
        lines = text.decode("utf-8", "ebtwas-legacy").splitlines()
        self._contigs = _dictionary(lines, "contig", {})
        self._keys = _dictionary(lines, "FILTER|INFO|FORMAT", {"PASS": 0})
        self._float_keys = {name for name, fields in _declared(lines, "FORMAT") if fields.get("Type") == "Float"}
        self._declared = {kind: {name for name, _ in _declared(lines, kind)} for kind in ("FILTER", "INFO", "FORMAT")}
        self.chromosomes = [name for name in self._contigs if name]

    def _open(self, path: str) -> Any:
        try:
            return open_vcf(path)
        except Exception:  # cyvcf2 raises a bare Exception.
            raise bgzf.damaged(self.path, "htslib cannot read its header") from None

    def pieces(self, wanted: Wanted | None) -> Sequence[list[Span] | None]:
        """Only an index can tell where records start; None stands for the whole file."""
        index = Index(self._index) if self._index else None
        if index is None or len(index.starts) == 0:
            return [None]
        if wanted is not None:
            return index.pieces(self._contigs, wanted)
        # A piece starts at the first indexed record in each stretch of PIECE_BYTES, and the first at the header.
        first_in_stretch = {0: 0}
        for start in index.starts.tolist():
            first_in_stretch.setdefault((start >> 16) // PIECE_BYTES, start)
        end_of_file = self.path.stat().st_size << 16  # as a virtual offset
        return [[span] for span in pairwise([*sorted(first_in_stretch.values()), end_of_file])]

    def _chunks(self, piece: list[Span] | None) -> Iterator[list[bytes]]:
        if piece is None:
            with open_bytes(self.path) as stream:
                while chunk := stream.read(CHUNK_BYTES):
                    yield [chunk]
        else:
            yield from read_spans(self.path, piece)

    def read(self, piece: list[Span] | None, reading: RecordOptions, counts: Counter[str]) -> Iterator[pa.Table]:
        from ebtwas.formats.genotypes import bcf_fast

        names = bcf_fast.Dictionary(self._contigs, self._keys, self._declared, self._float_keys)
        starts_at_header = not piece or piece[0][0] == 0
        header_left = len(self._header) if starts_at_header else 0
        rest = b""  # the start of a record that the last chunk cut
        for blocks in self._chunks(piece):
            content = b"".join([rest, *blocks])[header_left:]
            header_left = max(header_left - sum(map(len, blocks)), 0)
            parsed, end = bcf_fast.parse(content, names, len(self.samples), reading, counts)
            yield parsed.with_others(*self._parse_slowly(parsed.declined, reading, counts))
            rest = content[end:]
            if len(rest) > LARGEST_RECORD:
                break
        if rest:
            raise bgzf.damaged(self.path, "a record is cut off")

    def _parse_slowly(
        self, records: list[tuple[int, bytes]], reading: RecordOptions, counts: Counter[str]
    ) -> tuple[list[int], pa.Table]:
        origins: list[int] = []
        variants: list[Variant] = []
        if not records:
            return origins, variant_table(variants)
        from ebtwas.formats.genotypes.bcf_fields import Malformed, without_odd_fields

        try:
            safe = [without_odd_fields(data, self._keys, len(self.samples), self._float_keys) for _, data in records]
        except Malformed as fault:
            raise bgzf.damaged(self.path, str(fault)) from None
        with tempfile.TemporaryFile() as scratch:
            scratch.writelines([self._header, *safe])
            scratch.seek(0)
            reader = self._open(f"/dev/fd/{scratch.fileno()}")
            for index, _ in records:
                try:
                    record = next(reader)
                    site = (record.CHROM, record.POS, record.ID or ".", record.REF.upper())
                    alts = record.ALT
                    passed = passes(record.FILTER or ".")
                    info = _r2_text(record) if reading.with_r2 else ""
                except Exception:  # cyvcf2 raises a bare Exception.
                    raise bgzf.damaged(self.path, "htslib cannot read a record") from None
                try:
                    codes, ploidy = record_codes(record, site[0], len(alts), reading, counts)
                except BadRecord as bad:
                    raise InputError(f"{self.path}, record {site[0]}:{site[1]}: {bad}.") from None
                if not alts:  # It has a row of codes only with `keep_monomorphic`.
                    site, alts = (*site[:3], ""), [site[3]]
                for number, (alt, row) in enumerate(zip(alts, codes, strict=False)):
                    origins.append(index)
                    r2 = round(imputation_r2(info, number), R2_DECIMALS) if info else np.nan
                    variants.append(Variant(*site, alt.upper(), passed, ploidy, row, r2))
            reader.close()
        return origins, variant_table(variants)


def _r2_text(record: Any) -> str:
    found = {key: np.ravel(value) for key in R2_KEYS if (value := record.INFO.get(key)) is not None}
    return ";".join(f"{key}={','.join(map(str, values))}" for key, values in found.items())


def _declared(lines: list[str], kinds: str) -> Iterator[tuple[str, dict[str, str]]]:
    """The ID and the fields of each such header line. Quoted text may hold anything, and is left out."""
    for line in lines:
        if found := re.match(rf"##(?:{kinds})=<(.*)>", line):
            plain = re.sub(r'"(?:[^"\\]|\\.)*"', "", found[1])
            fields = {
                key.strip(): value.strip() for key, _, value in (part.partition("=") for part in plain.split(","))
            }
            if "ID" in fields:
                yield fields["ID"], fields


def _dictionary(lines: list[str], kinds: str, numbers: dict[str, int]) -> list[str]:
    """Records name contigs and keys by number: that of IDX, or else the next one."""
    for name, fields in _declared(lines, kinds):
        stated = re.fullmatch(r"\d{1,7}", fields.get("IDX", ""))
        numbers.setdefault(name, int(stated[0]) if stated else max(numbers.values(), default=-1) + 1)
    names = [""] * (max(numbers.values(), default=-1) + 1)
    for name, number in numbers.items():
        names[number] = name
    return names
