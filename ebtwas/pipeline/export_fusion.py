"""A `.wgt.RDat` file for each gene and tissue, and a `.pos` list a tissue."""

import csv
import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ebtwas import log
from ebtwas.formats.calls import dosages
from ebtwas.formats.fusion import POS_HEADER, write_model
from ebtwas.formats.names import chromosome_key, file_names
from ebtwas.pipeline.labels import Labels, plain
from ebtwas.pipeline.models import Models
from ebtwas.pipeline.rundir import read_table

UNSCORED = (0, 1, 1, 0)  # the performance of a tissue with too few values to cross-validate
UNAMBIGUOUS = [f"{a}>{b}" for a in "AT" for b in "CG"] + [f"{a}>{b}" for a in "CG" for b in "AT"]


def write_fusion(models: Models, labels: Labels, folder: Path, out: Path) -> str:
    genes = read_table(models.run.require("genes"), ["gene_id", "chrom", "start", "end"]).to_pylist()
    loci = {gene["gene_id"]: gene for gene in genes}
    tissue_files, gene_files = file_names(models.tissues), file_names(loci)
    lists: dict[str, Any] = {}
    n_dropped, n_weights, chrom = 0, 0, ""
    with ExitStack() as stack:
        for model in models:
            _, name, snps = labels.of(model)
            variants, locus = models.store.read(model.indexes), loci[model.gene_id]
            sd = dosages(variants, models.store.n_donors).std(axis=0, ddof=1)
            chrom = chromosome_key(variants["chrom"][0].as_py())
            ref, alt = (variants[allele].to_numpy().astype(str) for allele in ("ref", "alt"))
            bim = [
                np.full(len(sd), np.int32(chrom) if chrom.isdecimal() and len(chrom) < 9 else chrom), np.array(snps),
                np.zeros(len(sd), np.int32), variants["pos"].to_numpy().astype(np.int32), alt, ref,
            ]  # fmt: skip
            unusable = ~np.isin(np.char.add(ref, np.char.add(">", alt)), UNAMBIGUOUS)
            for tissue, weights, z, scores in zip(
                model.tissues, model.weights, model.marginal_z, model.performance, strict=True
            ):
                panel, used = tissue_files[tissue], weights != 0
                if tissue not in lists:
                    (folder / panel).mkdir()
                    stream = stack.enter_context((folder / f"{panel}.pos").open("w", encoding="utf-8"))
                    lists[tissue] = csv.writer(stream, delimiter="\t", lineterminator="\n")
                    lists[tissue].writerow(POS_HEADER)
                path = f"{panel}/{gene_files[model.gene_id]}.wgt.RDat"
                r2, pval, _, n_samples = np.where(np.isnan(scores), UNSCORED, scores)
                write_model(
                    folder / path, method=models.method, bim=[column[used] for column in bim],
                    weights=(weights * sd)[used], marginal_z=np.nan_to_num(z[used]), r2=r2, pval=pval,
                )  # fmt: skip
                lists[tissue].writerow([panel, path, plain(name), chrom, locus["start"], locus["end"], int(n_samples)])
                n_dropped, n_weights = n_dropped + int(unusable[used].sum()), n_weights + int(used.sum())
    if n_dropped:
        log.warn(
            f"FUSION will drop {n_dropped / n_weights:.0%} of the weights, as indels or A/T and C/G SNPs. "
            "Train with --drop-indels --drop-ambiguous, and --snp-list for its LD panel."
        )
    panel = tissue_files[next(iter(lists))]
    return (
        "# FUSION, for each tissue and chromosome. Put in your GWAS file and LD panel.\n"
        f"Rscript FUSION.assoc_test.R --sumstats GWAS.sumstats --weights {shlex.quote(f'{out}/{panel}.pos')} "
        f"--weights_dir {shlex.quote(str(out))} --ref_ld_chr LDREF/1000G.EUR. --chr {chrom} --out {panel}.{chrom}.dat"
    )
