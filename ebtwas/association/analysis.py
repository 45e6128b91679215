"""Take one trait after another through the test, the correction for inflation, and the fine-mapping of its loci."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas import log
from ebtwas.association.genes import combine_tissues, describe_genes, warning_of_repeats, with_adjusted_p
from ebtwas.association.groups import (
    describe_kinds,
    group_traits,
    require_known_traits,
    under_genes,
    warnings_of_groups,
)
from ebtwas.association.inputs import LABEL, Setup, Trait
from ebtwas.association.ld_sources import LdSource, open_ld
from ebtwas.association.loci.fine_mapping import Tests, map_loci
from ebtwas.association.losses import ELSEWHERE, count_variants, is_on, loss_warnings, say_what_is_tested
from ebtwas.association.own_ld import OwnLd
from ebtwas.association.polygenic import Correction, correction_for
from ebtwas.association.result import Account, Association
from ebtwas.association.testing import Tester
from ebtwas.errors import InputError
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.formats.tables.groups import Groups
from ebtwas.models.interface import Models
from ebtwas.stats.association.significance import log_p_values
from ebtwas.variants.gwas import MatchedGwas

UNSOUND = "its covariances are incomplete or contradict each other"
NO_PANEL = (
    "LD is from the models' covariance files, so this is S-PrediXcan's test. A panel as --reference would add three "
    "things: it moves the weight of SNPs that the GWAS lacks, allows --gwas-h2 auto, and ranks each locus's genes. "
    "Colocalisation is NA, since it needs a panel, and the Bayes factors of a finemap run."
)


@dataclass(frozen=True)
class Analysis:
    """Models and their LD, ready for any trait."""

    ld: LdSource
    tester: Tester
    own_ld: OwnLd | None  # beside a reference
    setup: Setup
    annotation: Annotation | None
    groups: Groups
    jobs: int

    def associate(self, trait: Trait) -> Association:
        harmonised, panel, setup = self.ld.harmonised, self.ld.genotypes, self.setup
        models = harmonised.models
        gwas = self.ld.read_gwas(trait.gwas, setup.rsid_map)
        correction = correction_for(trait, gwas, panel, self.jobs)

        in_panel, gene_ids = self.tester.test(gwas, trait.n)
        pairs, chromosomes = in_panel.assign(has_own_ld=not setup.reference), gwas.chromosomes
        if self.own_ld:
            pairs, more = self.own_ld.improve(
                pairs, gene_ids, trait, panel_lacks_snps=bool((harmonised.rows < 0).any())
            )
            chromosomes = chromosomes + more
        variant_counts = count_variants(harmonised, gwas, chromosomes)
        fates = {f"model variants {fate}": count for fate, count in variant_counts.most_common()}
        log.say_counts(f"{LABEL}: GWAS", fates)
        pairs = _corrected(pairs, trait, correction, models.path)
        traits = group_traits(gene_ids, self.groups, models, self.annotation)
        pairs, in_panel = under_genes(pairs, traits), under_genes(in_panel, traits)
        genes, annotation_warning = describe_genes(traits, models, self.annotation)
        genes = genes.join(combine_tissues(pairs, models.tissues, setup.min_coverage))
        pairs = with_adjusted_p(pairs)  # Its sorting takes memory, so it comes before the table is at its widest.
        unsound = traits["gene"][traits["trait"].isin(self.ld.unsound_genes)]
        is_skipped = genes["status"] != "ok"
        genes.loc[is_skipped & genes.index.isin(unsound), "reason"] = UNSOUND
        genes.loc[is_skipped & ~is_on(genes["chrom"], chromosomes), "reason"] = ELSEWHERE

        notes, warnings = (
            [correction.note, _unit_note(gwas, trait)],
            [correction.warning, annotation_warning, warning_of_repeats(genes)],
        )
        warnings += [self.groups.warning, *warnings_of_groups(traits, models)]
        annotation = None if annotation_warning else self.annotation
        mapped = None
        if panel is None:
            notes.append(NO_PANEL)
        elif not setup.loci:
            notes.append("Colocalisation is NA, since it needs the loci.")
        elif annotation or (genes["status"] == "ok").any():
            tests = Tests(models.tissues, in_panel, genes, self.tester.predictors, traits, models.fine_mapped)
            mapped = map_loci(panel, gwas, tests, annotation, self.jobs)
            notes += mapped.notes
            warnings += mapped.warnings
        if not (mapped and mapped.loci):
            _require_a_test(genes, trait)
        pairs["pip"] = mapped.pair_pip if mapped else np.nan
        genes["pip"] = mapped.gene_pip if mapped else np.nan
        genes["locus"] = mapped.gene_locus if mapped else pd.Series(None, genes.index, "Int64")
        pairs["coloc_h3"], pairs["coloc_h4"] = mapped.coloc.by_pair if mapped else (np.nan, np.nan)
        genes = genes.join(describe_kinds(pairs, traits, genes)).join(pairs.groupby("gene")["coloc_h4"].max())

        say_what_is_tested(pairs, genes, setup.min_coverage)
        if setup.reference and (n_own := pairs["has_own_ld"].sum()):
            notes.append(f"{n_own:,} models are tested with their own LD, since the panel lacks SNPs of theirs.")
        warnings += loss_warnings(genes, mapped is not None)
        for note in filter(None, notes):
            log.say(f"{LABEL}: {note}")
        for warning in filter(None, warnings):
            log.warn(warning)
        account = Account(
            gwas=trait.gwas.paths[0],
            models=models.path,
            method=models.method,
            min_coverage=setup.min_coverage,
            has_reference=bool(setup.reference),
            has_proxies=panel is not None,
            row_counts=gwas.counts,
            variant_counts=variant_counts,
            notes=[text for text in (*notes, *gwas.notes) if text],
            warnings=[text for text in (*gwas.warnings, *warnings, models.caveat) if text],
        )
        return Association(models.tissues, pairs, genes, traits, mapped, account)


@contextmanager
def open_analysis(
    models: Models, setup: Setup, jobs: int, *, with_phi: bool, scratch: Path | None = None
) -> Iterator[Analysis]:
    """`with_phi` is for traits that have an `h2`. The predictors go to a nameless file in the folder `scratch`."""
    annotation = Annotation(setup.gtf) if setup.gtf else None
    groups = Groups(setup.groups)
    require_known_traits(groups, models)
    models.describe(LABEL)
    with ExitStack() as stack:
        ld = stack.enter_context(open_ld(models, setup, jobs, with_phi=with_phi))
        tester = Tester(ld, stack.enter_context(tempfile.TemporaryFile(dir=scratch)), setup.min_coverage)
        own_ld = (
            OwnLd(models, setup, jobs, with_phi=with_phi, scratch=scratch, stack=stack) if setup.reference else None
        )
        yield Analysis(ld, tester, own_ld, setup, annotation, groups, jobs)


def _corrected(pairs: pd.DataFrame, trait: Trait, correction: Correction, models: Path) -> pd.DataFrame:
    """With `z` and `effect_se`, which allow for polygenic inflation, and `log_p`."""
    if not trait.h2:
        pairs = pairs.assign(z=pairs["z_raw"], phi=np.nan)
    elif not correction.n_times_h2:
        pairs = pairs.assign(z=pairs["z_raw"])
    elif (pairs["phi"].isna() & pairs["z_raw"].notna()).any():
        raise InputError(f"{models} lacks the phi of some models, which --gwas-h2 needs. Give --reference.")
    else:
        inflation = np.sqrt(1 + pairs["phi"] * correction.n_times_h2)
        pairs = pairs.assign(z=pairs["z_raw"] / inflation, effect_se=pairs["effect_se"] * inflation)
    return pairs.assign(log_p=log_p_values(pairs["z"].to_numpy()))


def _unit_note(gwas: MatchedGwas, trait: Trait) -> str:
    if gwas.has_effects:
        return "Effects are in the units of the GWAS's own, for a unit of expression."
    if trait.n or gwas.n > 0:
        return "The GWAS has no effects, so the genes' effects are in SDs of the trait, for a unit of expression."
    return "The GWAS has neither effects nor a sample size, so the genes' effects are NA. --gwas-n would give them."


def _require_a_test(genes: pd.DataFrame, trait: Trait) -> None:
    if not (genes["status"] == "ok").any():
        reasons = "; ".join(f"for {count:,}, {reason}" for reason, count in genes["reason"].value_counts().items())
        raise InputError(
            f"No gene can be tested against {trait.gwas.paths[0]}: {reasons or 'there is no model'}. Give a GWAS that "
            "covers the genes' regions densely, or lower --min-coverage."
        )
