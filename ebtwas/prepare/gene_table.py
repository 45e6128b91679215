"""Every gene once, with its row in each tissue's file."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from ebtwas.errors import InputError
from ebtwas.formats.chromosomes import chromosome_key
from ebtwas.formats.gene_names import one_name_each
from ebtwas.formats.tables.annotation import Annotation, resolver
from ebtwas.store.ingested import genes_path, symbols_path
from ebtwas.store.parquet import write_table
from ebtwas.store.run import Run


def gene_table(
    tables: Sequence[pa.Table], sources: Sequence[object], annotation: Annotation | None, *, exact: bool = True
) -> pa.Table:
    """`tables` have gene_id, chrom, start and end. Unless `exact`, positions are guesses, and the first is taken."""
    names = one_name_each([table["gene_id"].to_pylist() for table in tables], resolver(annotation))
    genes: dict[str, dict[str, Any]] = {}
    for index, table in enumerate(tables):
        for row, (name, chrom, start, end) in enumerate(zip(*table.to_pydict().values(), strict=True)):
            key = names[name]
            if key not in genes:
                genes[key] = {"gene_id": key, "chrom": chrom, "start": start, "end": end, "rows": [-1] * len(tables)}
            gene = genes[key]
            other_position = exact and (gene["start"], gene["end"]) != (start, end)
            other_chromosome = gene["chrom"] != chrom and chromosome_key(gene["chrom"]) != chromosome_key(chrom)
            if other_position or other_chromosome:
                first = next(source for source, at in zip(sources, gene["rows"], strict=True) if at >= 0)
                raise InputError(
                    f"Gene {name} lies at {gene['chrom']}:{gene['end']} in {first} but at {chrom}:{end} in "
                    f"{sources[index]}. Use one annotation for all tissues."
                )
            gene["rows"][index] = row
    return pa.Table.from_pylist(sorted(genes.values(), key=_genome_order))


def write_genes(run: Run, genes: pa.Table, annotation: Annotation | None) -> None:
    write_table(genes_path(run), genes)
    if annotation:
        names = pa.array(map(annotation.name, genes["gene_id"].to_pylist()), pa.string())
        write_table(symbols_path(run), pa.table({"gene_id": genes["gene_id"], "gene_name": names}))


def _genome_order(gene: dict[str, Any]) -> tuple[str, int, str]:
    """Leading zeros put chromosome 2 before 10."""
    return chromosome_key(gene["chrom"]).zfill(3), gene["start"], gene["gene_id"]
