"""Fine-map a GWAS's loci between genes and variants, and say what a reader must know of the result."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ebtwas.arrays import Array
from ebtwas.association.loci.colocalising import Colocalisation, colocalise
from ebtwas.association.loci.listing import list_loci
from ebtwas.association.loci.locus import (
    GENE_SET,
    LIKELY,
    NO_GENE,
    ONE_GENE,
    UNDECIDED,
    Locus,
    locus_of_genes,
    with_mhc_marked,
)
from ebtwas.association.loci.ranking import NO_ANNOTATION, gene_map, rank_genes, with_unweighed_genes
from ebtwas.association.loci.weighing import NEAR_TSS, Weighed, weigh_signals
from ebtwas.association.predictors import PredictorStore
from ebtwas.errors import counted
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.models.fine_mapped import FineMapped
from ebtwas.stats.association.causes import USUAL_RATES, Kind
from ebtwas.variants.gwas import MatchedGwas
from ebtwas.variants.panel import Panel
from ebtwas.variants.sites import Sites

LEAST_SHOWN = 0.5  # the probability of a gene that the terminal and the page lead with
MOST_POOR_SHARE = 0.15  # of the loci. A panel of the GWAS's own population stays far below.
NOTABLE_FACTOR = 1.5  # of a tissue's prior


class Tests(NamedTuple):
    """The models that compete: those that the panel itself could test."""

    tissues: list[str]
    pairs: pd.DataFrame
    genes: pd.DataFrame
    predictors: PredictorStore
    traits: pd.DataFrame
    fine_mapped: Sequence[FineMapped]


@dataclass(frozen=True)
class MappedLoci:
    loci: list[Locus]
    candidates: pd.DataFrame  # from `rank_genes`
    all_genes: pd.DataFrame  # from `gene_map`
    sites: Sites  # of the panel
    gwas_z: Array  # of each of those
    pair_pip: Array  # for each row of the table of pairs; NaN if it is not tested
    gene_pip: Array
    gene_locus: pd.Series
    coloc: Colocalisation
    notes: list[str]
    warnings: list[str]

    def likely_genes(self, genes: pd.DataFrame) -> pd.DataFrame:
        """Those rows of the table of genes, the likeliest first, with a `caution` for each."""
        likely = genes[genes["pip"] >= LEAST_SHOWN].sort_values("pip", ascending=False, kind="stable")
        return likely.assign(caution=[_caution(gene, self.loci) for gene in likely.itertuples()])

    @property
    def summary(self) -> str:
        n_called = int((self.gene_pip > LIKELY).sum())
        verdicts = Counter(locus.verdict for locus in self.loci)
        return (
            f"Genes that are likely causal through their expression (pip > {LIKELY}): {n_called:,}. "
            f"Signals: {len(self.loci):,}, with {verdicts[ONE_GENE]:,} from one gene, "
            f"{verdicts[GENE_SET]:,} from one of several genes, "
            f"{verdicts[NO_GENE]:,} not explained by the tested expression, and {verdicts[UNDECIDED]:,} undecided."
        )


def map_loci(panel: Panel, gwas: MatchedGwas, tests: Tests, annotation: Annotation | None, jobs: int) -> MappedLoci:
    pairs, genes = tests.pairs, tests.genes
    starts = {name: panel.genome.locus(name, 0) for name in genes["chrom"].dropna().unique()}
    tss = genes["chrom"].map(starts).fillna(-1).to_numpy(int) + genes["pos"].to_numpy()
    weighed = weigh_signals(panel, gwas, tests.predictors, pairs, tss, len(tests.tissues), jobs)
    loci = with_mhc_marked(list_loci(weighed, pairs, genes, panel, gwas), panel.genome.names, genes["gene_id"])
    all_genes = gene_map(genes, annotation, panel.genome)
    candidates = rank_genes(loci, all_genes, weighed.gene_pip)
    loci = with_unweighed_genes(loci, candidates, genes)
    coloc = colocalise(loci, tests.fine_mapped, panel, gwas.z, pairs, tests.traits, tests.tissues)
    h4 = {(row.locus, row.gene): row.h4 for row in coloc.by_gene.itertuples()}
    candidates["coloc_h4"] = [h4.get(key, np.nan) for key in zip(candidates["locus"], candidates["gene"], strict=True)]
    notes = [*_notes(weighed, tests.tissues), coloc.note]
    if n_bare := sum(not locus.is_fine_mapped for locus in loci):
        notes.append(f"The panel cannot resolve {counted(n_bare, 'peak')}, whose genes are ranked by distance.")
    if loci and not all_genes["is_annotated"].any():
        notes.append(NO_ANNOTATION)
    return MappedLoci(
        loci=loci,
        candidates=candidates,
        all_genes=all_genes,
        sites=panel.sites,
        gwas_z=gwas.z,
        pair_pip=weighed.pair_pip,
        gene_pip=weighed.gene_pip,
        gene_locus=locus_of_genes(loci, weighed.gene_pip, pairs["gene"].to_numpy()),
        coloc=coloc,
        notes=notes,
        warnings=_warnings([locus for locus in loci if locus.is_fine_mapped]) + _unplaced_warnings(gwas),
    )


def _caution(gene: pd.Series, loci: list[Locus]) -> str:
    """What a reader must know before trusting this gene, if anything."""
    locus = None if pd.isna(gene.locus) else loci[gene.locus - 1]
    joint_z = [cause.z for cause in locus.genes if cause.gene == gene.Index] if locus else []
    cautions = {
        "LD fits badly": locus and locus.fits_badly,
        "MHC": locus and locus.is_mhc,
        "beside a huge signal": locus and locus.is_beside_huge,
        "no clear eQTL": gene.eqtl in ("noise", "borrowed"),
        "tissues differ in sign": gene.signs == "disagree",
        "sign reverses given other signals": any(z * gene.best_z < 0 for z in joint_z),
    }
    return "; ".join(words for words, applies in cautions.items() if applies)


def _notes(weighed: Weighed, tissues: list[str]) -> list[str]:
    rates, factors = weighed.posterior.rates, weighed.posterior.tissue_factors
    notes = [
        f"The priors learned from this trait are odds of {rates[Kind.GENE]:.2g} that a gene is causal, and "
        f"{rates[Kind.NEAR_VARIANT]:.2g} causal variants a Mb within {NEAR_TSS // 1000} kb of a TSS and "
        f"{rates[Kind.FAR_VARIANT]:.2g} elsewhere. They started from {', '.join(f'{rate:g}' for rate in USUAL_RATES)}."
    ]
    favoured = [f"{tissues[at]} ({factors[at]:.1f})" for at in np.argsort(-factors) if factors[at] > NOTABLE_FACTOR]
    if favoured:
        notes.append(f"Causal genes act in some tissues this many times as often as expected: {', '.join(favoured)}.")
    if weighed.n_removed:
        notes.append(
            f"The loci leave out {counted(weighed.n_removed, 'GWAS variant')} whose z-score its neighbours contradict."
        )
    return notes


def _unplaced_warnings(gwas: MatchedGwas) -> list[str]:
    unplaced = [row for row in gwas.unmatched if row.locus < 0]
    if not unplaced:
        return []
    strongest = max(unplaced, key=lambda row: abs(row.z))
    return [
        f"The panel does not know the IDs of {counted(len(unplaced), 'significant variant')}, such as {strongest.name} "
        f"with a z of {strongest.z:.1f}. A peak of only such variants has no locus. --rsid-map would place them."
    ]


def _warnings(loci: list[Locus]) -> list[str]:
    n_poor = sum(locus.fits_badly for locus in loci)
    if n_poor <= max(MOST_POOR_SHARE * len(loci), 1):
        return []
    return [
        f"The LD panel fits the GWAS badly at {n_poor:,} of {len(loci):,} loci, so the probabilities are not to be "
        "trusted. The panel may be of another ancestry than the GWAS, and then a --reference of its own is the cure. "
        "Or the variants differ in sample size, as in a meta-analysis, and the file does not give each one's N."
    ]
