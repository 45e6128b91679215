"""A `.wgt.RDat` file for each gene and tissue, and a `.pos` list a tissue."""

import shlex
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.downstream.labels import Labels, plain
from ebtwas.downstream.models import GeneModel, Models
from ebtwas.formats.genotypes.calls import dosages
from ebtwas.formats.names import chromosome_key, file_names
from ebtwas.formats.programs.fusion import POS_HEADER, ModelWriter
from ebtwas.store.parquet import read_table
from ebtwas.workers import run_tasks

UNSCORED = (0, 1, 1, 0)  # the performance of a tissue with too few values to cross-validate
UNAMBIGUOUS = [f"{a}>{b}" for a in "AT" for b in "CG"] + [f"{a}>{b}" for a in "CG" for b in "AT"]


def write_fusion(models: Models, labels: Labels, folder: Path, out: Path, jobs: int) -> str:
    genes = read_table(models.run.require("genes"), ["gene_id", "start", "end"]).to_pylist()
    loci = {gene["gene_id"]: (gene["start"], gene["end"]) for gene in genes}
    panels, gene_files = file_names(models.tissues), file_names(loci)
    lists: dict[str, TextIO] = {}

    def tasks(stack: ExitStack) -> Iterator[tuple[object, ...]]:
        for model in models:
            _, name, snps = labels.of(model)
            variants = models.store.read(model.indexes)
            bim, paths = _bim(variants, snps), []
            for tissue, n_samples in zip(model.tissues, np.nan_to_num(model.performance[:, -1]), strict=True):
                if (panel := panels[tissue]) not in lists:
                    (folder / panel).mkdir()
                    lists[panel] = stack.enter_context((folder / f"{panel}.pos").open("w", encoding="utf-8"))
                    print(*POS_HEADER, sep="\t", file=lists[panel])
                paths.append(f"{panel}/{gene_files[model.gene_id]}.wgt.RDat")
                row = (panel, paths[-1], plain(name), bim[0][0], *loci[model.gene_id], int(n_samples))
                print(*row, sep="\t", file=lists[panel])
            sd = dosages(variants, models.store.n_donors).std(axis=0, ddof=1)
            yield model, models.method, bim, sd, [folder / path for path in paths]

    with ExitStack() as stack:
        n_genes = sum(frame["gene_id"].nunique() for frame in models.frames([]))
        n_dropped, n_weights = np.sum(run_tasks("export", "genes", _write_gene, tasks(stack), jobs, n_genes), axis=0)
    if n_dropped:
        log.warn(
            f"FUSION will drop {n_dropped / n_weights:.0%} of the weights, as indels or A/T and C/G SNPs. "
            "Train with --drop-indels --drop-ambiguous, and --snp-list for its LD panel."
        )
    panel, chrom = next(iter(lists)), chromosome_key(models.sites["chrom"][0].as_py())
    return (
        "# FUSION, for each tissue and chromosome. Put in your GWAS file and LD panel.\n"
        f"Rscript FUSION.assoc_test.R --sumstats GWAS.sumstats --weights {shlex.quote(f'{out}/{panel}.pos')} "
        f"--weights_dir {shlex.quote(str(out))} --ref_ld_chr LDREF/1000G.EUR. --chr {chrom} --out {panel}.{chrom}.dat"
    )


def _bim(variants: pa.Table, snps: list[str]) -> list[Array]:
    chroms = np.array([chromosome_key(name) for name in variants["chrom"].to_pylist()])
    if all(name.isdecimal() and len(name) < 9 for name in chroms):
        chroms = chroms.astype(np.int32)
    alleles = (variants[allele].to_numpy().astype(str) for allele in ("alt", "ref"))
    return [
        chroms,
        np.array(snps),
        np.zeros(len(snps), np.int32),
        variants["pos"].to_numpy().astype(np.int32),
        *alleles,
    ]


def _write_gene(model: GeneModel, method: str, bim: list[Array], sd: Array, paths: list[Path]) -> tuple[int, int]:
    """Return how many weights FUSION will drop, and how many there are."""
    performance = np.where(np.isnan(model.performance), UNSCORED, model.performance)
    writers: dict[bytes, ModelWriter] = {}
    for path, weights, z, (r2, pval, *_) in zip(paths, model.weights, model.marginal_z, performance, strict=True):
        used = weights != 0
        if used.tobytes() not in writers:
            writers[used.tobytes()] = ModelWriter(method, [column[used] for column in bim])
        standardised = (weights * sd)[used]
        writers[used.tobytes()].write(path, weights=standardised, marginal_z=np.nan_to_num(z[used]), r2=r2, pval=pval)
    dropped = ~np.isin(bim[4] + ">" + bim[5], UNAMBIGUOUS)
    return int(np.count_nonzero(model.weights[:, dropped])), int(np.count_nonzero(model.weights))
