"""A simulated cohort: genotypes with LD, tissues with uneven donors, and known effects."""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array

# These values are judgements, not fitted to data. They give a small cohort that has each feature of a real one.
GENE_SPACING = 250_000  # bases, so that neighbouring genes share most of their windows
FIRST_POSITION = 1_000_000  # It leaves room for a whole window before the first gene.
BLOCK_SNPS = 25  # in one block of LD
FOUNDERS = 12  # haplotypes in a block. Fewer would make LD stronger.
KEEP_FOUNDER = 0.5  # from one block to the next, so that LD fades over a few blocks
MUTATION_RATE = 0.01  # It keeps SNPs with the same founders out of perfect LD.
SD_HAPLOTYPES = 2000  # They are enough for a SNP's rough SD, however large the cohort.
CIS_WINDOW = 1_000_000  # bases on each side of the TSS
DISTANCE_OFFSET = 20_000.0  # bases from the TSS, at which the odds of being causal have halved
LEAST_CAUSAL_SD = 0.35  # That is a MAF of about 6.5%, so causal SNPs tend to pass the usual filter.
H2_RANGE = (0.05, 0.4)  # in a gene's most heritable tissue: from barely detectable to strong
TISSUE_GROUPS = 3  # An effect may be confined to one group, or be reversed in it.
TISSUE_SD = 0.25  # of an effect between tissues, relative to its mean, so that effects are mostly shared
REVERSED_SHARE = 0.15  # of shared effects. They try methods that expect one sign in all tissues.
N_FACTORS = 4  # covariates besides sex
FACTOR_SD = 0.25  # of a covariate's effect. Five of them add roughly a quarter to a gene's variance.
LEAST_DONORS = 70  # in a tissue, if the cohort allows, so that the smallest can still be fitted
ARCHITECTURES = {"null": 0.2, "sparse": 0.45, "specific": 0.15, "polygenic": 0.2}  # shares of the genes
FIXED_CAUSAL_COUNTS = {"null": 0, "polygenic": 20}  # The other architectures have one to three causal SNPs.
# Transitions are commonest. The last three pairs, ambiguous in strand or an indel, try the matching of alleles.
ALLELE_PAIRS = [
    ("A", "G"),
    ("G", "A"),
    ("C", "T"),
    ("T", "C"),
    ("A", "C"),
    ("G", "T"),
    ("A", "T"),
    ("C", "G"),
    ("CA", "C"),
]
ALLELE_ODDS = np.array([4, 4, 4, 4, 2, 2, 1, 1, 1]) / 23


@dataclass(frozen=True)
class Size:
    donors: int = 400
    tissues: int = 8
    genes: int = 40
    chromosomes: int = 2
    snps_per_gene: int = 100
    gwas_donors: int = 2000


@dataclass(frozen=True)
class SimulatedGene:
    gene_id: str
    chrom: str
    tss: int
    kind: str
    causal: Array  # variant numbers
    effects: Array  # tissues x causal, per ALT allele


@dataclass(frozen=True)
class SimulatedGenome:
    sites: list[tuple[str, int, str, str]]
    haplotypes: Array  # variants x 2 haplotypes for each training donor, then for each GWAS donor
    genes: list[SimulatedGene]

    def dosage(self, variants: Array | slice) -> Array:
        return self.haplotypes[variants, ::2] + self.haplotypes[variants, 1::2]

    def genetic(self, gene: SimulatedGene) -> Array:
        """Tissues x all donors."""
        return gene.effects @ self.dosage(gene.causal)


def simulate_genome(size: Size, rng: np.random.Generator) -> SimulatedGenome:
    sites: list[tuple[str, int, str, str]] = []
    blocks, genes = [], []
    groups = rng.integers(TISSUE_GROUPS, size=size.tissues)
    for number, members in enumerate(np.array_split(np.arange(size.genes), min(size.chromosomes, size.genes)), 1):
        length = GENE_SPACING * len(members)
        pos = FIRST_POSITION + np.sort(rng.choice(length, size.snps_per_gene * len(members), replace=False))
        haplotypes = _haplotypes(len(pos), 2 * (size.donors + size.gwas_donors), rng)
        sd = np.sqrt(2) * haplotypes[:, :SD_HAPLOTYPES].std(axis=1)
        for member, tss in zip(members, np.sort(FIRST_POSITION + rng.choice(length, len(members))), strict=True):
            # The first gene has effects, since even the smallest cohort needs one to drive the trait.
            kind = "sparse" if member == 0 else str(rng.choice(list(ARCHITECTURES), p=list(ARCHITECTURES.values())))
            causal, effects = _effects(kind, np.abs(pos - tss), sd, groups, rng)
            if len(causal):
                variance = (effects @ (haplotypes[causal, ::2] + haplotypes[causal, 1::2])).var(axis=1).max()
                effects *= np.sqrt(rng.uniform(*H2_RANGE) / variance)
            genes.append(
                SimulatedGene(f"GENE{member + 1:05d}", f"chr{number}", int(tss), kind, causal + len(sites), effects)
            )
        pairs = rng.choice(ALLELE_PAIRS, len(pos), p=ALLELE_ODDS).tolist()
        sites += [(f"chr{number}", int(at), ref, alt) for at, (ref, alt) in zip(pos, pairs, strict=True)]
        blocks.append(haplotypes)
    return SimulatedGenome(sites, np.concatenate(blocks), genes)


def _haplotypes(n_snps: int, n_haplotypes: int, rng: np.random.Generator) -> Array:
    """Each haplotype copies one of a few founders in a block, and often keeps it for the next."""
    haplotypes = np.empty((n_snps, n_haplotypes), np.uint8)
    copied = rng.integers(FOUNDERS, size=n_haplotypes)
    for start in range(0, n_snps, BLOCK_SNPS):
        width = min(BLOCK_SNPS, n_snps - start)
        # Each SNP has its own ALT frequency, so that most are common and ALT is at times the major allele.
        founders = rng.random((width, FOUNDERS)) < rng.uniform(0.1, 0.7, (width, 1))
        copied = np.where(rng.random(n_haplotypes) < KEEP_FOUNDER, copied, rng.integers(FOUNDERS, size=n_haplotypes))
        haplotypes[start : start + width] = founders[:, copied] ^ (rng.random((width, n_haplotypes)) < MUTATION_RATE)
    return haplotypes


def _effects(kind: str, distance: Array, sd: Array, groups: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """One gene's causal SNPs, and their effects per allele as tissues x causal, before scaling to its h2."""
    odds = (distance <= CIS_WINDOW) * (sd > LEAST_CAUSAL_SD) / (distance + DISTANCE_OFFSET)
    few = int(rng.integers(1, 4))
    count = min(FIXED_CAUSAL_COUNTS.get(kind, few), int(np.count_nonzero(odds)))
    causal = np.sort(rng.choice(len(odds), count, replace=False, p=odds / odds.sum())) if count else np.empty(0, int)
    effects = np.zeros((len(groups), count))
    for column in effects.T:
        pattern = 1 + TISSUE_SD * rng.normal(size=len(groups))
        in_group = groups == rng.choice(groups)
        if kind == "specific":
            if rng.random() < 0.5:  # Half are in one group, and half in one tissue.
                pattern *= in_group
            else:
                pattern *= np.arange(len(groups)) == rng.integers(len(groups))
        elif rng.random() < REVERSED_SHARE:
            pattern *= np.where(in_group, -1, 1)
        column[:] = rng.normal() * pattern
    return causal, effects / sd[causal]


def simulate_donors(size: Size, rng: np.random.Generator) -> Array:
    """Who gave which tissue, as tissues x donors. Tissues differ up to ninefold in size; everyone gave at least one."""
    shares = rng.permutation(np.linspace(0.9, 0.1, size.tissues) if size.tissues > 1 else np.ones(1))
    counts = np.maximum(shares * size.donors, min(LEAST_DONORS, 0.75 * size.donors))
    gave = np.stack([rng.permutation(size.donors) < count for count in counts])
    gave[counts.argmax()] |= ~gave.any(axis=0)
    return gave


def simulate_expression(genetic: Array, factors: Array, rng: np.random.Generator) -> Array:
    """One gene, tissues x donors. A fifth of a donor's noise variance is common to all tissues."""
    noise = np.sqrt(0.8) * rng.normal(size=genetic.shape) + np.sqrt(0.2) * rng.normal(size=genetic.shape[1])
    confounded = (FACTOR_SD * rng.normal(size=(*factors.shape[:2], 1)) * factors).sum(axis=1)
    return genetic + noise * np.sqrt(np.maximum(1 - genetic.var(axis=1, keepdims=True), 0.1)) + confounded
