"""The rules that turn a cyvcf2 record into dosages. Every record outside the fast path comes through here."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebtwas.arrays import Array
from ebtwas.formats.genotypes.calls import FULL
from ebtwas.formats.genotypes.conventions import DOSAGE_FIELDS

ABSENT = -2  # cyvcf2's filler after the last allele of a call
MISSING_CALLS = "calls are missing, and get the variant's mean"
HALF_CALLS = "half calls such as ./1 count as missing"
NO_ALT = "records were dropped: no ALT allele"
MULTI_ALLELIC = "multi-allelic records were split, one variant per ALT"
FROM_FIELD = "records were read from {}"


class BadRecord(Exception):
    """What is wrong with a record, and the cure. The caller adds the place."""


@dataclass(frozen=True)
class Reading:
    columns: Array  # the samples to keep, in the order wanted
    use_ds: bool = True
    with_r2: bool = False


def open_vcf(path: str) -> Any:
    import cyvcf2

    cyvcf2.cyvcf2.set_htslib_log_level(0)  # We report faults ourselves; undeclared contigs and tags are none.
    return cyvcf2.VCF(path)


def record_codes(record: Any, n_alts: int, reading: Reading, counts: Counter[str]) -> tuple[Array, int]:
    """Codes (ALT alleles x donors) and the ploidy. A record that is dropped has no rows, and is counted."""
    nothing = np.empty((0, len(reading.columns)), np.int16), 2
    fields = record.FORMAT
    alleles = record.genotype.array()[reading.columns, :-1] if "GT" in fields else None
    field, ds, lone = _dosage_field(record, n_alts) if reading.use_ds and n_alts else ("", None, None)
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
    if lone is not None:
        haploid |= lone[reading.columns] & ~called
    ploidy = 1 if haploid.any() and not (called & ~haploid).any() and (called.any() or haploid.all()) else 2
    copies = (alleles == np.arange(1, n_alts + 1)[:, None, None]).sum(axis=2)
    codes = np.where(called, copies * (FULL // np.maximum(sizes, 1)), -1)
    if ds is not None:
        # A lone "." is a haploid call without an allele, if the record has haploid calls or writes other gaps as "./.".
        uncalled = ~called & (((sizes == 1) & (haploid.any() or (~called & (sizes == 2)).any())) | (ploidy == 1))
        codes = _with_dosages(codes, ds[reading.columns].T, haploid, uncalled, field)
        counts[FROM_FIELD.format(field)] += 1
    counts[MULTI_ALLELIC] += n_alts > 1
    counts[HALF_CALLS] += int(((known > 0) & ~called & (codes[0] < 0)).sum())
    counts[MISSING_CALLS] += int((codes[0] < 0).sum())
    counts["records are haploid, coded 0/1"] += ploidy == 1
    counts["haploid calls among diploid ones are coded 0/2"] += int(haploid.sum()) * (ploidy == 2)
    return codes, ploidy


def _dosage_field(record: Any, n_alts: int) -> tuple[str, Array | None, Array | None]:
    """The best usable field, its dosages (samples x ALTs), and which samples it shows to be haploid."""
    for field in (field for field in DOSAGE_FIELDS if field in record.FORMAT):
        values = record.format(field)
        if values is not None and values.dtype.kind != "f" and field == "DS":
            raise BadRecord("DS is not declared as Float. Mend the header, or pass --dosage-field GT")
        if values is None or values.dtype.kind != "f" or np.isnan(values).all():
            continue
        values = values.astype(float)
        if field == "DS" and values.shape[1] == n_alts:
            return field, values, None
        if field == "AP1" and values.shape[1] == n_alts:
            second = record.format("AP2") if "AP2" in record.FORMAT else None
            second = second if second is not None and second.shape == values.shape else np.full(values.shape, np.nan)
            return "AP1 and AP2", values + np.nan_to_num(second), np.isnan(second[:, 0]) & ~np.isnan(values[:, 0])
        size = (~np.isnan(values)).sum(axis=1)
        if n_alts == 1 and field in ("HDS", "ADS", "AP") and values.shape[1] <= 2:
            return field, (values[:, 0] + np.nan_to_num(values[:, 1:]).sum(axis=1))[:, None], size == 1
        # Older files give GP on the Phred scale, which does not sum to 1.
        if (
            n_alts == 1
            and field == "GP"
            and values.shape[1] <= 3
            and (np.abs(np.nansum(values, axis=1) - 1)[size > 0] < 0.05).all()
        ):
            return field, (values[:, 0] * 0 + np.nan_to_num(values) @ np.arange(values.shape[1]))[:, None], size == 2
    return "", None, None


def _with_dosages(codes: Array, ds: Array, haploid: Array, uncalled_haploid: Array, field: str) -> Array:
    """The dosage where it is given, and GT elsewhere."""
    given = ~np.isnan(ds)
    ds = np.where(given, ds, 0)
    if ds.min() < -0.01 or ds.max() > 2.01:
        raise BadRecord(f"{field} lies outside 0 to 2. Mend the record, or pass --dosage-field GT")
    # Imputation servers differ on whether a haploid DS runs to 1 or to 2. A called ALT allele settles it.
    witnesses = haploid if (codes[:, haploid] > 0).any() else haploid | uncalled_haploid
    to_one = (haploid | uncalled_haploid) & (ds[:, witnesses].max(initial=0) <= 1.01) & (ds.max(axis=0) <= 1.01)
    return np.where(given, np.clip(np.round(ds * np.where(to_one, FULL, FULL / 2)), 0, FULL), codes)
