"""The scenarios, and the files and the truth of each."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.stats.design import covariate_basis
from ebtwas.studies.cohort import CIS_WINDOW, SimulatedGene, SimulatedGenome, Size, simulate_genome
from ebtwas.studies.cohort_files import site_table, write_tissues, write_vcf

UNSEEN = 4000  # people. They give the GWAS, the panel, and the truth about predictions.
CROSSOVERS = 1.0  # on each chromosome of a cross
SMALL_SHARE = 0.55  # of the donors, in whom a third of the variants are tested if sample sizes are uneven


@dataclass(frozen=True)
class Scenario:
    name: str
    tissues: int = 3
    donors: int = 300
    genes: int = 300
    chromosomes: int = 10
    snps_per_gene: int = 40  # A window holds about eight times as many.
    kind: str = "diploid"  # or inbred, haploid, chrX or cross; or real, for GEUVADIS in place of a simulation
    is_skewed: bool = False
    panel: int = 0  # If not 0, the models are trained from summary statistics, with a panel of so many people.
    has_uneven_sizes: bool = False
    null_genes: int = 0  # If not 0, they take the place of all others.


class World:
    """It writes genotypes.vcf.gz, expression/ and covariates/ into its folder."""

    def __init__(self, scenario: Scenario, folder: Path, rng: np.random.Generator) -> None:
        self.scenario, self.folder, self.rng = scenario, folder, rng
        chromosomes = 1 if scenario.kind == "chrX" else scenario.chromosomes
        size = Size(scenario.donors, scenario.tissues, scenario.genes, chromosomes, scenario.snps_per_gene, UNSEEN)
        self.genome, self._is_haploid = _of_kind(simulate_genome(size, rng), scenario.kind, rng)
        if scenario.null_genes:
            self.genome = replace(self.genome, genes=_null_genes(self.genome, scenario.null_genes, rng))
            size = replace(size, genes=scenario.null_genes)
        self.sites = site_table(self.genome)
        self.people = np.array([f"SIM-{number:05d}" for number in range(size.donors + UNSEEN)])
        self.tissues = [f"Tissue_{number + 1:02d}" for number in range(size.tissues)]
        self.dosage = self.genome.dosage(slice(None))
        self.unseen = slice(size.donors, None)
        for name in ("expression", "covariates"):
            (folder / name).mkdir(parents=True)
        self.write_genotypes("genotypes.vcf.gz", np.arange(size.donors))
        write_tissues(folder, self.genome, size, self.tissues, self.people[: size.donors], rng)
        if scenario.is_skewed:
            for tissue in self.tissues:
                values = self.expression(tissue)
                values.iloc[:, 4:] = np.exp(1.5 * values.iloc[:, 4:])
                self.write_expression(tissue, values)

    def write_genotypes(self, name: str, people: Array) -> Path:
        haplotypes = self.genome.haplotypes[:, np.column_stack([2 * people, 2 * people + 1]).ravel()]
        write_vcf(self.folder / name, self.sites, haplotypes, self.people[people], self._is_haploid[people])
        return self.folder / name

    def expression(self, tissue: str) -> pd.DataFrame:
        return pd.read_csv(self.folder / "expression" / f"{tissue}.expression.bed.gz", sep="\t")

    def write_expression(self, tissue: str, values: pd.DataFrame) -> None:
        values.to_csv(self.folder / "expression" / f"{tissue}.expression.bed.gz", sep="\t", index=False)

    def write_statistics(self, name: str, *, has_uneven_sizes: bool) -> Path:
        """Every cis pair's least squares, in a file for each tissue."""
        (self.folder / name).mkdir()
        is_small = (np.arange(len(self.sites)) % 3 == 1) & has_uneven_sizes
        for tissue in self.tissues:
            values = self.expression(tissue)
            donors = values.columns[4:]
            parts = [self._all_pairs(tissue, values, donors, ~is_small)]
            if is_small.any():
                parts.append(self._all_pairs(tissue, values, donors[: round(SMALL_SHARE * len(donors))], is_small))
            pd.concat(parts).to_parquet(self.folder / name / f"{tissue}.parquet", index=False)
        return self.folder / name

    def _all_pairs(self, tissue: str, values: pd.DataFrame, donors: pd.Index, is_wanted: Array) -> pd.DataFrame:
        covariates = pd.read_csv(self.folder / "covariates" / f"{tissue}.covariates.txt", sep="\t", index_col=0)
        basis = covariate_basis(covariates[donors].to_numpy().T)
        x, y = self.dosage[:, self.people.searchsorted(donors)].astype(float), values[donors].to_numpy(float, copy=True)
        x -= x @ basis.T @ basis
        y -= y @ basis.T @ basis
        squares = np.vecdot(x, x)
        distance = self.sites["variant_pos"].to_numpy() - values["end"].to_numpy()[:, None]
        is_cis = (self.sites["chr"].to_numpy(str) == values["#chr"].to_numpy(str)[:, None]) & (
            abs(distance) <= CIS_WINDOW
        )
        gene, variant = np.nonzero(is_cis & is_wanted & (squares > 1e-6))
        slope = (y @ x.T)[gene, variant] / squares[variant]
        se = np.sqrt((np.vecdot(y, y)[gene] / squares[variant] - slope**2) / (len(donors) - len(basis) - 1))
        names = {
            "gene_id": values["gene_id"].to_numpy()[gene],
            "variant_id": self.sites["variant_id"].to_numpy()[variant],
        }
        return pd.DataFrame(names).assign(tss_distance=distance[gene, variant], slope=slope, slope_se=se, n=len(donors))

    def genetic(self) -> pd.DataFrame:
        """The true genetic values of the unseen people, by gene and tissue."""
        index = pd.MultiIndex.from_product([[gene.gene_id for gene in self.genome.genes], self.tissues])
        values = [gene.effects @ self.dosage[gene.causal, self.unseen] for gene in self.genome.genes]
        return _centred(np.concatenate(values), index)

    def predicted(self, weights: pd.DataFrame) -> pd.DataFrame:
        """Like `genetic`, from one method's rows of weights.parquet."""
        rows = pd.Index(self.sites["variant_id"]).get_indexer(weights["variant_id"])
        pairs = weights.groupby(["gene_id", "tissue"]).indices
        values = [weights["weight"].to_numpy()[at] @ self.dosage[rows[at], self.unseen] for at in pairs.values()]
        return _centred(np.array(values), pd.MultiIndex.from_tuples(pairs))


def _centred(values: Array, index: pd.MultiIndex) -> pd.DataFrame:
    return pd.DataFrame((values - values.mean(axis=1, keepdims=True)).astype(np.float32), index)


def _of_kind(genome: SimulatedGenome, kind: str, rng: np.random.Generator) -> tuple[SimulatedGenome, Array]:
    """The genome of such people, with the heritabilities that it had, and who of them is haploid."""
    haplotypes = genome.haplotypes.copy()
    n_people = haplotypes.shape[1] // 2
    is_haploid = np.full(n_people, kind == "haploid")
    sites, genes = genome.sites, genome.genes
    if kind == "inbred":
        haplotypes[:, 1::2] = haplotypes[:, ::2]
    elif kind == "haploid":
        haplotypes[:, 1::2] = 0
    elif kind == "chrX":  # A male's one allele counts twice.
        is_haploid[::2] = True
        haplotypes[:, 1::4] = haplotypes[:, ::4]
        sites = [("chrX", *site[1:]) for site in sites]
        genes = [replace(gene, chrom="chrX") for gene in genes]
    elif kind == "cross":
        chromosomes = np.array([site[0] for site in sites])
        switch = np.full(len(sites), CROSSOVERS * len(set(chromosomes)) / len(sites))
        switch[np.r_[True, chromosomes[1:] != chromosomes[:-1]]] = 0.5
        haplotypes = np.logical_xor.accumulate(rng.random(haplotypes.shape, np.float32) < switch[:, None]).view(
            np.uint8
        )
    changed = SimulatedGenome(sites, haplotypes, genes)

    def rescaled(gene: SimulatedGene) -> SimulatedGene:
        before, after = (each.genetic(gene).std(axis=1).max() for each in (genome, changed))
        return replace(gene, effects=gene.effects * before / after) if after else gene

    return replace(changed, genes=[rescaled(gene) for gene in genes]), is_haploid


def _null_genes(genome: SimulatedGenome, count: int, rng: np.random.Generator) -> list[SimulatedGene]:
    places = [genome.sites[at] for at in np.sort(rng.integers(len(genome.sites), size=count))]
    nothing = np.empty(0, int), np.empty((len(genome.genes[0].effects), 0))
    return [
        SimulatedGene(f"NULL{number:05d}", chrom, pos, "null", *nothing)
        for number, (chrom, pos, *_) in enumerate(places)
    ]
