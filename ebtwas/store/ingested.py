"""Where `ingest` keeps its copies of the inputs. These files hold individual people's data."""

from pathlib import Path

from ebtwas.store.parquet import read_table
from ebtwas.store.run import Run

# A row group is read whole, and this many genes put a block in few of them. Readers find a gene by this number, so it
# is part of the stored format.
GENES_PER_GROUP = 64
# Calls are read many times, and LZ4 is quick to decode.
CALL_STORAGE = {"compression": "lz4", "use_dictionary": ["chrom", "ref", "alt"], "write_statistics": False}


def tissue_path(run: Run, tissue: int) -> Path:
    return run.work("expression") / f"tissue-{tissue:03d}.parquet"


def genes_path(run: Run) -> Path:
    return run.work("expression") / "genes.parquet"


def symbols_path(run: Run) -> Path:
    """It exists only if the run has an annotation."""
    return run.work("expression") / "symbols.parquet"


def covariates_path(run: Run) -> Path:
    return run.work("expression") / "covariates.parquet"


def piece_path(run: Run, piece: int) -> Path:
    return run.work("genotypes") / f"piece-{piece:05d}.parquet"


def repeated_path(run: Run) -> Path:
    return run.work("genotypes") / "repeated.parquet"


def tissue_names(run: Run) -> list[str]:
    return [tissue["name"] for tissue in run.record("expression")["tissues"]]


def gene_symbols(run: Run) -> dict[str, str]:
    """By ID, as far as the run's annotation had them. This needs no `work/`."""
    genes = read_table(run.require("genes")).to_pydict()
    return {gene_id: name for gene_id, name in zip(genes["gene_id"], genes.get("gene_name", ()), strict=False) if name}
