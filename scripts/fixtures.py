"""Large inputs for the benchmarks, made cheaply from smaller or plainer ones."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pgenlib
import pyarrow as pa
from isal import igzip
from pyarrow import csv

from ebtwas.store.manifest import open_run
from ebtwas.store.publishing import publish
from ebtwas.store.schemas import SCHEMAS

COPIES_AT_ONCE = 100  # of one gene. It bounds the memory of a batch.
DOUBTS = [0] * 8 + [0.005, 0.02, 0.07, 0.2]  # How far a dosage lies from its call; a third of the draws are not 0.


def inflate_run(path: Path, n_genes: int) -> None:
    """Copy its models to many genes, each with a model in every tissue."""
    run = open_run(path)
    tables = {name: pd.read_parquet(run.output(name)) for name in ("weights", "scores", "genes")}
    weights = tables["weights"][tables["weights"]["method"] == run.settings.methods[0]]
    n_tissues = weights.groupby("gene_id")["tissue"].nunique()
    complete = n_tissues.index[n_tissues == n_tissues.max()]

    def copies(name: str) -> Iterator[pa.Table]:
        """Those of a gene are neighbours, as its splicing traits would be."""
        for gene, numbers in zip(complete, np.array_split(np.arange(n_genes), len(complete)), strict=True):
            rows = tables[name][tables[name]["gene_id"] == gene]
            original = pa.Table.from_pandas(rows, SCHEMAS[name], preserve_index=False)
            for batch in np.array_split(numbers, len(numbers) // COPIES_AT_ONCE + 1):
                names = pa.array([f"{gene}_{number}" for number in batch])
                ids = names.take(np.repeat(np.arange(len(batch)), len(original)))
                yield original.take(np.tile(np.arange(len(original)), len(batch))).set_column(0, "gene_id", ids)

    for name, stage in (("weights", "fit"), ("scores", "cv"), ("genes", "fit")):
        publish(run, name, stage, SCHEMAS[name], copies(name), [])


def write_gwas(run: Path, path: Path, n_rows: int) -> None:
    """Noise at the run's variants, and at made-up ones until there are `n_rows`."""
    sites = pd.read_parquet(run / "variants.parquet")
    rng = np.random.default_rng(0)
    with igzip.open(path, "wb", 1) as file:
        for copy in range(max(math.ceil(n_rows / len(sites)), 1)):
            columns = {
                "chromosome": sites["chrom"],
                "base_pair_location": sites["pos"] + 7 * copy,  # Each copy is shifted, to make new variants.
                "effect_allele": sites["alt"],
                "other_allele": sites["ref"],
                "beta": rng.normal(0, 0.01, len(sites)).round(6),
                "standard_error": np.full(len(sites), 0.01),
                "effect_allele_frequency": sites["af"].round(4),
                "n": np.full(len(sites), 200_000),
                "rsid": [f"rs{copy * len(sites) + number + 1}" for number in range(len(sites))],
            }
            options = csv.WriteOptions(include_header=copy == 0, delimiter="\t", quoting_style="none")
            csv.write_csv(pa.table(columns), file, options)


def write_dosages(bed: Path, pgen: Path) -> None:
    """The same variants as if imputed: a third of the calls are uncertain."""
    bim, fam = (pd.read_csv(bed.with_suffix(suffix), sep=r"\s+", header=None) for suffix in (".bim", ".fam"))
    rng = np.random.default_rng(0)
    calls = np.empty(len(fam), np.int8)
    with (
        pgenlib.PgenReader(bytes(bed), raw_sample_ct=len(fam)) as reader,
        pgenlib.PgenWriter(bytes(pgen), len(fam), len(bim), False, dosage_present=True) as writer,
    ):
        for variant in range(len(bim)):
            reader.read(variant, calls)
            dosages = calls + rng.choice(DOUBTS, len(fam)) * np.where(calls == 2, -1, 1)
            writer.append_dosages(dosages.astype(np.float32))
    header = ["#CHROM", "POS", "ID", "REF", "ALT"]
    bim[[0, 3, 1, 5, 4]].to_csv(pgen.with_suffix(".pvar"), sep="\t", index=False, header=header)
    fam[1].to_csv(pgen.with_suffix(".psam"), index=False, header=["#IID"])


def write_more_tissues(weights: Path, out: Path, n_tissues: int) -> None:
    """Exported weights, with noisy copies of their first tissues added."""
    table = pd.read_csv(weights, sep="\t")
    tissues = table["tissue"].unique()
    copies = table[table["tissue"].isin(tissues[: n_tissues - len(tissues)])]
    noise = np.random.default_rng(0).normal(1, 0.3, len(copies))
    copies = copies.assign(tissue=copies["tissue"] + "_copy", weight=copies["weight"] * noise)
    pd.concat([table, copies]).to_csv(out, sep="\t", index=False)
