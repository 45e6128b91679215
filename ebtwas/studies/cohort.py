"""A simulated cohort: genotypes with LD, tissues with uneven donors, and known effects."""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array

GENE_SPACING = 250_000
BLOCK_SNPS = 25
FOUNDERS = 12
N_FACTORS = 4
ARCHITECTURES = {"null": 0.2, "sparse": 0.45, "specific": 0.15, "polygenic": 0.2}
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
class Gene:
    gene_id: str
    chrom: str
    tss: int
    kind: str
    causal: Array  # variant numbers
    effects: Array  # tissues x causal, per ALT allele


@dataclass(frozen=True)
class Genome:
    sites: list[tuple[str, int, str, str]]
    haplotypes: Array  # variants x 2 haplotypes for each training donor, then for each GWAS donor
    genes: list[Gene]

    def dosage(self, variants: Array | slice) -> Array:
        return self.haplotypes[variants, ::2] + self.haplotypes[variants, 1::2]

    def genetic(self, gene: Gene) -> Array:
        """Tissues x all donors."""
        return gene.effects @ self.dosage(gene.causal)


def simulate_genome(size: Size, rng: np.random.Generator) -> Genome:
    sites: list[tuple[str, int, str, str]] = []
    blocks, genes = [], []
    groups = rng.integers(3, size=size.tissues)
    for number, members in enumerate(np.array_split(np.arange(size.genes), min(size.chromosomes, size.genes)), 1):
        length = GENE_SPACING * len(members)
        pos = 1_000_000 + np.sort(rng.choice(length, size.snps_per_gene * len(members), replace=False))
        haplotypes = _haplotypes(len(pos), 2 * (size.donors + size.gwas_donors), rng)
        sd = np.sqrt(2) * haplotypes[:, :2000].std(axis=1)
        for member, tss in zip(members, np.sort(1_000_000 + rng.choice(length, len(members))), strict=True):
            kind = str(rng.choice(list(ARCHITECTURES), p=list(ARCHITECTURES.values()))) if member else "sparse"
            causal, effects = _effects(kind, np.abs(pos - tss), sd, groups, rng)
            if len(causal):
                variance = (effects @ (haplotypes[causal, ::2] + haplotypes[causal, 1::2])).var(axis=1).max()
                effects *= np.sqrt(rng.uniform(0.05, 0.4) / variance)
            genes.append(Gene(f"GENE{member + 1:05d}", f"chr{number}", int(tss), kind, causal + len(sites), effects))
        pairs = rng.choice(ALLELE_PAIRS, len(pos), p=ALLELE_ODDS).tolist()
        sites += [(f"chr{number}", int(at), ref, alt) for at, (ref, alt) in zip(pos, pairs, strict=True)]
        blocks.append(haplotypes)
    return Genome(sites, np.concatenate(blocks), genes)


def _haplotypes(n_snps: int, n_haplotypes: int, rng: np.random.Generator) -> Array:
    """Each haplotype copies one of a few founders in a block, and often keeps it for the next."""
    haplotypes = np.empty((n_snps, n_haplotypes), np.uint8)
    copied = rng.integers(FOUNDERS, size=n_haplotypes)
    for start in range(0, n_snps, BLOCK_SNPS):
        width = min(BLOCK_SNPS, n_snps - start)
        founders = rng.random((width, FOUNDERS)) < rng.uniform(0.1, 0.7, (width, 1))
        copied = np.where(rng.random(n_haplotypes) < 0.5, copied, rng.integers(FOUNDERS, size=n_haplotypes))
        haplotypes[start : start + width] = founders[:, copied] ^ (rng.random((width, n_haplotypes)) < 0.01)
    return haplotypes


def _effects(kind: str, distance: Array, sd: Array, groups: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    odds = (distance <= 1_000_000) * (sd > 0.35) / (distance + 20_000.0)
    count = min({"null": 0, "polygenic": 20}.get(kind, int(rng.integers(1, 4))), int(np.count_nonzero(odds)))
    causal = np.sort(rng.choice(len(odds), count, replace=False, p=odds / odds.sum())) if count else np.empty(0, int)
    effects = np.zeros((len(groups), count))
    for column in effects.T:
        pattern = 1 + 0.25 * rng.normal(size=len(groups))
        own_group = groups == rng.choice(groups)
        if kind == "specific":
            pattern *= own_group if rng.random() < 0.5 else np.arange(len(groups)) == rng.integers(len(groups))
        elif rng.random() < 0.15:
            pattern *= np.where(own_group, -1, 1)
        column[:] = rng.normal() * pattern
    return causal, effects / sd[causal]


def simulate_donors(size: Size, rng: np.random.Generator) -> Array:
    """Who gave which tissue, as tissues x donors."""
    shares = rng.permutation(np.linspace(0.9, 0.1, size.tissues) if size.tissues > 1 else np.ones(1))
    counts = np.maximum(shares * size.donors, min(70, 0.75 * size.donors))
    gave = np.stack([rng.permutation(size.donors) < count for count in counts])
    gave[counts.argmax()] |= ~gave.any(axis=0)
    return gave


def simulate_expression(genetic: Array, factors: Array, rng: np.random.Generator) -> Array:
    """One gene, tissues x donors. Part of a donor's noise is common to all tissues."""
    noise = np.sqrt(0.8) * rng.normal(size=genetic.shape) + np.sqrt(0.2) * rng.normal(size=genetic.shape[1])
    confounded = (0.25 * rng.normal(size=(*factors.shape[:2], 1)) * factors).sum(axis=1)
    return genetic + noise * np.sqrt(np.maximum(1 - genetic.var(axis=1, keepdims=True), 0.1)) + confounded
