"""`demo`: the whole pipeline on a small simulated cohort."""

from pathlib import Path

import pandas as pd

from ebtwas.downstream.comparison import comparison
from ebtwas.downstream.export import export
from ebtwas.downstream.models import Models
from ebtwas.downstream.report import write_report
from ebtwas.errors import InputError
from ebtwas.schedule.runner import run_all
from ebtwas.settings import resolve
from ebtwas.store.manifest import is_vacant
from ebtwas.studies.accuracy import cohort_inputs, recovered
from ebtwas.studies.cohort import Size
from ebtwas.studies.cohort_files import write_cohort


def run_demo(out: Path, jobs: int) -> str:
    cohort = out / "cohort"
    if not is_vacant(out) and not (cohort / ".ebtwas-simulate").exists():
        raise InputError(f"{out} exists and is not an earlier demo, so it is left alone. Give a new or empty --out.")
    write_cohort(cohort, Size(), seed=0)
    run = run_all(cohort_inputs(cohort), out / "run", resolve({"methods": ["ls", "ols", "finemap"]}), jobs)
    export(Models(run), "tsv", out / "weights.tsv", None, None)
    write_report(run, run.path / "report.html")
    weights = pd.read_parquet(run.output("weights"))
    shares = (f"{name} {recovered(cohort, weights[weights['method'] == name]):.2f}" for name in run.settings.methods)
    return (
        f"{comparison(run)}\n\nShare of simulated genetic variance recovered in unseen donors: {', '.join(shares)}\n"
        f"Weights: {out / 'weights.tsv'}\nReport:  {run.path / 'report.html'}"
    )
