"""`associate`: test every model against a GWAS, and say which genes are causal."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from ebtwas import log
from ebtwas.association import tables
from ebtwas.association.loci.findings import Findings, find_causes
from ebtwas.association.page import Account, write_page
from ebtwas.association.polygenic import Correction, estimated_correction, given_correction
from ebtwas.association.with_covariances import NO_PANEL, CovarianceTester
from ebtwas.association.with_panel import PanelTester
from ebtwas.errors import InputError
from ebtwas.formats.atomic import atomic_folder
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.models.covariances import UNPLACED, covariance_files, without_ld
from ebtwas.models.harmonising import Harmonised, with_ld
from ebtwas.models.interface import Models
from ebtwas.models.published import PublishedModels
from ebtwas.settings import MIN_COVERAGE
from ebtwas.stats.association.significance import log_p_values
from ebtwas.variants.gwas import GwasInput, MatchedGwas, read_gwas

LABEL = "associate"
# A trait's SNP heritability. 0 means no correction, and no warning about it.
Heritability = float | Literal["auto"] | None
Results = tuple[pd.DataFrame, Findings | None]  # the genes, smallest p-value first, and what was found at the loci


@dataclass(frozen=True)
class Trait:
    gwas: GwasInput
    n: float | None = None  # the GWAS's sample size, in place of the file's median
    h2: Heritability = None


@dataclass(frozen=True)
class Setup:
    """What is the same for every trait."""

    reference: Sequence[Path] = ()
    covariance: Path | None = None
    rsid_map: Path | None = None
    gtf: Path | None = None
    min_coverage: float = MIN_COVERAGE
    loci: bool = True


@dataclass(frozen=True)
class Prepared:
    """Models beside their LD, ready to be tested against any trait."""

    harmonised: Harmonised
    tester: PanelTester | CovarianceTester
    setup: Setup
    annotation: Annotation | None
    jobs: int


def associate(models: Models, trait: Trait, setup: Setup, out: Path, jobs: int) -> Results:
    trait.gwas.open()  # A faulty header should show before the reference is read.
    with atomic_folder(out, LABEL) as folder, prepare(models, setup, folder, jobs, with_phi=bool(trait.h2)) as prepared:
        results = test_trait(prepared, trait, folder)
    of_loci = ", loci.tsv, loci/" if results[1] else ""
    log.say(f"{LABEL}: wrote genes.tsv, associations.tsv{of_loci} and report.html in {out}")
    return results


@contextmanager
def prepare(models: Models, setup: Setup, scratch_folder: Path, jobs: int, *, with_phi: bool) -> Iterator[Prepared]:
    annotation = Annotation(setup.gtf) if setup.gtf else None
    models.describe(LABEL)
    if isinstance(models, PublishedModels) and not setup.reference:
        files = covariance_files(models, setup.covariance)
        with without_ld(models) as harmonised:
            yield Prepared(harmonised, CovarianceTester(harmonised, files, setup.min_coverage), setup, annotation, jobs)
        return
    if setup.covariance:
        raise InputError("--covariance is for PredictDB models without --reference. Leave it out.")
    with (
        with_ld(LABEL, models, setup.reference, jobs, setup.rsid_map) as harmonised,
        tempfile.TemporaryFile(dir=scratch_folder) as scratch,
    ):
        tester = PanelTester(harmonised, scratch, setup.min_coverage, jobs, with_phi=with_phi)
        yield Prepared(harmonised, tester, setup, annotation, jobs)


def test_trait(prepared: Prepared, trait: Trait, folder: Path) -> Results:
    """Write one trait's tables and page."""
    harmonised, setup, tester = prepared.harmonised, prepared.setup, prepared.tester
    models = harmonised.models
    matched = read_gwas(LABEL, trait.gwas, harmonised.panel, models.sites, setup.rsid_map)
    correction = _correction(prepared, matched, trait)
    variant_counts = _count_variants(harmonised, matched)
    log.say_counts(LABEL, {f"model variants {fate}": count for fate, count in variant_counts.most_common()})

    pairs, genes = tester.test(matched.z)
    _add_p_values(pairs, trait, correction, models.path)
    genes = tables.with_places(genes, models, prepared.annotation)
    genes.loc[genes["chrom"].isin([UNPLACED, ""]), ["chrom", "pos"]] = "NA", 0
    genes = tables.with_tests(genes, pairs, models.tissues, setup.min_coverage)
    _require_a_test(genes, trait)
    notes, warnings = [correction.note], [correction.warning]
    findings = None
    if isinstance(tester, CovarianceTester):
        notes.append(NO_PANEL)
    elif setup.loci:
        findings = find_causes(folder, harmonised, matched, tester.predictors, pairs, genes, prepared.jobs)
        notes += findings.notes
        warnings += findings.warnings
    tables.write_pairs(folder / "associations.tsv", pairs, genes, models.tissues)
    genes = genes.sort_values("pval", kind="stable")
    tables.write_genes(folder / "genes.tsv", genes)

    account = Account(
        gwas=trait.gwas.paths[0],
        row_counts=matched.counts,
        variant_counts=variant_counts,
        min_coverage=setup.min_coverage,
        notes=[text for text in (*notes, *matched.notes) if text],
        warnings=[text for text in (*matched.warnings, *warnings, models.caveat) if text],
    )
    write_page(folder / "report.html", models, pairs, genes, findings, account)
    _say_what_is_tested(pairs, setup.min_coverage)
    for note in filter(None, notes):
        log.say(f"{LABEL}: {note}")
    for warning in filter(None, warnings):
        log.warn(warning)
    return genes, findings


def _correction(prepared: Prepared, matched: MatchedGwas, trait: Trait) -> Correction:
    n = trait.n or matched.n
    panel = prepared.harmonised.panel if isinstance(prepared.tester, PanelTester) else None
    if trait.h2 == "auto":
        if panel is None:
            raise InputError("--gwas-h2 auto needs genotypes for its LD scores. Give --reference.")
        return estimated_correction(panel, matched.z, n, prepared.jobs)
    if trait.h2 and not n > 0:
        why = f" ({matched.why_no_n})" if matched.why_no_n else ""
        raise InputError(
            f"{trait.gwas.paths[0]} has no sample size{why}, and a heritability needs one. "
            "Give --gwas-n, or --gwas-h2 auto."
        )
    return given_correction(panel, trait.h2, n)


def _add_p_values(pairs: pd.DataFrame, trait: Trait, correction: Correction, models: Path) -> None:
    if trait.h2:
        if (pairs["phi"].isna() & pairs["z_raw"].notna()).any():
            raise InputError(f"{models} lacks the phi of some models, which --gwas-h2 needs. Give --reference.")
        pairs["z"] = pairs["z_raw"] / np.sqrt(1 + pairs["phi"] * correction.n_times_h2)
    else:
        pairs["z"] = pairs["z_raw"]
        pairs["phi"] = np.nan
    pairs["pval"] = log_p_values(pairs["z"].to_numpy())
    pairs["pip"] = np.nan


def _require_a_test(genes: pd.DataFrame, trait: Trait) -> None:
    if not (genes["status"] == "ok").any():
        reasons = "; ".join(f"for {count:,}, {reason}" for reason, count in genes["reason"].value_counts().items())
        raise InputError(
            f"No gene can be tested against {trait.gwas.paths[0]}: {reasons or 'there is no model'}. Give a GWAS that "
            "covers the genes' regions densely, or lower --min-coverage."
        )


def _count_variants(harmonised: Harmonised, matched: MatchedGwas) -> Counter[str]:
    """What became of the models' variants."""
    counts = matched.match.counts("GWAS", harmonised.rows[harmonised.rows >= 0])
    n_unusable = int((harmonised.rows < 0).sum())
    return counts + Counter({"are not usable in the reference": n_unusable})


def _say_what_is_tested(pairs: pd.DataFrame, min_coverage: float) -> None:
    n_tested = int(pairs["z"].notna().sum())
    mean_coverage = pairs["coverage"][pairs["z"].notna()].mean()
    log.say(f"{LABEL}: {n_tested:,} of {len(pairs):,} models are tested; their mean coverage is {mean_coverage:.2f}")
    n_bare = int((pairs["n_used"] == 0).sum())
    reasons = {
        "no SNP of theirs is left": n_bare,
        f"coverage is below {min_coverage:g}": len(pairs) - n_tested - n_bare,
    }
    log.say_counts(LABEL, {f"models are not tested: {reason}": count for reason, count in reasons.items()})
