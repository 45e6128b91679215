"""Scan the genome, and weigh all its signals under the priors that they imply together."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.association.loci.candidates import RegionData
from ebtwas.association.loci.scan import Scan, scan
from ebtwas.association.loci.signal import Signal
from ebtwas.association.predictors import PredictorStore
from ebtwas.ld.regions import Region, covered_megabases, regions
from ebtwas.stats.association.causes import CausePosterior, Kind, SignalCandidates, TestedPairs, infer
from ebtwas.stats.association.eqtl_support import Support, is_trusted
from ebtwas.stats.association.inflation import ld_score_slope
from ebtwas.stats.association.signals import TIGHT_LD_NOISE
from ebtwas.variants.gwas import MatchedGwas
from ebtwas.variants.indexing import near
from ebtwas.variants.panel import Panel
from ebtwas.workers import stream_tasks

NEAR_TSS = 20_000  # bases. Most eQTLs lie this near, and so do more of a trait's variants than elsewhere.
# A tissue that shows no eQTL of its own often has one all the same, and a gene with no clear eQTL too.
BORROWED_SHARE = 0.3
NOISE_WEIGHT = 0.5
# Two candidates share much of their polygenic background. What parts them has about this share of the lead's.
CONTRAST_SHARE = 0.6
BACKGROUND_ROUNDS = 5  # It settles within four.
WEAK_EFFECT = 7.0  # the mean z^2 of a cause that is too weak to be found, given the effects' prior
REGIONS_PER_JOB = 12  # Fewer are done before a worker has started.
POOR_MISMATCH = 4.0  # With a panel of the GWAS's own population, under one locus in a hundred passes this.


@dataclass(frozen=True)
class Weighed:
    signals: list[Signal]
    alphas: list[Array]  # for each signal, each candidate's probability of being its cause
    variant_lbfs: list[Array]  # for each signal, of its `variants`
    mismatches: Array  # of each signal's LD, over what the polygenic background explains
    pair_pip: Array  # for each row of the table of pairs; NaN if it is not tested
    gene_pip: Array
    posterior: CausePosterior
    n_removed: int


def weigh_signals(
    panel: Panel, gwas: MatchedGwas, store: PredictorStore, pairs: pd.DataFrame, tss: Array, n_tissues: int, jobs: int
) -> Weighed:
    """`pairs` has the columns gene, kind, tissue, z_raw and eqtl. `tss` holds the genes' loci."""
    shares = _prior_shares(pairs)
    parts = list(regions(panel.sites, gwas.z))
    jobs = max(min(jobs, len(parts) // REGIONS_PER_JOB), 1)
    tasks = ((task,) for task in _tasks(parts, panel, gwas, store, shares, tss))
    scans = list(log.progress(stream_tasks(scan, tasks, jobs, wave=16 * jobs), "associate", len(parts), "regions"))
    return _settle(scans, pairs, shares, n_tissues)


def _settle(scans: list[Scan], pairs: pd.DataFrame, shares: Array, n_tissues: int) -> Weighed:
    """The background is what the real signals leave, and it decides which are real. So the two take turns."""
    realness = np.ones(sum(len(part.signals) for part in scans))
    n_common = max(sum(part.n_common for part in scans), 1)
    n_unseen = 0.0
    for _ in range(BACKGROUND_ROUNDS):
        # Weak causes inflate the residuals too, but the priors count those already.
        slope = max(_background_slope(scans, realness) - WEAK_EFFECT * n_unseen / n_common, 0)
        weighed = _weigh(scans, pairs, shares, n_tissues, slope)
        realness = np.array([alpha.sum() for alpha in weighed.alphas])
        n_unseen = weighed.posterior.n_unseen
    return weighed


def _background_slope(scans: list[Scan], realness: Array) -> float:
    """By LD score regression on the residuals. A signal is put back into them as far as it may not be real."""
    chi_squares = []
    ends = np.cumsum([len(part.signals) for part in scans])
    for part, real in zip(scans, np.split(realness, ends[:-1]), strict=True):
        mean = part.sample.residual + (1 - real) @ part.sample_parts
        squares = mean**2 + (real * (1 - real)) @ part.sample_parts**2
        chi_squares.append(
            np.maximum(squares - part.sample.noise, 0) / (part.sample.conditional_variance + TIGHT_LD_NOISE)
        )
    return ld_score_slope(np.concatenate(chi_squares), np.concatenate([part.sample_ld_scores for part in scans]))


def _weigh(scans: list[Scan], pairs: pd.DataFrame, shares: Array, n_tissues: int, slope: float) -> Weighed:
    signals = [signal for part in scans for signal in part.signals]
    inflation = 1 + slope * np.array([signal.ld_score for signal in signals])
    mismatches = np.array([signal.fit.mismatch for signal in signals]) / _contrast_inflation(inflation)
    contexts = list(zip(signals, inflation, mismatches, strict=True))
    lbfs = [_lbf(*entry, entry[0].causes.lbf_against_lead) for entry in contexts]
    variant_lbfs = [_lbf(*entry, entry[0].variant_lbf_against_lead) for entry in contexts]

    tested = np.flatnonzero(shares > 0)
    number = np.full(len(pairs) + 1, -1)  # The last entry serves variants, whose pair is -1.
    number[tested] = np.arange(len(tested))
    residual_lbf = np.zeros(len(tested))
    for part in scans:
        residual_lbf[number[part.pairs]] = part.pair_evidence.lbf(1 + slope * part.pair_ld_scores)

    def joined(name: str, dtype: type) -> Array:
        return np.concatenate([np.empty(0, dtype), *(getattr(signal.causes, name) for signal in signals)])

    sizes = [len(lbf) for lbf in lbfs]
    candidates = SignalCandidates(
        signal=np.repeat(np.arange(len(signals)), sizes),
        kind=joined("kind", int),
        pair=number[joined("pair", int)],
        log_weight=joined("log_weight", float),
        lbf=np.concatenate([np.empty(0), *lbfs]),
        is_core=joined("is_core", bool),
    )
    gene, tissue = (pairs[name].to_numpy()[tested] for name in ("gene", "tissue"))
    exposure = np.sum([part.exposure for part in scans], axis=0)
    residual_mass = np.sum([part.residual_mass for part in scans], axis=0)
    posterior = infer(
        candidates, TestedPairs(gene, tissue, shares[tested], residual_lbf), exposure, residual_mass, n_tissues
    )

    pair_pip = np.full(len(pairs), np.nan)
    pair_pip[tested] = posterior.pair_pip
    gene_pip = np.full(pairs["gene"].max() + 1, np.nan)
    gene_pip[gene] = posterior.gene_pip[gene]
    alphas = np.split(posterior.alpha, np.cumsum(sizes, dtype=int))[:-1]
    n_removed = sum(part.n_removed for part in scans)
    return Weighed(signals, alphas, variant_lbfs, mismatches, pair_pip, gene_pip, posterior, n_removed)


def _prior_shares(pairs: pd.DataFrame) -> Array:
    """Each pair's share of its gene's prior, and 0 if it is not tested."""
    support, gene = pairs["eqtl"].to_numpy(), pairs["gene"].to_numpy()
    weight = np.where(is_trusted(support), 1, BORROWED_SHARE) * pairs["z_raw"].notna().to_numpy()
    if pairs["kind"].any():  # Twenty introns together count as much as the gene's expression does.
        of_kind = pd.Series(weight).groupby([gene, pairs["kind"].to_numpy()]).transform("sum").to_numpy()
        weight /= np.maximum(of_kind, 1e-300)
    shares = weight / np.maximum(np.bincount(gene, weight), 1e-300)[gene]
    return np.where(support == Support.NOISE, NOISE_WEIGHT * shares, shares)


def _tasks(
    parts: list[Region], panel: Panel, gwas: MatchedGwas, store: PredictorStore, shares: Array, tss: Array
) -> Iterator[RegionData]:
    loci = panel.sites.locus
    kind = np.full(len(panel), Kind.FAR_VARIANT, np.int8)
    kind[near(loci, tss, NEAR_TSS)] = Kind.NEAR_VARIANT
    variant_weight = covered_megabases(loci) / len(loci)
    for part in parts:
        genes = store.between(part.first, part.last)
        rows = np.unique(np.concatenate([np.arange(part.first, part.last), *(gene.rows for gene in genes)]))
        gene_shares = [shares[gene.pairs] for gene in genes]
        yield RegionData(
            part, rows, panel[rows], gwas.z[rows], gwas.sizes[rows], kind[rows], variant_weight, genes, gene_shares
        )


def _contrast_inflation(inflation: Array) -> Array:
    return 1 + CONTRAST_SHARE * (inflation - 1)


def _lbf(signal: Signal, inflation: Array, mismatch: float, against_lead: Array) -> Array:
    """Whether there is a signal is judged at its lead. Which candidate causes it is judged with the doubt left."""
    # A gene's z-score rests on the panel's LD, whose error puts it off in proportion to the signal.
    doubt = _contrast_inflation(inflation) + signal.lead.residual**2 * signal.fit.ld_error
    excess = max(mismatch / POOR_MISMATCH, 1)
    return signal.lead.lbf(inflation * excess) + against_lead / (doubt * excess)
