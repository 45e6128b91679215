"""One source of summary statistics into the run directory."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ebtwas.errors import InputError, counted, examples
from ebtwas.formats.atomic import SUFFIX, atomic_file
from ebtwas.formats.names import match_ids
from ebtwas.formats.statistics.eqtl import EqtlFile
from ebtwas.formats.statistics.reader import Reading, Tally
from ebtwas.formats.statistics.roles import flag
from ebtwas.prepare.check import Sources
from ebtwas.prepare.summary_tissue import CONFLICTING, NO_POSITION, TissueRows
from ebtwas.store.run import Run
from ebtwas.store.statistics import GENES_PER_GROUP, SCHEMA, statistics_path
from ebtwas.variants.checks import NOTABLE_LOSS
from ebtwas.variants.eqtl import PairMatcher
from ebtwas.variants.panel import Panel


def ingest_source(
    run: Run, number: int, name: str, sources: Sources, panel: Panel
) -> tuple[list[dict[str, Any]], list[str]]:
    """Describe the tissues that it holds, and return warnings. It holds one, unless it has a column for them."""
    files = [EqtlFile(path, Reading.of(run.settings)) for path in sources.files[name]]
    matcher = PairMatcher(files, panel)
    run.work("expression").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(SUFFIX, dir=run.work("expression")) as scratch:
        tissues, warnings = _spill(files, name, matcher, Path(scratch))
        warnings += matcher.judge()
        described = []
        for index, (tissue_name, tissue) in enumerate(tissues.items()):
            n, size_source = _sample_size(files[0], tissue_name, tissue, sources.sizes, {*sources.files, *tissues})
            is_per_row = size_source == files[0].size.description and files[0].size.is_per_row
            genes = tissue.genes(panel, None if is_per_row else n, sources.annotation)
            n_genes = _write(statistics_path(run, number, index), genes)
            described.append(
                {
                    "name": tissue_name,
                    "file": [number, index],
                    "source": str(files[0].path),
                    "n_donors": n,
                    "size_source": size_source,
                    "n_genes": n_genes,
                    "counts": +tissue.counts,
                    "n_unoriented": matcher.n_unoriented,
                    "frequency_misfit": matcher.frequency_mismatch,
                }
            )
    return described, warnings + _judge_genes(files[0], list(tissues.values()))


def _spill(
    files: Sequence[EqtlFile], name: str, matcher: PairMatcher, scratch: Path
) -> tuple[dict[str, TissueRows], list[str]]:
    tissues: dict[str, TissueRows] = {}
    warnings = []
    for file in files:
        tally = Tally()
        for pairs in file.pairs(tally):
            harmonised = matcher.place(file, pairs)
            names = pairs.chunk.text("tissue") if "tissue" in pairs.chunk else None
            for label in [name] if names is None else names.unique().to_pylist():
                if label not in tissues:
                    tissues[label] = TissueRows(scratch / str(len(tissues)))
                in_tissue = np.ones(len(pairs.z), bool)
                if names is not None:
                    in_tissue = pc.equal(names, label).to_numpy(zero_copy_only=False)
                tissues[label].add(pairs, harmonised, in_tissue)
        file.require_all_pairs(tally)
        warnings += file.losses(tally)
    if not tissues:
        raise InputError(" ".join(warnings) or f"{files[0].path} has no rows. Give a file with data.")
    return tissues, warnings


def _sample_size(
    file: EqtlFile, name: str, tissue: TissueRows, sizes: dict[str, float], all_names: set[str]
) -> tuple[int, str]:
    """With the words for where it comes from."""
    [listed] = match_ids([name], list(sizes), distinct=all_names)
    if listed is not None:
        return round(list(sizes.values())[listed]), "--sample-sizes"
    if tissue.sizes:
        return round(float(np.median(tissue.sizes))), file.size.description
    if tissue.is_empty:
        return 0, ""
    raise InputError(f"{file.path} implies no sample size for {name}. Give --sample-sizes, a table of tissue and n.")


def _judge_genes(file: EqtlFile, tissues: Sequence[TissueRows]) -> list[str]:
    """Refuse a source whose pairs all come twice, and return warnings about its genes."""
    counts: Counter[str] = sum((tissue.counts for tissue in tissues), Counter())
    n_matched = sum(tissue.n_matched for tissue in tissues)
    warnings = []
    if counts[CONFLICTING] > NOTABLE_LOSS * n_matched:
        hint = f" (perhaps one of {examples(file.unused, 12)})" if file.unused else ""
        repeats = (
            f"{file.path}: in {counts[CONFLICTING]:,} of {n_matched:,} matched rows, a pair of gene and variant comes "
            f"twice or more with different statistics. If a column tells tissues or contexts apart{hint}, it must be "
            f"named tissue, or given as {flag('tissue')}. If one tells transcripts apart, give it as {flag('gene')}."
        )
        if counts[CONFLICTING] > n_matched / 2:
            raise InputError(repeats)
        warnings.append(repeats)
    for cause in dict.fromkeys(cause for tissue in tissues for cause in tissue.lost_leads):
        lost = [words for tissue in tissues for words in tissue.lost_leads.get(cause, ())]
        warnings.append(
            f"{file.path}: the strongest variant is lost for {counted(len(lost), 'gene')}, and what is left is far "
            f"weaker, so the models miss those eQTLs: {examples(lost, 3)}. {cause}."
        )
    if "centre" in file and any(tissue.n_placed_by_file for tissue in tissues):
        warnings.append(
            f"{file.path}: column {file.heading('centre')} stands in for each gene's TSS, but may be the "
            "gene's centre, as in eQTLGen's files. Windows and priors by distance are then off by half a gene. Give "
            "--annotation."
        )
    if counts[NO_POSITION]:
        warnings.append(
            f"{file.path}: it gives no TSS for {counted(counts[NO_POSITION], 'gene')}, so the middle of each one's "
            "variants stands in. That is wrong for an extract of a region. Give --annotation."
        )
    return warnings


def _write(path: Path, genes: Iterator[dict[str, Any]]) -> int:
    count = 0
    options = {"compression": "zstd", "use_dictionary": False, "write_statistics": False}
    with atomic_file(path) as temporary, pq.ParquetWriter(temporary, SCHEMA, **options) as writer:
        while rows := list(islice(genes, GENES_PER_GROUP)):
            writer.write_table(pa.Table.from_pylist(rows, SCHEMA))
            count += len(rows)
    return count
