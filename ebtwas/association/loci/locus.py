"""The loci: each signal that is real, with its likeliest causes."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.association.loci.signal import Causes, Signal
from ebtwas.association.loci.weighing import POOR_MISMATCH, Weighed
from ebtwas.formats.names import chromosome_key
from ebtwas.variants.gwas import MatchedGwas
from ebtwas.variants.panel import Panel

LIKELY = 0.8  # the probability above which a cause is called, as in cTWAS
LEAST_PROBABILITY = 0.5  # that a signal is real, for it to be listed
LEAST_OF_GENES = 0.25  # A weaker signal is listed too if genes hold this much, since their pip must have a source.
LEAST_LISTED = 0.01  # the probability of a gene that is listed as a cause
LEAST_IN_A_SET = 0.1  # the probability of a second gene, for the cause to count as one of several
CREDIBLE = 0.95
LISTED_VARIANTS = 5
MHC = (25_000_000, 35_000_000)  # on human chromosome 6, wide enough for GRCh37 and GRCh38
# A panel that contradicts this share of a signal's variants has a fault of its own there, whatever is left.
MOST_REMOVED = 0.2
LEAST_REMOVED = 3
# Two causes this alike, with effects that cancel, are more often one cause and an error in LD.
LEAST_CONDITIONAL_VARIANCE = 0.1
MOST_TIGHT_LD_ERROR = 0.012  # Uneven sample sizes give up to 0.01, and a foreign panel twice that.
ONE_GENE, GENE_SET, UNDECIDED, NO_GENE = "one gene", "one of several genes", "gene or variant", "no gene"


@dataclass(frozen=True)
class GeneCause:
    gene: int  # its row in the table of genes
    probability: float  # of causing this signal
    pip: float  # of being causal at all
    z: float  # given the other signals


@dataclass(frozen=True)
class Locus:
    number: int
    chrom: str
    start: int
    end: int
    probability: float  # that the signal is real
    genes: list[GeneCause]  # the likeliest first
    gene_probability: float
    variants: list[tuple[str, float]]  # the likeliest few, by name
    n_variants: int  # in the credible set, if the cause is a variant
    fits_badly: bool
    signal: Signal

    @property
    def verdict(self) -> str:
        # A gene's own probability also counts its chances outside this signal.
        if self.genes and self.genes[0].pip > LIKELY and self.genes[0].probability > 0.5:
            return ONE_GENE
        if self.gene_probability > LIKELY and len(self.genes) > 1 and self.genes[1].probability >= LEAST_IN_A_SET:
            return GENE_SET
        return NO_GENE if self.gene_probability < (1 - LIKELY) * self.probability else UNDECIDED

    @property
    def is_mhc(self) -> bool:
        return chromosome_key(self.chrom) == "6" and self.start <= MHC[1] and self.end >= MHC[0]


def list_loci(
    weighed: Weighed, pairs: pd.DataFrame, genes: pd.DataFrame, panel: Panel, gwas: MatchedGwas
) -> list[Locus]:
    """In order of position. `genes` has each gene's `best_pair`, and is in the order that `pairs` numbers it."""
    entries = zip(weighed.signals, weighed.alphas, weighed.mismatches, strict=True)
    listed = [entry for entry in entries if _is_listed(entry[0].causes, entry[1])]
    listed.sort(key=lambda entry: entry[0].causes.row[entry[1].argmax()])
    variant_sets = [_credible_set(np.where(signal.causes.pair < 0, alpha, 0)) for signal, alpha, _ in listed]
    rows = [entry[0].causes.row[members[:LISTED_VARIANTS]] for entry, members in zip(listed, variant_sets, strict=True)]
    names = _variant_names(np.unique(np.concatenate([np.empty(0, int), *rows])), panel, gwas)
    chromosomes = list(panel.genome.names.values())
    gene_of_pair, best_pair = pairs["gene"].to_numpy(), genes["best_pair"].to_numpy()
    loci = []
    for number, ((signal, alpha, mismatch), variants) in enumerate(zip(listed, variant_sets, strict=True), 1):
        causes = signal.causes
        sites = panel.sites[causes.row[np.r_[variants, _credible_set(alpha)]]]
        locus = Locus(
            number=number,
            chrom=chromosomes[sites.chromosome[0]],
            start=int(sites.pos.min()),
            end=int(sites.pos.max()),
            probability=float(alpha.sum()),
            genes=_gene_causes(causes, alpha, gene_of_pair, best_pair, weighed.gene_pip),
            gene_probability=float(alpha[causes.pair >= 0].sum()),
            variants=[(names[causes.row[at]], float(alpha[at])) for at in variants[:LISTED_VARIANTS]],
            n_variants=len(variants),
            fits_badly=_fits_badly(signal, mismatch),
            signal=signal,
        )
        loci.append(locus)
    return loci


def _is_listed(causes: Causes, alpha: Array) -> bool:
    is_real = alpha.sum() >= LEAST_PROBABILITY or alpha[causes.pair >= 0].sum() >= LEAST_OF_GENES
    # Two regions may both see a signal. It is listed by the one that answers for most of its probability.
    return bool(is_real and alpha[causes.is_core].sum() >= alpha.sum() / 2)


def _fits_badly(signal: Signal, mismatch: float) -> bool:
    symptoms = (
        mismatch > POOR_MISMATCH,
        signal.fit.tight_ld_error > MOST_TIGHT_LD_ERROR,
        signal.fit.n_removed >= max(LEAST_REMOVED, MOST_REMOVED * signal.fit.n_neighbours),
        signal.lead.conditional_variance < LEAST_CONDITIONAL_VARIANCE,
    )
    return any(symptoms)


def _credible_set(alpha: Array) -> Array:
    """The fewest candidates that hold CREDIBLE of this probability, the likeliest first."""
    if alpha.sum() == 0:
        return np.empty(0, int)
    shares = alpha / alpha.sum()
    order = np.argsort(-shares.round(6), kind="stable")  # Rounding lets variants in perfect LD tie.
    return order[: np.searchsorted(shares[order].cumsum(), CREDIBLE) + 1]


def _variant_names(rows: Array, panel: Panel, gwas: MatchedGwas) -> dict[int, str]:
    """By row: the GWAS's rsID, or else the panel's ID, or else the position and alleles."""
    names = {}
    variants = panel[rows].read(["file_id", "chrom", "pos", "ref", "alt"]).to_pylist()
    for row, variant in zip(rows.tolist(), variants, strict=True):
        if gwas.rsids[row]:
            names[row] = f"rs{gwas.rsids[row]}"
        elif variant["file_id"] not in ("", "."):
            names[row] = variant["file_id"]
        else:
            names[row] = "{chrom}:{pos}:{ref}:{alt}".format(**variant)
    return names


def _gene_causes(causes: Causes, alpha: Array, gene_of_pair: Array, best_pair: Array, pips: Array) -> list[GeneCause]:
    models = np.flatnonzero(causes.pair >= 0)
    genes = gene_of_pair[causes.pair[models]]
    found = []
    for gene in np.unique(genes).tolist():
        of_gene = models[genes == gene]
        # The direction is that of the gene's best tissue, if that tissue has a part in the signal.
        speaker = of_gene[np.argmax(alpha[of_gene] + (causes.pair[of_gene] == best_pair[gene]))]
        if alpha[of_gene].sum() >= LEAST_LISTED:
            found.append(GeneCause(gene, float(alpha[of_gene].sum()), float(pips[gene]), float(causes.z[speaker])))
    return sorted(found, key=lambda cause: -cause.probability)


def locus_of_genes(loci: list[Locus], gene_pip: Array, gene_of_pair: Array) -> pd.Series:
    """The locus that each gene most likely causes; or else, for a bystander, the one that explains most of its z."""
    claims: dict[int, list[tuple[float, float, int]]] = defaultdict(list)
    is_bystander = gene_pip < LEAST_OF_GENES
    for locus in loci:
        for cause in locus.genes:
            claims[cause.gene].append((cause.probability, 0, locus.number))
        for pair, part in locus.signal.explained.items():
            if is_bystander[gene_of_pair[pair]]:
                claims[int(gene_of_pair[pair])].append((0, part, locus.number))
    return pd.Series({gene: max(entries)[2] for gene, entries in claims.items()}, range(len(gene_pip)), "Int64")


def locus_table(loci: list[Locus], genes: pd.DataFrame) -> pd.DataFrame:
    """With the columns of `loci.tsv`."""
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
                locus.signal.fit.n_removed,
                "yes" if locus.is_mhc else "no",
            ]
        )
    return pd.DataFrame(rows, columns=columns.split()).replace("", None)
