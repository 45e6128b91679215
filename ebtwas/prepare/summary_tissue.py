"""One tissue's matched rows of summary statistics, gathered by gene.

Files come sorted by gene, by position or by p-value. So rows first go to scratch files of a few genes each, and memory
does not grow with the file.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ebtwas.arrays import Array
from ebtwas.formats.statistics.eqtl import Pairs
from ebtwas.formats.statistics.sample_sizes import from_few_people
from ebtwas.formats.tables.annotation import Annotation, Interval
from ebtwas.stats.quality.uneven_sizes import is_uneven
from ebtwas.store.statistics import GENES_PER_GROUP, GeneStatistics, variant_keys
from ebtwas.variants.eqtl import REASONS, PlacedPairs
from ebtwas.variants.indexing import numbered, runs
from ebtwas.variants.panel import Panel
from ebtwas.variants.sites import Sites

GENES_PER_BUCKET = 8 * GENES_PER_GROUP  # A bucket is one scratch file, and is sorted in memory.
RECORD = np.dtype([("gene", "i4"), ("row", "i4"), ("z", "f4"), ("se", "f4"), ("n", "f4")])
# A gene has lost its eQTL if its best |z| was beyond chance in a cis-window, and under half of that chi-square is left.
CLEAR_Z = 5
LEAST_KEPT_SHARE = 0.5
CONFLICTING = "rows dropped: one variant has two different statistics"
UNEVEN = "rows are from more or fewer people than their gene's median, which is allowed for"
NO_POSITION = "genes have no position, and get the middle of their variants; --annotation gives it"


class TissueRows:
    def __init__(self, scratch: Path) -> None:
        scratch.mkdir()
        self._scratch = scratch
        self._numbers: dict[str, int] = {}  # of the genes
        self._tss: dict[int, int] = {}
        self._strongest: dict[str, float] = {}  # |z| before any row is dropped, of the genes with a clear eQTL
        self.sizes: list[float] = []  # that each chunk implies
        self.counts: Counter[str] = Counter()
        self.n_matched = 0
        # These two are known once `genes` has been read.
        self.lost_leads: dict[str, list[str]] = defaultdict(list)  # by the cause and its cure
        self.n_placed_by_file = 0

    @property
    def is_empty(self) -> bool:
        return not self._numbers

    def add(self, pairs: Pairs, harmonised: PlacedPairs, in_tissue: Array) -> None:
        usable = in_tissue & np.isfinite(pairs.z)
        self.counts["rows read"] += int(in_tissue.sum())
        self.counts["rows dropped: no usable statistic"] += int((in_tissue & ~usable).sum())
        reasons, numbers = np.unique(harmonised.reason[usable & (harmonised.row < 0)], return_counts=True)
        for reason, count in zip(reasons.tolist(), numbers.tolist(), strict=True):
            self.counts[f"rows dropped: their variants {REASONS[reason]}"] += count
        genes = pairs.chunk.text("gene")
        is_clear = usable & (np.abs(pairs.z) >= CLEAR_Z)
        for gene, size in zip(genes.filter(is_clear).to_pylist(), np.abs(pairs.z[is_clear]).tolist(), strict=True):
            self._strongest[gene] = max(size, self._strongest.get(gene, 0))

        keep = usable & (harmonised.row >= 0)
        records = np.empty(keep.sum(), RECORD)
        records["gene"] = numbered(genes.filter(keep), self._numbers)
        for name, values in {"row": harmonised.row, "z": harmonised.z, "se": pairs.se, "n": pairs.n}.items():
            records[name] = values[keep]
        self.n_matched += len(records)
        if np.isfinite(records["n"]).any():
            self.sizes.append(float(np.nanmedian(records["n"])))
        tss = pairs.tss[keep]
        firsts = np.flatnonzero((np.diff(records["gene"], prepend=-1) != 0) & (tss >= 0))
        self._tss |= zip(records["gene"][firsts].tolist(), tss[firsts].astype(int).tolist(), strict=True)
        self._spill(records)

    def _spill(self, records: Array) -> None:
        records = records[np.argsort(records["gene"] // GENES_PER_BUCKET, kind="stable")]
        buckets = records["gene"] // GENES_PER_BUCKET
        for start, stop in runs(buckets):
            with (self._scratch / str(buckets[start])).open("ab") as file:
                file.write(records[start:stop].tobytes())

    def genes(self, panel: Panel, n: int | None, annotation: Annotation | None) -> Iterator[dict[str, Any]]:
        """Each gene's row of the stored statistics. `n` replaces the rows' own sample sizes."""
        names = list(self._numbers)
        for bucket in range(math.ceil(len(names) / GENES_PER_BUCKET)):
            records = np.fromfile(self._scratch / str(bucket), RECORD)
            records = records[np.argsort(records["gene"].astype(np.int64) << 32 | records["row"], kind="stable")]
            if n is not None:
                records["n"] = n
            for start, stop in runs(records["gene"]):
                name = names[records["gene"][start]]
                kept = self._consistent(records[start:stop], panel)
                if len(kept) == 0:
                    continue
                best_left = float(np.abs(kept["z"]).max())
                if best_left**2 < LEAST_KEPT_SHARE * self._strongest.get(name, 0) ** 2:
                    cause = self._why_lost(records[start:stop], self._strongest[name])
                    self.lost_leads[cause].append(
                        f"{name} (|z| falls from {self._strongest[name]:.1f} to {best_left:.1f})"
                    )
                sites = panel.sites[kept["row"]]
                locus = self._locus(name, sites, panel, annotation)
                statistics = _statistics(kept, sites)
                if statistics.shares is not None:
                    self.counts[UNEVEN] += int(is_uneven(statistics.shares).sum())
                yield {"gene_id": name, **locus._asdict(), **statistics.as_row()}

    @staticmethod
    def _why_lost(records: Array, strongest: float) -> str:
        """`records` are the gene's rows that the panel has."""
        best = np.abs(records["z"]).argmax()
        if records["z"][best] ** 2 < LEAST_KEPT_SHARE * strongest**2:
            return "A denser panel may have these variants"
        if from_few_people(records["n"])[best] or np.isnan(records["n"][best]):
            return "Those rows have under half of their gene's sample size, or none, so no panel can help"
        return (
            "Those variants come twice with different statistics, or lie on another chromosome than the gene's others"
        )

    def _consistent(self, records: Array, panel: Panel) -> Array:
        """One gene's rows, sorted by variant, without those that cannot stand beside the others."""
        is_repeat = np.diff(records["row"], prepend=-1) == 0
        differs = np.diff(records["z"], prepend=0) != 0
        chromosome = panel.sites[records["row"]].chromosome
        usual_chromosome = np.bincount(chromosome).argmax()
        has_few_people = from_few_people(records["n"]) | np.isnan(records["n"])
        faults = {
            CONFLICTING: np.isin(records["row"], records["row"][is_repeat & differs]),
            "rows dropped: they repeat the row before": is_repeat,
            "rows dropped: on another chromosome than most of the gene's": chromosome != usual_chromosome,
            "rows dropped: from far fewer people than the gene's others": has_few_people,
        }
        keep = np.ones(len(records), bool)
        for reason, faulty in faults.items():
            self.counts[reason] += int((keep & faulty).sum())
            keep &= ~faulty
        return records[keep]

    def _locus(self, name: str, sites: Sites, panel: Panel, annotation: Annotation | None) -> Interval:
        annotated = annotation.locus(name) if annotation else None
        if annotated:
            return annotated
        tss = self._tss.get(self._numbers[name])
        if tss is None:
            self.counts[NO_POSITION] += 1
            tss = int(sites.pos.min() + sites.pos.max()) // 2
        else:
            self.n_placed_by_file += 1
        chromosomes = list(panel.genome.names.values())
        return Interval(chromosomes[sites.chromosome[0]], tss, tss)


def _statistics(records: Array, sites: Sites) -> GeneStatistics:
    """t-statistics become correlations, times the root of the gene's median sample size."""
    t = records["z"].astype(float)
    size = float(np.median(records["n"]))
    root = np.sqrt(records["n"] + t**2)
    # Each row's error implies an SD of expression. Without errors, weights are in those SDs.
    spread = records["se"] * root * np.sqrt(2 * sites.af * (1 - sites.af))
    scale = float(np.median(spread[spread > 0])) if (spread > 0).any() else 1.0
    keys = variant_keys(sites.pos, sites.ref, sites.alt)
    order = np.argsort(keys)
    shares = records["n"][order] / size
    z = (t / root * np.sqrt(size))[order]
    return GeneStatistics(keys[order], z, size, scale, shares if is_uneven(shares).any() else None)
