"""Each GEUVADIS population in turn as a small lab, which borrows from models of the other three."""

from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas.errors import InputError
from ebtwas.output.report.comparison import paired_difference
from ebtwas.prepare.check import Inputs
from ebtwas.schedule.runner import run_all
from ebtwas.settings import resolve
from ebtwas.stats.fitting import Split
from ebtwas.store.blocks import blocks_of, read_plan
from ebtwas.store.run import Run
from ebtwas.studies.geuvadis import GEUVADIS, unpack
from ebtwas.studies.tables import write_table
from ebtwas.train.donor_cohort import DonorCohort
from ebtwas.train.transfer import ExternalModels


def run_borrowing(out: Path, every: int, folds: int, jobs: int) -> str:
    if not GEUVADIS.exists():
        raise InputError("This needs GEUVADIS: apt-get install qtltools-example")
    data = unpack(out, every)
    flags: dict[str, object] = {"preset": "finemap", "folds": folds, "genes": data.gene_list if every > 1 else None}
    beds = sorted(data.populations.glob("*.bed"))
    by_lab = {}
    for bed in beds:
        folder = out / "borrowing" / bed.stem
        others = Inputs([data.genotypes], [other for other in beds if other != bed])
        run_all(others, folder / "others", resolve(flags | {"cv": False}), jobs)
        lab = Inputs([data.genotypes], [bed])
        alone = run_all(lab, folder / "alone", resolve(flags), jobs)
        borrowing = run_all(lab, folder / "borrowing", resolve(flags | {"borrow": [folder / "others"]}), jobs)
        scores = {"alone": _r2(alone), "outside": _r2_as_they_are(borrowing), "borrowing": _r2(borrowing)}
        by_lab[bed.stem] = pd.DataFrame(scores).fillna(0)
    by_lab["mean"] = pd.concat(by_lab.values()).groupby(level=0).mean()
    return write_table(pd.DataFrame([_row(*item) for item in by_lab.items()]), out / "borrowing.tsv", digits=4)


def _r2(run: Run) -> pd.Series:
    """By gene, the share of the held-out squared error that is removed."""
    scores = pd.read_parquet(run.output("scores")).set_index("gene_id")
    return 1 - scores["pmse"] / scores["null_pmse"]


def _r2_as_they_are(run: Run) -> pd.Series:
    """That of the mean of each gene's outside models, on the same folds."""
    cohort = DonorCohort(run)
    r2 = {}
    for block in blocks_of(read_plan(run)):
        models = ExternalModels(run, block)
        for loaded in cohort.load(block.genes, range(run.settings.folds)):
            external = models.of(loaded)
            if external is None:
                continue
            weights = np.zeros((1, len(loaded.indexes)))
            weights[0, external.snps] = external.sd @ external.weights / np.count_nonzero(external.sd)
            predicted = None
            for split in loaded.splits:
                predicted = split.test(external.snps, split.data, weights, predicted)
            [scores] = Split.scores(loaded.splits, [predicted])
            r2[loaded.gene.gene_id] = 1 - scores.pmse[0] / scores.null_pmse[0]
    return pd.Series(r2, dtype=float)


def _row(lab: str, r2: pd.DataFrame) -> dict[str, object]:
    means = r2.mean()
    return {
        "lab": lab,
        "genes": len(r2),
        "R2 alone": means["alone"],
        "outside as they are": means["outside"],
        "borrowing": means["borrowing"],
        "over alone": means["borrowing"] / means["alone"],
        "SE of gain on alone": paired_difference(r2["borrowing"], r2["alone"])[1],
        "on outside": paired_difference(r2["borrowing"], r2["outside"])[1],
    }
