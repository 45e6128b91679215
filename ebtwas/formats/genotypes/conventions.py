"""What imputation programs write in FILTER, INFO and FORMAT."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array

# Minimac marks typed and imputed variants in FILTER.
_NO_FAILURE = r"(?:PASS|\.|GENOTYPED|GENOTYPED_ONLY|TYPED|TYPED_ONLY|IMPUTED)"
PASSING = rf"^{_NO_FAILURE}(?:;{_NO_FAILURE})*$"
R2_KEYS = ("R2", "DR2", "INFO", "AR2", "MACH_R2", "Rsq")  # Minimac, Beagle, IMPUTE, older Beagle, MaCH
# Dosages, the best first: of the genotype, of each haplotype in one field or in two, and genotype probabilities.
DOSAGE_FIELDS = ("DS", "HDS", "ADS", "AP", "AP1", "GP")


def passes(filters: str) -> bool:
    return filters == "PASS" or re.match(PASSING, filters) is not None


def _r2_pattern(key: str, allele: int = 0) -> str:
    """A list has one value for each ALT, and a single value serves all."""
    return rf"(?:^|;){key}=(?:[^,;]*,){{0,{allele}}}(?P<value>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?:[,;]|$)"


def imputation_r2(info: str, allele: int) -> float:
    """Of this ALT, from 0."""
    return next((float(found[1]) for key in R2_KEYS if (found := re.search(_r2_pattern(key, allele), info))), np.nan)


def imputation_r2s(info: pa.Array) -> Array:
    """`imputation_r2` of many records with one ALT."""
    found = [pc.extract_regex(info, _r2_pattern(key)).flatten()[0] for key in R2_KEYS]
    return pc.coalesce(*found).cast(pa.float64()).to_numpy(zero_copy_only=False)
