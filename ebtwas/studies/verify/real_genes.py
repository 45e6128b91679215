"""Null genes among real ones. A simulated cohort agrees with the model, so it cannot show what real genes teach it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas.formats.atomic import write_text
from ebtwas.prepare.check import Inputs
from ebtwas.schedule.runner import run_all
from ebtwas.settings import resolve
from ebtwas.studies.geuvadis import unpack
from ebtwas.studies.verify.checks import Check
from ebtwas.studies.verify.fine_mapping import check_null_genes

NULL = "PERMUTED_"
PLACE_COLUMNS = 4  # of a BED file. The last is the gene.


def check_real_genes(
    folder: Path, n_genes: int, n_tissues: int, rng: np.random.Generator, jobs: int
) -> Iterator[Check]:
    """So many genes of GEUVADIS, each beside a copy with its donors permuted: as one tissue, or else by population."""
    data = unpack(folder, 1)
    populations = {path.name: pd.read_csv(path, sep="\t") for path in sorted(data.populations.glob("*.bed"))}
    chosen = np.sort(rng.choice(len(data.gene_list.read_text().split()), n_genes, replace=False))
    mixes = {name: _with_null_copies(genes.iloc[chosen], rng) for name, genes in populations.items()}
    if n_tissues == 1:
        first, *others = mixes.values()
        mixes = {"all.bed": pd.concat([first, *(mix.iloc[:, PLACE_COLUMNS:] for mix in others)], axis=1)}
    for name, mix in mixes.items():
        write_text(folder / "mix" / name, mix.to_csv(sep="\t", index=False))
    # The copies are of expression net of the covariates. A whole cohort's covariates still cost it degrees of freedom.
    inputs = Inputs([data.genotypes], [folder / "mix"], [data.covariates] if n_tissues == 1 else [])
    run = run_all(inputs, folder / "run", resolve({"preset": "finemap", "cv": False}), jobs)
    genes = pd.read_parquet(run.output("fits"))["gene_id"]
    yield from check_null_genes(run, list(genes[genes.str.startswith(NULL)]), has_dense_snps=True)


def _with_null_copies(genes: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    copies = genes.copy()
    copies.iloc[:, PLACE_COLUMNS - 1] = NULL + genes.iloc[:, PLACE_COLUMNS - 1]
    copies.iloc[:, PLACE_COLUMNS:] = rng.permuted(genes.iloc[:, PLACE_COLUMNS:].to_numpy(), axis=1)
    return pd.concat([genes, copies], ignore_index=True)
