"""PredictDB's covariances in the place of a panel: enough for S-PrediXcan's test, and for nothing more."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.programs.predictdb_models import find_covariance, read_covariance
from ebtwas.models.harmonising import Harmonised
from ebtwas.models.published import PublishedModels
from ebtwas.variants.alleles import match_alleles
from ebtwas.variants.opening import panel_of_sites

UNPLACED = "unplaced"  # the chromosome of variants that have only an rsID


@dataclass(frozen=True)
class Covariances:
    """Between the weights of each model, which are rows of the models' table. Each pair stands once."""

    first: Array
    second: Array
    value: Array


def covariance_files(models: PublishedModels, given: Path | None) -> list[Path]:
    """One for each tissue."""
    files = []
    for file, program in zip(models.files, models.programs, strict=True):
        found = find_covariance(file, given) if program == "PredictDB" else None
        if found is None:
            or_else = f"; or else --covariance, since there is no {file.stem}.txt.gz" if program == "PredictDB" else ""
            raise InputError(
                f"{file} holds no LD. Give --reference: genotypes of the GWAS's ancestry, such as a 1000 Genomes "
                f"panel{or_else}."
            )
        files.append(found)
    return files


@contextmanager
def without_ld(models: PublishedModels) -> Iterator[Harmonised]:
    """The models beside a panel of their own variants, which has no genotypes but lets a GWAS be matched."""
    sites = models.sites
    is_placed = sites["pos"].to_numpy() > 0
    # Any position will do for a variant that has none, as long as each name has its own.
    numbers = 1 + sites["rsid"].combine_chunks().dictionary_encode().indices.to_numpy()
    sites = sites.set_column(2, "chrom", pc.if_else(is_placed, sites["chrom"], UNPLACED))
    sites = sites.set_column(3, "pos", pa.array(np.where(is_placed, sites["pos"].to_numpy(), numbers)))
    with tempfile.TemporaryDirectory(prefix="ebtwas-") as folder:
        panel = panel_of_sites(models.path, sites, Path(folder))
        match = match_alleles(panel.genome.sites(sites), panel.sites)
        placed = models.moved_to(sites, models.site, models.tss, np.full(len(sites), np.nan))
        yield Harmonised(placed, panel, match.found, match.swapped)


def read_covariances(models: PublishedModels, tissue: int, path: Path) -> Covariances:
    """The file may name variants by rsID or by varID, and may hold more than this tissue's."""
    rows = np.flatnonzero(models.tissue == tissue)
    genes = pa.array(models.genes).take(models.gene[rows])
    sites = models.sites.take(models.site[rows])
    keys = [pc.binary_join_element_wise(genes, sites[name].combine_chunks(), " ") for name in ("variant_id", "rsid")]
    names = pa.concat_arrays(keys)
    parts = [np.empty((3, 0))]
    for chunk in read_covariance(path):
        first, second = (
            pc.index_in(pc.binary_join_element_wise(chunk.text("GENE"), chunk.text(role), " "), names)
            .fill_null(-1)
            .to_numpy()
            for role in ("RSID1", "RSID2")
        )
        value = chunk.numbers("VALUE")
        known = (first >= 0) & (second >= 0) & np.isfinite(value)
        pair = np.sort([rows[first[known] % len(rows)], rows[second[known] % len(rows)]], axis=0)
        parts.append(np.vstack([pair, value[known]]))
    entries = pd.DataFrame(np.hstack(parts).T).drop_duplicates([0, 1])
    if len(rows) and entries.empty:
        raise InputError(
            f"{path} has none of the genes and variants of {models.files[tissue]}. Give that file's own --covariance."
        )
    return Covariances(entries[0].to_numpy(int), entries[1].to_numpy(int), entries[2].to_numpy())
