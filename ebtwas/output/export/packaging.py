"""What all exports share: each gene's moved models with named variants, and an account of what was left out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.ld.region_ld import RegionLd
from ebtwas.models.interface import Models
from ebtwas.models.proxies import Context, Proxied, over_genes
from ebtwas.output.export.labels import GeneLabels
from ebtwas.output.export.targets import Targets

GWAS_FILE = "gwas.tsv"
NO_GWAS = (
    "Without --gwas, the weights stay on variants that your GWAS may lack, and other programs drop those. That can "
    "change their z-scores beyond recognition. Give --gwas, which moves the weights to the variants that it has."
)
WHOLE_SHARE = 1 - 1e-9  # A share above this is 1, but for rounding error.


@dataclass(frozen=True)
class Package:
    """The models of a gene that are covered well enough, on the variants that they use."""

    gene_id: str
    tissues: list[str]
    performance: Array  # tissues x PERFORMANCE
    coverage: Array
    weights: Array  # tissues x sites
    sites: pa.Table  # variant_id, chrom, pos, ref, alt
    n_left_out: int
    n_moved: int
    share_unnamed: Array  # of each model's weight, on variants without an rsID
    content: Any = None  # what the format's own work returned


Work = Callable[[RegionLd, Proxied, Package], Any]


@dataclass
class Exporter:
    models: Models
    targets: Targets
    labels: GeneLabels
    min_coverage: float
    jobs: int
    all_rsids: bool = True
    tissues_seen: set[str] = field(default_factory=set)

    def genes(
        self, work: Work | None = None, *, with_phi: bool = False, context: Context | None = None
    ) -> Iterator[Package]:
        """`work` runs in the workers. The account is given once all genes have passed."""
        pack = partial(_package, self.min_coverage, work)
        targets = self.targets
        packages = over_genes(
            "export", targets.harmonised, targets.z, pack, self.jobs, with_phi=with_phi, context=context
        )
        n_genes = n_left_out = n_moved = 0
        unnamed = []
        for gene in packages:
            n_left_out += gene.n_left_out
            n_moved += gene.n_moved
            if gene.tissues:
                n_genes += 1
                unnamed.append(gene.share_unnamed)
                self.tissues_seen.update(gene.tissues)
                yield gene
        if not n_genes:
            raise InputError(
                f"No model of {self.models.path} keeps {self.min_coverage:g} of its variance on the variants that "
                "may be used. Give a denser list, or lower --min-coverage."
            )
        share_unnamed = np.concatenate(unnamed)
        self.all_rsids = not share_unnamed.any()
        self._give_account(n_genes, n_moved, n_left_out, share_unnamed)

    def _give_account(self, n_genes: int, n_moved: int, n_left_out: int, share_unnamed: Array) -> None:
        """`share_unnamed` has a value for each exported model."""
        log.say(f"export: {len(share_unnamed):,} models of {n_genes:,} genes, by {self.models.method}")
        counts = {
            "models had weights moved to proxies": n_moved,
            f"models are left out: coverage is below {self.min_coverage:g}": n_left_out,
        }
        log.say_counts("export", counts)
        self.labels.report()
        for tissue in sorted(set(self.models.chosen_tissues) - self.tissues_seen):
            log.warn(f"tissue {tissue} has no model, and is left out")
        if self.targets.has_gwas:
            return
        if not self.targets.is_listed:
            log.warn(NO_GWAS)
        if not self.all_rsids:
            n_wholly_unnamed = (share_unnamed > WHOLE_SHARE).sum()
            log.warn(
                "Some variants have no rsID and keep their own ID. A GWAS keyed by rsID misses "
                f"{share_unnamed.mean():.1%} of the average model's weight, and all of {n_wholly_unnamed:,} models. "
                "--rsid-map supplies rsIDs."
            )


def named_sites(region: RegionLd, rows: Array) -> pa.Table:
    assert region.panel.names is not None
    sites = region.variants.select(["chrom", "pos", "ref", "alt"]).take(rows)
    return sites.add_column(0, "variant_id", region.panel.names.take(rows))


def _package(min_coverage: float, work: Work | None, region: RegionLd, gene: Proxied) -> Package:
    kept = (gene.coverage >= min_coverage) & (gene.coverage > 0) & gene.weights.any(axis=1)
    used = gene.weights[kept].any(axis=0)
    gene = replace(gene, rows=gene.rows[used], weights=gene.weights[kept][:, used])
    sites = named_sites(region, gene.rows)
    size = np.abs(gene.weights) * region.dosage(gene.rows).std(axis=0)
    unnamed = ~pc.starts_with(sites["variant_id"], "rs").to_numpy()
    package = Package(
        gene_id=gene.model.gene_id,
        tissues=[name for name, keep in zip(gene.model.tissues, kept, strict=True) if keep],
        performance=gene.model.performance[kept],
        coverage=gene.coverage[kept],
        weights=gene.weights,
        sites=sites,
        n_left_out=int((~kept).sum()),
        n_moved=int(np.count_nonzero(gene.n_absent[kept])),
        share_unnamed=size[:, unnamed].sum(axis=1) / size.sum(axis=1),
    )
    if work and kept.any():
        return replace(package, content=work(region, gene, package))
    return package
