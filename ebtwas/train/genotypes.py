"""A run's genotypes in the form in which products with them are quickest."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.formats.genotypes.calls import FULL, MANY_DONORS, centred_dosages, hard_calls
from ebtwas.formats.genotypes.packing import centre_codes
from ebtwas.stats.kernels.dosages import ShortDosages
from ebtwas.stats.kernels.packed import Genotypes, PackedCalls
from ebtwas.store.variants import VariantStore


def load_genotypes(store: VariantStore, indexes: Array, *, pack_from: int) -> tuple[Genotypes, pa.Table]:
    """Donors x these variants, and the variants' table. With fewer than `pack_from` they are plain floats."""
    n_donors = store.n_donors
    parts = store.parts(indexes)
    seen = []
    for part in parts:
        seen.append(part)
        if n_donors > MANY_DONORS and len(indexes) >= pack_from and hard_calls(part, n_donors) is None:
            return _short_dosages(chain(seen, parts), len(indexes), n_donors)
    variants = pa.concat_tables(seen).combine_chunks()
    calls = hard_calls(variants, n_donors) if len(variants) >= pack_from else None
    if calls is None:
        return centred_dosages(variants, n_donors), variants
    af, maf, ploidy = (np.nan_to_num(variants[name].to_numpy()) for name in ("af", "maf", "ploidy"))
    return PackedCalls.of(calls, n_donors, af, maf, ploidy), variants


def _short_dosages(parts: Iterable[pa.Table], n_variants: int, n_donors: int) -> tuple[ShortDosages, pa.Table]:
    """Each part is let go once it is copied, so that the calls are never held twice."""
    codes = np.empty((n_variants, n_donors), np.int16)
    sites = []
    start = 0
    for part in parts:
        centre_codes(part, codes[start : start + len(part)])
        sites.append(part.drop_columns("calls"))
        start += len(part)
    variants = pa.concat_tables(sites).combine_chunks()
    scale = (variants["ploidy"].to_numpy() / FULL).astype(np.float32)
    return ShortDosages(codes, np.arange(n_variants), scale), variants
