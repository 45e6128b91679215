"""GWAS results, streamed as sites with a z-score for the allele in `alt`."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.statistics.frequencies import read_frequencies
from ebtwas.formats.statistics.layouts import find_layout
from ebtwas.formats.statistics.naming import STATISTICS
from ebtwas.formats.statistics.reader import Reading, StatisticsFile, Tally, said_once
from ebtwas.formats.statistics.roles import ROLES
from ebtwas.formats.statistics.z_scores import effects, standard_errors
from ebtwas.formats.tables.columns import Chunk
from ebtwas.formats.tables.sites import vcf_table
from ebtwas.formats.tables.table import Table, label


class GwasFile(StatisticsFile):
    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading, is_eqtl=False)

    def tables(self, tally: Tally) -> Iterator[pa.Table]:
        """The usable rows, with the columns id, chrom, pos, ref, alt, z, se, n, af and some_af."""
        for rows in self.read(tally):
            table = self.alleles.sites(rows.chunk)
            frequencies = read_frequencies(rows.chunk, table["alt"].combine_chunks())
            se = self._errors(rows.chunk, rows.z)
            values = {"z": rows.z, "se": se, "n": rows.n, "af": frequencies.effect, "some_af": frequencies.unnamed}
            for name, column in values.items():
                table = table.append_column(name, pa.array(column))
            usable = ~np.isnan(rows.z)
            tally.counts["rows dropped: no usable statistic"] += int((~usable).sum())
            if usable.any():
                yield table.filter(usable)

    def _errors(self, chunk: Chunk, z: Array) -> Array:
        """The standard errors that turn z into the file's effects, or NaN. A file with z may have junk beside it."""
        try:
            se = standard_errors(chunk)
            if self.z.sources[0] != "ratio":  # The column may then be the error of an odds ratio.
                with np.errstate(all="ignore"):
                    implied = np.abs(effects(chunk) / z)
                se = np.where((implied > 0) & np.isfinite(implied), implied, se)
        except InputError:
            return np.full(len(z), np.nan)
        return np.where(se > 0, se, np.nan)


def judge_rows(files: Sequence[GwasFile], tallies: Sequence[Tally]) -> list[str]:
    """Refuse a GWAS that is empty or was cut to its best rows. Return every warning about its files."""
    if not any(tally.n_usable for tally in tallies):
        reasons = "; ".join(f"{count:,} {what}" for what, count in tallies[0].counts.items() if count)
        raise InputError(f"{files[0].path} has no usable row ({reasons or 'it is empty'}). Check its columns.")
    warnings = []
    for file, tally in zip(files, tallies, strict=True):
        if tally.selection():
            raise InputError(
                f"{file.path} holds only significant rows: {tally.selection()}. Every gene near them would look "
                "significant too. Give the whole GWAS, or all the rows of a region."
            )
        warnings += file.warnings + file.losses(tally)
    return said_once(warnings)


def size_note(n: float) -> str:
    return f"the median N is {n:,.0f}"


def has_statistics(path: Path) -> bool:
    """Whether the file is GWAS results rather than a list of variants."""
    table = vcf_table(path) or Table(path)
    if table.labels[8:9] == ["format"]:
        _, cells = next(table.rows(), (0, table.header))
        return bool({"ES", "EZ"} & set(cells[8].split(":")))
    labels = [label(word) for name in table.header for word in (name, *name.split())]
    layout = find_layout(labels, is_eqtl=False)
    if layout and (layout.families or layout.roles.keys() & set(STATISTICS)):
        return True
    return any(name in labels for role in STATISTICS for name in ROLES[role].labels)
