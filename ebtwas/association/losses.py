"""Count what could not be tested. Only genes on the GWAS's own chromosomes can be lost."""

from collections import Counter

import numpy as np
import pandas as pd

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.association.inputs import LABEL
from ebtwas.models.harmonising import Harmonised
from ebtwas.variants.gwas import MatchedGwas
from ebtwas.variants.sites import Genome

ELSEWHERE = "the GWAS has no variant on its chromosome"
CANCELLING = "the weights cancel in this LD"
MOST_LOST = 0.25  # of the genes. A GWAS and a panel of HapMap3's SNPs lose a tenth of dense models at most.


def is_on(chrom: pd.Series, chromosomes: list[str]) -> Array:
    """Which of these names are among the chromosomes, or are blank and so may be."""
    numbers = Genome(chromosomes).numbers(chrom.dropna().unique())
    lacking = [name for name, number in numbers.items() if name and number < 0]
    return ~chrom.isin(lacking).to_numpy()


def count_variants(harmonised: Harmonised, gwas: MatchedGwas, chromosomes: list[str]) -> Counter[str]:
    """What became of the models' variants."""
    rows = harmonised.rows[is_on(harmonised.models.sites["chrom"].to_pandas(), chromosomes)]
    return gwas.match.counts("GWAS", rows[rows >= 0]) + Counter(
        {"are not usable in the reference": int((rows < 0).sum())}
    )


def why_untested(pairs: pd.DataFrame, min_coverage: float) -> Array:
    """For each pair, the reason, or None if it is tested."""
    reasons = np.full(len(pairs), f"coverage is below {min_coverage:g}", object)
    reasons[pairs["cancels"]] = CANCELLING
    reasons[pairs["n_used"] == 0] = "no SNP is left"
    reasons[pairs["z"].notna()] = None
    return reasons


def say_what_is_tested(pairs: pd.DataFrame, genes: pd.DataFrame, min_coverage: float) -> None:
    is_counted = (genes["reason"] != ELSEWHERE).to_numpy()
    log.say_counts(
        LABEL, {"genes lie on chromosomes that the GWAS lacks, and are not counted": int((~is_counted).sum())}
    )
    pairs = pairs[["z", "coverage", "n_used", "cancels"]][is_counted[pairs["gene"]]]
    is_tested = pairs["z"].notna()
    mean_coverage = f"; their mean coverage is {pairs['coverage'][is_tested].mean():.2f}" if is_tested.any() else ""
    log.say(f"{LABEL}: {is_tested.sum():,} of {len(pairs):,} models are tested{mean_coverage}")
    reasons = Counter(why_untested(pairs[~is_tested], min_coverage))
    log.say_counts(LABEL, {f"models are not tested: {reason}": count for reason, count in reasons.items()})


def loss_warnings(genes: pd.DataFrame, with_loci: bool) -> list[str]:
    genes = genes[genes["reason"] != ELSEWHERE]
    is_tested = genes["status"] == "ok"
    warnings = []
    if np.mean(~is_tested) > MOST_LOST:
        warnings.append(
            f"{(~is_tested).sum():,} of the {len(genes):,} genes on the GWAS's chromosomes cannot be tested, since the "
            "GWAS or the LD lacks their SNPs. Unless the GWAS is an extract, use a denser one, or a sequenced panel."
        )
    n_without_pip = (is_tested & genes["pip"].isna()).sum()
    if with_loci and n_without_pip > MOST_LOST * is_tested.sum():
        warnings.append(
            f"The panel lacks the SNPs of {n_without_pip:,} of the {is_tested.sum():,} tested genes. They are tested "
            "with the models' own LD, but get no pip, and are ranked at the loci mostly by distance. A sequenced panel "
            "would let their expression compete."
        )
    return warnings
