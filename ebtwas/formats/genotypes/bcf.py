"""BCF, through cyvcf2."""

import warnings
from collections import Counter, deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from ebtwas.errors import InputError
from ebtwas.formats import bgzf
from ebtwas.formats.genotypes.calls import Variant, variant_table
from ebtwas.formats.genotypes.vcf_records import BadRecord, Reading, open_vcf, record_codes

CALLS_PER_BATCH = 2_000_000
MAX_PIECES = 32


class BcfFile:
    def __init__(self, path: Path) -> None:
        self.path, self.files = path, [path]
        self._indexed = bgzf.index_of(path) is not None and path.suffix == ".bcf"  # cyvcf2 goes by the name.
        reader = self._open()
        self.samples: list[str] = list(reader.samples)
        self.chromosomes: list[str] = [entry["ID"] for entry in reader.header_iter() if entry["HeaderType"] == "CONTIG"]

    def _open(self) -> Any:
        try:
            return open_vcf(str(self.path))
        except Exception:  # cyvcf2 raises a bare Exception.
            raise bgzf.damaged(self.path, "htslib cannot read its header") from None

    def pieces(self) -> list[list[str]]:
        """Groups of chromosomes; without an index, one empty group that stands for the whole file."""
        count = min(len(self.chromosomes), MAX_PIECES)
        by_region = self._indexed and count and not any(":" in name for name in self.chromosomes)
        if by_region:  # A query by region ends silently at a damaged block, so all blocks are checked first.
            deque(bgzf.read_blocks(self.path, 0, self.path.stat().st_size), maxlen=0)
        return [self.chromosomes[first::count] for first in range(count)] if by_region else [[]]

    def _records(self, chromosomes: list[str]) -> Iterator[Any]:
        reader = self._open()
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "no intervals found")
                for records in map(reader, chromosomes) if chromosomes else [reader]:
                    yield from records
        except Exception:  # cyvcf2 raises a bare Exception.
            raise bgzf.damaged(self.path, "htslib cannot read a record") from None

    def read(self, piece: list[str], reading: Reading, counts: Counter[str]) -> Iterator[pa.Table]:
        batch: list[Variant] = []
        for record in self._records(piece):
            try:
                codes, ploidy = record_codes(record, len(record.ALT), reading, counts)
            except BadRecord as bad:
                raise InputError(f"{self.path}, record {record.CHROM}:{record.POS}: {bad}.") from None
            site = (record.CHROM, record.POS, record.ID or ".", record.REF.upper())
            for alt, row in zip(record.ALT, codes, strict=False):
                batch.append(Variant(*site, alt.upper(), record.FILTER is None, ploidy, row))
            if len(batch) * len(reading.columns) >= CALLS_PER_BATCH:
                yield variant_table(batch)
                batch = []
        yield variant_table(batch)
