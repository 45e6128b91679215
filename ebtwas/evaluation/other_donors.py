"""The genotypes of the people who are in a run's genotype files, but have no expression, and so are not stored."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas import limits, log
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.files import digest
from ebtwas.formats.genotypes.calls import dosages
from ebtwas.formats.genotypes.sources import GenotypeFile, open_genotypes
from ebtwas.store.run import FILE_SETTINGS, Run
from ebtwas.variants.alleles import match_alleles
from ebtwas.variants.opening import look_up

BYTES_PER_CALL = 2


class OtherDonors:
    def __init__(self, run: Run, variants: pa.Table, bytes_each: int) -> None:
        """They are read at these variants of the run. There are none if its files are gone or have changed.

        Nor are there any if they would not fit in memory, where the caller needs `bytes_each` beside their calls.
        """
        self.names: list[str] = []
        self._ploidy = variants["ploidy"].to_numpy()
        files = _genotype_files(run)
        if not files:
            log.warn("the genotype files are gone or have changed, so only donors with expression can be named.")
            return
        stored = set(run.record("expression")["donors"])
        names = [name for name in files[0].samples if name not in stored]
        most = limits.OTHER_DONORS_BYTES // (BYTES_PER_CALL * len(variants) + bytes_each)
        if len(names) > most:
            log.warn(
                f"the {len(names):,} genotyped people without expression are too many to search, so only donors with "
                f"expression can be named. To search up to {most:,} of them, train on a file that has no others."
            )
            return
        self.names = names
        if not names:
            return
        options = {"use_ds": run.settings.dosage_field == "auto", "keep_failed": run.settings.keep_failed}
        with look_up("mix-ups", files, variants, None, 1, donors=self.names, **options) as panel:
            match = match_alleles(panel.genome.sites(variants), panel.sites)
            is_found = match.found >= 0
            self._calls = panel[match.found[is_found]].read(["calls", "af", "ploidy"])
        self._rows = np.where(is_found, is_found.cumsum() - 1, -1)
        self._swapped = match.swapped
        self._af = variants["af"].to_numpy()

    def dosages(self, variants: Array) -> Array:
        """Donors x these variants, coded as in the run. A variant that none of them has called gets the run's mean."""
        shares = np.tile(self._af[variants], (len(self.names), 1))
        is_found = self._rows[variants] >= 0
        if is_found.any():
            calls = self._calls.take(self._rows[variants[is_found]])
            read = dosages(calls, len(self.names)) / calls["ploidy"].to_numpy()
            shares[:, is_found] = np.where(self._swapped[variants[is_found]], 1 - read, read)
        return np.where(np.isnan(shares), self._af[variants], shares) * self._ploidy[variants]


def _genotype_files(run: Run) -> list[GenotypeFile]:
    """The run lists its inputs without their roles, so each is tried."""
    lists = {getattr(run.settings, name) for name in FILE_SETTINGS}  # A list of variants may be a VCF.
    files: dict[Path, GenotypeFile] = {}
    for path in run.files.keys() - lists:
        with suppress(InputError, OSError):
            files |= {file.path: file for file in open_genotypes([Path(path)])}
    parts = [part for file in files.values() for part in file.files]
    if any(run.files.get(str(part)) != digest(part) for part in parts):
        return []
    return [files[path] for path in sorted(files)]
