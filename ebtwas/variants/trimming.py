"""A variant's shortest spelling. Beside a deletion, a joint call pads the SNP A>G to AT>GT."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def trim(pos: int, ref: str, alt: str) -> tuple[int, str, str]:
    """Without the bases that both alleles end in, and then those that both start with. Each keeps at least one."""
    while min(len(ref), len(alt)) > 1 and ref[-1] == alt[-1]:
        ref, alt = ref[:-1], alt[:-1]
    while min(len(ref), len(alt)) > 1 and ref[0] == alt[0]:
        pos, ref, alt = pos + (pos > 0), ref[1:], alt[1:]
    return pos, ref, alt


def trimmed(variants: pa.Table) -> pa.Table:
    """The same table, with its columns pos, ref and alt trimmed."""
    columns = {name: variants[name].combine_chunks() for name in ("pos", "ref", "alt")}
    lengths = [pc.binary_length(columns[name].cast(pa.string())).fill_null(0).to_numpy() for name in ("ref", "alt")]
    may_be_padded = np.minimum(*lengths) > 1
    if not may_be_padded.any():
        return variants
    rows = zip(*(column.filter(may_be_padded).to_pylist() for column in columns.values()), strict=True)
    new_columns = zip(*(trim(*row) for row in rows), strict=True)
    for (name, column), values in zip(columns.items(), new_columns, strict=True):
        column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        replaced = pc.replace_with_mask(column, pa.array(may_be_padded), pa.array(values, column.type))
        variants = variants.set_column(variants.column_names.index(name), name, replaced)
    return variants
