"""Score predictions against the expression that was measured in another cohort."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError, Problems, counted, examples
from ebtwas.evaluation.predict import Prediction
from ebtwas.formats.gene_names import find_genes, ids_by_symbol
from ebtwas.formats.names import match_ids
from ebtwas.formats.tables.expression import ExpressionFile
from ebtwas.formats.tables.sample_map import donors_in, read_sample_map
from ebtwas.models.interface import PERFORMANCE, Models
from ebtwas.prepare.donors import DonorFinder, Tissue, join_tissue
from ebtwas.prepare.expression import read_tissue
from ebtwas.prepare.tissue_files import chromosomes_of_expression, group_tissues, pair_covariates
from ebtwas.stats.design import covariate_basis
from ebtwas.stats.folds import scores_of
from ebtwas.stats.quality.expression_values import looks_like_counts
from ebtwas.stats.quality.normalisation import inverse_normal

COLUMNS = "gene_id tissue measured_in n_samples r r2 pval cv_r2 cv_pval"
LEAST_DOF = 3
CONSTANT_SHARE = 1e-9  # of a vector's length. With less left after the covariates, that is rounding error.


@dataclass(frozen=True)
class Measured:
    expression: Sequence[Path]
    covariates: Sequence[Path] = ()
    sample_map: Path | None = None


@dataclass(frozen=True)
class _MeasuredTissue:
    tissue: Tissue
    places: Array  # of its donors among the predicted ones
    values: dict[str, Array]  # by the models' ID of the gene
    basis: Array  # of its covariates


class Scorer:
    def __init__(self, models: Models, measured: Measured, donors: list[str]) -> None:
        tissues = [_read(tissue, models, donors) for tissue in _join(measured, donors)]
        self._partners = _pair_tissues(models, tissues)
        self._rows: list[list[Any]] = []
        self._n_unmeasured = 0
        _warn_of_training_donors(models, {donor for part in tissues for donor in part.tissue.donors})

    def scoring(self, predicted: Iterator[Prediction]) -> Iterator[Prediction]:
        """Pass the predictions on."""
        for model in predicted:
            partners = [part for part in self._partners.get(model.tissue, ()) if model.gene_id in part.values]
            self._n_unmeasured += not partners
            for part in partners if model.values is not None else ():
                own = [model.performance[PERFORMANCE.index(name)] for name in ("r2", "pval")]
                self._rows.append([model.gene_id, model.tissue, part.tissue.name, *_score(model, part), *own])
            yield model

    def table(self) -> pd.DataFrame:
        log.say_counts("predict", {"models are not scored: their expression was not measured": self._n_unmeasured})
        table = pd.DataFrame(self._rows, columns=COLUMNS.split())
        if len(table):
            beside = f", and {table['cv_r2'].mean():.3f} in cross-validation" if table["cv_r2"].notna().any() else ""
            log.say(f"predict: the mean r2 of {counted(len(table), 'model')} is {table['r2'].mean():.3f} here{beside}")
        return table


def _join(measured: Measured, donors: list[str]) -> list[Tissue]:
    problems = Problems()
    paths = group_tissues(measured.expression, chromosomes_of_expression)
    covariates = pair_covariates({name: files[0] for name, files in paths.items()}, measured.covariates, problems)
    rows = read_sample_map(measured.sample_map, paths, set(donors)) if measured.sample_map else []
    tissues = []
    for name, files in paths.items():
        with problems.collect():
            finder = DonorFinder(donors, donors_in(name, rows, list(paths), donors))
            tissue = join_tissue(name, ExpressionFile(files[0]), covariates.get(name), finder, problems)
            log.say_counts(f"predict: {name}", tissue.counts)
            tissues.append(replace(tissue, more_files=tuple(files[1:])))
    problems.raise_any()
    return tissues


def _read(tissue: Tissue, models: Models, donors: list[str]) -> _MeasuredTissue:
    """Expression is ranked if it was for training."""
    expression = read_tissue(tissue)
    if looks_like_counts(expression.values):
        log.warn(f"{tissue.expression} looks like raw counts, whose depth hides the eQTLs. Normalise it first.")
    symbols = ids_by_symbol(models.gene_names.items())
    found = find_genes(models.gene_ids, expression.genes, lambda name: symbols.get(name, name))
    number = {gene: at for at, gene in enumerate(expression.genes)}
    rows = {gene_id: number[names[0]] for gene_id, names in found.items() if len(names) == 1}
    if not rows:
        raise InputError(
            f"{tissue.expression} has none of the models' genes. It has {examples(expression.genes)}; they have "
            f"{examples(models.gene_ids)}. Use the same IDs."
        )
    values = expression.values[list(rows.values())]
    if models.run and (models.run.settings.inverse_normal or models.run.settings.counts):
        values = inverse_normal(values)
    places = pd.Index(donors).get_indexer(tissue.donors)
    return _MeasuredTissue(tissue, places, dict(zip(rows, values, strict=True)), covariate_basis(tissue.covariates))


def _pair_tissues(models: Models, measured: list[_MeasuredTissue]) -> dict[str, list[_MeasuredTissue]]:
    """By name. If no name agrees, a side's only tissue meets all of the other's."""
    names = [part.tissue.name for part in measured]
    found = zip(models.tissues, match_ids(models.tissues, names), strict=True)
    if by_name := {tissue: [measured[at]] for tissue, at in found if at is not None}:
        return by_name
    if len(measured) > 1 and len(models.chosen_tissues) > 1:
        raise InputError(
            f"The expression's tissues ({examples(names)}) are none of the models' ({examples(models.tissues)}). "
            "Rename its files, or give one at a time."
        )
    return dict.fromkeys(models.tissues, measured)


def _warn_of_training_donors(models: Models, donors: set[str]) -> None:
    if not models.run or models.run.is_summary or not models.run.is_done("expression"):
        log.say("predict: the models' training donors are not known here. If any is in this cohort, r2 is too high.")
        return
    names = sorted(donors)
    found = match_ids(names, models.run.record("expression")["donors"])
    if seen := [name for name, at in zip(names, found, strict=True) if at is not None]:
        log.warn(
            f"{len(seen):,} of the {len(names):,} donors with expression were in training ({examples(seen)}), so the "
            "scores are too good. Leave them out of --expression."
        )


def _score(model: Prediction, measured: _MeasuredTissue) -> tuple[int, float, float, float]:
    """The donors, and r, r2 and p as cross-validation has them, with both sides net of the covariates."""
    assert model.values is not None
    both = np.array([measured.values[model.gene_id], model.values[measured.places]])
    has_value = ~np.isnan(both[0])
    both = both[:, has_value]
    basis = measured.basis if has_value.all() else covariate_basis(measured.tissue.covariates[has_value])
    n_samples = int(has_value.sum())
    if n_samples - len(basis) < LEAST_DOF:
        return n_samples, np.nan, np.nan, np.nan
    residuals = both - both @ basis.T @ basis
    lengths = np.linalg.norm(residuals, axis=1)
    varies = (lengths > CONSTANT_SHARE * np.linalg.norm(both, axis=1)).all()
    r = residuals[0] @ residuals[1] / lengths.prod() if varies else 0.0
    unused = np.zeros(1)
    scores = scores_of(np.array([n_samples - len(basis) + 1]), unused, unused, np.array([r]), np.array([varies]))
    return n_samples, float(scores.r[0]), float(scores.r2[0]), float(scores.pval[0])
