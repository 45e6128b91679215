"""Resolve an association's loci, write them, and say what was found."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas.association.loci.plot import Plotter, as_file
from ebtwas.association.loci.resolve import NEAR_TSS, Resolved, resolve
from ebtwas.association.loci.table import (
    GENE_SET,
    LIKELY,
    NO_GENE,
    ONE_GENE,
    UNDECIDED,
    Locus,
    list_loci,
    locus_of_genes,
    write_loci,
)
from ebtwas.association.predictors import PredictorStore
from ebtwas.errors import counted
from ebtwas.models.harmonising import Harmonised
from ebtwas.stats.association.causes import USUAL_RATES, Kind
from ebtwas.variants.gwas import MatchedGwas

PAGE_PLOTS = 30  # More would make the page slow to open. Every locus has a file.
LEAST_SHOWN = 0.5  # the probability of a gene that the terminal and the page lead with
MOST_POOR_SHARE = 0.15  # of the loci. A panel of the GWAS's own population stays far below.
HUGE_NOISE = 2.0  # Here the allowance for the panel's error is twice the GWAS's own noise.
NOTABLE_FACTOR = 1.5  # of a tissue's prior


@dataclass(frozen=True)
class Findings:
    loci: list[Locus]
    likely_genes: pd.DataFrame  # rows of the table of genes, the likeliest first, with a `caution` for each
    plots: list[tuple[Locus, str]]  # of the loci that a gene most likely explains, as SVG
    notes: list[str]
    warnings: list[str]

    @property
    def summary(self) -> str:
        n_called = int((self.likely_genes["pip"] > LIKELY).sum())
        verdicts = Counter(locus.verdict for locus in self.loci)
        return (
            f"Likely causal genes, with a probability above {LIKELY}: {n_called:,}. Signals: {len(self.loci):,}, with "
            f"{verdicts[ONE_GENE]:,} from one gene, {verdicts[GENE_SET]:,} from one of several genes, "
            f"{verdicts[NO_GENE]:,} from no gene, and {verdicts[UNDECIDED]:,} undecided."
        )


def find_causes(
    folder: Path,
    harmonised: Harmonised,
    gwas: MatchedGwas,
    store: PredictorStore,
    pairs: pd.DataFrame,
    genes: pd.DataFrame,
    jobs: int,
) -> Findings:
    """Write `loci.tsv` and the plots, and fill in the tables' columns `pip` and `locus`."""
    panel, tissues = harmonised.panel, harmonised.models.tissues
    numbers = {name: panel.genome.locus(name, 0) for name in genes["chrom"].unique()}
    tss = genes["chrom"].map(numbers).to_numpy() + genes["pos"].to_numpy()
    resolved = resolve(panel, gwas.z, store, pairs, tss, len(tissues), jobs)
    loci = list_loci(resolved, pairs, genes, panel, gwas)
    pairs["pip"] = resolved.pair_pip
    genes["pip"] = resolved.gene_pip
    genes["locus"] = locus_of_genes(loci, genes, pairs["gene"].to_numpy())
    write_loci(folder / "loci.tsv", loci, genes)

    plotter = Plotter(panel.sites, gwas.z, pairs, genes.assign(tss=tss), tissues, harmonised.models.knows_tss)
    (folder / "loci").mkdir()
    plots: list[tuple[Locus, str]] = []
    for locus in sorted(loci, key=lambda locus: -locus.gene_probability):
        svg = plotter.svg(locus)
        (folder / "loci" / f"{locus.number}.svg").write_text(as_file(svg), encoding="utf-8")
        if len(plots) < PAGE_PLOTS:
            plots.append((locus, svg))
    likely = genes[genes["pip"] >= LEAST_SHOWN].sort_values("pip", ascending=False, kind="stable")
    likely = likely.assign(caution=[_caution(gene, loci) for gene in likely.itertuples()])
    return Findings(loci, likely, plots, _notes(resolved, tissues), _warnings(loci))


def _caution(gene: pd.Series, loci: list[Locus]) -> str:
    """What a reader must know before trusting this gene, if anything."""
    locus = None if pd.isna(gene.locus) else loci[gene.locus - 1]
    joint_z = [cause.z for cause in locus.genes if cause.gene == gene.Index] if locus else []
    cautions = {
        "LD fits badly": locus and locus.fits_badly,
        "MHC": locus and locus.is_mhc,
        "beside a huge signal": locus and locus.signal.lead.noise > HUGE_NOISE,
        "no clear eQTL": gene.eqtl in ("noise", "borrowed"),
        "tissues differ in sign": gene.signs == "disagree",
        "sign reverses given other signals": any(z * gene.best_z < 0 for z in joint_z),
    }
    return "; ".join(words for words, applies in cautions.items() if applies)


def _notes(resolved: Resolved, tissues: list[str]) -> list[str]:
    rates, factors = resolved.posterior.rates, resolved.posterior.tissue_factors
    notes = [
        f"The priors learned from this trait are odds of {rates[Kind.GENE]:.2g} that a gene is causal, and "
        f"{rates[Kind.NEAR_VARIANT]:.2g} causal variants a Mb within {NEAR_TSS // 1000} kb of a TSS and "
        f"{rates[Kind.FAR_VARIANT]:.2g} elsewhere. They started from {', '.join(f'{rate:g}' for rate in USUAL_RATES)}."
    ]
    favoured = [f"{tissues[at]} ({factors[at]:.1f})" for at in np.argsort(-factors) if factors[at] > NOTABLE_FACTOR]
    if favoured:
        notes.append(f"Causal genes act in some tissues this many times as often as expected: {', '.join(favoured)}.")
    if resolved.n_removed:
        notes.append(
            f"The loci leave out {counted(resolved.n_removed, 'GWAS variant')} whose z-score its neighbours contradict."
        )
    return notes


def _warnings(loci: list[Locus]) -> list[str]:
    n_poor = sum(locus.fits_badly for locus in loci)
    if n_poor <= max(MOST_POOR_SHARE * len(loci), 1):
        return []
    return [
        f"The LD panel fits the GWAS badly at {n_poor:,} of {len(loci):,} loci, so the probabilities are not to be "
        "trusted. The panel may be of another ancestry than the GWAS, and then a --reference of its own is the cure. "
        "Or the variants differ much in sample size, as in a meta-analysis; then keep the rows near the largest N."
    ]
