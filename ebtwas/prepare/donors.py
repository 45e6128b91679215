"""Join one tissue's samples to the genotyped donors and to their covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ebtwas.arrays import Array
from ebtwas.errors import InputError, Problems, examples
from ebtwas.formats.names import match_ids
from ebtwas.formats.tables.covariates import read_covariates
from ebtwas.formats.tables.expression import ExpressionFile
from ebtwas.formats.tables.lists import read_folds
from ebtwas.formats.tables.sample_map import DROP
from ebtwas.settings import Settings
from ebtwas.stats.design import covariate_basis
from ebtwas.stats.training import MIN_DOF

IGNORED = "covariate columns are constant or collinear, and ignored"


@dataclass(frozen=True)
class Tissue:
    name: str
    expression: Path
    covariate_file: Path | None
    donors: list[str]  # sorted, and spelt as in the genotypes
    columns: list[int]  # each donor's sample in the expression file
    covariates: Array  # donors x covariates
    covariate_names: list[str]
    counts: dict[str, int]
    sample_names: dict[str, str]  # by donor, where they differ
    more_files: tuple[Path, ...] = ()  # the other chromosomes, with the same samples


class DonorFinder:
    """Finds each sample's place among the donors, by way of the sample map where that lists it."""

    def __init__(self, donors: Sequence[str], sample_map: dict[str, str]) -> None:
        self.donors = donors
        self._mapped = list(sample_map)
        self._targets = list(sample_map.values())

    def names(self, samples: Sequence[str]) -> list[str]:
        entries = match_ids(samples, self._mapped, distinct=set(self.donors))
        return [sample if at is None else self._targets[at] for sample, at in zip(samples, entries, strict=True)]

    def __call__(self, samples: Sequence[str]) -> list[int | None]:
        names = self.names(samples)
        distinct = list(dict.fromkeys(names))
        found = dict(zip(distinct, match_ids(distinct, self.donors), strict=True))
        return [None if name == DROP else found[name] for name in names]

    def by_donor(self, path: Path, samples: Sequence[str]) -> dict[str, int]:
        """Each donor's place among the samples."""
        found: dict[str, int] = {}
        for column, at in enumerate(self(samples)):
            if at is None:
                continue
            donor = self.donors[at]
            if donor in found:
                first = samples[found[donor]]
                raise InputError(f"{path}: samples {first} and {samples[column]} are both donor {donor}. Keep one.")
            found[donor] = column
        return found


def join_tissue(
    name: str, file: ExpressionFile, covariate_file: Path | None, finder: DonorFinder, problems: Problems
) -> Tissue:
    columns = finder.by_donor(file.path, file.samples)
    if not columns:
        raise _no_shared_donor(file, covariate_file, finder, problems)
    n_unwanted = finder.names(file.samples).count(DROP)
    counts = {"samples were dropped: no genotypes": len(file.samples) - len(columns) - n_unwanted}
    if n_unwanted:
        counts["samples were dropped: the sample map says so"] = n_unwanted
    donors = sorted(columns)
    values = np.empty((len(donors), 0))
    names: list[str] = []
    if covariate_file:
        covariates = read_covariates(covariate_file, finder, file.samples)
        # A table for all tissues may list several samples of one donor, so this tissue's own samples come first.
        by_sample = match_ids(
            [file.samples[columns[donor]] for donor in donors], covariates.samples, set(finder.donors)
        )
        rows = {donor: row for donor, row in zip(donors, by_sample, strict=True) if row is not None}
        if len(rows) <= len(donors) / 2:
            rows = finder.by_donor(covariate_file, covariates.samples)
        donors = [donor for donor in donors if donor in rows]
        if not donors:
            raise InputError(f"{covariate_file} has none of the donors of {file.path}. Give that tissue's covariates.")
        counts["samples were dropped: no covariates"] = len(columns) - len(donors)
        values, names, n_missing = covariates.encode([rows[donor] for donor in donors])
        counts["missing covariate values got the mean, or a level of their own"] = n_missing
        rank = len(covariate_basis(values)) - 1  # The basis includes the intercept.
        counts[IGNORED] = values.shape[1] - rank
    spellings = finder.names([file.samples[columns[donor]] for donor in donors])
    counts["IDs matched only after ignoring case, punctuation or leading zeros"] = len(set(spellings) - set(donors))
    places = [columns[donor] for donor in donors]
    samples = {donor: file.samples[at] for donor, at in zip(donors, places, strict=True) if file.samples[at] != donor}
    return Tissue(name, file.path, covariate_file, donors, places, values, names, counts, samples)


def _no_shared_donor(
    file: ExpressionFile, covariate_file: Path | None, finder: DonorFinder, problems: Problems
) -> InputError:
    for heading, cells in file.first_cells().items():
        if sum(at is not None for at in finder(cells)) > len(cells) / 2:
            return InputError(
                f"{file.path} has its donors down column '{heading}': as rows, or in long form. "
                "Give one row for each gene, and one column for each sample."
            )
    if covariate_file:
        # The covariates can still be checked against the expression, so that their faults are reported too.
        with problems.collect():
            read_covariates(covariate_file, DonorFinder(file.samples, {}), file.samples)
    return InputError(
        f"{file.path} shares no donor with the genotypes. It has {examples(file.samples)}; they have "
        f"{examples(finder.donors)}. Use the same IDs, or give --sample-map."
    )


def too_small(tissue: Tissue, settings: Settings) -> str:
    """Why the tissue is dropped, or "" if it stays."""
    if len(tissue.donors) < settings.min_donors:
        return f"{len(tissue.donors)} donors, fewer than {settings.min_donors}"
    most = len(tissue.donors) - MIN_DOF
    if tissue.covariates.shape[1] >= most and len(covariate_basis(tissue.covariates)) > most:
        return f"{len(tissue.donors)} donors, too few for {tissue.covariates.shape[1]} covariates and an effect"
    return ""


def folds_from_file(path: Path, donors: Sequence[str]) -> Array:
    folds = read_folds(path)
    labels = list(folds.values())
    found = match_ids(donors, list(folds))
    if absent := [donor for donor, at in zip(donors, found, strict=True) if at is None]:
        raise InputError(f"{path} has no fold for {len(absent):,} donors ({examples(absent)}). Give every donor one.")
    donor_labels = np.array([labels[at] for at in found if at is not None])
    if len(set(donor_labels)) < len(set(labels)):
        raise InputError(f"{path}: a fold has none of the donors with expression. Remove it.")
    return donor_labels
