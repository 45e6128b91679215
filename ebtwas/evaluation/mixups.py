"""Check each sample against every donor's predicted expression. Nothing is changed."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.evaluation.other_donors import OtherDonors
from ebtwas.formats.genotypes.calls import dosages
from ebtwas.models.interface import Choice, GeneModel
from ebtwas.models.trained import RunModels
from ebtwas.stats.design import covariate_basis
from ebtwas.stats.quality.mixups import NOBODY, Verdict, find_mixups
from ebtwas.store.blocks import read_plan
from ebtwas.store.run import Run
from ebtwas.train.donor_cohort import DonorCohort

MOST_GENES = 200  # It takes about a hundred good genes to find every swap, and more cost time and memory.
LEAST_GENES = 10  # Fewer say too little of a sample to be worth the search.
GOOD = Choice(min_r2=0.03, max_pval=0.01)  # Looser bounds would admit more genes, but mostly add noise.
# Two genes whose predictions and expression both correlate more are taken for one, which must not count twice.
# Predictions alone would not do, since in a cross those of all neighbours are alike.
ALIKE_PREDICTIONS = 0.8
ALIKE_EXPRESSION = 0.4
SHOWN = 30  # The log stays short, and the report lists them all.


@dataclass(frozen=True)
class Mixup:
    tissue: str
    sample: str  # the donor that it is filed under
    donor: str  # that it fits; blank for nobody
    log_odds: float
    donor_has_sample: bool = False  # in this tissue
    in_all_tissues: bool = False  # that were checked and have the labelled donor, if those are several


def mixups(run: Run) -> tuple[list[Mixup], int]:
    """Those found, and the number of tissues with enough good models to look. It needs weights, scores and `work/`."""
    models = _good_models(run)
    if models is None:
        return [], 0
    cohort = DonorCohort(run)
    chosen = list(models)
    expression = _expression(run, cohort, chosen)
    variants = cohort.variants.read(models.indexes)
    donors = run.record("expression")["donors"]
    predicted = _predicted(cohort, chosen, len(donors), lambda snps: dosages(variants.take(snps), len(donors)))
    verdicts = _search(cohort, expression, predicted)
    # Reading the genotype files again is slow, and is of use only for a sample that no stored donor explains.
    if any(verdict.donor == NOBODY for found in verdicts.values() for verdict in found):
        # A person's predictions are held twice in float32, and one tissue's four times in float64.
        others = OtherDonors(run, variants, len(chosen) * (8 * len(cohort.tissues) + 32))
        if others.names:
            donors = [*donors, *others.names]
            more = _predicted(cohort, chosen, len(others.names), others.dosages)
            verdicts = _search(cohort, expression, np.concatenate([predicted, more], axis=2))
    return _described(cohort, verdicts, donors), len(verdicts)


def _search(cohort: DonorCohort, expression: Array, predicted: Array) -> dict[int, list[Verdict]]:
    """For each tissue that can be checked. A verdict's sample is the number of the donor that it is filed under."""
    verdicts = {}
    for at, observed in enumerate(cohort.observed):
        sample_donors = np.flatnonzero(observed)
        usable = np.flatnonzero(predicted[:, at, sample_donors].std(axis=1) > 0)
        if len(usable) < LEAST_GENES:
            continue
        views = list(_views(expression[:, at, sample_donors], cohort.design.basis[at][:, sample_donors]))
        usable = usable[~_repeats_an_earlier(predicted[usable, at], views[0][usable])]
        searches = [find_mixups(view[usable], predicted[usable, at], sample_donors) for view in views]
        if any(search is not None for search in searches):
            verdicts[at] = [replace(best, sample=int(sample_donors[best.sample])) for best in _surest(searches)]
    return verdicts


def _described(cohort: DonorCohort, verdicts: dict[int, list[Verdict]], donors: list[str]) -> list[Mixup]:
    n_checked = cohort.observed[list(verdicts)].sum(axis=0)
    fitting = defaultdict(list)
    for verdict in chain.from_iterable(verdicts.values()):
        fitting[verdict.sample].append(verdict.donor)
    found = []
    for at, tissue_verdicts in verdicts.items():
        for verdict in tissue_verdicts:
            named = fitting[verdict.sample]
            found.append(
                Mixup(
                    tissue=cohort.tissues[at],
                    sample=donors[verdict.sample],
                    donor="" if verdict.donor == NOBODY else donors[verdict.donor],
                    log_odds=verdict.log_odds,
                    donor_has_sample=verdict.donor in np.flatnonzero(cohort.observed[at]),
                    in_all_tissues=1 < len(named) == n_checked[verdict.sample] and len(set(named) - {NOBODY}) <= 1,
                )
            )
    return found


def _good_models(run: Run) -> RunModels | None:
    """The best models of the first method that is scored, if the run has all that a search needs."""
    methods = [
        name for name in run.settings.methods if name in run.settings.scored_methods and run.scores_fit_weights(name)
    ]
    if run.is_summary or not methods or not run.is_done("filter"):
        return None
    if not all(run.has(table) for table in ("weights", "scores", "genes")):
        return None
    models = RunModels(run, methods[0], GOOD)
    if models.n_genes < LEAST_GENES:
        return None
    models.keep_best(MOST_GENES)
    return models


def _expression(run: Run, cohort: DonorCohort, chosen: list[GeneModel]) -> Array:
    """Genes x tissues x donors. The chosen genes come first; evenly spaced others follow, to help find the PCs."""
    plan = {gene.gene_id: gene for gene in read_plan(run) if gene.block >= 0}
    genes = [plan.pop(model.gene_id) for model in chosen]
    others = list(plan.values())
    step = max(math.ceil(len(others) / MOST_GENES), 1)
    return cohort.expression(genes + others[::step])


def _predicted(
    cohort: DonorCohort, chosen: list[GeneModel], n_donors: int, dosages_of: Callable[[Array], Array]
) -> Array:
    """Genes x tissues x donors; zero where a tissue has no model."""
    predicted = np.zeros((len(chosen), len(cohort.tissues), n_donors), np.float32)
    for model, values in zip(chosen, predicted, strict=True):
        tissues = [cohort.tissues.index(name) for name in model.tissues]
        values[tissues] = model.weights @ dosages_of(model.variants).T
    return predicted


def _repeats_an_earlier(predicted: Array, expression: Array) -> Array:
    """For each gene (a row of both), whether it is much like a gene before it."""
    is_alike = np.abs(np.corrcoef(predicted)) > ALIKE_PREDICTIONS
    is_alike &= np.abs(np.corrcoef(expression)) > ALIKE_EXPRESSION
    return np.asarray(np.tril(is_alike, -1).any(axis=1))


def _surest(searches: list[list[Verdict] | None]) -> list[Verdict]:
    """For each sample, in order, the verdict of the search that names a donor, and then of the one that is surer.

    A sample fits nobody only if all searches say so, since one of them may have the wrong covariates for it; and only
    if it is not flat in all of them.
    """
    made = [search for search in searches if search is not None]
    doubts = Counter(verdict.sample for verdict in chain(*made))
    strange = {
        verdict.sample for verdict in chain(*made) if doubts[verdict.sample] == len(made) and not verdict.is_flat
    }
    verdicts = [verdict for verdict in chain(*made) if verdict.donor != NOBODY or verdict.sample in strange]
    verdicts.sort(key=lambda verdict: (verdict.sample, verdict.donor != NOBODY, verdict.log_odds))
    return list({verdict.sample: verdict for verdict in verdicts}.values())  # The last of each is kept.


def _views(expression: Array, basis: Array) -> Iterator[Array]:
    """Normal scores net of the covariates, and net of their own PCs: covariates need not be swapped with a sample."""
    from ebtwas.stats.quality.normalisation import hidden_factors, inverse_normal

    scores = np.nan_to_num(inverse_normal(expression))
    no_covariates = np.empty((scores.shape[1], 0))
    pc_basis = covariate_basis(hidden_factors(scores, no_covariates, None))
    for known in (basis, pc_basis):
        yield scores - scores @ known.T @ known


def report_mixups(run: Run) -> None:
    found, n_checked = mixups(run)
    for mixup in found[:SHOWN]:
        fits = f"the genotypes of {mixup.donor}" if mixup.donor else "nobody clearly, and not that donor"
        cause = ". So it is in all that donor's tissues, which points to the DNA" if mixup.in_all_tissues else ""
        log.warn(
            f"possible mix-up in {mixup.tissue}: the expression filed under {mixup.sample} fits {fits} "
            f"(log odds {mixup.log_odds:.0f}){cause}"
        )
    if n_checked:
        n_named = sum(bool(mixup.donor) for mixup in found)
        message = f"cv: {n_named:,} samples fit another donor better, in the {n_checked} tissues checked."
        if len(found) > n_named:
            message += f" {len(found) - n_named:,} fit nobody."
        if found:
            message += " Nothing is changed; `ebtwas report` lists them all, and writes a sample map that mends them."
        log.say(message)
