"""The public Python call for association. It joins the computing to the writing, and holds no logic of its own."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from ebtwas.association.analysis import open_analysis
from ebtwas.association.inputs import LABEL, Heritability, Setup, Trait
from ebtwas.association.result import Association, with_p_values
from ebtwas.errors import InputError
from ebtwas.formats.outputs import output_folder
from ebtwas.formats.statistics.reader import Reading
from ebtwas.formats.statistics.roles import roles_of
from ebtwas.models.interface import Choice
from ebtwas.models.opening import open_models
from ebtwas.settings import MIN_COVERAGE
from ebtwas.variants.gwas import GwasInput
from ebtwas.workers import job_count

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]


class AssociationResult:
    """What `associate` found. Each table has the columns of the file of its name; a p below 1e-308 is 0 here."""

    def __init__(self, association: Association) -> None:
        self._association = association
        self.notes: list[str] = association.account.notes  # how the inputs were read, and what was learned from them
        self.warnings: list[str] = association.account.warnings

    def __repr__(self) -> str:
        return self.summary()

    @cached_property
    def genes(self) -> pd.DataFrame:
        """A row for each gene with a model, the smallest p-value first."""
        return with_p_values(self._association.gene_table())

    @cached_property
    def associations(self) -> pd.DataFrame:
        """A row for each gene in each tissue."""
        return with_p_values(self._association.pair_table())

    @cached_property
    def loci(self) -> pd.DataFrame:
        """A row for each independent signal. It is empty if the loci were not fine-mapped."""
        return with_p_values(self._association.locus_table())

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """A row for each gene at each locus, the likeliest first. It is empty if the loci were not fine-mapped."""
        return self._association.candidate_table()

    def summary(self, most: int = 10) -> str:
        """What the command prints, with up to `most` rows in each list."""
        from ebtwas.output.association.headline import headline

        return headline(self._association, most)

    def write(self, folder: PathLike) -> None:
        """Write the tables, the plots and report.html, as the command's `--out` does."""
        with output_folder(Path(folder), LABEL) as temporary:
            self._write_into(temporary)

    def _write_into(self, empty_folder: Path) -> None:
        from ebtwas.output.association.folder import write_association

        write_association(self._association, empty_folder)


def associate(
    models: Paths | pd.DataFrame,
    gwas: Paths | pd.DataFrame,
    *,
    reference: Paths | None = None,
    gtf: PathLike | None = None,
    gwas_h2: Heritability = None,
    gwas_n: float | None = None,
    method: str | None = None,
    tissues: str | Sequence[str] = (),
    min_r2: float | None = None,
    max_pval: float | None = None,
    drop_failed: bool = False,
    min_coverage: float = MIN_COVERAGE,
    covariance: PathLike | None = None,
    rsid_map: PathLike | None = None,
    chain: PathLike | None = None,
    columns: Mapping[str, str] | None = None,
    ignore_frequencies: bool = False,
    loci: bool = True,
    jobs: int | None = 1,
    scratch: PathLike | None = None,
    groups: PathLike | pd.DataFrame | None = None,
) -> AssociationResult:
    """Test every gene against a GWAS, and say which are likely causal. Progress goes to the logger "ebtwas".

    Args:
        models: A run, exported weights, PredictDB or FUSION files, or several of those. A DataFrame needs the columns
            gene_id, tissue, chrom, pos, ref, alt and weight, which is per ALT allele.
        gwas: The summary statistics, in one file or several, or a DataFrame with the columns of such a file.
        reference: Genotypes to take LD from. The default is the run's own, or PredictDB's covariances.
        gtf: A gene annotation in the genome build of the LD, which adds the genes without a model to the loci.
        gwas_h2: The trait's SNP heritability, or "auto", to correct polygenic inflation.
        gwas_n: The GWAS's sample size, in place of its median.
        method: Which of a run's methods to use. The default is its first.
        tissues: Only these tissues.
        min_r2: Keep the models with at least this cross-validated r2.
        max_pval: Keep the models with at most this cross-validated p-value.
        drop_failed: Leave out the models that failed cross-validation.
        min_coverage: The least share of a model that the GWAS must cover, for it to be tested.
        covariance: PredictDB's covariance file or folder, if it does not lie beside the models.
        rsid_map: A file that gives rsIDs their positions.
        chain: A chain file, from the GWAS's genome build to the models'.
        columns: The GWAS's columns that are not recognised, by the command's flags without "--" and "-column", such
            as {"effect_allele": "A2", "z": "score"}.
        ignore_frequencies: Do not check the alleles by their frequencies.
        loci: Whether to fine-map the loci, or only to test.
        jobs: The number of processes. None takes all the CPUs allowed.
        scratch: A folder for the largest temporary file, in place of the system's.
        groups: A file or DataFrame with each molecular trait's gene: the columns trait and gene, and maybe kind.

    Returns:
        The tables, in memory. Nothing is written until `write` is called.

    Raises:
        InputError: An input cannot be used. The message says why, and names options as the command does.

    Example:
        result = ebtwas.associate("run", "gwas.tsv.gz", gwas_h2="auto")
        likely = result.genes[result.genes.pip > 0.8]
        result.write("twas")
    """
    choice = Choice(min_r2, max_pval, drop_failed, [tissues] if isinstance(tissues, str) else tissues)
    setup = Setup(_paths(reference), _path(covariance), _path(rsid_map), _path(gtf), min_coverage, loci)
    reading = Reading(roles_of(columns or {}), ignore_frequencies)
    jobs = job_count(jobs)
    if scratch is not None and not Path(scratch).is_dir():
        raise InputError(f"The scratch folder {scratch} does not exist. Make it, or give another.")
    with ExitStack() as stack:
        model_paths = stack.enter_context(_as_files(models, "models"))
        gwas_paths = stack.enter_context(_as_files(gwas, "gwas"))
        if groups is not None:
            setup = replace(setup, groups=stack.enter_context(_as_files(groups, "groups"))[0])
        trait = Trait(GwasInput(gwas_paths, reading, _path(chain)), gwas_n, gwas_h2)
        trait.gwas.open()  # A faulty header should show before the reference is read.
        opened = open_models(model_paths, method, choice, jobs, setup.gtf)
        with open_analysis(opened, setup, jobs, with_phi=bool(gwas_h2), scratch=_path(scratch)) as analysis:
            return AssociationResult(analysis.associate(trait))


def _path(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path)


def _paths(paths: Paths | None) -> list[Path]:
    if isinstance(paths, str | os.PathLike):
        return [Path(paths)]
    if not all(isinstance(path, str | os.PathLike) for path in paths or ()):
        raise InputError("A list may hold only paths. Join several DataFrames into one, with pandas.concat.")
    return [Path(path) for path in paths or ()]


@contextmanager
def _as_files(given: Paths | pd.DataFrame, name: str) -> Iterator[list[Path]]:
    """A DataFrame goes through a temporary file, so that it meets every check that a file does."""
    if not isinstance(given, pd.DataFrame):
        paths = _paths(given)
        if not paths:
            raise InputError(f"No {name} is given. Give a path, or a DataFrame.")
        yield paths
        return
    with tempfile.TemporaryDirectory(prefix="ebtwas-") as folder:
        path = Path(folder, f"{name}-DataFrame")
        given.to_csv(path, sep="\t", index=any(given.index.names), na_rep="NA")
        try:
            yield [path]
        except InputError as error:
            raise InputError(str(error).replace(str(path), f"The DataFrame `{name}`")) from None
