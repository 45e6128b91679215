"""`demo`: a small simulated cohort, from its files to a TWAS."""

from pathlib import Path

import pandas as pd

from ebtwas.api import associate
from ebtwas.errors import InputError
from ebtwas.formats.outputs import result_listing
from ebtwas.models.trained import RunModels
from ebtwas.output.export.export import Request, export
from ebtwas.output.report.comparison import comparison
from ebtwas.output.report.run_page import write_report
from ebtwas.schedule.runner import run_all
from ebtwas.settings import resolve
from ebtwas.store.manifest import is_vacant
from ebtwas.studies.accuracy import cohort_inputs, recovered
from ebtwas.studies.cohort import Size
from ebtwas.studies.cohort_files import write_cohort


def run_demo(out: Path, jobs: int) -> str:
    cohort = out / "cohort"
    if not is_vacant(out) and not result_listing(cohort, "simulate"):
        raise InputError(f"{out} exists and is not an earlier demo, so it is left alone. Give a new or empty --out.")
    write_cohort(cohort, Size(), seed=0, with_decoys=True)
    run = run_all(cohort_inputs(cohort), out / "run", resolve({"methods": ["ls", "ols", "finemap"]}), jobs)
    export(RunModels(run), Request("tsv", out / "weights.tsv"))
    write_report(run, run.path / "report.html")
    weights = pd.read_parquet(run.output("weights"))
    shares = (f"{name} {recovered(cohort, weights[weights['method'] == name]):.2f}" for name in run.settings.methods)
    result = associate(
        run.path, cohort / "gwas/gwas.tsv", method="finemap", gwas_h2=0, rsid_map=cohort / "rsids.tsv", jobs=jobs
    )
    result.write(out / "twas")
    genes = result.genes
    planted = pd.read_csv(cohort / "truth/trait_gene.tsv", sep="\t")["gene_id"][0]
    ranking = list(genes["gene_id"])
    rank = f"number {ranking.index(planted) + 1}" if planted in ranking else "none"
    bystander = pd.read_csv(cohort / "truth/trait_variants.tsv", sep="\t")["bystander"][0]
    pip = genes.set_index("gene_id")["pip"]
    return (
        f"{comparison(run)}\n\nShare of simulated genetic variance recovered in unseen donors: {', '.join(shares)}\n"
        f"\n{result.summary(5)}\n\n"
        f"The planted gene is {planted}, which is {rank} here, with a probability of {pip.get(planted, 0):.2f}.\n"
        f"Two variants act through no gene. "
        f"One makes {bystander} a bystander, which gets {pip.get(bystander, 0):.2f}.\n\n"
        f"Weights: {out / 'weights.tsv'}\nReport:  {run.path / 'report.html'}\nTWAS:    {out / 'twas/report.html'}"
    )
