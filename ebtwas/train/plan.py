"""Each gene's candidate SNPs, and the blocks of neighbouring genes that are the unit of work.

Blocks do not depend on the number of jobs or shards, so neither do the results.
"""

from collections import defaultdict
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas import limits, log
from ebtwas.errors import InputError, examples
from ebtwas.formats.chromosomes import chromosome_key, match_chromosomes
from ebtwas.formats.gene_names import Resolver, find_genes
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.formats.tables.lists import read_gene_list, read_gene_snps
from ebtwas.formats.tables.sites import split_ids
from ebtwas.store.blocks import Gene, plan_path, read_plan
from ebtwas.store.ingested import genes_path
from ebtwas.store.parquet import read_table, write_table
from ebtwas.store.run import Run
from ebtwas.store.variants import VariantStore

# Larger blocks share more work on their genotypes, but more is lost when one is interrupted.
MAX_BLOCK_GENES = 32
# A small study gets smaller blocks, so that there are about this many to share among jobs.
TARGET_BLOCKS = 12
# A block's variants x donors are held in memory together. As 32-bit floats, this many take 80 MB.
BLOCK_CALLS = 20_000_000
# Where one gene alone nears or passes that, a block may exceed its widest gene by this share, so that close
# neighbours still share their work.
BLOCK_SLACK = 0.2
NOT_LISTED = "not in the gene list"


def ensure_plan(run: Run) -> list[Gene]:
    if not plan_path(run).exists():
        write_table(plan_path(run), pa.Table.from_pylist(_make_plan(run)))
    return read_plan(run)


def _make_plan(run: Run) -> list[dict[str, Any]]:
    run.record("expression")  # This raises if `ingest` is not done.
    store = VariantStore(run)
    settings = run.settings
    genes = read_table(genes_path(run)).to_pylist()
    _find_windows(genes, store, settings.window)
    resolve: Resolver = str
    if settings.annotation and (settings.gene_snps or settings.genes) and Path(settings.annotation).is_file():
        with log.quiet():
            resolve = Annotation(Path(settings.annotation)).resolve
    if settings.gene_snps:
        _apply_gene_snps(genes, Path(settings.gene_snps), store, resolve)
    if settings.genes:
        _apply_gene_list(genes, Path(settings.genes), resolve)
    _number_blocks(genes, store.n_donors)
    return genes


def _find_windows(genes: list[dict[str, Any]], store: VariantStore, window: int) -> None:
    """Give each gene its cis window, as a range of variant numbers."""
    matched = match_chromosomes({chromosome_key(gene["chrom"]) for gene in genes}, store.keys)
    for key, members in groupby(genes, key=lambda gene: chromosome_key(gene["chrom"])):
        if key not in matched:
            for gene in members:
                reason = "no genotypes on its chromosome" if gene["chrom"] else "not in the annotation"
                gene.update(first=0, stop=0, listed=None, reason=reason)
            continue
        chromosome = store.keys.index(matched[key])
        pos = store.column(chromosome, "pos").to_numpy()
        offset = int(store.starts[chromosome])
        for gene in members:
            first = offset + int(np.searchsorted(pos, gene["start"] - window))
            stop = offset + int(np.searchsorted(pos, gene["end"] + window, side="right"))
            reason = "" if stop > first else "no variant in the cis window"
            gene.update(first=first, stop=stop, listed=None, reason=reason)


def _apply_gene_list(genes: list[dict[str, Any]], path: Path, resolve: Resolver) -> None:
    found = find_genes(read_gene_list(path), [gene["gene_id"] for gene in genes], resolve)
    wanted = set().union(*found.values())
    if not wanted:
        raise InputError(
            f"{path} names no gene of the expression. It has {examples(sorted(found))}; that has "
            f"{examples(gene['gene_id'] for gene in genes)}. Use the same IDs, or give `ebtwas run` an --annotation "
            "with both."
        )
    log.say_counts("assign", {f"names in {path} are not in the expression": sum(not ids for ids in found.values())})
    for gene in genes:
        if gene["gene_id"] not in wanted:
            gene["reason"] = NOT_LISTED


def _apply_gene_snps(genes: list[dict[str, Any]], path: Path, store: VariantStore, resolve: Resolver) -> None:
    pairs = read_gene_snps(path)
    names = pa.array({variant for _, variant in pairs}, pa.string())
    number: dict[str, int] = {}
    for chromosome in range(len(store.keys)):
        ids = store.column(chromosome, "variant_id")
        for rows, spelt in (split_ids(ids.combine_chunks()), (np.arange(len(ids)), ids)):
            at = np.flatnonzero(pc.is_in(spelt, names))
            number.update(zip(spelt.take(at).to_pylist(), (rows[at] + store.starts[chromosome]).tolist(), strict=True))
    found = find_genes({gene for gene, _ in pairs}, [gene["gene_id"] for gene in genes], resolve)
    usable = [(gene, number[variant]) for gene, variant in pairs if variant in number and found[gene]]
    if not usable:
        raise InputError(
            f"{path}: no row names both an expressed gene and a kept variant ({examples(map(' '.join, pairs))}). "
            "Give gene_id, then a variant_id as in variants.parquet."
        )
    if len(usable) < len(pairs):
        log.warn(
            f"{len(pairs) - len(usable):,} of {len(pairs):,} rows of {path} name an unknown gene or a variant that "
            "filter did not keep; `ebtwas filter` with --no-prune and a lower --maf keeps more"
        )
    listed = defaultdict(set)
    for name, variant in usable:
        for gene_id in found[name]:
            listed[gene_id].add(variant)
    for gene in genes:
        variants = sorted(listed[gene["gene_id"]])
        gene.update(listed=variants, reason="" if variants else "no kept variant in the gene-SNP list")


def _number_blocks(genes: list[dict[str, Any]], n_donors: int) -> None:
    """Fill blocks in genome order. A new one starts with each chromosome, and at the limits of genes and memory."""
    n_fitted = sum(not gene["reason"] for gene in genes)
    most_genes = min(max(n_fitted // TARGET_BLOCKS, 1), MAX_BLOCK_GENES)
    block = -1
    n_genes = 0
    n_variants = 0  # in the union of the block's windows
    widest = 0  # the most candidates of any of its genes
    furthest: dict[str, Any] | None = None  # its gene whose window ends last
    for gene in genes:
        gene["block"] = -1
        if gene["reason"]:
            continue
        n_candidates = Gene(**gene).n_candidates
        if n_candidates > limits.SNPS_PER_GENE:
            raise InputError(
                f"Gene {gene['gene_id']} has {n_candidates:,} cis-SNPs; the limit is {limits.SNPS_PER_GENE:,}. "
                "Narrow --window, or give `ebtwas filter` a higher --maf."
            )
        n_new = n_candidates
        if furthest is not None and gene["listed"] is None:
            n_new = min(max(gene["stop"] - furthest["stop"], 0), n_candidates)
        most_variants = max(BLOCK_CALLS / n_donors, (1 + BLOCK_SLACK) * max(widest, n_candidates))
        if (
            furthest is None
            or n_genes == most_genes
            or n_variants + n_new > most_variants
            or chromosome_key(gene["chrom"]) != chromosome_key(furthest["chrom"])
        ):
            block += 1
            n_genes = 1
            n_variants = widest = n_candidates
            furthest = gene
        else:
            n_genes += 1
            n_variants += n_new
            widest = max(widest, n_candidates)
            if gene["stop"] >= furthest["stop"]:
                furthest = gene
        gene["block"] = block
