"""Our presets beside the real susieR and glmnet, on GEUVADIS whole and by population, with the same folds."""

import shutil
import subprocess
import tempfile
import time
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.atomic import atomic_file
from ebtwas.output.report.comparison import paired_difference
from ebtwas.prepare.check import Inputs
from ebtwas.schedule.runner import run_all, run_stage
from ebtwas.settings import resolve
from ebtwas.stats.fitting import Split
from ebtwas.store.blocks import Gene, read_plan
from ebtwas.store.run import Run
from ebtwas.studies.geuvadis import GEUVADIS, unpack
from ebtwas.studies.tables import write_table
from ebtwas.train.donor_cohort import DonorCohort
from ebtwas.workers import run_tasks

PEERS = ("susieR", "glmnet")
OURS: dict[str, dict[str, object]] = {
    "finemap": {"preset": "finemap"},
    "finemap-alone": {"methods": ["finemap-alone"]},
    "stepwise": {"methods": ["ls"]},
    "paper": {"preset": "paper", "methods": ["ls"]},
}
Result = tuple[pd.DataFrame, float]  # a method's scores, and the CPU seconds of its cross-validation


def run_peers(out: Path, every: int, folds: int, jobs: int) -> str:
    if not (GEUVADIS.exists() and _has_peers()):
        raise InputError(
            "This needs GEUVADIS and R's peers: apt-get install qtltools-example r-cran-susier r-cran-glmnet"
        )
    data = unpack(out, every)
    common_flags = {"genes": data.gene_list, "folds": folds, "cv": False}
    rows = []
    for name, inputs in (
        ("whole", Inputs([data.genotypes], [data.expression], [data.covariates])),
        ("by population", Inputs([data.genotypes], [data.populations])),
    ):
        runs, results = {}, {}
        for label, flags in OURS.items():
            if label == "finemap-alone" and name == "whole":  # With one context it has nothing to leave out.
                continue
            path = out / "runs" / f"{name} {label}".replace(" ", "-")
            shutil.rmtree(path, ignore_errors=True)
            runs[label] = run_all(inputs, path, resolve(flags | common_flags), jobs)
            results[label] = _cross_validate(runs[label])
        unpruned = runs["finemap"]
        folder = out / "peers" / f"{unpruned.key('plan')}-{folds}"
        for peer in PEERS:
            results[peer] = _cross_validate_peer(peer, unpruned, folder, jobs)
        rows += _rows(name, results)
    return write_table(pd.DataFrame(rows), out / "peers.tsv", digits=4)


def _has_peers() -> bool:
    if not shutil.which("Rscript"):
        return False
    return subprocess.run(["Rscript", "-e", "library(susieR); library(glmnet)"], capture_output=True).returncode == 0


def _cross_validate(run: Run) -> Result:
    start = time.process_time()
    run_stage(run, "cv", 1)  # One job keeps the work in this process, whose time is measured.
    scores = pd.read_parquet(run.output("scores"))
    return scores, time.process_time() - start


def _cross_validate_peer(peer: str, run: Run, folder: Path, jobs: int) -> Result:
    tasks = [(peer, run, gene, folder) for gene in read_plan(run) if gene.block >= 0]
    scores = pd.concat(run_tasks(peer, "genes", _score_peer, tasks, jobs))
    return scores, scores.groupby("gene_id")["seconds"].first().sum()


def _score_peer(peer: str, run: Run, gene: Gene, folder: Path) -> pd.DataFrame:
    """A peer fits each context alone, on expression net of the fold's covariates."""
    [loaded] = DonorCohort(run).load([gene], range(run.settings.folds))
    splits = [split for split in loaded.splits if isinstance(split, Split)]
    problems = [
        (fold, tissue, np.flatnonzero(split.data.squares[tissue]))
        for fold, split in enumerate(splits)
        for tissue in np.flatnonzero(split.data.active).tolist()
        if np.count_nonzero(split.data.squares[tissue]) > 1
    ]
    path = folder / f"{gene.gene_id}.{peer}"
    if not path.exists():  # R takes nearly all the time, so its work is kept.
        with tempfile.NamedTemporaryFile() as scratch, atomic_file(path) as temporary:
            for fold, tissue, snps in problems:
                scratch.write(_encode_problem(peer, splits[fold], tissue, snps))
            scratch.flush()
            script = resources.files("ebtwas.studies") / "peers.R"
            subprocess.run(["Rscript", str(script), peer, scratch.name, temporary], check=True, capture_output=True)
    weights = np.zeros((len(splits), *splits[0].data.squares.shape))
    seconds = 0.0
    with path.open("rb") as file:
        for fold, tissue, snps in problems:
            answer: Array = np.fromfile(file, float, len(snps) + 1)
            seconds += answer[0]
            weights[fold, tissue, snps] = answer[1:]
    predicted = np.sum([split.data.predict(w) * split.held_out for split, w in zip(splits, weights, strict=True)], 0)
    return pd.DataFrame(vars(Split.scores(splits, [predicted])[0])).assign(gene_id=gene.gene_id, seconds=seconds)


def _encode_problem(peer: str, split: Split, tissue: int, snps: Array) -> bytes:
    """One regression as peers.R reads it: the shape of x in int32, then x by columns and y in float32."""
    data = split.data
    donors = data.design.train[tissue]
    x = data.x[donors][:, snps]
    # As in PredictDB, glmnet gets plain genotypes: adjusted ones would leak between its inner folds.
    if peer == "susieR":
        basis = (data.design.root[tissue] @ data.design.basis[tissue])[:, donors]
        x = x - basis.T @ (basis @ x)
    values = np.r_[x.ravel(order="F"), data.y[tissue, donors]]
    return np.array(x.shape, np.int32).tobytes() + values.astype(np.float32).tobytes()


def _rows(data: str, results: dict[str, Result]) -> list[dict[str, object]]:
    """R2 is the share of squared error removed, and r2 the squared correlation. An unscored gene has 0."""
    by_gene = {
        label: scores.assign(R2=1 - scores["pmse"] / scores["null_pmse"]).groupby("gene_id")[["R2", "r2"]].mean()
        for label, (scores, _) in results.items()
    }
    finemap = by_gene["finemap"]
    rows = []
    for label, (_, seconds) in results.items():
        scores = by_gene[label].reindex(finemap.index).fillna(0)
        row: dict[str, object] = {"data": data, "method": label, "genes": len(scores)}
        for measure in scores:
            difference, se = paired_difference(scores[measure], finemap[measure])
            row[measure] = scores[measure].mean()
            row[f"{measure} - finemap's"] = difference
            row[f"SE of that {measure}"] = se
        row["CPU s/gene, CV"] = seconds / len(scores)
        rows.append(row)
    return rows
