"""`fit`: each method's weights, on all donors."""

import json
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
from scipy.special import softmax

from ebtwas.arrays import Array
from ebtwas.stats.fitting import fit_methods
from ebtwas.stats.methods import METHODS
from ebtwas.stats.selection import marginal_z
from ebtwas.stats.training import Estimate
from ebtwas.store.blocks import Block, assigned_snps, read_block
from ebtwas.store.run import Run
from ebtwas.store.schemas import Rows
from ebtwas.store.stages import STAGES
from ebtwas.train.cohort import cohort_of
from ebtwas.train.gene_data import GeneData
from ebtwas.train.steps import BlockOptions

MIN_INCLUSION = 0.001  # Less likely SNPs are left out of `inclusion`, which would otherwise list every window whole.
MIN_BAYES_SHARE = 1e-5  # of a set's summed Bayes factors. The SNPs with less cannot move an H4 by 0.005.


def _genes(run: Run, block: Block, methods: Sequence[str]) -> Iterator[tuple[GeneData, Array, list[str]]]:
    """Each loaded gene, its chosen SNPs, and the methods to fit on it.

    Methods on chosen SNPs load those alone, so no method's results depend on which others run beside it.
    """
    cohort = cohort_of(run)
    if whole := [name for name in methods if METHODS[name].whole_window]:
        for loaded in cohort.load(block.genes):
            yield loaded, np.empty(0, int), whole
    if others := [name for name in methods if name not in whole]:
        assigned = assigned_snps(run, block)
        # A gene with no chosen SNP gets one placeholder, so that it passes through the same loop.
        snps = [assigned.get(gene.gene_id, gene.candidates()[:1]) for gene in block.genes]
        for loaded in cohort.load(block.genes, snps=snps):
            yield loaded, np.arange(len(assigned.get(loaded.gene.gene_id, ()))), others


def fit_block(run: Run, block: Block, *methods: str) -> dict[str, pa.Table]:
    tissue_names = np.array(cohort_of(run).tissues, object)
    block_options = BlockOptions(run, "fit", block, methods)
    selected = read_block(run, "assign", "selected", block).to_pydict()
    reasons = dict(zip(selected["gene_id"], selected["reason"], strict=True))
    rows = {name: Rows(name) for name in STAGES["fit"].tables}
    for loaded, chosen, gene_methods in _genes(run, block, methods):
        gene = loaded.gene.gene_id
        z = marginal_z(loaded.data).astype(np.float32)
        is_whole_window = METHODS[gene_methods[0]].whole_window
        [options] = block_options.of(loaded)[0] if is_whole_window else block_options.of_chosen_snps
        for method, given, _, outcome in fit_methods(loaded.data, chosen, gene_methods, options):
            if isinstance(outcome, str):
                fit = {"n_snps": 0, "n_tissues": 0, "reason": outcome or reasons[gene], "tuning": "{}"}
            else:
                tissues, snps = np.nonzero(outcome.weights)
                weights = {
                    **loaded.describe(given[snps]),
                    "tissue": tissue_names[tissues],
                    "method": method,
                    "weight": outcome.weights[tissues, snps],
                    "sd": np.nan if outcome.sd is None else outcome.sd[tissues, snps],
                    "marginal_z": z[tissues, given[snps]],
                }
                rows["weights"].add(len(snps), weights)
                _add_fine_mapping(rows, loaded, method, outcome, tissue_names)
                if outcome.support:
                    with_model = np.unique(tissues)
                    support = {name: values[with_model] for name, values in outcome.support().items()}
                    names = {"gene_id": gene, "tissue": tissue_names[with_model], "method": method}
                    rows["support"].add(len(with_model), names | support)
                fit = {
                    "n_snps": len(np.unique(snps)),
                    "n_tissues": len(np.unique(tissues)),
                    "reason": "" if len(snps) else "every weight was shrunk to zero",
                    "tuning": json.dumps(outcome.tuning),
                }
            rows["fits"].add(1, {"gene_id": gene, "method": method, **fit})
    return {name: collected.table() for name, collected in rows.items()}


def _add_fine_mapping(
    rows: dict[str, Rows], loaded: GeneData, method: str, estimate: Estimate, tissue_names: Array
) -> None:
    if not estimate.fine_mapping:
        return
    pips, credible_sets = estimate.fine_mapping()
    likely = np.flatnonzero(pips >= MIN_INCLUSION)
    rows["inclusion"].add(len(likely), {**loaded.describe(likely), "method": method, "pip": pips[likely]})
    for number, found in enumerate(credible_sets, 1):
        named = {"method": method, "set": number}
        members = {**loaded.describe(found.snps), "pip": pips[found.snps], "alpha": found.alpha}
        rows["credible_sets"].add(len(found.snps), named | members)
        lead = loaded.describe(found.snps[:1].repeat(len(found.tissues)))
        effects = {"tissue": tissue_names[found.tissues], "effect": found.effect, "sd": found.sd, "lfsr": found.lfsr}
        rows["effects"].add(len(found.tissues), named | lead | effects)
        kept = np.flatnonzero(softmax(found.lbf) >= MIN_BAYES_SHARE)
        rows["bayes_factors"].add(
            len(kept), named | loaded.describe(kept) | {"lbf": found.lbf[kept].astype(np.float32)}
        )
