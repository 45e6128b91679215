"""The plan of genes, and the tables that the per-gene stages keep for each block of it."""

from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.store.parquet import read_table, write_table
from ebtwas.store.run import Run
from ebtwas.store.schemas import SCHEMAS
from ebtwas.store.stages import OPTIONAL_TABLES, STAGES

# A rough figure for a gene's fixed cost, in SNPs. It only orders blocks and balances shards, and changes no result.
GENE_OVERHEAD = 1000


@dataclass(frozen=True)
class Gene:
    """A row of the stored plan, whose columns have these names."""

    gene_id: str
    chrom: str
    start: int
    end: int
    rows: list[int]  # in each tissue's file, or -1
    first: int  # the cis window, as a range of variant numbers
    stop: int
    listed: list[int] | None  # the user's own SNPs, which replace the window
    reason: str  # why the gene cannot be fitted
    block: int  # -1 if it cannot be fitted

    @property
    def n_candidates(self) -> int:
        return self.stop - self.first if self.listed is None else len(self.listed)

    @property
    def n_tissues(self) -> int:
        return sum(row >= 0 for row in self.rows)

    def distance(self, pos: Array) -> Array:
        """In bases from the gene's nearer end; zero inside it."""
        return np.maximum(np.maximum(self.start - pos, pos - self.end), 0)

    def candidates(self) -> Array:
        return np.arange(self.first, self.stop) if self.listed is None else np.array(self.listed)


@dataclass(frozen=True)
class Block:
    number: int
    genes: list[Gene]

    def file_name(self, table: str) -> str:
        return f"{table}-{self.number:05d}.parquet"

    @property
    def work(self) -> int:
        return sum((gene.n_candidates + GENE_OVERHEAD) * gene.n_tissues for gene in self.genes)


def plan_path(run: Run) -> Path:
    return run.find("plan", "plan.parquet")


def read_plan(run: Run) -> list[Gene]:
    if not plan_path(run).exists():
        run.record("filter")  # This raises if an earlier stage is the one to run first.
        raise InputError(f"{run.path}: assign is not done for these settings. Run `ebtwas assign {run.path}` first.")
    return [Gene(**row) for row in read_table(plan_path(run)).to_pylist()]


def blocks_of(genes: list[Gene]) -> list[Block]:
    fitted = (gene for gene in genes if gene.block >= 0)
    return [Block(number, list(members)) for number, members in groupby(fitted, key=lambda gene: gene.block)]


def unfinished(run: Run, stage: str, blocks: list[Block]) -> dict[int, list[str]]:
    """The parts of the stage that each block lacks, by block number."""
    required = [name for name in STAGES[stage].tables if name not in OPTIONAL_TABLES]
    lacking: dict[int, list[str]] = {}
    for part in run.parts(stage):
        present = {path.name for folder in run.folders(stage, part) for path in folder.glob("*.parquet")}
        for block in blocks:
            if not all(block.file_name(name) in present for name in required):
                lacking.setdefault(block.number, []).append(part)
    return lacking


def write_block(run: Run, stage: str, block: Block, parts: list[str], tables: dict[str, pa.Table]) -> None:
    for part in parts:
        for name in STAGES[stage].tables:
            rows = _rows_of(part, tables[name])
            if len(rows) or name not in OPTIONAL_TABLES:
                write_table(run.work(stage, part) / block.file_name(name), rows)


def block_paths(run: Run, stage: str, name: str, block: Block) -> list[Path]:
    return [run.find(stage, block.file_name(name), part) for part in run.parts(stage)]


def read_block(run: Run, stage: str, name: str, block: Block) -> pa.Table:
    """By gene, and within a gene in the order of the run's methods."""
    paths = block_paths(run, stage, name, block)
    parts = [
        _rows_of(part, read_table(path))
        for part, path in zip(run.parts(stage), paths, strict=True)
        if name not in OPTIONAL_TABLES or path.exists()
    ]
    table = pa.concat_tables(parts or [SCHEMAS[name].empty_table()])
    if len(paths) == 1:
        return table
    place = pc.index_in(table["gene_id"], pa.array([gene.gene_id for gene in block.genes]))
    return table.take(np.argsort(place.to_numpy(), kind="stable"))


def _rows_of(method: str, table: pa.Table) -> pa.Table:
    return table.filter(pc.equal(table["method"], method)) if method else table


def assigned_snps(run: Run, block: Block) -> dict[str, Array]:
    """The variant numbers of each gene that has some."""
    table = read_table(run.find("assign", block.file_name("snps")), ["gene_id", "variant_index"])
    genes, indexes = table["gene_id"].to_numpy(), table["variant_index"].to_numpy()
    return {gene: indexes[genes == gene] for gene in dict.fromkeys(genes)}


def prior_path(run: Run, fold: int | None) -> Path:
    """None stands for all donors."""
    if fold is None:
        return run.work("prior") / "prior.parquet"
    return run.work("fold-priors") / f"fold-{fold}.parquet"


def transfer_path(run: Run, fold: int | None) -> Path:
    """None stands for all donors."""
    if fold is None:
        return run.work("carry-over") / "carry-over.parquet"
    return run.work("fold-carry-overs") / f"fold-{fold}.parquet"


def external_path(run: Run, block: int) -> Path:
    """The external models of a block's genes, on the run's variants."""
    return run.work("outside") / f"outside-{block:05d}.parquet"
