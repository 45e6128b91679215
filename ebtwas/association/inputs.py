"""What an association is asked to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ebtwas.errors import InputError
from ebtwas.settings import MIN_COVERAGE
from ebtwas.variants.gwas import GwasInput

LABEL = "associate"
# A trait's SNP heritability. 0 means no correction, and no warning about it.
Heritability = float | Literal["auto"] | None


@dataclass(frozen=True)
class Trait:
    gwas: GwasInput
    n: float | None = None  # the GWAS's sample size, in place of the file's median
    h2: Heritability = None

    def __post_init__(self) -> None:
        if self.h2 not in (None, "auto") and (isinstance(self.h2, str) or not 0 <= (self.h2 or 0) <= 1):
            raise InputError(f"The heritability is {self.h2!r}. Give auto, or a number from 0 to 1.")
        if self.n is not None and not self.n >= 1:
            raise InputError(f"The GWAS's sample size is {self.n}. Give at least 1.")


@dataclass(frozen=True)
class Setup:
    """What is the same for every trait."""

    reference: Sequence[Path] = ()
    covariance: Path | None = None
    rsid_map: Path | None = None
    gtf: Path | None = None
    min_coverage: float = MIN_COVERAGE
    loci: bool = True
    groups: Path | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.min_coverage <= 1:
            raise InputError(f"The least coverage is {self.min_coverage}. Give a share from 0 to 1.")
