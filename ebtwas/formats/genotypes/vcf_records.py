"""The rules that turn a cyvcf2 record into dosages. Every record outside the fast path comes through here."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ebtwas.arrays import Array
from ebtwas.formats.chromosomes import chromosome_key
from ebtwas.formats.genotypes.calls import FULL
from ebtwas.formats.genotypes.conventions import (
    DOSAGE_FIELDS,
    GP_SUM_TOLERANCE,
    MAX_DOSAGE,
    MAX_HAPLOID_DOSAGE,
    MIN_DOSAGE,
)

ABSENT = -2  # cyvcf2's filler after the last allele of a call
MISSING_CALLS = "calls are missing, and get the variant's mean"
HALF_CALLS = "half calls such as ./1 count as missing"
NO_ALT = "records were dropped: no ALT allele"
MULTI_ALLELIC = "multi-allelic records were split, one variant per ALT"
POLYPLOID = "records were dropped: calls with more than two alleles"
HAPLOID = "records are haploid, coded 0/1"
AMONG_DIPLOIDS = "haploid calls among diploid ones are coded 0/2"
SEX_CHROMOSOMES = ("X", "Y", "23", "24", "Z", "W")
WITHOUT_DOSAGES = "remove the field, as `bcftools annotate -x` does. `ebtwas run` can also take --dosage-field GT"
FROM_FIELD = "records were read from {}"


class BadRecord(Exception):
    """What is wrong with a record, and the cure. The caller adds the place."""


@dataclass(frozen=True)
class RecordOptions:
    columns: Array  # the samples to keep, in the order wanted
    use_ds: bool = True
    with_r2: bool = False
    ref_last: bool = False  # in a BGEN
    # A site without an ALT then has its one allele as ALT, with no REF, so that it can match either allele of a model.
    keep_monomorphic: bool = False


class _Dosages(NamedTuple):
    field: str
    values: Array  # samples x ALTs, NaN where missing
    haploid: Array | None  # the samples that the field shows to be haploid, if it can
    missing: Array | None = None  # the samples that it shows to have no call, whatever GT says


def open_vcf(path: str) -> Any:
    import cyvcf2

    cyvcf2.cyvcf2.set_htslib_log_level(0)  # We report faults ourselves; undeclared contigs and tags are none.
    return cyvcf2.VCF(path)


def record_codes(
    record: Any, chrom: str, n_alts: int, reading: RecordOptions, counts: Counter[str]
) -> tuple[Array, int]:
    """Codes (ALT alleles x donors) and the ploidy. A record that is dropped has no rows, and is counted."""
    nothing = np.empty((0, len(reading.columns)), np.int16), 2
    fields = record.FORMAT
    alleles = record.genotype.array()[reading.columns, :-1] if "GT" in fields else None
    if n_alts == 0 and reading.keep_monomorphic and alleles is not None:
        return np.where((alleles == -1).any(axis=1), -1, FULL)[None], 2
    if n_alts == 0:
        counts[NO_ALT] += 1
        return nothing
    dosages = _best_dosages(record, n_alts) if reading.use_ds else None
    if alleles is None and dosages is None:
        counts["records were dropped: no usable GT or DS"] += 1
        return nothing
    if alleles is None:
        alleles = np.full((len(reading.columns), 2), -1)
    if alleles.max() > n_alts:
        raise BadRecord(f"a call names allele {alleles.max()}, but there are {n_alts} ALT alleles. Mend the record")
    if (alleles[:, 2:] != ABSENT).any():
        counts[POLYPLOID] += 1
        return nothing

    n_alleles = (alleles != ABSENT).sum(axis=1)
    n_known = (alleles >= 0).sum(axis=1)
    called = (n_known == n_alleles) & (n_alleles > 0)
    haploid = called & (n_alleles == 1)
    if dosages is not None and dosages.haploid is not None:
        haploid |= dosages.haploid[reading.columns] & ~called
    ploidy = _ploidy(called, haploid)
    copies = (alleles == np.arange(1, n_alts + 1)[:, None, None]).sum(axis=2)
    codes = np.where(called, copies * (FULL // np.maximum(n_alleles, 1)), -1)
    if dosages is not None:
        uncalled_haploid = _uncalled_haploid(n_alleles, called, haploid, ploidy, chrom)
        codes = _with_dosages(codes, dosages.values[reading.columns].T, haploid, uncalled_haploid, dosages.field)
        if dosages.missing is not None:
            codes[:, dosages.missing[reading.columns]] = -1
        counts[FROM_FIELD.format(dosages.field)] += 1
    counts[MULTI_ALLELIC] += n_alts > 1
    counts[HALF_CALLS] += int(((n_known > 0) & ~called & (codes[0] < 0)).sum())
    counts[MISSING_CALLS] += int((codes[0] < 0).sum())
    counts[HAPLOID] += ploidy == 1
    counts[AMONG_DIPLOIDS] += int(haploid.sum()) if ploidy == 2 else 0
    return codes, ploidy


def _ploidy(called: Array, haploid: Array) -> int:
    """1 if every call is haploid. With no calls, the dosages must show every donor to be."""
    if not haploid.any():
        return 2
    all_haploid = haploid[called].all() if called.any() else haploid.all()
    return 1 if all_haploid else 2


def _uncalled_haploid(n_alleles: Array, called: Array, haploid: Array, ploidy: int, chrom: str) -> Array:
    """The donors without a call who are taken to be haploid."""
    uncalled = ~called
    if ploidy == 1:
        return uncalled
    # A lone "." is a haploid call without an allele, if the record has haploid calls, or if it is on a sex chromosome
    # and writes other gaps as "./.". A merged file mixes the two spellings on the autosomes too.
    has_both_gaps = (uncalled & (n_alleles == 2)).any() and chromosome_key(chrom) in SEX_CHROMOSOMES
    dot_is_haploid = haploid.any() or has_both_gaps
    return uncalled & (n_alleles == 1) & dot_is_haploid


def _best_dosages(record: Any, n_alts: int) -> _Dosages | None:
    for field in DOSAGE_FIELDS:
        if field in record.FORMAT and (dosages := _read_dosages(record, field, n_alts)):
            return dosages
    return None


def _read_dosages(record: Any, field: str, n_alts: int) -> _Dosages | None:
    """None if the field is not usable."""
    values = record.format(field)
    if values is None:
        return None
    if values.dtype.kind != "f":
        if field == "DS":
            raise BadRecord(f"DS is not declared as Float. Mend the header, or {WITHOUT_DOSAGES}")
        return None
    if np.isnan(values).all():
        return None
    values = values.astype(float)
    width = values.shape[1]
    if field == "DS" and width == n_alts:
        return _Dosages(field, values, None)
    if field == "AP1" and width == n_alts:
        second = record.format("AP2") if "AP2" in record.FORMAT else None
        if second is None or second.shape != values.shape:
            second = np.full(values.shape, np.nan)
        only_first = np.isnan(second[:, 0]) & ~np.isnan(values[:, 0])
        return _Dosages("AP1 and AP2", values + np.nan_to_num(second), only_first)
    if n_alts != 1:
        return None
    n_given = (~np.isnan(values)).sum(axis=1)
    if field in ("HDS", "ADS", "AP") and width <= 2:
        total = values[:, 0] + np.nan_to_num(values[:, 1:]).sum(axis=1)
        return _Dosages(field, total[:, None], n_given == 1)
    if field == "GP" and width <= 3:
        # Older files give GP on the Phred scale, which does not sum to 1. IMPUTE writes a missing call as zeros.
        is_missing = (n_given > 1) & ~np.nan_to_num(values).any(axis=1)
        is_given = (n_given > 0) & ~is_missing
        sums_to_one = np.abs(np.nansum(values, axis=1) - 1) < GP_SUM_TOLERANCE
        if is_given.any() and sums_to_one[is_given].all():
            nan_if_missing = np.where(is_given, values[:, 0] * 0, np.nan)
            expected = nan_if_missing + np.nan_to_num(values) @ np.arange(width)
            return _Dosages(field, expected[:, None], is_given & (n_given == 2), is_missing)
    return None


def _with_dosages(codes: Array, ds: Array, haploid: Array, uncalled_haploid: Array, field: str) -> Array:
    """The dosage where it is given, and GT elsewhere."""
    given = ~np.isnan(ds)
    ds = np.where(given, ds, 0)
    if ds.min() < MIN_DOSAGE or ds.max() > MAX_DOSAGE:
        raise BadRecord(f"{field} lies outside 0 to 2. Mend the record, or {WITHOUT_DOSAGES}")
    # Imputation servers differ on whether a haploid DS runs to 1 or to 2. A called ALT allele settles it.
    taken_as_haploid = haploid | uncalled_haploid
    witnesses = haploid if (codes[:, haploid] > 0).any() else taken_as_haploid
    haploid_scale_is_one = ds[:, witnesses].max(initial=0) <= MAX_HAPLOID_DOSAGE
    runs_to_one = taken_as_haploid & haploid_scale_is_one & (ds.max(axis=0) <= MAX_HAPLOID_DOSAGE)
    dosage_codes = np.clip(np.round(ds * np.where(runs_to_one, FULL, FULL / 2)), 0, FULL)
    return np.where(given, dosage_codes, codes)
