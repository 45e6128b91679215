"""A small table of eQTL statistics in memory, matched to a panel, for `fit-summary`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from ebtwas import log
from ebtwas.errors import InputError, examples
from ebtwas.formats.genotypes.sources import open_genotypes
from ebtwas.formats.names import match_ids
from ebtwas.formats.statistics.eqtl import EqtlFile
from ebtwas.formats.statistics.reader import Reading, Tally, notes_on, said_once
from ebtwas.formats.tables.lists import read_sample_sizes, read_variant_list
from ebtwas.prepare.tissue_files import chromosomes_of_statistics, group_tissues
from ebtwas.settings import Settings
from ebtwas.variants.alleles import Outcome
from ebtwas.variants.checks import AlleleEvidence
from ebtwas.variants.eqtl import find_variants, weigh_alleles
from ebtwas.variants.indexing import take_or
from ebtwas.variants.opening import look_up
from ebtwas.variants.panel import Panel

LABEL = "fit-summary"


@dataclass(frozen=True)
class SummaryTable:
    rows: pd.DataFrame  # gene, tissue, variant, beta, se, n, dof, file, line, and `site`: a row of `variants`
    variants: pa.Table  # with the number of its `file`
    files: list[EqtlFile]


def read_table(paths: Sequence[Path], settings: Settings, n_covariates: int) -> SummaryTable:
    allowed = set(read_variant_list(Path(settings.snp_list))) if settings.snp_list else None
    sizes = read_sample_sizes(Path(settings.sample_sizes)) if settings.sample_sizes else {}
    frames: list[pd.DataFrame] = []
    variants: list[pa.Table] = []
    files: list[EqtlFile] = []
    n_unlisted = 0
    reading = Reading.of(settings)
    for tissue, tissue_paths in group_tissues(paths, partial(chromosomes_of_statistics, reading=reading)).items():
        for path in tissue_paths:
            file = EqtlFile(path, reading)
            _require_effects_and_sizes(file, settings)
            for part in file.pairs(Tally()):
                columns = {
                    "gene": part.chunk.text("gene").to_pandas(),
                    "tissue": part.chunk.text("tissue").to_pandas() if "tissue" in part.chunk else tissue,
                    "variant": part.chunk.text("id").to_pandas(),
                    "beta": part.beta,
                    "se": part.se,
                    "n": part.n.round(),
                    "file": str(file.path),
                    "line": part.chunk.lines,
                    "site": part.variant + sum(map(len, variants)),
                }
                frame = pd.DataFrame(columns)
                if allowed is not None:
                    is_listed = frame["variant"].isin(allowed)
                    n_unlisted += int((~is_listed).sum())
                    frame = frame[is_listed]
                frames.append(frame)
                variants.append(part.variants.append_column("file", pa.repeat(len(files), len(part.variants))))
            files.append(file)
    for note in notes_on(files):
        log.say(f"{LABEL}: {note}")
    for warning in said_once([warning for file in files for warning in file.warnings]):
        log.warn(warning)
    log.say_counts(LABEL, {"rows dropped: not on the SNP list": n_unlisted})
    if not any(map(len, frames)):
        raise InputError(f"{examples(paths)}: no rows to fit. Check the file, and --snp-list.")
    rows = pd.concat(frames, ignore_index=True)
    rows["n"] = _listed_sizes(rows["tissue"], sizes).fillna(rows["n"])
    rows["dof"] = rows["n"] - 1 - n_covariates
    too_small = rows[rows["dof"] < 2]
    if len(too_small):
        row = too_small.iloc[0]
        raise InputError(
            f"{row.file}, line {row.line}: n is too small for {n_covariates} covariates. Lower --n-covariates."
        )
    used, rows["site"] = np.unique(rows["site"], return_inverse=True)
    return SummaryTable(rows, pa.concat_tables(variants).take(used), files)


def _require_effects_and_sizes(file: EqtlFile, settings: Settings) -> None:
    if "beta" not in file:
        raise InputError(
            f"{file.path} has no effects, and fit-summary needs them. `ebtwas run --summary` takes z alone."
        )
    if not file.size.counts_people and not settings.sample_sizes:
        raise InputError(file.lacks_size())


def _listed_sizes(tissues: pd.Series, sizes: dict[str, float]) -> pd.Series:
    """Each row's, and NaN for a tissue that is not listed."""
    names, values = list(tissues.unique()), list(sizes.values())
    found = zip(names, match_ids(names, list(sizes)), strict=True)
    return tissues.map({name: round(values[at]) for name, at in found if at is not None}).astype(float)


@contextmanager
def beside_panel(table: SummaryTable, genotypes: Sequence[Path], jobs: int) -> Iterator[tuple[pd.DataFrame, Panel]]:
    """The usable rows, with their variant's `row` of the panel and their effect turned towards its ALT."""
    ids = table.variants["id"].unique()
    with look_up(LABEL, open_genotypes(genotypes), table.variants, ids, jobs) as panel:
        yield _matched(table, panel), panel


def _matched(table: SummaryTable, panel: Panel) -> pd.DataFrame:
    match, _ = find_variants(panel, table.variants, Path(table.rows["file"][0]))
    for number, file in enumerate(table.files):
        evidence = AlleleEvidence(file, panel)
        weigh_alleles(evidence, table.variants, match, among=table.variants["file"].to_numpy() == number)
        for warning in evidence.judge():
            log.warn(warning)
    site = table.rows["site"].to_numpy()
    rows = table.rows.assign(row=match.rows[site], beta=table.rows["beta"] * np.where(match.swapped[site], -1, 1))
    maf = take_or(panel.read(["maf"])["maf"].to_numpy(), match.rows[site], 0)
    failures = {
        "beta, se or n is missing, or se is 0": rows[["beta", "n"]].isna().any(axis=1) | ~(rows["se"] > 0),
        "the variant is not in the reference, or its ID is repeated there": match.outcomes[site] == Outcome.ABSENT,
        "the alleles do not fit the reference's, or can be read two ways": rows["row"] < 0,
        "the variant is constant in the reference": maf == 0,
    }
    keep = pd.Series(True, rows.index)
    for reason, failed in failures.items():
        log.say_counts(LABEL, {f"rows dropped: {reason}": int((keep & failed).sum())})
        keep &= ~failed
    if not keep.any():
        raise InputError(f"{panel.path} has none of the variants ({examples(rows['variant'])}). Use its IDs.")
    rows = rows[keep]
    repeats = rows[rows.duplicated(["gene", "tissue", "row"])]
    if len(repeats):
        row = repeats.iloc[0]
        raise InputError(
            f"{row.file}, line {row.line}: {row.gene}, {row.variant} is repeated in {row.tissue}. Keep one."
        )
    return rows
