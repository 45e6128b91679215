"""`export`: weights as a table, as PredictDB or as FUSION. Each returns the commands to run next."""

from pathlib import Path

import numpy as np

from ebtwas import log
from ebtwas.downstream.export_predictdb import write_predictdb
from ebtwas.downstream.labels import Labels
from ebtwas.downstream.models import Models, require_not_an_input
from ebtwas.formats.atomic import atomic_folder, atomic_text
from ebtwas.store.schemas import TSV_COLUMNS


def export(models: Models, kind: str, out: Path, rsid_map: Path | None, gtf: Path | None, jobs: int = 1) -> str:
    require_not_an_input(models.run, out, rsid_map, gtf)
    models.report_thresholds()
    if kind == "tsv":
        _write_tsv(models, out, rsid_map, gtf)
        return ""
    if kind == "fusion":
        models.require_scores("FUSION")
    elif not models.is_scored:
        log.warn(f"{models.method} was not cross-validated, so the performance columns are empty")
    labels = Labels(models, rsid_map, gtf)
    with atomic_folder(out, kind) as folder:
        if kind == "fusion":
            from ebtwas.downstream.export_fusion import write_fusion  # rdata is slow to load.

            commands = write_fusion(models, labels, folder, out, jobs)
        else:
            commands = write_predictdb(models, labels, folder, out)
    labels.report()
    return commands


def _write_tsv(models: Models, out: Path, rsid_map: Path | None, gtf: Path | None) -> None:
    labels = Labels(models, rsid_map, gtf) if rsid_map or gtf else None
    names = {model.gene_id: labels.of(model)[1] for model in models} if labels else {}
    columns = TSV_COLUMNS + ["rsid"] * bool(rsid_map) + ["gene_name"] * bool(gtf)
    n_rows = 0
    with atomic_text(out) as stream:
        stream.write("\t".join(columns) + "\n")
        for frame in models.frames([*TSV_COLUMNS, "variant_index"]):
            if labels:
                rows = np.searchsorted(models.indexes, frame["variant_index"])
                frame = frame.assign(rsid=np.where(labels.has_rsid[rows], labels.ids[rows], None))
                frame = frame.assign(gene_name=frame["gene_id"].map(names))
            frame[columns].to_csv(stream, sep="\t", header=False, index=False, na_rep="NA")
            n_rows += len(frame)
    if labels and rsid_map:
        labels.report()
    log.say(f"export: {n_rows:,} weights of {models.method} in {out}")
