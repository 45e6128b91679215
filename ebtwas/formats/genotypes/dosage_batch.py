"""Gather the dosages that a library reads, one variant at a time, into a table of variants."""

from collections import Counter

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.compiled import compiled
from ebtwas.formats.genotypes.calls import FULL, SCHEMA
from ebtwas.formats.genotypes.packing import MISSING, N_BYTES, N_SHARED_COLUMNS, pack, table_of
from ebtwas.formats.genotypes.vcf_records import AMONG_DIPLOIDS, HAPLOID

CALLS = 4_000_000  # 8 MB of codes, which trades memory against the number of tables
SITE_COLUMNS = ("chrom", "pos", "file_id", "ref", "alt", "passed", "r2")
Site = tuple[str, int, str, str, str, bool, float]


class DosageBatch:
    def __init__(self, columns: Array, counts: Counter[str]) -> None:
        self._columns = columns.astype(np.uint32)
        self._in_order = np.arange(len(columns), dtype=np.uint32)
        self._counts = counts
        self._codes = np.empty(len(columns), np.int16)
        self._scratch = np.zeros((len(columns) + 3) // 4 * 4, np.int16)
        self._start()

    def _start(self) -> None:
        self._records = np.zeros((max(CALLS // len(self._columns), 1) + 1, N_SHARED_COLUMNS), np.int64)
        self._packed = np.empty(2 * len(self._scratch) * len(self._records), np.uint8)
        self._n_bytes = 0
        self._sites: list[Site] = []
        self._ploidy: list[int] = []

    @property
    def is_full(self) -> bool:
        return len(self._sites) * len(self._columns) >= CALLS

    def would_go_back(self, pos: int) -> bool:
        """The pseudo-autosomal variants may follow those of X, and must then start a table."""
        return bool(self._sites) and pos < self._sites[-1][1]

    def add(self, site: Site, dosage: Array, ploidy: Array) -> None:
        """`dosage` counts ALT alleles, with NaN or -9 where missing. It and `ploidy` are of all the file's samples."""
        if len(self._sites) == len(self._records):  # The ALTs of one record have overfilled it.
            self._records = np.r_[self._records, 0 * self._records]
            self._packed = np.r_[self._packed, self._packed]
        n_called, n_haploid = _to_codes(dosage, ploidy, self._columns, self._codes)
        record = self._records[len(self._sites)]
        pack(self._codes, self._in_order, self._scratch, self._packed[self._n_bytes :], record)
        self._n_bytes += record[N_BYTES]
        self._sites.append(site)
        is_haploid = 0 < n_haploid == n_called
        self._ploidy.append(1 if is_haploid else 2)
        self._counts[HAPLOID] += is_haploid
        self._counts[AMONG_DIPLOIDS] += 0 if is_haploid else n_haploid

    def take(self) -> pa.Table:
        """The variants so far. The batch is then empty."""
        count = len(self._sites)
        if count == 0:
            return SCHEMA.empty_table()
        columns = map(pa.array, zip(*self._sites, strict=True))
        sites = dict(zip(SITE_COLUMNS, columns, strict=True)) | {"ploidy": np.array(self._ploidy, np.int8)}
        table = table_of(self._records[:count], self._packed[: self._n_bytes], sites, len(self._columns), self._counts)
        self._start()
        return table


@compiled
def _to_codes(dosage: Array, ploidy: Array, columns: Array, codes: Array) -> tuple[int, int]:
    """Return how many of the donors are called, and how many of those are haploid."""
    n_called = n_haploid = 0
    for donor in range(len(columns)):
        copies, n_alleles = dosage[columns[donor]], ploidy[columns[donor]]
        is_called = (copies > -1) & (n_alleles > 0)
        code = np.rint(copies * (FULL if n_alleles == 1 else FULL // 2))
        codes[donor] = np.int16(min(max(code, 0.0), FULL)) if is_called else MISSING
        n_called += is_called
        n_haploid += is_called & (n_alleles == 1)
    return n_called, n_haploid
