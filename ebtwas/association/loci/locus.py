"""A locus: one signal of the GWAS, with its likeliest causes."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.association.loci.signal import ConditionalAnalysis
from ebtwas.formats.chromosomes import chromosome_key, may_be_human
from ebtwas.stats.association.significance import log_p_values

LIKELY = 0.8  # the probability above which a cause is called, as in cTWAS
LEAST_OF_GENES = 0.25  # A weaker signal is listed too if genes hold this much, since their pip must have a source.
LEAST_IN_A_SET = 0.1  # the probability of a second gene, for the cause to count as one of several
MHC = (25_000_000, 35_000_000)  # on human chromosome 6, wide enough for GRCh37 and GRCh38
ONE_GENE, GENE_SET, UNDECIDED, NO_GENE = "one gene", "one of several genes", "gene or variant", "no gene"


@dataclass(frozen=True)
class GeneCause:
    gene: int  # its row in the table of genes
    probability: float  # of causing this signal
    pip: float  # of being causal at all
    z: float  # given the other signals


@dataclass(frozen=True)
class Lead:
    """The GWAS's strongest variant in a signal."""

    name: str
    pos: int
    z: float

    @property
    def log_p(self) -> float:
        return float(log_p_values(np.array(self.z)))


@dataclass(frozen=True)
class Locus:
    """The defaults are those of a peak that could not be fine-mapped."""

    chromosome: int  # its number in the panel's genome
    chrom: str
    start: int
    end: int
    lead: Lead
    variant_shares: tuple[Array, Array]  # positions, and how much of the signal is put down to each
    conditional: ConditionalAnalysis
    number: int = 0
    probability: float = np.nan  # that the signal is real
    genes: Sequence[GeneCause] = ()  # the likeliest first
    gene_probability: float = np.nan
    variants: Sequence[tuple[str, float]] = ()  # the likeliest few, by name
    n_variants: int = 0  # in the credible set, if the cause is a variant
    fits_badly: bool = True
    is_mhc: bool = False
    n_removed: int = 0
    is_beside_huge: bool = False
    explained: Mapping[int, float] = field(default_factory=dict)  # as in `Signal`
    bayes_factors: tuple[Array, Array] | None = None  # rows of the panel, and their log Bayes factors
    unweighed: Sequence[int] = ()  # likely genes that are significant, but could not compete for lack of SNPs

    @property
    def is_fine_mapped(self) -> bool:
        return not np.isnan(self.probability)

    @property
    def verdict(self) -> str:
        # A gene's own probability also counts its chances outside this signal.
        if self.genes and self.genes[0].pip > LIKELY and self.genes[0].probability > 0.5:
            return ONE_GENE
        if self.gene_probability > LIKELY and len(self.genes) > 1 and self.genes[1].probability >= LEAST_IN_A_SET:
            return GENE_SET
        if self.gene_probability < (1 - LIKELY) * self.probability and not self.unweighed:
            return NO_GENE
        return UNDECIDED


def with_mhc_marked(loci: list[Locus], chromosomes: Collection[str], gene_ids: pd.Series) -> list[Locus]:
    """Unless the keys of the chromosomes, or IDs such as ENSMUSG, show another species."""
    if not may_be_human(chromosomes) or gene_ids.str.match(r"ENS[A-Z]{3,}[GT]\d").any():
        return loci
    return [
        replace(locus, is_mhc=chromosome_key(locus.chrom) == "6" and locus.start <= MHC[1] and locus.end >= MHC[0])
        for locus in loci
    ]


def locus_of_genes(loci: list[Locus], gene_pip: Array, gene_of_pair: Array) -> pd.Series:
    """The locus that each gene most likely causes; or else, for a bystander, the one that explains most of its z."""
    claims: dict[int, list[tuple[float, float, int]]] = defaultdict(list)
    is_bystander = gene_pip < LEAST_OF_GENES
    for locus in loci:
        for cause in locus.genes:
            claims[cause.gene].append((cause.probability, 0, locus.number))
        for pair, part in locus.explained.items():
            if is_bystander[gene_of_pair[pair]]:
                claims[int(gene_of_pair[pair])].append((0, part, locus.number))
    return pd.Series({gene: max(entries)[2] for gene, entries in claims.items()}, range(len(gene_pip)), "Int64")


def locus_table(loci: list[Locus], genes: pd.DataFrame) -> pd.DataFrame:
    """With the first columns of `loci.tsv`."""
    columns = (
        "locus chrom start end verdict probability gene_probability genes gene_names gene_pips gene_z variants "
        "variant_pips n_variants ld_fit n_removed mhc"
    )
    rows = []
    for locus in loci:
        causes = genes.loc[[cause.gene for cause in locus.genes]]
        rows.append(
            [
                *(locus.number, locus.chrom, locus.start, locus.end, locus.verdict),
                locus.probability,
                locus.gene_probability,
                ",".join(causes["gene_id"]),
                ",".join(causes["gene_name"]),
                ",".join(f"{cause.probability:.4f}" for cause in locus.genes),
                ",".join(f"{cause.z:.2f}" for cause in locus.genes),
                ",".join(name for name, _ in locus.variants),
                ",".join(f"{probability:.4f}" for _, probability in locus.variants),
                locus.n_variants,
                "poor" if locus.fits_badly else "ok",
                locus.n_removed,
                "yes" if locus.is_mhc else "no",
            ]
        )
    return pd.DataFrame(rows, columns=columns.split()).replace("", None)
