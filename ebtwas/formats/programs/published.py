"""One tissue's published models, in the same shape whichever program wrote them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

# `ref` and `alt` are the other and the effect allele. What a file does not give is empty, 0 or NaN.
WEIGHTS = pa.schema(
    {
        "gene_id": pa.string(),
        "variant_id": pa.string(),
        "rsid": pa.string(),
        "chrom": pa.string(),
        "pos": pa.int64(),
        "ref": pa.string(),
        "alt": pa.string(),
        "weight": pa.float64(),
        "marginal_z": pa.float32(),
    }
)
GENES = pa.schema(
    {
        "gene_id": pa.string(),
        "name": pa.string(),
        "kind": pa.string(),
        "tss": pa.int64(),
        # FUSION's name for it. A top1 has every SNP's z as its weights, and means the best one alone.
        "model": pa.string(),
        **dict.fromkeys(("r2", "pval", "qval", "n_samples", "phi"), pa.float64()),
    }
)


@dataclass(frozen=True)
class PublishedTissue:
    name: str
    path: Path
    program: str
    weights: pa.Table
    genes: pa.Table
    is_per_sd: bool  # of genotype; otherwise weights are per allele
    left_out: dict[str, int]  # why, and how many
    # A run knows more. Its weights also have the columns af and ploidy, and it has applied the thresholds itself.
    is_chosen: bool = False
    caveat: str = ""
    validation: str | None = None
    fine_mapped_in: tuple[Path, str] | None = None  # the run that has its Bayes factors, and its name there
    renamed: Mapping[str, str] = field(default_factory=dict)  # the file's own name, for a gene that goes by another
