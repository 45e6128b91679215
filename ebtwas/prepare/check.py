"""Check the headers of all inputs against each other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path

from ebtwas import limits, log
from ebtwas.errors import InputError, Problems, examples
from ebtwas.formats.chromosomes import chromosome_key, match_chromosomes
from ebtwas.formats.genotypes.sources import GenotypeFile, open_genotypes, panel_donors
from ebtwas.formats.names import match_ids
from ebtwas.formats.statistics.eqtl import EqtlFile
from ebtwas.formats.statistics.reader import Reading, notes_on, said_once
from ebtwas.formats.tables import lists
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.formats.tables.expression import ExpressionFile
from ebtwas.formats.tables.matrix import read_similarity
from ebtwas.formats.tables.sample_map import MapRow, donors_in, read_sample_map, unused_tissues
from ebtwas.formats.tables.sites import read_rsids
from ebtwas.prepare.donors import DonorFinder, Tissue, folds_from_file, join_tissue, too_small
from ebtwas.prepare.external_checks import check_borrowed
from ebtwas.prepare.tissue_files import (
    chromosomes_of_expression,
    chromosomes_of_statistics,
    group_tissues,
    pair_covariates,
    with_tissue_name,
)
from ebtwas.settings import FIELDS, READING, Settings, flag_of
from ebtwas.stats.methods import METHODS
from ebtwas.variants.overlap import no_common_chromosome

# These settings mean nothing for summary statistics.
NEED_INDIVIDUALS = (
    "sample_map",
    "inverse_normal",
    "folds_by",
    "counts",
    "hidden_factors",
    "genotype_pcs",
    "folds_file",
    "group_relatives",
    "borrow",
)


@dataclass(frozen=True)
class Inputs:
    genotypes: Sequence[Path]
    expression: Sequence[Path]
    covariates: Sequence[Path] = ()
    summary: Sequence[Path] = ()  # in the place of expression; the genotypes are then a panel


@dataclass(frozen=True)
class Joined:
    """Individual-level data: each tissue's samples, joined to the genotyped donors."""

    genotypes: list[GenotypeFile]
    tissues: list[Tissue]
    dropped_tissues: dict[str, str]  # why each is dropped
    annotation: Annotation | None

    @property
    def donors(self) -> list[str]:
        return sorted({donor for tissue in self.tissues for donor in tissue.donors})


@dataclass(frozen=True)
class Sources:
    """Summary statistics and their panel."""

    genotypes: list[GenotypeFile]
    files: dict[str, list[Path]]  # by tissue
    sizes: dict[str, float]  # the sample sizes that the user gave, by tissue
    annotation: Annotation | None
    notes: list[str]  # how the files are read

    @cached_property
    def donors(self) -> list[str]:
        return sorted(panel_donors(self.genotypes[0]))


def check(inputs: Inputs, settings: Settings) -> Joined | Sources:
    """Raise one error that lists every problem found."""
    if bool(inputs.expression) == bool(inputs.summary):
        raise InputError("Give either --expression, or --summary with a panel as --genotypes.")
    if inputs.summary:
        return _check_summary(inputs, settings)
    for name in ("sample_sizes", *READING):
        if getattr(settings, name):
            raise InputError(f"{flag_of(name)} is for --summary. Leave it out.")
    return _check_individuals(inputs, settings)


def require_fit_for_summary(settings: Settings) -> None:
    """Refuse the methods and settings that need individual-level data."""
    able = [name for name, method in METHODS.items() if method.takes_summary]
    for name in (*settings.methods, *settings.cv_methods):
        if name not in able:
            raise InputError(f"--method {name} needs individual-level data. Choose from: {', '.join(able)}.")
    for name in NEED_INDIVIDUALS:
        if getattr(settings, name) != FIELDS[name].default:
            raise InputError(f"{flag_of(name)} needs individual-level data. Leave it out for summary statistics.")


def _check_summary(inputs: Inputs, settings: Settings) -> Sources:
    problems = Problems()
    genotypes: list[GenotypeFile] = []
    files: dict[str, list[Path]] = {}
    sizes: dict[str, float] = {}
    if inputs.covariates:
        problems.add("Summary statistics are net of their covariates already. Leave out --covariates.")
    with problems.collect():
        require_fit_for_summary(settings)
    with problems.collect():
        genotypes = open_genotypes(inputs.genotypes)
    with problems.collect():
        files = group_tissues(inputs.summary, partial(chromosomes_of_statistics, reading=Reading.of(settings)))
        files = with_tissue_name(files, settings.tissue_name)
    if settings.sample_sizes:
        with problems.collect():
            sizes = lists.read_sample_sizes(Path(settings.sample_sizes))
    annotation = _open_annotation(settings, problems)
    check_lists(settings, problems)
    opened = []
    for path in chain.from_iterable(files.values()):
        with problems.collect():
            file = EqtlFile(path, Reading.of(settings))
            opened.append(file)
            if not file.size.counts_people and not settings.sample_sizes:
                problems.add(file.lacks_size())
    problems.raise_any()
    notes = notes_on(opened)
    warnings = said_once([warning for file in opened for warning in file.warnings])
    for note in notes:
        log.say(f"check: {note}")
    for warning in warnings:
        log.warn(warning)
    return Sources(genotypes, files, sizes, annotation, notes + warnings)


def _check_individuals(inputs: Inputs, settings: Settings) -> Joined:
    problems = Problems()
    genotypes: list[GenotypeFile] = []
    tissue_paths: dict[str, list[Path]] = {}
    covariates: dict[str, Path] = {}
    sample_map: list[MapRow] = []
    with problems.collect():
        genotypes = open_genotypes(inputs.genotypes)
    with problems.collect():
        tissue_paths = group_tissues(inputs.expression, chromosomes_of_expression)
    first_paths = {name: paths[0] for name, paths in tissue_paths.items()}
    with problems.collect():
        covariates = pair_covariates(first_paths, inputs.covariates, problems)
    with problems.collect():
        tissue_paths = with_tissue_name(tissue_paths, settings.tissue_name)
        first_paths = with_tissue_name(first_paths, settings.tissue_name)
        covariates = with_tissue_name(covariates, settings.tissue_name)
    genotyped = genotypes[0].samples if genotypes else []
    if settings.sample_map:
        with problems.collect():
            sample_map = read_sample_map(Path(settings.sample_map), tissue_paths, set(genotyped))
    if unused := unused_tissues(sample_map, list(tissue_paths), genotyped):
        log.warn(
            f"{settings.sample_map}: the rows of {examples(unused)} are not used, since the tissues are "
            f"{examples(tissue_paths)}."
        )
    annotation = _open_annotation(settings, problems)
    check_lists(settings, problems)

    tissues: list[Tissue] = []
    dropped: dict[str, str] = {}
    expression_files: list[ExpressionFile] = []
    for name, paths in tissue_paths.items():
        with problems.collect():
            files = _open_tissue(paths)
            finder = _donor_finder(genotypes, files[0], donors_in(name, sample_map, list(tissue_paths), genotyped))
            tissue = join_tissue(name, files[0], covariates.get(name), finder, problems)
            expression_files += files
            if not files[0].has_positions and not settings.annotation:
                problems.add(f"{paths[0]} has no chromosome, start and end columns. Give --annotation, a GTF or BED.")
            if reason := too_small(tissue, settings):
                dropped[name] = reason
            else:
                tissues.append(replace(tissue, more_files=tuple(paths[1:])))
    with problems.collect():
        _check_chromosomes(genotypes, expression_files, annotation)

    if sample_map and expression_files:
        _report_sample_map(Path(str(settings.sample_map)), sample_map, expression_files)

    joined = Joined(genotypes, tissues, dropped, annotation)
    if tissues:
        _check_kept_tissues(joined, settings, problems)
    elif dropped:
        reasons = "; ".join(f"{first_paths[name]} has {reason}" for name, reason in dropped.items())
        problems.add(f"No tissue is left: {reasons}. Give more donors, fewer covariates or a lower --min-donors.")
    problems.raise_any()
    _report(joined)
    if not (inputs.covariates or settings.hidden_factors):
        log.warn("there are no covariates, which costs power. --hidden-factors auto and --genotype-pcs N compute some.")
    return joined


def _report_sample_map(path: Path, rows: list[MapRow], files: list[ExpressionFile]) -> None:
    """A map may list more samples than are at hand, but a mistyped one must not pass in silence."""
    listed = list(dict.fromkeys(row.sample for row in rows))
    used = {at for file in files for at in match_ids(file.samples, listed)}
    unused = [sample for at, sample in enumerate(listed) if at not in used]
    if len(unused) == len(listed):
        log.warn(
            f"{path} is not used: its samples ({examples(listed)}) are in no expression file. Head its columns sample, "
            "donor and, if wanted, tissue."
        )
    elif unused:
        log.say(
            f"check: {len(unused):,} of the {len(listed):,} samples of {path} have no expression ({examples(unused)})"
        )


def _open_annotation(settings: Settings, problems: Problems) -> Annotation | None:
    if settings.annotation:
        with problems.collect():
            return Annotation(Path(settings.annotation))
    return None


def _open_tissue(paths: list[Path]) -> list[ExpressionFile]:
    """The files of one tissue, which must have the same samples."""
    files = [ExpressionFile(path) for path in paths]
    for other in files[1:]:
        if set(other.samples) != set(files[0].samples):
            raise InputError(
                f"{paths[0]} and {other.path} are one tissue, but differ in their samples. Rename or mend one."
            )
    return files


def _donor_finder(genotypes: list[GenotypeFile], file: ExpressionFile, sample_map: dict[str, str]) -> DonorFinder:
    if genotypes:
        return DonorFinder(genotypes[0].samples, sample_map)
    # With unreadable genotypes, the other files can still be checked against each other.
    donors = DonorFinder([], sample_map).names(file.samples)
    return DonorFinder(list(dict.fromkeys(donors)), sample_map)


def _check_kept_tissues(joined: Joined, settings: Settings, problems: Problems) -> None:
    """The checks that need the final tissues and donors."""
    if len(joined.donors) > limits.DONORS:
        problems.add(
            f"{len(joined.donors):,} donors have expression, above the limit of {limits.DONORS:,}. Keep fewer."
        )
    if settings.tissue_similarity:
        with problems.collect():
            read_similarity(Path(settings.tissue_similarity), [tissue.name for tissue in joined.tissues])
    most_covariates = max(tissue.covariates.shape[1] for tissue in joined.tissues)
    if len(joined.tissues) * len(joined.donors) * most_covariates > limits.DESIGN_ENTRIES:
        problems.add(
            f"Tissues x donors x covariates exceeds the limit of {limits.DESIGN_ENTRIES:,}. Use fewer covariates."
        )
    if settings.folds_file:
        with problems.collect():
            folds_from_file(Path(settings.folds_file), joined.donors)
    if settings.borrow:
        check_borrowed(settings, joined.donors, problems)


def check_lists(settings: Settings, problems: Problems) -> None:
    """Lists of variants may span the genome, so only their start is read."""
    if settings.snp_list:
        with problems.collect():
            next(lists.read_variant_list(Path(settings.snp_list)), None)
    if settings.rsid_map:
        with problems.collect():
            next(read_rsids(Path(settings.rsid_map)), None)
    if settings.gene_snps:
        with problems.collect():
            lists.read_gene_snps(Path(settings.gene_snps))
    if settings.genes:
        with problems.collect():
            lists.read_gene_list(Path(settings.genes))


def _check_chromosomes(
    genotypes: list[GenotypeFile], files: list[ExpressionFile], annotation: Annotation | None
) -> None:
    """Read genes only until one lies on a chromosome that the genotypes declare."""
    declared: list[str] = []
    if all(file.chromosomes for file in genotypes):
        declared = [name for file in genotypes for name in file.chromosomes]
    keys = {chromosome_key(name) for name in declared}
    seen: dict[str, None] = {}  # a set that keeps its order
    for file in files:
        if not file.has_positions and not annotation:
            return
        for name in _gene_chromosomes(file, annotation):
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


def _gene_chromosomes(file: ExpressionFile, annotation: Annotation | None) -> Iterator[str]:
    """The chromosome of each gene that has one, read lazily."""
    if file.has_positions or not annotation:
        yield from file.chromosomes()
        return
    for gene in file.chromosomes():  # A file without positions gives its gene IDs here.
        locus = annotation.locus(gene)
        if locus is not None:
            yield locus.chrom


def _report(joined: Joined) -> None:
    n_genotyped = len(joined.genotypes[0].samples)
    n_donors = len(joined.donors)
    sizes = [len(tissue.donors) for tissue in joined.tissues]
    log.say(f"check: {len(sizes)} tissues with {min(sizes):,} to {max(sizes):,} donors; {n_donors:,} donors in all")
    log.say_counts("check", {"genotyped donors are left out: no expression": n_genotyped - n_donors})
    for tissue in joined.tissues:
        log.say_counts(f"check: {tissue.name}", tissue.counts)
    for name, reason in joined.dropped_tissues.items():
        log.warn(f"tissue {name} is dropped: {reason}")
