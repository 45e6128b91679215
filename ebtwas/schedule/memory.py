"""How much memory a process of each job needs, from the inputs' headers and sizes. It errs on the high side."""

from collections import Counter
from math import ceil
from pathlib import Path

from ebtwas import limits
from ebtwas.formats.genotypes.calls import MANY_DONORS, hard_calls
from ebtwas.formats.genotypes.sources import split_into_pieces
from ebtwas.prepare.check import Joined, Sources
from ebtwas.prepare.external_checks import model_files
from ebtwas.settings import Settings
from ebtwas.stats.kernels.packed import FEW_ROWS
from ebtwas.train.plan import BLOCK_CALLS, BLOCK_SLACK, MAX_BLOCK_GENES

# These are round allowances. Too high a request waits longer in the queue, but too low a one gets the job killed.
LEAST_GIGABYTES = 2
BASE_BYTES = 0.6e9  # for Python, its libraries and whatever does not grow with the inputs
VARIANTS_PER_BASE = 1 / 200  # of MAF 0.05 or more: twice the usual in humans
COMMON_MAF = 0.05  # A lower --maf is taken to double the variants.
LEAST_WINDOW_BASES = 100_000  # A narrow window can be far denser than the average.
HIDDEN_FACTORS = 100  # Their number may not be known before the expression is read.

# For each call in a block of genes.
PACKED_BYTES = 2  # Hard calls stay packed.
DOSAGE_BYTES = 10  # Dosages are held as stored, and as floats.
SHORT_DOSAGE_BYTES = 2.2  # Those of many donors stay 16-bit integers.
DOUBLE_DOSAGE_BYTES = 2 * DOSAGE_BYTES  # for enet, and for the panel of summary statistics

# For each sample, that is, each donor in each tissue.
COVARIATE_BYTES = 40  # five floats a covariate
FOLD_BYTES = 64  # eight floats a fold
GENE_BYTES = 8  # one float for each gene of a block
MIXUP_SAMPLE_BYTES = 5000  # for the search for mix-ups, which holds some hundreds of genes

STATISTIC_BYTES = 32  # four floats for each variant of a window, in each tissue and fold
FINEMAP_BYTES_PER_DONOR = 8000  # the background's features, and the SNPs that may get a weight
POOL_BYTES_PER_DONOR = 17_000  # its terms' SNPs, which are unpacked if there are more than a few tissues
MIXUP_BYTES_PER_DONOR = 30_000  # what the search for mix-ups holds whatever the number of tissues

# A value of expression takes at least so many bytes in a text file or a compressed one,
FILE_BYTES = 5
PACKED_FILE_BYTES = 2
# and so many while it is read and normalised.
VALUE_BYTES = 48
EXTERNAL_FACTOR = 6  # Outside models take up to so many times the room of their files, while they are placed.
TEXT_SUFFIXES = (".bed", ".tsv", ".txt", ".csv")


def gigabytes(joined: Joined | Sources, settings: Settings) -> dict[str, int]:
    """For the jobs prepare, shard and merge."""
    n_donors = len(joined.donors)
    methods = {*settings.methods, *settings.cv_methods}
    if isinstance(joined, Sources):
        n_tissues = len(joined.files)
        n_covariates = 0
        n_values = 0.0
        per_call: float = DOUBLE_DOSAGE_BYTES
    else:
        n_tissues = len(joined.tissues)
        n_covariates = _most_covariates(joined, settings)
        n_values = _most_values(joined)
        per_call = _bytes_per_call(joined, settings, methods)

    n_variants = _variants_per_window(settings)
    n_calls = max(BLOCK_CALLS, (1 + BLOCK_SLACK) * n_variants * n_donors)
    per_sample = COVARIATE_BYTES * n_covariates + FOLD_BYTES * settings.folds + GENE_BYTES * MAX_BLOCK_GENES
    per_tissue = n_donors * per_sample + STATISTIC_BYTES * settings.folds * n_variants
    shard = n_calls * per_call + n_tissues * per_tissue
    if any(name.startswith("finemap") for name in methods):
        shard += FINEMAP_BYTES_PER_DONOR * n_donors
        if n_tissues > FEW_ROWS or settings.borrow or isinstance(joined, Sources):
            shard += POOL_BYTES_PER_DONOR * n_donors
    merge = n_donors * (n_tissues * (per_sample + MIXUP_SAMPLE_BYTES) + MIXUP_BYTES_PER_DONOR)
    if len(joined.genotypes[0].samples) > n_donors:
        merge += limits.OTHER_DONORS_BYTES
    external = sum(file.stat().st_size for path in settings.borrow for file in model_files(Path(path)))
    needs = {"prepare": max(shard, n_values * VALUE_BYTES, external * EXTERNAL_FACTOR), "shard": shard, "merge": merge}
    return {job: max(ceil((BASE_BYTES + need) / 2**30), LEAST_GIGABYTES) for job, need in needs.items()}


def _variants_per_window(settings: Settings) -> float:
    n_common = max(2 * settings.window, LEAST_WINDOW_BASES) * VARIANTS_PER_BASE
    return n_common if settings.maf >= COMMON_MAF else 2 * n_common


def _most_covariates(joined: Joined, settings: Settings) -> int:
    count = max(tissue.covariates.shape[1] for tissue in joined.tissues) + (settings.genotype_pcs or 0)
    if settings.hidden_factors:
        count += HIDDEN_FACTORS
    return count


def _most_values(joined: Joined) -> float:
    """Of expression in one tissue, as the sizes of its files suggest."""
    counts = []
    for tissue in joined.tissues:
        size = sum(path.stat().st_size for path in (tissue.expression, *tissue.more_files))
        per_value = FILE_BYTES if tissue.expression.suffix in TEXT_SUFFIXES else PACKED_FILE_BYTES
        counts.append(size / per_value)
    return max(counts)


def _bytes_per_call(joined: Joined, settings: Settings, methods: set[str]) -> float:
    if "enet" in methods:
        return DOUBLE_DOSAGE_BYTES
    if not _has_dosages(joined, settings):
        return PACKED_BYTES
    return SHORT_DOSAGE_BYTES if len(joined.donors) > MANY_DONORS else DOSAGE_BYTES


def _has_dosages(joined: Joined, settings: Settings) -> bool:
    """As the first variants show."""
    file = joined.genotypes[0]
    if settings.dosage_field == "GT" or file.path.suffix == ".bed":
        return False
    batches = (batch for piece in split_into_pieces([file], joined.donors) for batch in piece.read(Counter()))
    first = next(batches, None)
    return first is not None and hard_calls(first, len(joined.donors)) is None
