"""Write a simulated cohort in the formats that GTEx uses, with the truth and a GWAS beside it."""

from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.formats import bgzf
from ebtwas.formats.outputs import output_folder
from ebtwas.stats.linear_algebra import unit_rows
from ebtwas.studies.cohort import (
    N_FACTORS,
    SimulatedGenome,
    Size,
    simulate_donors,
    simulate_expression,
    simulate_genome,
)

SCORED_DONORS = 500  # unseen ones, whose dosages truth.npz holds. More give a steadier score and a larger file.
TRAIT_SHARE = 0.05  # of the trait's variance that the causal gene explains. With 2,000 donors its z is about 10.
DECOY_SHARE = 0.04  # that each decoy variant adds, for a z of about 9
BYSTANDER_R2 = 0.45  # with a decoy. That makes the gene significant, and still leaves the variant clearly better.
MEASURED_SHARE = 0.93  # of genes in a tissue. The rest try the handling of genes that some tissues lack.
SWAPPED_SHARE = 0.3  # of GWAS rows report the REF allele, which tries the matching of alleles.
GENE_LENGTH = 10_000  # bases. Any would do, since effects depend on the TSS alone.


def write_cohort(out: Path, size: Size, seed: int, *, with_decoys: bool = False) -> None:
    """`with_decoys` gives the trait two variants that act through no gene, one of them in LD with an eQTL."""
    rng = np.random.default_rng(seed)
    genome = simulate_genome(size, rng)
    donors = np.array([f"SIM-{number:05d}" for number in range(size.donors + size.gwas_donors)])
    tissues = [f"Tissue_{number + 1:02d}" for number in range(size.tissues)]
    sites = site_table(genome)
    with output_folder(out, "simulate") as folder:
        for name in ("expression", "covariates", "truth", "gwas"):
            (folder / name).mkdir()
        training_donors, gwas_donors = np.split(donors, [size.donors])
        training_haplotypes, gwas_haplotypes = np.split(genome.haplotypes, [2 * size.donors], axis=1)
        write_vcf(folder / "genotypes.vcf.gz", sites, training_haplotypes, training_donors)
        write_vcf(folder / "gwas/genotypes.vcf.gz", sites, gwas_haplotypes, gwas_donors)
        sites.to_csv(folder / "rsids.tsv", sep="\t", index=False)
        _write_gtf(folder / "genes.gtf", genome)
        measured = write_tissues(folder, genome, size, tissues, training_donors, rng)
        _write_truth(folder / "truth", genome, sites, tissues, measured, size)
        _write_gwas(folder, genome, sites, tissues, measured, gwas_donors, rng, with_decoys)
    log.say(f"simulate: {size.donors:,} donors, {size.tissues} tissues, {size.genes:,} genes, {len(sites):,} variants")


def site_table(genome: SimulatedGenome) -> pd.DataFrame:
    sites = pd.DataFrame(genome.sites, columns=["chr", "variant_pos", "ref", "alt"])
    sites.insert(0, "variant_id", ["{}_{}_{}_{}_sim".format(*site) for site in genome.sites])
    sites["rs_id"] = [f"rs{number + 1}" for number in range(len(sites))]
    return sites


def _write_gtf(path: Path, genome: SimulatedGenome) -> None:
    lines = []
    for number, gene in enumerate(genome.genes, 1):
        attributes = f'gene_id "{gene.gene_id}"; gene_type "protein_coding"; gene_name "SIM{number}";'
        lines.append(f"{gene.chrom}\tsim\tgene\t{gene.tss}\t{gene.tss + GENE_LENGTH - 1}\t.\t+\t.\t{attributes}\n")
    path.write_text("".join(lines))


def write_vcf(
    path: Path, sites: pd.DataFrame, haplotypes: Array, donors: Array, is_haploid: Array | bool = False
) -> None:
    """A haploid donor gets only the first of two haplotypes."""
    header = ["##fileformat=VCFv4.2", *(f"##contig=<ID={name}>" for name in sites["chr"].unique())]
    header.append('##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">')
    header.append("\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *donors]))
    lines = ["\n".join(header).encode()]
    cells = np.array([b"\t0|0", b"\t0|1", b"\t1|0", b"\t1|1", b"\t0", b"\t1"])
    for site, row in zip(sites.itertuples(), haplotypes, strict=True):
        lead = f"{site.chr}\t{site.variant_pos}\t{site.variant_id}\t{site.ref}\t{site.alt}\t.\tPASS\t.\tGT"
        codes = np.where(is_haploid, 4 + row[::2], 2 * row[::2] + row[1::2])
        lines.append(lead.encode() + cells[codes].tobytes().replace(b"\0", b""))
    bgzf.write(path, b"\n".join(lines) + b"\n")


def write_tissues(
    folder: Path, genome: SimulatedGenome, size: Size, tissues: list[str], donors: Array, rng: np.random.Generator
) -> Array:
    """Return which genes are measured in which tissue."""
    gave = simulate_donors(size, rng)
    factors = rng.normal(size=(size.tissues, N_FACTORS + 1, size.donors))
    factors[:, -1] = rng.integers(1, 3, size.donors)  # sex
    values = np.stack(
        [simulate_expression(genome.genetic(gene)[:, : size.donors], factors, rng) for gene in genome.genes]
    )
    measured = rng.random((size.genes, size.tissues)) < MEASURED_SHARE
    measured[0] = True
    where = pd.DataFrame(
        [(g.chrom, g.tss - 1, g.tss, g.gene_id) for g in genome.genes], columns=["#chr", "start", "end", "gene_id"]
    )
    names = pd.Index([*(f"InferredCov{number + 1}" for number in range(N_FACTORS)), "sex"], name="ID")
    for index, (tissue, have) in enumerate(zip(tissues, gave, strict=True)):
        table = pd.concat([where, pd.DataFrame(values[:, index, have], columns=donors[have])], axis=1)
        text = table[measured[:, index]].to_csv(sep="\t", index=False, float_format="%.6g")
        bgzf.write(folder / "expression" / f"{tissue}.expression.bed.gz", text.encode())
        covariates = pd.DataFrame(factors[index][:, have], names, donors[have])
        covariates.to_csv(folder / "covariates" / f"{tissue}.covariates.txt", sep="\t", float_format="%.6g")
    return measured


def _write_truth(
    folder: Path, genome: SimulatedGenome, sites: pd.DataFrame, tissues: list[str], measured: Array, size: Size
) -> None:
    ids = sites["variant_id"].to_numpy(str)
    effects = [
        (gene.gene_id, gene.kind, tissues[tissue], ids[gene.causal[snp]], gene.effects[tissue, snp])
        for gene in genome.genes
        for tissue, snp in np.argwhere(gene.effects)
    ]
    table = pd.DataFrame(effects, columns=["gene_id", "architecture", "tissue", "variant_id", "weight"])
    table.to_csv(folder / "effects.tsv", sep="\t", index=False)
    unseen = slice(size.donors, size.donors + SCORED_DONORS)
    np.savez(
        folder / "truth.npz",
        genes=[gene.gene_id for gene in genome.genes],
        tissues=tissues,
        measured=measured,
        variants=ids,
        dosage=genome.dosage(slice(None))[:, unseen],
        genetic=np.stack([genome.genetic(gene)[:, unseen].T for gene in genome.genes]).astype(np.float32),
    )


def _write_gwas(
    folder: Path,
    genome: SimulatedGenome,
    sites: pd.DataFrame,
    tissues: list[str],
    measured: Array,
    donors: Array,
    rng: np.random.Generator,
    with_decoys: bool,
) -> None:
    """The trait rises with the most heritable gene's expression."""
    variance = np.stack([genome.genetic(gene).var(axis=1) for gene in genome.genes]) * measured
    gene, tissue = np.unravel_index(variance.argmax(), variance.shape)
    driver = genome.genetic(genome.genes[gene])[tissue, -len(donors) :]
    trait = np.sqrt(TRAIT_SHARE / variance.max()) * driver + np.sqrt(1 - TRAIT_SHARE) * rng.normal(size=len(donors))
    dosage = genome.dosage(slice(None))[:, -len(donors) :]
    if with_decoys:
        bystander, variants = _decoys(genome, variance, int(gene), dosage)
        trait += np.sqrt(DECOY_SHARE) * (dosage[variants] / dosage[variants].std(axis=1, keepdims=True)).sum(axis=0)
        decoys = {"rsid": sites["rs_id"][variants], "bystander": [genome.genes[bystander].gene_id, "none"]}
        pd.DataFrame(decoys).to_csv(folder / "truth/trait_variants.tsv", sep="\t", index=False)
    z = trait_z(dosage, trait)
    swapped = rng.random(len(sites)) < SWAPPED_SHARE
    alleles = {"A1": sites["alt"].mask(swapped, sites["ref"]), "A2": sites["ref"].mask(swapped, sites["alt"])}
    tables = {
        "gwas/gwas.tsv": {"SNP": sites["rs_id"], **alleles, "Z": np.where(swapped, -z, z)},
        "gwas/trait.tsv": {"donor": donors, "trait": trait},
        "truth/trait_gene.tsv": {"gene_id": [genome.genes[gene].gene_id], "tissue": [tissues[tissue]]},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / name, sep="\t", index=False)


def _decoys(genome: SimulatedGenome, variance: Array, causal: int, dosage: Array) -> tuple[int, list[int]]:
    """A bystander gene; a variant that is in partial LD with its eQTLs; and one that is in LD with no gene's."""
    n_donors = dosage.shape[1]
    genetic = [
        genome.genetic(gene)[tissue, -n_donors:]
        for gene, tissue in zip(genome.genes, variance.argmax(axis=1), strict=True)
    ]
    r2 = (unit_rows(np.array(genetic)) @ unit_rows(dosage.astype(float)).T) ** 2
    r2[:, np.concatenate([gene.causal for gene in genome.genes])] = 1  # An eQTL would act through its gene.
    is_elsewhere = np.array([gene.chrom != genome.genes[causal].chrom for gene in genome.genes])
    gaps = np.abs(r2 - BYSTANDER_R2)
    has_partner = gaps.min(axis=1) < 0.05
    bystander = int(np.argmax(variance.max(axis=1) * is_elsewhere * has_partner))
    is_common = dosage.std(axis=1) > 0.5
    return bystander, [int(gaps[bystander].argmin()), int(np.where(is_common, r2.max(axis=0), 1).argmin())]


def trait_z(dosage: Array, trait: Array) -> Array:
    """The t statistic of each variant (a row of `dosage`); 0 for a constant one."""
    unit = (trait - trait.mean()) / np.linalg.norm(trait - trait.mean())
    r = np.zeros(len(dosage))
    for variant, row in enumerate(dosage):
        length = row.std() * np.sqrt(len(trait))
        r[variant] = row @ unit / (length if length > 0 else np.inf)
    return r * np.sqrt((len(trait) - 2) / (1 - r**2))
