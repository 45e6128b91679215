"""Expression into the run directory: one Parquet file a tissue, with genes in position order."""

import csv
import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError, counted, examples
from ebtwas.formats.atomic import atomic_text
from ebtwas.formats.chromosomes import chromosome_key
from ebtwas.formats.gene_names import NO_NAMES
from ebtwas.formats.tables.annotation import Annotation, Interval
from ebtwas.formats.tables.expression import Expression, ExpressionFile
from ebtwas.formats.tables.table import require_unique
from ebtwas.prepare.ancestry import principal_components
from ebtwas.prepare.check import Joined
from ebtwas.prepare.donors import Tissue
from ebtwas.prepare.gene_table import gene_table, write_genes
from ebtwas.settings import Settings
from ebtwas.stats.design import covariate_basis
from ebtwas.stats.quality.expression_values import empty_samples, looks_like_counts
from ebtwas.stats.training import MIN_DOF
from ebtwas.store.ingested import GENES_PER_GROUP, covariates_path, tissue_path
from ebtwas.store.parquet import read_table, stamps, write_table
from ebtwas.store.run import Run
from ebtwas.workers import run_tasks

# HTSeq and STAR add rows that start like this, for the reads that they gave to no gene.
UNASSIGNED_READS = ("__", "N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous")
WEAK = "genes are dropped: too few reads"
NAMELESS = "genes are dropped: they have no name, such as NA"
FACTORS = "hidden factors are added"
# Normal values pass this once in 500 million. Real genes that do are mostly silent, but for a few donors.
EXTREME_SDS = 6.0
MOST_EXTREME = 0.05  # of a tissue's genes
NOWHERE = Interval("", 0, 0)  # the place of a gene that the annotation lacks


def ingest_expression(run: Run, joined: Joined, jobs: int) -> list[str]:
    """Return the genes' chromosomes."""
    if not run.is_done("expression"):
        run.finish("expression", _write_expression(run, joined, jobs))
    record = run.record("expression")
    _report(run, joined.tissues, record)
    return list(record["chromosomes"])


def _write_expression(run: Run, joined: Joined, jobs: int) -> dict[str, Any]:
    """Write the tissues, the genes and the covariates, and return the stage's record."""
    paths = [tissue_path(run, index) for index in range(len(joined.tissues))]
    if run.settings.genotype_pcs:
        pcs = principal_components(run, run.settings.genotype_pcs)
    else:
        pcs = np.empty((len(joined.donors), 0))
    donor_number = {donor: index for index, donor in enumerate(joined.donors)}
    members = [[donor_number[donor] for donor in tissue.donors] for tissue in joined.tissues]
    tasks = [
        (tissue, joined.annotation, run.settings, pcs[donors], path)
        for tissue, donors, path in zip(joined.tissues, members, paths, strict=True)
        if not path.exists()
    ]
    run_tasks("ingest", "tissues", _ingest_tissue, tasks, jobs)

    loci = [read_table(path, ["gene_id", *Interval._fields]) for path in paths]
    genes = gene_table(loci, [tissue.expression for tissue in joined.tissues], joined.annotation)
    write_genes(run, genes, joined.annotation)
    used = [read_table(_covariates_beside(path))["values"].to_numpy() for path in paths]
    covariates = pa.table({"donors": members, "covariates": pa.array(used, pa.list_(pa.float64()))})
    write_table(covariates_path(run), covariates)
    _warn_of_split_tissues(joined.tissues, genes)
    return {
        "donors": joined.donors,
        "tissues": [_describe(tissue, path) for tissue, path in zip(joined.tissues, paths, strict=True)],
        "dropped_tissues": joined.dropped_tissues,
        "n_genes": len(genes),
        "chromosomes": sorted(set(genes["chrom"].to_pylist()) - {""}),
    }


def _report(run: Run, tissues: list[Tissue], record: dict[str, Any]) -> None:
    log.say(f"ingest: {record['n_genes']:,} genes")
    log.say_counts("ingest", {"expression values are missing": sum(t["n_missing"] for t in record["tissues"])})
    for tissue, described in zip(tissues, record["tissues"], strict=True):
        log.say_counts(
            f"ingest: {tissue.name}", {what: described["counts"].get(what, 0) for what in (WEAK, NAMELESS, FACTORS)}
        )
        if empty := described.get("empty_donors"):
            log.warn(
                f"{tissue.expression}: {counted(len(empty), 'donor')} ({examples(empty)}) with the least value in "
                "every gene, as if without cells or reads. Those values count as missing. Remove such samples "
                "before you normalise."
            )
        if described["looks_like_counts"] and not run.settings.counts:
            log.warn(
                f"{tissue.expression} looks like raw counts. Pass --counts; --inverse-normal alone leaves depth in."
            )
    skewed = [part["name"] for part in record["tissues"] if part.get("n_extreme", 0) > MOST_EXTREME * part["n_genes"]]
    if skewed:
        log.warn(
            f"in {examples(skewed)}, over {MOST_EXTREME:.0%} of the genes have a value beyond {EXTREME_SDS:g} SDs. "
            "A few such donors can pass for an eQTL. --inverse-normal prevents that."
        )
    if run.settings.hidden_factors or run.settings.genotype_pcs:
        log.say(f"ingest: the covariates used are in {run.work('expression')}/*.covariates.txt")


def _warn_of_split_tissues(tissues: list[Tissue], genes: pa.Table) -> None:
    in_tissue = np.array(genes["rows"].to_pylist()) >= 0
    if len(tissues) > 1 and in_tissue.sum(axis=1).max() == 1:
        log.warn(
            f"no gene is in two of the {len(tissues)} tissues. If the files are parts of one tissue, name them like "
            "Liver.chr1.bed and Liver.chr2.bed, or join them."
        )


def _covariates_beside(path: Path) -> Path:
    return path.with_name(f"covariates-{path.name}")


def read_tissue(tissue: Tissue) -> Expression:
    """All of the tissue's files, with a column for each of its donors."""
    files = [ExpressionFile(path) for path in (tissue.expression, *tissue.more_files)]
    parts = [file.read() for file in files]
    genes = [gene for part in parts for gene in part.genes]
    require_unique(tissue.expression, [gene for gene in genes if gene not in NO_NAMES], "gene")
    samples = [files[0].samples[at] for at in tissue.columns]
    values = []
    for file, part in zip(files, parts, strict=True):
        column = {sample: at for at, sample in enumerate(file.samples)}
        values.append(part.values.take([column[sample] for sample in samples], axis=1))
    loci = [locus for part in parts for locus in part.loci or ()]
    return Expression(genes, loci if len(loci) == len(genes) else None, np.concatenate(values))


def _ingest_tissue(tissue: Tissue, annotation: Annotation | None, settings: Settings, pcs: Array, path: Path) -> None:
    expression = read_tissue(tissue)
    genes, values = expression.genes, expression.values
    counts: dict[str, int] = {}
    facts: dict[str, Any] = {
        "n_missing": int(np.isnan(values).sum()),
        "looks_like_counts": int(looks_like_counts(values)),
    }
    kept = list(range(len(genes)))
    if settings.counts:
        kept, values = _normalised_counts(tissue, genes, values)
        counts[WEAK] = len(genes) - len(kept)
    counts[NAMELESS] = sum(genes[row] in NO_NAMES for row in kept)
    kept = [row for row in kept if genes[row] not in NO_NAMES]
    if not kept:
        raise InputError(f"{tissue.expression}: no gene has a name. Give the genes' IDs in the place of NA.")
    is_empty = empty_samples(values)
    values[:, is_empty] = np.nan
    facts["empty_donors"] = [donor for donor, empty in zip(tissue.donors, is_empty, strict=True) if empty]
    loci = {row: _locus(expression, row, annotation) for row in kept}
    order = sorted(kept, key=lambda row: (chromosome_key(loci[row].chrom), loci[row].start, genes[row]))
    values = values[order]
    if settings.inverse_normal or settings.counts:
        from ebtwas.stats.quality.normalisation import inverse_normal

        values = inverse_normal(values)
    facts["n_extreme"] = sum(map(_has_extreme_value, values))
    covariates = _with_factors(tissue, values, pcs, settings.hidden_factors, path.parent)
    counts[FACTORS] = covariates.shape[1] - tissue.covariates.shape[1] - pcs.shape[1]
    write_table(_covariates_beside(path), pa.table({"values": covariates.ravel().astype(float)}))
    columns = {name: [getattr(loci[row], name) for row in order] for name in Interval._fields}
    # Each gene's values are stored as bytes, because lists decode slower.
    packed = pa.array([row.tobytes() for row in values.astype("<f8", copy=False)], pa.large_binary())
    described = {**facts, "n_covariates": covariates.shape[1], "counts": tissue.counts | counts}
    table = pa.table(
        {"gene_id": [genes[row] for row in order], **columns, "values": packed},
        metadata={"ebtwas.facts": json.dumps(described)},
    )
    write_table(path, table, row_group_size=GENES_PER_GROUP, compression="none", use_dictionary=False)


def _has_extreme_value(values: Array) -> bool:
    known = values[~np.isnan(values)]
    return len(known) > 0 and bool(np.abs(known - known.mean()).max() > EXTREME_SDS * known.std())


def _locus(expression: Expression, row: int, annotation: Annotation | None) -> Interval:
    if expression.loci:
        return expression.loci[row]
    if annotation:
        return annotation.locus(expression.genes[row]) or NOWHERE
    return NOWHERE


def _normalised_counts(tissue: Tissue, genes: list[str], counts: Array) -> tuple[list[int], Array]:
    """The rows that stay, and all rows over their samples' effective library sizes."""
    from ebtwas.stats.quality.normalisation import is_expressed, tmm_factors

    invalid = np.argwhere(~(counts >= 0))  # negative or missing
    if len(invalid):
        row, column = invalid[0]
        raise InputError(
            f"{tissue.expression}: gene {genes[row]} has {counts[row, column]} for {tissue.donors[column]}, "
            "which is no read count. Give counts, or leave out --counts."
        )
    is_gene = np.array([not gene.startswith(UNASSIGNED_READS) for gene in genes])
    kept = np.flatnonzero(is_expressed(counts) & is_gene)
    sizes = counts[kept].sum(axis=0)
    if not sizes.all():
        if len(kept):
            empty = f"{tissue.donors[sizes.argmin()]} has no reads"
        else:
            empty = "no gene has 6 reads in a fifth of the samples"
        raise InputError(f"{tissue.expression}: {empty}. Remove empty samples, and give --counts only for read counts.")
    return kept.tolist(), counts / (sizes * tmm_factors(counts[kept]))


def _with_factors(tissue: Tissue, values: Array, pcs: Array, wanted: str | None, folder: Path) -> Array:
    """Donors x covariates: the given ones, the PCs and the hidden factors. `wanted` is a number or "auto"."""
    covariates = np.hstack([tissue.covariates, pcs])
    if not (wanted or pcs.size):
        return covariates
    from ebtwas.stats.quality.normalisation import hidden_factors

    count = None if wanted == "auto" else int(wanted or 0)
    n_asked = count or 0
    residual_dof = len(covariates) - len(covariate_basis(covariates)) - n_asked
    if n_asked > len(values) / 2 or residual_dof < MIN_DOF:
        raise InputError(
            f"{tissue.expression} has {len(covariates):,} donors and {len(values):,} genes, too few for "
            f"{covariates.shape[1]} covariates and {n_asked} hidden factors. Ask for fewer, or for auto."
        )
    factors = hidden_factors(values, covariates, count) if count != 0 else pcs[:, :0]
    names = [*tissue.covariate_names, *(f"GenotypePC{at + 1}" for at in range(pcs.shape[1]))]
    names += [f"HiddenFactor{at + 1}" for at in range(factors.shape[1])]
    covariates = np.hstack([covariates, factors])
    with atomic_text(folder / f"{tissue.name}.covariates.txt") as stream:
        rows = ([name, *column] for name, column in zip(names, covariates.T.tolist(), strict=True))
        csv.writer(stream, delimiter="\t", lineterminator="\n").writerows([["ID", *tissue.donors], *rows])
    return covariates


def _describe(tissue: Tissue, path: Path) -> dict[str, Any]:
    return {
        "name": tissue.name,
        "n_donors": len(tissue.donors),
        "n_genes": pq.read_metadata(path).num_rows,
        "sample_names": tissue.sample_names,
        **json.loads(stamps(path)["facts"]),
    }
