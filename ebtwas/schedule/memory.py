"""How much memory a process of each job needs, from the inputs' headers and sizes. It errs on the high side."""

from collections import Counter
from math import ceil

from ebtwas.formats.genotypes.calls import hard_calls
from ebtwas.formats.genotypes.sources import split_into_pieces
from ebtwas.prepare.check import Joined, Sources
from ebtwas.settings import Settings
from ebtwas.train.plan import BLOCK_CALLS, BLOCK_SLACK, MAX_BLOCK_GENES

LEAST_GIGABYTES = 2
BASE_BYTES = 0.6e9
VARIANTS_PER_BASE = 1 / 200  # of MAF 0.05 or more: twice the usual in humans
# For each call in a block of genes. Hard calls stay packed; dosages are held as stored, and as floats.
PACKED_BYTES, DOSAGE_BYTES = 2, 10
FINEMAP_BYTES_PER_DONOR = 25_000  # its pools of SNPs and the background's features
# A value of expression takes at least so many bytes in a file, and so many while it is read and normalised.
FILE_BYTES, PACKED_FILE_BYTES, VALUE_BYTES = 5, 2, 48


def gigabytes(joined: Joined | Sources, settings: Settings) -> dict[str, int]:
    """For the jobs prepare, shard and merge."""
    n_donors, methods = len(joined.donors), {*settings.methods, *settings.cv_methods}
    window = max(2 * settings.window, 100_000) * VARIANTS_PER_BASE * (1 if settings.maf >= 0.05 else 2)
    n_calls = max(BLOCK_CALLS, (1 + BLOCK_SLACK) * window * n_donors)
    if isinstance(joined, Sources):
        n_tissues, n_covariates, values, per_call = len(joined.files), 0, 0.0, 2 * DOSAGE_BYTES
    else:
        n_tissues, n_covariates = len(joined.tissues), max(tissue.covariates.shape[1] for tissue in joined.tissues)
        n_covariates += (settings.genotype_pcs or 0) + 100 * bool(settings.hidden_factors)
        values = max(
            sum(path.stat().st_size for path in (tissue.expression, *tissue.more_files))
            / (FILE_BYTES if tissue.expression.suffix in (".bed", ".tsv", ".txt", ".csv") else PACKED_FILE_BYTES)
            for tissue in joined.tissues
        )
        per_call = (
            2 * DOSAGE_BYTES if "enet" in methods else DOSAGE_BYTES if _has_dosages(joined, settings) else PACKED_BYTES
        )
    per_sample = 40 * n_covariates + 64 * settings.folds + 8 * MAX_BLOCK_GENES
    shard = n_calls * per_call + n_tissues * (n_donors * per_sample + 32 * settings.folds * window)
    shard += FINEMAP_BYTES_PER_DONOR * n_donors * any(name.startswith("finemap") for name in methods)
    merge = n_donors * (n_tissues * (per_sample + 5000) + 30_000)  # for the search for mix-ups
    needs = {"prepare": max(shard, values * VALUE_BYTES), "shard": shard, "merge": merge}
    return {job: max(ceil((BASE_BYTES + need) / 2**30), LEAST_GIGABYTES) for job, need in needs.items()}


def _has_dosages(joined: Joined, settings: Settings) -> bool:
    """As the first variants show."""
    file = joined.genotypes[0]
    if settings.dosage_field == "GT" or file.path.suffix == ".bed":
        return False
    batches = (batch for piece in split_into_pieces([file], joined.donors) for batch in piece.read(Counter()))
    return (batch := next(batches, None)) is not None and hard_calls(batch, len(joined.donors)) is None
