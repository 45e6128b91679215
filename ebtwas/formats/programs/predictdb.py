"""PredictDB: the SQLite models and the SNP covariance that MetaXcan reads."""

import errno
import os
import sqlite3
import tempfile
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from isal import igzip

from ebtwas.arrays import Array

SQLITE_PATH_BYTES = 500  # It opens no longer path.
TABLES = """
PRAGMA journal_mode = OFF;
PRAGMA cache_size = -1000;
CREATE TABLE weights (rsid TEXT, gene TEXT, weight REAL, ref_allele TEXT, eff_allele TEXT, varID TEXT);
CREATE TABLE extra (
    gene TEXT PRIMARY KEY, genename TEXT, "n.snps.in.model" INTEGER,
    "pred.perf.R2" REAL, "pred.perf.pval" REAL, "pred.perf.qval" REAL,
    gene_type TEXT, phi REAL, coverage REAL, "pred.perf.note" TEXT
);
CREATE TABLE sample_info (
    n_samples INTEGER, population TEXT, tissue TEXT, genome_build TEXT, method TEXT, version TEXT, settings TEXT
);
"""


class PredictDbWriter:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def describe(self, sample_info: Sequence[object]) -> None:
        self._connection.execute("INSERT INTO sample_info VALUES (?, ?, ?, ?, ?, ?, ?)", sample_info)

    def add(self, extra: Sequence[object], weights: Iterable[Sequence[object]]) -> None:
        """Rows in the column order of TABLES."""
        self._connection.execute("INSERT INTO extra VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", extra)
        self._connection.executemany("INSERT INTO weights VALUES (?, ?, ?, ?, ?, ?)", weights)


@contextmanager
def model_file(path: Path) -> Iterator[PredictDbWriter]:
    fits = len(os.fsencode(path.resolve())) <= SQLITE_PATH_BYTES
    try:
        # The file is ours alone and is thrown away on a failure, so it needs neither locks nor a journal.
        address = f"{path.resolve().as_uri()}?nolock=1" if fits else ":memory:"
        with closing(sqlite3.connect(address, uri=True)) as connection:
            connection.executescript(TABLES)
            yield PredictDbWriter(connection)
            connection.execute("CREATE INDEX weights_gene ON weights (gene)")
            connection.commit()
            if not fits:
                path.write_bytes(connection.serialize())
    except sqlite3.OperationalError as error:
        primary_code = error.sqlite_errorcode & 0xFF
        code = errno.ENOSPC if primary_code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR) else errno.EIO
        raise OSError(code, str(error), str(path)) from None


def covariance_member(gene: str, snps: Sequence[str], covariance: Array) -> bytes:
    """One gene's upper triangle, gzipped."""
    lines = [
        f"{gene} {first} {second} {value:.12g}\n"
        for index, (first, row) in enumerate(zip(snps, covariance.tolist(), strict=True))
        for second, value in zip(snps[index:], row[index:], strict=True)
    ]
    return igzip.compress("".join(lines).encode(), mtime=0)


class CovarianceWriter:
    """Genes may come in any order. Their gzip members wait in a scratch file, and `finish` sorts the members."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._scratch = tempfile.TemporaryFile(dir=path.parent)  # noqa: SIM115
        self._genes: list[str] = []
        # Where each member starts, and the last ends. Tuples would take a gigabyte for splicing traits.
        self._edges = array("q", [0])

    def add(self, gene: str, member: bytes) -> None:
        self._genes.append(gene)
        self._edges.append(self._edges[-1] + self._scratch.write(member))

    def finish(self) -> None:
        with self._scratch, self._path.open("wb") as file:
            file.write(igzip.compress(b"GENE RSID1 RSID2 VALUE\n", mtime=0))
            for index in sorted(range(len(self._genes)), key=self._genes.__getitem__):
                self._scratch.seek(self._edges[index])
                file.write(self._scratch.read(self._edges[index + 1] - self._edges[index]))
