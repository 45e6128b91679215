"""Check the headers of all inputs against each other, and join their donors."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ebtwas import limits, log
from ebtwas.arrays import Array
from ebtwas.errors import InputError, Problems, examples
from ebtwas.formats.files import data_files
from ebtwas.formats.genotypes.sources import GenotypeFile, open_genotypes
from ebtwas.formats.names import chromosome_key, match_chromosomes, match_ids
from ebtwas.formats.tables import lists
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.formats.tables.covariates import read_covariates
from ebtwas.formats.tables.expression import ExpressionFile
from ebtwas.formats.tables.matrix import read_similarity
from ebtwas.settings import Settings
from ebtwas.stats.design import covariate_basis
from ebtwas.stats.training import MIN_DOF


@dataclass(frozen=True)
class Inputs:
    genotypes: Sequence[Path]
    expression: Sequence[Path]
    covariates: Sequence[Path] = ()


@dataclass(frozen=True)
class Tissue:
    name: str
    expression: Path
    covariate_file: Path | None
    donors: list[str]  # sorted, and spelt as in the genotypes
    columns: list[int]  # each donor's sample in the expression file
    covariates: Array  # donors x covariates
    counts: dict[str, int]


@dataclass(frozen=True)
class Joined:
    genotypes: list[GenotypeFile]
    tissues: list[Tissue]
    dropped_tissues: dict[str, str]
    annotation: Annotation | None

    @property
    def donors(self) -> list[str]:
        return sorted({donor for tissue in self.tissues for donor in tissue.donors})


class DonorFinder:
    def __init__(self, donors: Sequence[str], sample_map: dict[str, str]) -> None:
        self.donors, self._mapped, self._targets = donors, list(sample_map), list(sample_map.values())

    def names(self, samples: Sequence[str]) -> list[str]:
        entries = match_ids(samples, self._mapped)
        return [sample if at is None else self._targets[at] for sample, at in zip(samples, entries, strict=True)]

    def __call__(self, samples: Sequence[str]) -> list[int | None]:
        names = self.names(samples)
        distinct = list(dict.fromkeys(names))
        found = dict(zip(distinct, match_ids(distinct, self.donors), strict=True))
        return [found[name] for name in names]

    def by_donor(self, path: Path, samples: Sequence[str]) -> dict[str, int]:
        found: dict[str, int] = {}
        for column, at in enumerate(self(samples)):
            if at is not None and found.setdefault(self.donors[at], column) != column:
                first = samples[found[self.donors[at]]]
                raise InputError(
                    f"{path}: samples {first} and {samples[column]} are both donor {self.donors[at]}. Keep one."
                )
        return found


def check(inputs: Inputs, settings: Settings) -> Joined:
    """Raise one error that lists every problem found."""
    problems = Problems()
    genotypes: list[GenotypeFile] = []
    expression: dict[str, Path] = {}
    covariates: dict[str, Path] = {}
    sample_map: dict[str, str] = {}
    annotation = None
    with problems.collect():
        genotypes = open_genotypes(inputs.genotypes)
    with problems.collect():
        expression = name_tissues(inputs.expression)
    with problems.collect():
        covariates = _pair_covariates(expression, inputs.covariates, problems)
    with problems.collect():
        sample_map = lists.read_sample_map(Path(settings.sample_map)) if settings.sample_map else {}
    with problems.collect():
        annotation = Annotation(Path(settings.annotation)) if settings.annotation else None
    check_lists(settings, problems)

    tissues, dropped, files = [], {}, []
    for name, path in expression.items():
        with problems.collect():
            files.append(file := ExpressionFile(path))
            if not file.has_positions and not settings.annotation:
                problems.add(f"{path} has no chromosome, start and end columns. Give --annotation, a GTF or BED.")
            # With unreadable genotypes, the other files can still be checked against each other.
            donors = (
                genotypes[0].samples
                if genotypes
                else list(dict.fromkeys(DonorFinder([], sample_map).names(file.samples)))
            )
            tissue = _join(name, file, covariates.get(name), DonorFinder(donors, sample_map), problems)
            if reason := _too_small(tissue, settings):
                dropped[name] = reason
            else:
                tissues.append(tissue)
    with problems.collect():
        _check_chromosomes(genotypes, files, annotation)
    if dropped and not tissues:
        problems.add(
            "No tissue is left: "
            + "; ".join(f"{expression[n]} has {why}" for n, why in dropped.items())
            + ". Give more donors, fewer covariates or a lower --min-donors."
        )
    if settings.tissue_similarity and tissues:
        with problems.collect():
            read_similarity(Path(settings.tissue_similarity), [tissue.name for tissue in tissues])
    joined = Joined(genotypes, tissues, dropped, annotation)
    if (
        tissues
        and len(tissues) * len(joined.donors) * max(t.covariates.shape[1] for t in tissues) > limits.DESIGN_ENTRIES
    ):
        problems.add(
            f"Tissues x donors x covariates exceeds the limit of {limits.DESIGN_ENTRIES:,}. Use fewer covariates."
        )
    problems.raise_any()
    _report(joined)
    return joined


def check_lists(settings: Settings, problems: Problems) -> None:
    if settings.snp_list:
        with problems.collect():
            next(lists.read_variant_list(Path(settings.snp_list)), None)
    for path, read in ((settings.gene_snps, lists.read_gene_snps), (settings.genes, lists.read_gene_list)):
        if path:
            with problems.collect():
                read(Path(path))


def name_tissues(paths: Sequence[Path]) -> dict[str, Path]:
    """A tissue is its file's name up to the first dot, or up to the extension if that would make two names equal."""
    files = []
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist. Give a file or a folder of files.")
        files += data_files(path) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{examples(paths)} holds no data file. Put one file per tissue there.")
    if len(files) > limits.TISSUES:
        raise InputError(
            f"{examples(paths)} holds {len(files):,} files; the limit is {limits.TISSUES} tissues. Give fewer."
        )
    short = Counter(file.name.split(".")[0] for file in files)
    named: dict[str, Path] = {}
    for file in files:
        name = file.name.split(".")[0]
        if short[name] > 1 or not name:
            name = (file.with_suffix("") if file.suffix in (".gz", ".bgz", ".bz2", ".xz", ".zst") else file).stem
        if named.setdefault(name, file) != file:
            raise InputError(f"{named[name]} and {file} are both tissue '{name}'. Remove or rename one.")
    return dict(sorted(named.items()))


def _pair_covariates(expression: dict[str, Path], given: Sequence[Path], problems: Problems) -> dict[str, Path]:
    if not given:
        return {}
    files = name_tissues(given)
    if len(files) == 1 and (len(expression) == 1 or (given[0].is_file() and not files.keys() & expression.keys())):
        return dict.fromkeys(expression, next(iter(files.values())))
    paired = {}
    names = list(files)
    for tissue, at in zip(expression, match_ids(list(expression), names), strict=True):
        # Where tissue names run past the first dot, the covariate file's name goes on after them.
        close = [names[at]] if at is not None else [n for n in names if files[n].name.startswith(tissue + ".")]
        close = close or [n for n in names if _shared_stem(files[n], expression[tissue], expression)]
        if len(close) == 1:
            paired[tissue] = files[close[0]]
        else:
            problems.add(
                f"Tissue {tissue} has {len(close)} covariate files in {examples(given)}, and needs one. "
                f"Name it {tissue}.covariates.txt, or remove the tissue."
            )
    return paired


def _shared_stem(covariates: Path, own: Path, expression: dict[str, Path]) -> bool:
    """Whether the first two parts of the names agree, as in Brain.Cortex.covariates.txt, for this tissue alone."""
    stem = covariates.name.split(".")[:2]
    return [path for path in expression.values() if path.name.split(".")[:2] == stem] == [own]


def _join(
    name: str, file: ExpressionFile, covariate_file: Path | None, finder: DonorFinder, problems: Problems
) -> Tissue:
    columns = finder.by_donor(file.path, file.samples)
    if not columns:
        if covariate_file:
            with problems.collect():
                read_covariates(covariate_file, DonorFinder(file.samples, {}), file.samples)
        raise InputError(
            f"{file.path} shares no donor with the genotypes. It has {examples(file.samples)}; they have "
            f"{examples(finder.donors)}. Use the same IDs, or give --sample-map."
        )
    counts = {"samples were dropped: no genotypes": len(file.samples) - len(columns)}
    donors = sorted(columns)
    values = np.empty((len(donors), 0))
    if covariate_file:
        covariates = read_covariates(covariate_file, finder, file.samples)
        # A table for all tissues may list several samples of one donor, so this tissue's own samples come first.
        own = match_ids([file.samples[columns[donor]] for donor in donors], covariates.samples)
        rows = {donor: row for donor, row in zip(donors, own, strict=True) if row is not None}
        rows = rows if len(rows) > len(donors) / 2 else finder.by_donor(covariate_file, covariates.samples)
        donors = [donor for donor in donors if donor in rows]
        if not donors:
            raise InputError(f"{covariate_file} has none of the donors of {file.path}. Give that tissue's covariates.")
        counts["samples were dropped: no covariates"] = len(columns) - len(donors)
        values, n_missing = covariates.encode([rows[donor] for donor in donors])
        counts["missing covariate values got the mean, or a level of their own"] = n_missing
        counts["covariate columns are constant or collinear, and ignored"] = (
            values.shape[1] + 1 - len(covariate_basis(values))
        )
    spellings = finder.names([file.samples[columns[donor]] for donor in donors])
    counts["IDs matched only after ignoring case, punctuation or leading zeros"] = len(set(spellings) - set(donors))
    return Tissue(name, file.path, covariate_file, donors, [columns[donor] for donor in donors], values, counts)


def _too_small(tissue: Tissue, settings: Settings) -> str:
    if len(tissue.donors) < settings.min_donors:
        return f"{len(tissue.donors)} donors, fewer than {settings.min_donors}"
    if len(tissue.donors) - len(covariate_basis(tissue.covariates)) < MIN_DOF:
        return f"{len(tissue.donors)} donors, too few for {tissue.covariates.shape[1]} covariates and an effect"
    return ""


def _check_chromosomes(
    genotypes: list[GenotypeFile], files: list[ExpressionFile], annotation: Annotation | None
) -> None:
    """Read genes only until one lies on a chromosome that the genotypes declare."""
    declared = (
        [name for file in genotypes for name in file.chromosomes] if all(f.chromosomes for f in genotypes) else []
    )
    keys = {chromosome_key(name) for name in declared}
    seen: dict[str, None] = {}
    for file in files:
        if not file.has_positions and not annotation:
            return
        for name in file.chromosomes():
            if annotation and not file.has_positions:
                locus = annotation.locus(name)
                if locus is None:
                    continue
                name = locus.chrom
            if not declared or match_chromosomes([chromosome_key(name)], keys):
                return
            seen[name] = None
    if seen:
        raise no_common_chromosome(
            str(genotypes[0].path), list(dict.fromkeys(declared)), str(files[0].path), list(seen)
        )
    if files and annotation:
        raise InputError(
            f"{annotation.path} has none of the genes of {files[0].path} ({examples(files[0].chromosomes())}). "
            "Give the annotation that they were quantified with."
        )


def no_common_chromosome(genotypes: str, theirs: Sequence[str], expression: str, ours: Sequence[str]) -> InputError:
    return InputError(
        f"No chromosome is in both {genotypes} ({examples(theirs, 30)}) and {expression} ({examples(ours, 30)}). "
        "Rename them in one; a 'chr' prefix does not matter."
    )


def _report(joined: Joined) -> None:
    n_genotyped, n_donors = len(joined.genotypes[0].samples), len(joined.donors)
    sizes = [len(tissue.donors) for tissue in joined.tissues]
    log.say(f"check: {len(sizes)} tissues with {min(sizes):,} to {max(sizes):,} donors; {n_donors:,} donors in all")
    log.say_counts("check", {"genotyped donors are left out: no expression": n_genotyped - n_donors})
    for tissue in joined.tissues:
        log.say_counts(f"check: {tissue.name}", tissue.counts)
    for name, reason in joined.dropped_tissues.items():
        log.warn(f"tissue {name} is dropped: {reason}")
