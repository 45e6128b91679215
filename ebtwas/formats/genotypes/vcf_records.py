"""The rules that turn a cyvcf2 record into dosages. Every record outside the fast path comes through here."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebtwas.arrays import Array
from ebtwas.formats.genotypes.calls import FULL

ABSENT = -2  # cyvcf2's filler after the last allele of a call
MISSING_CALLS = "calls are missing, and get the variant's mean"
HALF_CALLS = "half calls such as ./1 count as missing"
NO_ALT = "records were dropped: no ALT allele"
MULTI_ALLELIC = "multi-allelic records were split, one variant per ALT"
FROM_DS = "records were read from DS"


class BadRecord(Exception):
    """What is wrong with a record, and the cure. The caller adds the place."""


@dataclass(frozen=True)
class Reading:
    columns: Array  # the samples to keep, in the order wanted
    use_ds: bool = True


def open_vcf(path: str) -> Any:
    import cyvcf2

    cyvcf2.cyvcf2.set_htslib_log_level(0)  # We report faults ourselves; undeclared contigs and tags are none.
    return cyvcf2.VCF(path)


def record_codes(record: Any, n_alts: int, reading: Reading, counts: Counter[str]) -> tuple[Array, int]:
    """Codes (ALT alleles x donors) and the ploidy. A record that is dropped has no rows, and is counted."""
    nothing = np.empty((0, len(reading.columns)), np.int16), 2
    fields = record.FORMAT
    alleles = record.genotype.array()[reading.columns, :-1] if "GT" in fields else None
    ds = record.format("DS") if reading.use_ds and "DS" in fields else None
    if ds is not None and ds.dtype.kind != "f":
        raise BadRecord("DS is not declared as Float. Mend the header, or pass --dosage-field GT")
    if ds is not None and (ds.shape[1] != n_alts or np.isnan(ds).all()):
        ds = None
    if n_alts == 0:
        counts[NO_ALT] += 1
        return nothing
    if alleles is None and ds is None:
        counts["records were dropped: no usable GT or DS"] += 1
        return nothing
    if alleles is None:
        alleles = np.full((len(reading.columns), 2), -1)
    if alleles.max() > n_alts:
        raise BadRecord(f"a call names allele {alleles.max()}, but there are {n_alts} ALT alleles. Mend the record")
    if (alleles[:, 2:] != ABSENT).any():
        counts["records were dropped: calls with more than two alleles"] += 1
        return nothing

    sizes, known = (alleles != ABSENT).sum(axis=1), (alleles >= 0).sum(axis=1)
    called = (known == sizes) & (sizes > 0)
    haploid = called & (sizes == 1)
    ploidy = 1 if called.any() and (haploid == called).all() else 2
    copies = (alleles == np.arange(1, n_alts + 1)[:, None, None]).sum(axis=2)
    codes = np.where(called, copies * (FULL // np.maximum(sizes, 1)), -1)
    if ds is not None:
        codes = _with_dosages(codes, ds[reading.columns].T.astype(float), haploid)
    counts[FROM_DS] += ds is not None
    counts[MULTI_ALLELIC] += n_alts > 1
    counts[HALF_CALLS] += int(((known > 0) & ~called & (codes[0] < 0)).sum())
    counts[MISSING_CALLS] += int((codes[0] < 0).sum())
    counts["records are haploid, coded 0/1"] += ploidy == 1
    counts["haploid calls among diploid ones are coded 0/2"] += int(haploid.sum()) * (ploidy == 2)
    return codes, ploidy


def _with_dosages(codes: Array, ds: Array, haploid: Array) -> Array:
    """DS where it is given, and GT elsewhere."""
    given = ~np.isnan(ds)
    ds = np.where(given, ds, 0)
    if ds.min() < -0.01 or ds.max() > 2.01:
        raise BadRecord("DS lies outside 0 to 2. Mend the record, or pass --dosage-field GT")
    # Imputation servers differ on whether a haploid DS runs to 1 or to 2.
    to_one = haploid & (ds[:, haploid].max(initial=0) <= 1.01)
    return np.where(given, np.clip(np.round(ds * np.where(to_one, FULL, FULL / 2)), 0, FULL), codes)
