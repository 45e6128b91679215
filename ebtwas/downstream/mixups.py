"""Check each sample against every donor's predicted expression. Nothing is changed."""

from dataclasses import dataclass

import numpy as np

from ebtwas import log
from ebtwas.downstream.models import Choice, Models
from ebtwas.formats.genotypes.calls import dosages
from ebtwas.stats.mixups import find_mixups
from ebtwas.store.blocks import read_plan
from ebtwas.store.run import Run
from ebtwas.train.donor_cohort import DonorCohort

MOST_GENES, LEAST_GENES = 200, 10
GOOD = Choice(min_r2=0.03, max_pval=0.01)
# Neighbours that share an eQTL would count it twice.
ALIKE = 0.8
SHOWN = 30


@dataclass(frozen=True)
class Mixup:
    tissue: str
    sample: str  # the donor that it is filed under
    donor: str  # that it fits
    log_odds: float


def mixups(run: Run) -> tuple[list[Mixup], int]:
    """Those found, and the number of tissues with enough good models to look. It needs weights, scores and `work/`."""
    methods = [
        name for name in run.settings.methods if name in run.settings.scored_methods and run.scores_fit_weights(name)
    ]
    if run.is_summary or not (methods and run.is_done("filter") and all(map(run.has, ("weights", "scores", "genes")))):
        return [], 0
    models = Models(run, methods[0], GOOD)
    if models.n_genes < LEAST_GENES:
        return [], 0
    models.keep_best(MOST_GENES)
    cohort, plan = DonorCohort(run), {gene.gene_id: gene for gene in read_plan(run)}
    variants, chosen = cohort.variants.read(models.indexes), list(models)
    expression = cohort.expression([plan[model.gene_id] for model in chosen])
    predicted = np.zeros(expression.shape, np.float32)
    for model, values, own in zip(chosen, expression, predicted, strict=True):
        values[:] = cohort.adjusted(values)[0]
        tissues = [cohort.tissues.index(name) for name in model.tissues]
        own[tissues] = model.weights @ dosages(variants.take(model.variants), cohort.variants.n_donors).T
    donors, found, n_checked = run.summary("expression")["donors"], [], 0
    for at, (tissue, have) in enumerate(zip(cohort.tissues, cohort.observed, strict=True)):
        genes, own = (
            np.flatnonzero(predicted[:, at, have].std(axis=1) * expression[:, at].std(axis=1) > 0),
            np.flatnonzero(have),
        )
        if len(genes) >= LEAST_GENES:
            genes = genes[~(np.abs(np.tril(np.corrcoef(predicted[genes, at]), -1)) > ALIKE).any(axis=1)]
            pairs = find_mixups(expression[genes, at][:, own], predicted[genes, at], own)
            found += [Mixup(tissue, donors[own[sample]], donors[donor], odds) for sample, donor, odds in pairs]
            n_checked += 1
    return found, n_checked


def report_mixups(run: Run) -> None:
    found, n_checked = mixups(run)
    for mixup in found[:SHOWN]:
        log.warn(
            f"possible mix-up in {mixup.tissue}: the expression filed under {mixup.sample} fits the genotypes of "
            f"{mixup.donor} (log odds {mixup.log_odds:.0f})"
        )
    if n_checked:
        cure = " Nothing is changed; `ebtwas report` lists them all, and --sample-map can mend them." * bool(found)
        log.say(f"cv: {len(found):,} samples fit another donor better, in the {n_checked} tissues checked.{cure}")
