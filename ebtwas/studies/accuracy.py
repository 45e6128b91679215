"""Presets and methods against a simulated cohort's known effects."""

import resource
import shutil
import subprocess
import sys
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas import log
from ebtwas.errors import InputError
from ebtwas.formats.outputs import write_output
from ebtwas.prepare.check import Inputs
from ebtwas.store.manifest import open_run
from ebtwas.studies.tables import write_table

# Preset, method, and whether it is slow: those run on a few genes, without cross-validation.
ROWS = (
    ("paper", "ols", False),
    ("paper", "ls", False),
    ("stepwise", "ols", False),
    ("stepwise", "ls", False),
    ("finemap", "finemap", False),
    ("stepwise", "utmost", True),
    ("stepwise", "enet", True),
)


def cohort_inputs(cohort: Path) -> Inputs:
    return Inputs([cohort / "genotypes.vcf.gz"], [cohort / "expression"], [cohort / "covariates"])


def recovered(cohort: Path, weights: pd.DataFrame, only: Collection[str] | None = None) -> float:
    """The share of genetic variance that the weights recover in unseen donors; a missing model recovers none."""
    with np.load(cohort / "truth" / "truth.npz") as file:
        truth = dict(file)
    variants, tissues = pd.Index(truth["variants"]), pd.Index(truth["tissues"])
    by_gene = dict(list(weights.groupby("gene_id")))
    total = missed = 0.0
    for gene, genetic, measured in zip(truth["genes"], truth["genetic"], truth["measured"], strict=True):
        if only is None or gene in only:
            error = genetic.T.astype(float)
            total += error[measured].var(axis=1).sum()
            if gene in by_gene:
                model = by_gene[gene]
                dosage = truth["dosage"][variants.get_indexer(model["variant_id"])]
                parts = model["weight"].to_numpy()[:, None] * dosage
                np.subtract.at(error, tissues.get_indexer(model["tissue"]), parts)
            missed += error[measured].var(axis=1).sum()
    return float(1 - missed / total) if total else float("nan")


def _cpu_seconds(*arguments: object) -> float:
    """Run a command of ours, and return the CPU time of it and its workers."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run([sys.executable, "-m", "ebtwas", *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise InputError(f"`ebtwas {arguments[0]}` failed:\n{done.stderr}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def run_accuracy(cohort: Path, out: Path, n_slow_genes: int, jobs: int) -> str:
    if not (cohort / "truth" / "truth.npz").is_file():
        raise InputError(f"{cohort} has no truth/truth.npz. Give a folder that `ebtwas simulate` wrote.")
    with np.load(cohort / "truth" / "truth.npz") as truth:
        genes = truth["genes"].tolist()
    few = [genes[index] for index in np.unique(np.linspace(0, len(genes) - 1, n_slow_genes).astype(int))]
    write_output(out / "slow_genes.txt", "\n".join(few) + "\n")
    rows = []
    for preset, method, slow in ROWS:
        log.say(f"accuracy: preset {preset}, method {method}")
        run = out / f"{preset}-{method}"
        options = ["--preset", preset, "--method", method]
        if slow:
            options.append(f"--genes={out / 'slow_genes.txt'}")
        seconds = _timed_run(cohort, run, options, jobs, with_cv=not slow)
        weights = pd.read_parquet(run / "weights.parquet")
        n_genes = len(few if slow else genes)
        row = {
            "preset": preset,
            "method": method,
            "score": np.nan if slow else recovered(cohort, weights),
            f"score, {len(few)} genes": recovered(cohort, weights, few),
            "CPU s/gene, fit": (seconds["assign"] + seconds["fit"]) / n_genes,
            "with CV": np.nan if slow else sum(seconds.values()) / n_genes,
            "SNPs/gene": weights.groupby("gene_id")["variant_id"].nunique().mean(),
        }
        rows.append(row)
    return write_table(pd.DataFrame(rows), out / "accuracy.tsv")


def _timed_run(cohort: Path, run: Path, options: list[str], jobs: int, *, with_cv: bool) -> dict[str, float]:
    """Train from scratch, and return the CPU seconds of each stage after `filter`."""
    if run.exists():  # Resumed work would cost no time.
        shutil.rmtree(open_run(run).path)
    inputs = [f"--{name}={paths[0]}" for name, paths in vars(cohort_inputs(cohort)).items() if paths]
    _cpu_seconds("ingest", *inputs, "--out", run, *options, "--jobs", jobs)
    _cpu_seconds("filter", run, "--jobs", jobs)
    stages = ["assign", "fit"]
    if with_cv:
        stages.append("cv")
    return {stage: _cpu_seconds(stage, run, "--jobs", jobs) for stage in stages}
