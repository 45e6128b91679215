"""Take one trait after another through the test, the correction for inflation, and the fine-mapping of its loci."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas import log
from ebtwas.association.genes import combine_tissues, describe_genes, with_adjusted_p
from ebtwas.association.inputs import LABEL, Setup, Trait
from ebtwas.association.ld_sources import LdSource, open_ld
from ebtwas.association.loci.fine_mapping import map_loci
from ebtwas.association.polygenic import Correction, correction_for
from ebtwas.association.result import Account, Association
from ebtwas.association.testing import Tester
from ebtwas.errors import InputError
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.models.harmonising import Harmonised
from ebtwas.models.interface import Models
from ebtwas.stats.association.significance import log_p_values
from ebtwas.variants.gwas import MatchedGwas, read_gwas

NO_PANEL = (
    "LD is from the models' covariance files, so this is S-PrediXcan's test. A panel as --reference would add three "
    "things: it moves the weight of SNPs that the GWAS lacks, allows --gwas-h2 auto, and says which genes are causal."
)


@dataclass(frozen=True)
class Analysis:
    """Models and their LD, ready for any trait."""

    ld: LdSource
    tester: Tester
    setup: Setup
    annotation: Annotation | None
    jobs: int

    def associate(self, trait: Trait) -> Association:
        harmonised, panel, setup = self.ld.harmonised, self.ld.genotypes, self.setup
        models = harmonised.models
        gwas = read_gwas(LABEL, trait.gwas, harmonised.panel, self.ld.named_sites, setup.rsid_map)
        correction = correction_for(trait, gwas, panel, self.jobs)
        variant_counts = _count_variants(harmonised, gwas)
        log.say_counts(LABEL, {f"model variants {fate}": count for fate, count in variant_counts.most_common()})

        pairs, gene_ids = self.tester.test(gwas.z)
        pairs = _corrected(pairs, trait, correction, models.path)
        genes, annotation_warning = describe_genes(gene_ids, models, self.annotation)
        genes = genes.join(combine_tissues(pairs, models.tissues, setup.min_coverage))
        _require_a_test(genes, trait)

        notes, warnings = [correction.note], [correction.warning, annotation_warning]
        mapped = None
        if panel is None:
            notes.append(NO_PANEL)
        elif setup.loci:
            mapped = map_loci(panel, gwas, self.tester.predictors, pairs, genes, models.tissues, self.jobs)
            notes += mapped.notes
            warnings += mapped.warnings
        pairs["pip"] = mapped.pair_pip if mapped else np.nan
        genes["pip"] = mapped.gene_pip if mapped else np.nan
        genes["locus"] = mapped.gene_locus if mapped else pd.Series(None, genes.index, "Int64")

        _say_what_is_tested(pairs, setup.min_coverage)
        for note in filter(None, notes):
            log.say(f"{LABEL}: {note}")
        for warning in filter(None, warnings):
            log.warn(warning)
        account = Account(
            gwas=trait.gwas.paths[0],
            models=models.path,
            method=models.method,
            min_coverage=setup.min_coverage,
            has_proxies=panel is not None,
            row_counts=gwas.counts,
            variant_counts=variant_counts,
            notes=[text for text in (*notes, *gwas.notes) if text],
            warnings=[text for text in (*gwas.warnings, *warnings, models.caveat) if text],
        )
        return Association(models.tissues, with_adjusted_p(pairs), genes, mapped, account)


@contextmanager
def open_analysis(
    models: Models, setup: Setup, jobs: int, *, with_phi: bool, scratch: Path | None = None
) -> Iterator[Analysis]:
    """`with_phi` is for traits that have an `h2`. The predictors go to a nameless file in the folder `scratch`."""
    annotation = Annotation(setup.gtf) if setup.gtf else None
    models.describe(LABEL)
    with open_ld(models, setup, jobs, with_phi=with_phi) as ld, tempfile.TemporaryFile(dir=scratch) as file:
        yield Analysis(ld, Tester(ld, file, setup.min_coverage), setup, annotation, jobs)


def _corrected(pairs: pd.DataFrame, trait: Trait, correction: Correction, models: Path) -> pd.DataFrame:
    """With `z`, which allows for polygenic inflation, and its `log_p`."""
    if not trait.h2:
        pairs = pairs.assign(z=pairs["z_raw"], phi=np.nan)
    elif (pairs["phi"].isna() & pairs["z_raw"].notna()).any():
        raise InputError(f"{models} lacks the phi of some models, which --gwas-h2 needs. Give --reference.")
    else:
        pairs = pairs.assign(z=pairs["z_raw"] / np.sqrt(1 + pairs["phi"] * correction.n_times_h2))
    return pairs.assign(log_p=log_p_values(pairs["z"].to_numpy()))


def _require_a_test(genes: pd.DataFrame, trait: Trait) -> None:
    if not (genes["status"] == "ok").any():
        reasons = "; ".join(f"for {count:,}, {reason}" for reason, count in genes["reason"].value_counts().items())
        raise InputError(
            f"No gene can be tested against {trait.gwas.paths[0]}: {reasons or 'there is no model'}. Give a GWAS that "
            "covers the genes' regions densely, or lower --min-coverage."
        )


def _count_variants(harmonised: Harmonised, gwas: MatchedGwas) -> Counter[str]:
    """What became of the models' variants."""
    counts = gwas.match.counts("GWAS", harmonised.rows[harmonised.rows >= 0])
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
