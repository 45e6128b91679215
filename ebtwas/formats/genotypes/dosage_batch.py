"""Gather the dosages that a library reads, one variant at a time, into a table of variants."""

from collections import Counter

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.compiled import compiled
from ebtwas.formats.genotypes.calls import FULL, SCHEMA
from ebtwas.formats.genotypes.packing import MISSING, N_BYTES, N_MISSING, N_SHARED_COLUMNS, pack, table_of
from ebtwas.formats.genotypes.vcf_records import AMONG_DIPLOIDS, HAPLOID

CALLS = 4_000_000  # 8 MB of codes, which trades memory against the number of tables
SITE_COLUMNS = ("chrom", "pos", "file_id", "ref", "alt", "passed", "r2")
Site = tuple[str, int, str, str, str, bool, float]


class DosageBatch:
    def __init__(self, columns: Array, counts: Counter[str]) -> None:
        self._columns = columns.astype(np.uint32)
        self._counts = counts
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
        codes, has_haploids = _to_codes(dosage, ploidy)
        record = self._records[len(self._sites)]
        pack(codes, self._columns, self._scratch, self._packed[self._n_bytes :], record)
        n_haploid = np.count_nonzero(((ploidy == 1) & (codes >= 0))[self._columns]) if has_haploids else 0
        self._n_bytes += record[N_BYTES]
        self._sites.append(site)
        is_haploid = bool(0 < n_haploid == len(self._columns) - record[N_MISSING])
        self._ploidy.append(1 if is_haploid else 2)
        self._counts[HAPLOID] += is_haploid
        self._counts[AMONG_DIPLOIDS] += 0 if is_haploid else int(n_haploid)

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
def _to_codes(dosage: Array, ploidy: Array) -> tuple[Array, bool]:
    """Also whether any sample is haploid. All are coded, since picking out the donors would not be vectorised."""
    codes = np.empty(len(dosage), np.int16)
    has_haploids = False
    for sample in range(len(codes)):
        copies, n_alleles = dosage[sample], ploidy[sample]
        is_called = (copies > -1) & (n_alleles > 0)
        code = np.rint(copies * (np.float64(FULL) if n_alleles == 1 else FULL / 2)) if is_called else 0.0
        code = code if code > 0 else 0.0
        codes[sample] = np.int32(code if code < FULL else FULL) if is_called else MISSING
        has_haploids |= n_alleles == 1
    return codes, has_haploids
