"""Every gene once, with its row in each tissue's file."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from ebtwas.errors import InputError
from ebtwas.formats.names import chromosome_key, without_version


def gene_table(tables: Sequence[pa.Table], sources: Sequence[object], *, exact: bool = True) -> pa.Table:
    """`tables` have gene_id, chrom, start and end. Unless `exact`, positions are guesses, and the first is taken."""
    names = [table["gene_id"].to_pylist() for table in tables]
    stems = {gene: without_version(gene) for gene in {gene for own in names for gene in own}}
    # Versions of one Ensembl ID are one gene, unless a tissue lists that ID's versions side by side.
    apart = {stem for own in names for stem, count in Counter(map(stems.get, own)).items() if count > 1}
    genes: dict[str, dict[str, Any]] = {}
    for index, table in enumerate(tables):
        for row, (name, chrom, start, end) in enumerate(zip(*table.to_pydict().values(), strict=True)):
            key = name if stems[name] in apart else stems[name]
            if key not in genes:
                genes[key] = {"gene_id": name, "chrom": chrom, "start": start, "end": end, "rows": [-1] * len(tables)}
            gene = genes[key]
            if (exact and (gene["start"], gene["end"]) != (start, end)) or (
                gene["chrom"] != chrom and chromosome_key(gene["chrom"]) != chromosome_key(chrom)
            ):
                first = sources[next(t for t, at in enumerate(gene["rows"]) if at >= 0)]
                raise InputError(
                    f"Gene {name} lies at {gene['chrom']}:{gene['end']} in {first} but at {chrom}:{end} in "
                    f"{sources[index]}. Use one annotation for all tissues."
                )
            gene["gene_id"] = max(gene["gene_id"], name)
            gene["rows"][index] = row
    order = sorted(genes.values(), key=lambda g: (chromosome_key(g["chrom"]).zfill(3), g["start"], g["gene_id"]))
    return pa.Table.from_pylist(order)
