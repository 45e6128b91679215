"""Read a genotype file whole, for the tests of the readers."""

from collections import Counter

import numpy as np
import pyarrow as pa

from ebtwas.formats.genotypes import calls
from ebtwas.formats.genotypes.sources import open_genotypes, split_into_pieces


def read(path, use_ds=True, **options):
    """The variants, their dosages with NaN for missing calls, and the counts."""
    files, counts = open_genotypes([path]), Counter()
    batches = [
        batch for piece in split_into_pieces(files, files[0].samples, use_ds, **options) for batch in piece.read(counts)
    ]
    variants = pa.concat_tables([calls.SCHEMA.empty_table(), *batches])
    codes = calls.unpack(variants["calls"], len(files[0].samples))
    return (
        variants.to_pandas(),
        np.where(codes < 0, np.nan, codes / calls.FULL) * variants["ploidy"].to_numpy()[:, None],
        counts,
    )
