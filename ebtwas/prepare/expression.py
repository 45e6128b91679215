"""Expression into the run directory: one Parquet file a tissue, with genes in position order."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.formats.names import chromosome_key
from ebtwas.formats.tables.annotation import Annotation, Locus
from ebtwas.formats.tables.expression import ExpressionFile, looks_like_counts
from ebtwas.prepare.check import Joined
from ebtwas.prepare.donors import Tissue
from ebtwas.prepare.gene_table import gene_table
from ebtwas.store.ingested import GENES_PER_GROUP, covariates_path, genes_path, tissue_path
from ebtwas.store.parquet import read_table, write_table
from ebtwas.store.run import Run
from ebtwas.workers import run_tasks

NOWHERE = Locus("", 0, 0)


def ingest_expression(run: Run, joined: Joined, jobs: int) -> list[str]:
    """Return the genes' chromosomes."""
    if not run.is_done("expression"):
        paths = [tissue_path(run, index) for index in range(len(joined.tissues))]
        tasks = [
            (tissue, joined.annotation, run.settings.inverse_normal, path)
            for tissue, path in zip(joined.tissues, paths, strict=True)
            if not path.exists()
        ]
        run_tasks("ingest", "tissues", _ingest_tissue, tasks, jobs)
        genes = gene_table(
            [read_table(path, ["gene_id", *Locus._fields]) for path in paths], [t.expression for t in joined.tissues]
        )
        write_table(genes_path(run), genes)
        column = {donor: index for index, donor in enumerate(joined.donors)}
        members = {
            "donors": [[column[donor] for donor in tissue.donors] for tissue in joined.tissues],
            "covariates": pa.array([tissue.covariates.ravel() for tissue in joined.tissues], pa.list_(pa.float64())),
        }
        write_table(covariates_path(run), pa.table(members))
        tissues = [_describe(tissue, path) for tissue, path in zip(joined.tissues, paths, strict=True)]
        chromosomes = sorted(set(genes["chrom"].to_pylist()) - {""})
        run.finish("expression", {
            "donors": joined.donors, "tissues": tissues, "dropped_tissues": joined.dropped_tissues,
            "n_genes": len(genes), "chromosomes": chromosomes,
        })  # fmt: skip
    summary = run.summary("expression")
    log.say(f"ingest: {summary['n_genes']:,} genes")
    log.say_counts("ingest", {"expression values are missing": sum(t["n_missing"] for t in summary["tissues"])})
    for tissue, described in zip(joined.tissues, summary["tissues"], strict=True):
        if described["looks_like_counts"] and not run.settings.inverse_normal:
            log.warn(f"{tissue.expression} looks like raw counts. Normalise it, or pass --inverse-normal.")
    return list(summary["chromosomes"])


def _ingest_tissue(tissue: Tissue, annotation: Annotation | None, inverse_normal: bool, path: Path) -> None:
    expression = ExpressionFile(tissue.expression).read()
    genes = expression.genes
    loci = expression.loci or [(annotation and annotation.locus(gene)) or NOWHERE for gene in genes]
    order = sorted(range(len(genes)), key=lambda row: (chromosome_key(loci[row].chrom), loci[row].start, genes[row]))
    values = expression.values[np.ix_(order, tissue.columns)]
    facts = {"n_missing": str(np.isnan(values).sum()), "looks_like_counts": str(int(looks_like_counts(values)))}
    if inverse_normal:
        values = _inverse_normal(values)
    columns = {name: [getattr(loci[row], name) for row in order] for name in Locus._fields}
    packed = pa.array(
        [row.tobytes() for row in values.astype("<f8", copy=False)], pa.large_binary()
    )  # Lists decode slower.
    table = pa.table({"gene_id": [genes[row] for row in order], **columns, "values": packed}, metadata=facts)
    write_table(path, table, row_group_size=GENES_PER_GROUP, compression="none", use_dictionary=False)


def _inverse_normal(values: Array) -> Array:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    known = (~np.isnan(values)).sum(axis=1, keepdims=True)
    return ndtri(rankdata(values, axis=1, nan_policy="omit") / (known + 1))


def _describe(tissue: Tissue, path: Path) -> dict[str, Any]:
    file = pq.ParquetFile(path)
    facts = {name: int(file.schema_arrow.metadata[name.encode()]) for name in ("n_missing", "looks_like_counts")}
    sizes = {
        "n_donors": len(tissue.donors),
        "n_covariates": tissue.covariates.shape[1],
        "n_genes": file.metadata.num_rows,
    }
    return {"name": tissue.name, **sizes, **facts, "counts": tissue.counts}
