"""Test a scenario's models against simulated GWAS, and check the p-values and the probabilities of being causal."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ebtwas.api import associate
from ebtwas.arrays import Array
from ebtwas.store.run import Run
from ebtwas.studies.cohort_files import trait_z
from ebtwas.studies.verify.checks import Calibration, Check, Level
from ebtwas.studies.verify.world import UNSEEN, World

CAUSES_PER_GENE = 0.05  # So many genes cause a trait, and as many variants act through no gene.
CAUSE_Z = 6.0  # the SD of a cause's z-score


def check_traits(world: World, run: Run, n_traits: int, jobs: int) -> Iterator[Check]:
    """So many traits of pure noise, and as many with causes."""
    null, caused = [], []
    for number in range(2 * n_traits):
        values, causal = _causes(world) if number >= n_traits else (np.zeros(UNSEEN), [])
        values += np.sqrt(max(1 - values.var(), 0.2)) * world.rng.normal(size=UNSEEN)
        z = trait_z(world.dosage[:, world.unseen], values)
        columns = {"chr": "chr", "variant_pos": "pos", "alt": "effect_allele", "ref": "other_allele"}
        gwas = world.sites[list(columns)].rename(columns=columns).assign(z=z, n=UNSEEN)
        result = associate(run.path, gwas, method="finemap", loci=bool(causal), jobs=jobs)
        genes, pairs = result.genes, result.associations
        if causal:
            caused.append(genes.assign(is_causal=genes["gene_id"].isin(causal)).dropna(subset="pip"))
        else:
            # A gene's tissues share their SNPs, so only one of them is an independent draw.
            null.append((genes["pval"].dropna(), pairs.dropna(subset="pval").groupby("gene_id")["pval"].first()))
    for name, parts in zip(("association of a gene", "association in a tissue"), zip(*null, strict=True), strict=True):
        yield Level(name, np.concatenate(parts).astype(float))
    calls = pd.concat(caused)
    yield Calibration("a gene's being causal", calls["pip"].to_numpy(), calls["is_causal"].to_numpy())


def _causes(world: World) -> tuple[Array, list[str]]:
    """The unseen people's genetic values of a trait, and its causal genes."""
    rng = world.rng
    candidates = [gene for gene in world.genome.genes if gene.effects.any()]
    count = max(round(CAUSES_PER_GENE * len(world.genome.genes)), 1)
    genes = [candidates[at] for at in rng.choice(len(candidates), count, replace=False)]
    causes = [
        rng.choice(gene.effects[gene.effects.any(axis=1)]) @ world.dosage[gene.causal, world.unseen] for gene in genes
    ]
    dosage = world.dosage[:, world.unseen]
    causes += list(dosage[rng.choice(np.flatnonzero(dosage[:, :200].std(axis=1) > 0.3), count, replace=False)])
    standardised = np.array([(cause - cause.mean()) / cause.std() for cause in causes])
    return rng.normal(0, CAUSE_Z / np.sqrt(UNSEEN), len(causes)) @ standardised, [gene.gene_id for gene in genes]
