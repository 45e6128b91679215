"""`eqtl`: the tables of an eQTL paper, as text."""

import io
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from isal import igzip
from pyarrow import csv

from ebtwas import log
from ebtwas.errors import InputError
from ebtwas.evaluation.eqtl import METHOD, block_eqtls, egene_table
from ebtwas.formats.names import file_names
from ebtwas.formats.outputs import output_folder
from ebtwas.output.files import write_tissue_key
from ebtwas.stats.association.significance import LEVEL
from ebtwas.store.blocks import Block, blocks_of, read_plan
from ebtwas.store.ingested import gene_symbols, tissue_names
from ebtwas.store.parquet import open_table
from ebtwas.store.run import Run
from ebtwas.workers import stream_tasks

ALL_PAIRS, LBF = "all-pairs", "lbf"
ENDINGS = {ALL_PAIRS: ".allpairs.txt.gz", LBF: ".lbf_variable.txt.gz"}
AS_TSV = {"sep": "\t", "index": False, "na_rep": "NA", "float_format": "%.7g"}


@dataclass(frozen=True)
class _Parts:
    """Where workers put each block's rows. They are gzip members, so joining them needs no unpacking."""

    folder: Path
    kinds: list[str]
    names: list[str]  # of the tissues' files

    def add(self, kind: str, block: Block, tables: Iterator[tuple[int, pa.Table]]) -> None:
        for tissue, table in tables:
            path = self._part(kind, block, tissue)
            with path.open("ab") as file:
                if file.tell() == 0:
                    path.with_suffix(".header").write_text("\t".join(table.column_names) + "\n")
                file.write(igzip.compress(_as_text(table), 1, mtime=0))

    def join(self, block: Block) -> None:
        for kind in self.kinds:
            for tissue, name in enumerate(self.names):
                path = self._part(kind, block, tissue)
                if not path.exists():
                    continue
                with (self.folder / kind / (name + ENDINGS[kind])).open("ab") as whole, path.open("rb") as part:
                    if whole.tell() == 0:
                        whole.write(igzip.compress(path.with_suffix(".header").read_bytes(), mtime=0))
                    shutil.copyfileobj(part, whole)
                path.unlink()
                path.with_suffix(".header").unlink()

    def _part(self, kind: str, block: Block, tissue: int) -> Path:
        return self.folder / f"{kind}-{block.number}-{tissue}.part"


def write_eqtls(run: Run, out: Path, *, all_pairs: bool, lbf: bool, jobs: int) -> str:
    """Return each tissue's count of eGenes, as text."""
    tissues, blocks = tissue_names(run), blocks_of(read_plan(run))
    has_sets = METHOD in run.methods("fit") and run.has("effects")
    if lbf and not has_sets:
        raise InputError(f"--lbf needs this version's credible sets. Run `ebtwas fit {run.path} --method {METHOD}`.")
    if all_pairs and run.is_summary:
        raise InputError(f"{run.path} was trained on summary statistics, which are its all pairs. Use those.")
    if run.is_summary:
        log.warn("Slopes and p-values are rebuilt from the z-scores and the panel, and so differ a little from yours.")
    if run.pip_caveat:
        log.warn(f"No credible sets are written. {run.pip_caveat}")
    symbols, files = gene_symbols(run), file_names(tissues)
    with output_folder(out, "eqtl", run.own_files) as folder:
        parts = _Parts(folder, [ALL_PAIRS] * all_pairs + [LBF] * lbf, list(files.values()))
        for kind in parts.kinds:
            (folder / kind).mkdir()
            write_tissue_key(folder, files)
        results = stream_tasks(_do_block, ((run, block, parts) for block in blocks), jobs, wave=8 * jobs)
        rows = []
        for egenes, block in zip(log.progress(results, "eqtl", len(blocks), "blocks of genes"), blocks, strict=True):
            parts.join(block)
            rows += [egenes] * bool(len(egenes))
        if not rows:
            raise InputError(f"No gene of {run.path} can be tested. genes.parquet says why.")
        table = egene_table(pd.concat(rows, ignore_index=True), tissues, symbols)
        table.to_csv(folder / "egenes.tsv", **AS_TSV)
        for name in ("credible_sets", "effects") if has_sets else ():
            _copy_as_text(run.require(name), folder / f"{name}.tsv", symbols)
    n_untested = len(read_plan(run)) - table["gene_id"].nunique()
    log.say_counts("eqtl", {"genes are not tested; genes.parquet says why": n_untested})
    log.say(f"eqtl: wrote {out}")
    counts = (table["fdr"] < LEVEL).groupby(table["tissue"], sort=False).agg(["size", "sum"]).reset_index()
    return str(counts.to_string(index=False, header=["tissue", "genes", f"eGenes (FDR < {LEVEL})"]))


def _do_block(run: Run, block: Block, parts: _Parts) -> pd.DataFrame:
    rows = []
    for gene in block_eqtls(run, block, with_sets=LBF in parts.kinds):
        rows += gene.egenes()
        if ALL_PAIRS in parts.kinds:
            parts.add(ALL_PAIRS, block, gene.all_pairs())
        if gene.sets:
            parts.add(LBF, block, gene.bayes_factors())
    return pd.DataFrame(rows)


def _as_text(table: pa.Table) -> bytes:
    if "pval_nominal" in table.column_names:  # Seven digits will do, but a float32 cannot hold the smallest.
        p = table["pval_nominal"]
        text = pc.if_else(pc.less(p, 1e-30), p.cast(pa.string()), p.cast(pa.float32()).cast(pa.string()))
        table = table.set_column(table.column_names.index("pval_nominal"), "pval_nominal", text)
    buffer = io.BytesIO()
    try:
        csv.write_csv(table, buffer, csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none"))
    except pa.ArrowInvalid:  # A name holds a quote.
        return str(table.to_pandas().to_csv(header=False, **AS_TSV)).encode()
    return buffer.getvalue()


def _copy_as_text(source: Path, target: Path, symbols: dict[str, str]) -> None:
    with open_table(source) as file, target.open("w", encoding="utf-8", newline="") as stream:
        stream.write("\t".join([*file.schema_arrow.names, "gene_name"]) + "\n")
        for batch in file.iter_batches():
            rows = batch.to_pandas()
            rows["gene_name"] = [symbols.get(gene_id, gene_id) for gene_id in rows["gene_id"]]
            rows.to_csv(stream, header=False, **AS_TSV)
