"""A `.wgt.RDat` file for each gene and tissue, over the gene's window, and a `.pos` list a tissue."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.formats.chromosomes import PLINK_NUMBERS, chromosome_key, rules_out_plink_numbers
from ebtwas.formats.names import file_names
from ebtwas.formats.programs.fusion import POS_HEADER, R_NA, FusionWriter
from ebtwas.ld.region_ld import RegionLd
from ebtwas.models.interface import PERFORMANCE, Models
from ebtwas.models.proxies import Proxied
from ebtwas.models.trained import RunModels
from ebtwas.output.export.labels import plain, shell_word
from ebtwas.output.export.packaging import GWAS_FILE, Exporter, Package, named_sites
from ebtwas.output.export.targets import Targets
from ebtwas.output.files import write_tissue_key
from ebtwas.store.blocks import Gene, read_plan
from ebtwas.store.parquet import open_table
from ebtwas.store.run import Run
from ebtwas.train.cohort import cohort_of
from ebtwas.variants.alleles import match_alleles
from ebtwas.variants.indexing import near
from ebtwas.variants.sites import Genome, Sites

UNSCORED = (0, 1, 1, 0)  # the PERFORMANCE of a tissue with too few values to cross-validate
BYTES_PER_ROW = 25  # about what a SNP takes in one tissue's compressed file; it only serves the estimate in the log
MOST_CHROMOSOME_DIGITS = 8  # Such a number is sure to fit R's 32-bit integers.


@dataclass(frozen=True)
class _Gene:
    chrom: str
    start: int
    end: int
    file_name: str
    planned: Gene | None = None  # in its run, if it has one
    heritability: Array | None = None  # tissues x (h2, SE, p), if the run has published it


def write_fusion(exporter: Exporter, folder: Path, out: Path, window: int, *, keep_to_filtered: bool) -> str:
    """Return the command to run next. `keep_to_filtered` is for when the user has not named the variants to use."""
    models = exporter.models
    run = models.run
    exporter.targets = _usable_targets(exporter.targets, run if keep_to_filtered else None)
    genome = exporter.targets.harmonised.panel.genome
    present = np.flatnonzero(~np.isnan(exporter.targets.z))
    loci = exporter.targets.harmonised.panel.sites.locus[present]
    if run:
        window = min(window, run.settings.window)
    genes = _describe_genes(models)

    def rows_of(gene_id: str) -> Array:
        return present[_window(loci, genome, genes[gene_id], window)]

    def context(gene_id: str) -> tuple[Array, object]:
        return rows_of(gene_id), genes[gene_id]

    mean_rows = np.mean([len(rows_of(gene_id)) for gene_id in genes])
    gigabytes = mean_rows * BYTES_PER_ROW * models.n_models / 1e9
    log.say(
        f"export: about {mean_rows:,.0f} SNPs a file, and up to {gigabytes:.2g} GB. "
        "--snp-list with the LD panel's .bim, --tissue and --drop-failed make it smaller."
    )
    # FUSION calls a tissue's models a panel.
    panels = file_names(models.tissues, reserved=["tissues.tsv", "readme.txt", GWAS_FILE])
    work = _GeneWriter(run, plain(models.method), folder, panels, window)
    listings: dict[str, TextIO] = {}
    unnumbered = []
    with ExitStack() as stack:
        for package in exporter.genes(work, context=context):
            gene = genes[package.gene_id]
            name = plain(exporter.labels.name(package.gene_id))
            chrom = _chromosome(package.sites["chrom"][0].as_py(), genome)
            if not chrom.isdecimal():
                unnumbered.append(chrom)
            sample_sizes = np.nan_to_num(package.performance[:, PERFORMANCE.index("n_samples")])
            for tissue, n_samples in zip(package.tissues, sample_sizes, strict=True):
                panel = panels[tissue]
                if panel not in listings:
                    listings[panel] = stack.enter_context((folder / f"{panel}.pos").open("w", encoding="utf-8"))
                    print(*POS_HEADER, sep="\t", file=listings[panel])
                row = (panel, f"{panel}/{gene.file_name}.wgt.RDat", name, chrom, gene.start, gene.end)
                print(*row, int(n_samples) if run or n_samples else "NA", sep="\t", file=listings[panel])
    write_tissue_key(folder, {tissue: panel for tissue, panel in panels.items() if panel in listings})
    if unnumbered:
        log.warn(
            f"FUSION takes only numbered chromosomes, and these models lie on {unnumbered[0]}. "
            "Number them in the inputs."
        )
    first_panel = next(iter(listings))
    first_chrom = _first_chromosome(folder / f"{first_panel}.pos")
    return _command(out, first_panel, first_chrom, has_gwas=exporter.targets.has_gwas)


def _describe_genes(models: Models) -> dict[str, _Gene]:
    if models.run is None:
        places = models.gene_positions()
        files = file_names(places.index)
        return {gene.Index: _Gene(gene.chrom, gene.pos, gene.pos, files[gene.Index]) for gene in places.itertuples()}
    trained = RunModels(models.run, models.method)
    files = file_names(trained.genes)
    heritability = {}
    if trained.run.has("heritability"):
        heritability = dict(zip(trained.genes, trained.by_pair("heritability", ["h2", "se", "pval"]), strict=True))
    return {
        gene.gene_id: _Gene(gene.chrom, gene.start, gene.end, files[gene.gene_id], gene, heritability.get(gene.gene_id))
        for gene in read_plan(trained.run)
        if gene.block >= 0
    }


def _usable_targets(targets: Targets, run: Run | None) -> Targets:
    """With a run, only the variants that it kept."""
    genotypes = targets.harmonised.panel
    usable = genotypes.sites.is_snp & ~genotypes.sites.is_palindrome  # FUSION drops all others.
    if run:
        usable &= _passed_filter(run, genotypes.genome, genotypes.sites)
    return replace(targets, z=np.where(usable, targets.z, np.nan))


def _first_chromosome(listing: Path) -> str:
    first_row = listing.read_text(encoding="utf-8").splitlines()[1]
    return first_row.split("\t")[POS_HEADER.index("CHR")]


def _command(out: Path, panel: str, chrom: str, *, has_gwas: bool) -> str:
    gwas = shell_word(out / GWAS_FILE) if has_gwas else "GWAS.sumstats"
    to_put_in = "LD panel" if has_gwas else "GWAS file and LD panel"
    listing = shell_word(out / f"{panel}.pos")
    result = shell_word(f"{panel}.{file_names([chrom])[chrom]}.dat")
    return (
        f"# FUSION, for each tissue and chromosome. Put in your {to_put_in}.\n"
        "# It needs its folder utils/ in the working directory: ln -s /path/to/fusion_twas/utils .\n"
        f"Rscript FUSION.assoc_test.R --sumstats {gwas} --weights {listing} "
        f"--weights_dir {shell_word(out)} --ref_ld_chr LDREF/1000G.EUR. --chr {shell_word(chrom)} --out {result}"
    )


def _passed_filter(run: Run, genome: Genome, sites: Sites) -> Array:
    """The variants that `filter` kept. Pruning alone is undone, since a locus needs its causal SNP."""
    if run.settings.prune and not run.settings.snp_list:
        return np.abs(sites.af - 0.5) <= 0.5 - run.settings.maf
    batches = open_table(run.require("variants")).iter_batches(columns=["chrom", "pos", "ref", "alt"])
    return match_alleles(sites, Sites.join([genome.sites(pa.table(batch)) for batch in batches])).found >= 0


def _window(loci: Array, genome: Genome, gene: _Gene, distance: int) -> Array:
    middle = genome.locus(gene.chrom, (gene.start + gene.end) // 2)
    return near(loci, np.array([middle]), distance + (gene.end - gene.start + 1) // 2)


def _chromosome(name: str, genome: Genome) -> str:
    """PLINK's number for such as X, unless the genome has autosomes of such numbers."""
    key = chromosome_key(name)
    if key in PLINK_NUMBERS and not rules_out_plink_numbers(genome.names):
        return PLINK_NUMBERS[key]
    return plain(key)


@dataclass(frozen=True)
class _GeneWriter:
    """Writes a gene's file in each tissue, inside a worker."""

    run: Run | None
    method: str
    folder: Path
    panels: dict[str, str]
    window: int

    def __call__(self, region: RegionLd, moved: Proxied, package: Package) -> None:
        gene: _Gene = moved.context
        genome = region.panel.genome
        present = np.flatnonzero(region.present)
        in_window = present[_window(region.panel.sites.locus[present], genome, gene, self.window)]
        rows = np.union1d(moved.rows, in_window)
        z, heritability = self._training_facts(gene, package.tissues, region.variants.take(rows))
        # FUSION's weights are per SD of genotype.
        weights = np.zeros((len(package.tissues), len(rows)))
        weights[:, np.searchsorted(rows, moved.rows)] = moved.weights * region.dosage(moved.rows).std(axis=0, ddof=1)
        writer = FusionWriter(self.method, _bim(named_sites(region, rows), genome), with_top1=z is not None)
        performance = np.where(np.isnan(package.performance), UNSCORED, package.performance)
        for at, tissue in enumerate(package.tissues):
            folder = self.folder / self.panels[tissue]
            folder.mkdir(exist_ok=True)
            hsq = np.where(np.isnan(heritability[at]), R_NA, heritability[at]).tolist()
            r2, pval, _, n_samples = performance[at].tolist()
            path = folder / f"{gene.file_name}.wgt.RDat"
            writer.write(path, weights[at], None if z is None else z[at], [r2, pval], hsq, n_samples)

    def _training_facts(self, gene: _Gene, tissues: list[str], variants: pa.Table) -> tuple[Array | None, Array]:
        """Each of these tissues' marginal z-scores and heritability. Only a run knows them."""
        if self.run is None or gene.planned is None:
            return None, np.full((len(tissues), 3), np.nan)
        cohort = cohort_of(self.run)
        at = [cohort.tissues.index(tissue) for tissue in tissues]
        heritability = gene.heritability
        if heritability is None:
            estimate = next(cohort.heritability([gene.planned]))
            heritability = np.column_stack([estimate.h2, estimate.se, estimate.pval])
        return np.nan_to_num(cohort.marginal_z(gene.planned, variants))[at], heritability[at]


def _bim(sites: pa.Table, genome: Genome) -> list[Array]:
    numbers = {name: _chromosome(name, genome) for name in sites["chrom"].unique().to_pylist()}
    chroms = np.array([numbers[name] for name in sites["chrom"].to_pylist()])
    if all(name.isdecimal() and len(name) <= MOST_CHROMOSOME_DIGITS for name in numbers.values()):
        chroms = chroms.astype(np.int32)
    names = np.array([plain(name) for name in sites["variant_id"].to_pylist()])
    centimorgans = np.zeros(len(names), np.int32)
    pos = sites["pos"].to_numpy().astype(np.int32)
    alt, ref = (sites[allele].to_numpy().astype(str) for allele in ("alt", "ref"))
    return [chroms, names, centimorgans, pos, alt, ref]
