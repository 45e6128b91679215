"""Open trained weights of any kind."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas import log
from ebtwas.errors import InputError, examples
from ebtwas.formats.files import first_bytes
from ebtwas.formats.gene_names import without_version
from ebtwas.formats.programs.fusion_models import panels_of, read_fusion
from ebtwas.formats.programs.predictdb_models import SQLITE, read_predictdb
from ebtwas.formats.programs.published import GENES, WEIGHTS, PublishedTissue
from ebtwas.formats.tables.table import Table
from ebtwas.models.exported import ExportedModels
from ebtwas.models.identities import with_one_name_a_gene, without_repeats
from ebtwas.models.interface import PERFORMANCE, Choice, Models
from ebtwas.models.published import PublishedModels
from ebtwas.models.trained import RunModels
from ebtwas.store.manifest import MANIFEST, open_run
from ebtwas.workers import run_tasks

PUBLISHED_SUFFIXES = (".db", ".pos")


def open_models(
    paths: Sequence[Path], method: str | None, choice: Choice, jobs: int = 1, gtf: Path | None = None
) -> Models:
    """Each path is a run, a table of exported weights, a PredictDB `.db`, a FUSION `.pos`, or a folder of the last.

    `gtf` tells which symbols in one file are which IDs in another.
    """
    files = {path: published_files(path) for path in paths}
    if len(paths) == 1 and not files[paths[0]]:
        return _open_ours(paths[0], method, choice)
    published = [part for found in files.values() for file in found for part in _tissues_of(file)]
    for path, found in files.items():
        if found and found[0].parent == path:
            _warn_of_subfolders(path)
    ours = [_open_ours(path, method, replace(choice, tissues=())) for path, found in files.items() if not found]
    for models in ours:
        models.describe(f"models: {models.path}")
    converted = [tissue for models in ours for tissue in _as_tissues(models)]
    names = [*(name for _, name, _ in published), *(tissue.name for tissue in converted)]
    distinct = list(dict.fromkeys(names))
    is_wanted = dict(zip(distinct, choice.tissue_mask(distinct, paths[0]), strict=True))
    tasks = [(file, name, method, panel) for file, name, panel in published if is_wanted[name]]
    tissues = run_tasks("models", "files", _read, tasks, jobs) + [part for part in converted if is_wanted[part.name]]
    tissues = _with_distinct_names(tissues)
    if method and not ours and all(tissue.program == "PredictDB" for tissue in tissues):
        raise InputError(f"{paths[0]} has one model for each gene. Leave out --method.")
    if len(tissues) > 1:
        tissues = with_one_name_a_gene(tissues, gtf)
    return PublishedModels(paths[0], [without_repeats(tissue) for tissue in tissues], method, choice)


def _warn_of_subfolders(folder: Path) -> None:
    skipped = sorted({file.parent.name for file in folder.glob("*/*") if file.suffix in PUBLISHED_SUFFIXES})
    if skipped:
        log.warn(
            f"{folder} has models of its own, so those in {examples(skipped)} are not read. Name them to add them."
        )


def _open_ours(path: Path, method: str | None, choice: Choice) -> Models:
    if path.is_dir():
        return RunModels(open_run(path), method, choice)
    return ExportedModels(path, method, choice)


def published_files(path: Path) -> list[Path]:
    """None for a run, or for exported weights."""
    if path.suffix.lower() == ".rdat":
        raise InputError(f"{path} is one gene's FUSION model. Give the .pos file that lists it.")
    if path.name.endswith((".tar", ".tar.gz", ".tar.bz2", ".tgz", ".zip")):
        raise InputError(f"{path} is an archive. Unpack it, and give the folder with its .db or .pos files.")
    if not path.is_dir():
        return [path] if path.suffix in PUBLISHED_SUFFIXES or first_bytes(path).startswith(SQLITE) else []
    if (path / MANIFEST).exists():
        return []
    for pattern in ("*", "*/*"):  # Each of FUSION's tissues may have been unpacked into a folder of its own.
        files = [file for file in sorted(path.glob(pattern)) if file.suffix in PUBLISHED_SUFFIXES]
        files = [file for file in files if not file.name.startswith(".")]
        # FUSION's GTEx downloads list each tissue twice, the second time with the genes that are not heritable.
        unfiltered = {file.with_suffix(".nofilter.pos") for file in files}
        if files:
            return [file for file in files if file not in unfiltered]
    raise InputError(
        f"{path} is not an ebtwas run, and holds no PredictDB .db or FUSION .pos file. Give the --out of `ebtwas run`, "
        "or a folder of such files."
    )


def _tissues_of(file: Path) -> list[tuple[Path, str, str | None]]:
    """The file, a tissue's name, and its PANEL if the file is a FUSION list with several."""
    panels = panels_of(file) if file.suffix == ".pos" else []
    if panels:
        return [(file, _tissue_name(file.parent, panel), panel) for panel in panels]
    return [(file, _tissue_name(file.parent, file.stem), None)]


def _tissue_name(folder: Path, stem: str) -> str:
    """That of the file; or the one that it stands for, if `export` wrote it."""
    key = folder / "tissues.tsv"
    if key.is_file() and Table(key, delimiter="\t").header == ["tissue", "file_name"]:
        rows = Table(key, ["tissue", "file_name"], header_line=1, delimiter="\t").rows()
        return next((name for _, (name, file_name) in rows if file_name == stem), stem)
    return stem


def _with_distinct_names(tissues: list[PublishedTissue]) -> list[PublishedTissue]:
    """A tissue's expression and its splicing come in files of one name. Those go by their folders too."""
    renamed = []
    for tissue in tissues:
        namesakes = [other for other in tissues if other.name == tissue.name]
        if len(namesakes) > 1:
            traits = [without_version(name) for other in namesakes for name in other.genes["gene_id"].to_pylist()]
            if len(set(traits)) < len(traits) or len({_source(other) for other in namesakes}) < len(namesakes):
                sources = examples(other.path for other in namesakes)
                raise InputError(
                    f"Tissue {tissue.name} is in several of the models: {sources}. Rename one, or leave it out."
                )
            tissue = replace(tissue, name=f"{_source(tissue)}/{tissue.name}")
        renamed.append(tissue)
    return renamed


def _source(tissue: PublishedTissue) -> str:
    """The name of its run or its folder. PredictDB's downloads unpack to eqtl/mashr and sqtl/mashr."""
    path = tissue.path.absolute()
    if path.suffix not in PUBLISHED_SUFFIXES:
        return path.name
    return path.parent.parent.name if path.parent.name == "mashr" else path.parent.name


def _read(file: Path, name: str, method: str | None, panel: str | None) -> PublishedTissue:
    return read_fusion(file, name, method, panel) if file.suffix == ".pos" else read_predictdb(file, name)


def _as_tissues(models: Models) -> list[PublishedTissue]:
    """Our own models in the shape of published ones, so that they can stand beside others."""
    positions = models.gene_positions()
    parts: dict[str, list[tuple[str, *tuple[np.ndarray, ...]]]] = {}
    genes: dict[str, list[dict[str, object]]] = {}
    for model in models:
        z = np.full(model.weights.shape, np.nan) if model.marginal_z is None else model.marginal_z
        for at, tissue in enumerate(model.tissues):
            used = model.weights[at] != 0
            parts.setdefault(tissue, []).append(
                (model.gene_id, model.variants[used], model.weights[at, used], z[at, used])
            )
            tss = positions.at[model.gene_id, "pos"] if positions.at[model.gene_id, "is_tss"] else 0
            scores = dict(zip(PERFORMANCE, model.performance[at].tolist(), strict=True))
            genes.setdefault(tissue, []).append(
                {"gene_id": model.gene_id, "name": models.gene_names.get(model.gene_id), "tss": tss, **scores}
            )
    tissues = []
    for tissue, entries in parts.items():
        gene_ids, variants, weights, z_scores = zip(*entries, strict=True)
        sites = models.sites.take(np.concatenate(variants))
        columns = {name: sites[name] for name in ("variant_id", "chrom", "pos", "ref", "alt")}
        columns["rsid"] = sites["rsid" if "rsid" in sites.column_names else "variant_id"]
        columns["gene_id"] = np.repeat(gene_ids, [len(rows) for rows in variants])
        columns |= {"weight": np.concatenate(weights), "marginal_z": np.concatenate(z_scores).astype(np.float32)}
        table = pa.table(columns, WEIGHTS).append_column("af", sites["af"].cast(pa.float64()))
        tissues.append(
            PublishedTissue(
                name=tissue,
                path=models.path,
                program=models.method,
                weights=table.append_column("ploidy", sites["ploidy"].cast(pa.int64())),
                genes=pa.Table.from_pylist(genes[tissue], GENES),
                is_per_sd=False,
                left_out={},
                is_chosen=True,
                caveat=models.caveat,
                validation=models.validation.get(tissue),
                fine_mapped_in=(models.fine_mapped[0].run.path, tissue) if models.fine_mapped else None,
            )
        )
    return tissues
