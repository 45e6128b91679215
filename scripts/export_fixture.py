"""Blow a finished run up to many genes by copying its models, so that `export` can be measured without fitting them."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa

from ebtwas.store.manifest import open_run
from ebtwas.store.publishing import publish
from ebtwas.store.schemas import SCHEMAS


def inflate_run(path: Path, n_genes: int) -> None:
    """Every copy has a model in every tissue."""
    run = open_run(path)
    tables = {name: pd.read_parquet(run.output(name)) for name in ("weights", "scores", "genes")}
    weights = tables["weights"][tables["weights"]["method"] == run.settings.methods[0]]
    n_tissues = weights.groupby("gene_id")["tissue"].nunique()
    complete = n_tissues.index[n_tissues == n_tissues.max()]

    def copies(name: str) -> Iterator[pa.Table]:
        for first in range(0, n_genes, len(complete)):
            own = tables[name][tables[name]["gene_id"].isin(complete[: n_genes - first])]
            yield pa.Table.from_pandas(
                own.assign(gene_id=own["gene_id"] + f"_{first}"), SCHEMAS[name], preserve_index=False
            )

    for name, stage in (("weights", "fit"), ("scores", "cv"), ("genes", "fit")):
        publish(run, name, stage, SCHEMAS[name], copies(name), [])
