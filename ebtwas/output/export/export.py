"""`export`: weights as a table, as PredictDB or as FUSION."""

import json
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas import __version__, log
from ebtwas.errors import InputError
from ebtwas.formats.atomic import atomic_text, write_text
from ebtwas.formats.names import companion
from ebtwas.formats.outputs import output_files, output_folder
from ebtwas.formats.statistics.gwas import has_statistics
from ebtwas.models.companions import ABOUT_FILE, MODELS_FILE
from ebtwas.models.harmonising import with_ld
from ebtwas.models.interface import Models
from ebtwas.models.trained import RunModels
from ebtwas.output.export.about import describe_export
from ebtwas.output.export.fusion import write_fusion
from ebtwas.output.export.labels import NOT_PLAIN, GeneLabels
from ebtwas.output.export.packaging import GWAS_FILE, Exporter
from ebtwas.output.export.predictdb import ctwas_commands, metaxcan_commands, write_predictdb
from ebtwas.output.export.targets import Targets, choose_targets
from ebtwas.output.export.tsv import moved_weights, trained_weights, unmoved_weights, write_weights
from ebtwas.settings import FUSION_WINDOW, MIN_COVERAGE
from ebtwas.variants.gwas import GwasInput


@dataclass(frozen=True)
class Request:
    kind: str
    out: Path
    rsid_map: Path | None = None
    gtf: Path | None = None
    gwas: GwasInput | None = None
    snp_list: Path | None = None
    reference: Sequence[Path] = ()
    min_coverage: float = MIN_COVERAGE
    fusion_window: int = FUSION_WINDOW
    genome_build: str | None = None


def export(models: Models, request: Request, jobs: int = 1) -> str:
    """Return the commands to run next."""
    inputs = [*models.files, *_input_paths(request)]
    with ExitStack() as stack:
        if request.kind == "tsv":
            companions = [companion(request.out, ending) for ending in (MODELS_FILE, ABOUT_FILE)]
            path, _, about_path = stack.enter_context(output_files([request.out, *companions], inputs))
        else:
            path = stack.enter_context(output_folder(request.out, request.kind, inputs))
            about_path = path / ABOUT_FILE
        is_on_own_positions = not (request.reference and models.may_be_of_another_build)
        about = describe_export(models, request.genome_build, is_on_own_positions=is_on_own_positions)
        commands = _write(models, request, about, path, jobs)
        write_text(about_path, json.dumps(about, indent=2, ensure_ascii=False) + "\n")
    log.say(f"export: wrote {request.out}")
    return commands


def _write(models: Models, request: Request, about: dict[str, Any], path: Path, jobs: int) -> str:
    gwas, lists = _gwas_and_lists(request)
    names_variants = bool(gwas or lists)
    if request.kind == "fusion" and models.run:
        RunModels(models.run, models.method).require_scores("FUSION")
        models.run.record("expression")  # Marginal z-scores need the training data.
        if request.reference:
            raise InputError("FUSION files are made from the run's own genotypes. Give the panel's .bim as --snp-list.")
    models.describe("export")
    labels = GeneLabels(request.gtf, models)
    if request.kind == "tsv" and not names_variants:
        if isinstance(models, RunModels):
            frames = trained_weights(models, request.rsid_map, labels if request.gtf else None)
            write_weights(frames, models, labels, path)
            return ""
        if not request.reference:
            write_weights(unmoved_weights(models, labels), models, labels, path)
            return ""
    with with_ld("export", models, request.reference, jobs, request.rsid_map) as harmonised:
        targets = choose_targets(harmonised, gwas, lists, request.rsid_map)
        if request.kind == "ctwas":  # It drops A/T and C/G SNPs, and with them their weight.
            targets = replace(targets, z=np.where(harmonised.panel.sites.is_palindrome, np.nan, targets.z))
        exporter = Exporter(harmonised.models, targets, labels, request.min_coverage, jobs)
        if request.kind == "tsv":
            with_name = bool(request.gtf or models.gene_names)
            frames = moved_weights(exporter, with_rsid=bool(request.rsid_map), with_name=with_name)
            write_weights(frames, harmonised.models, labels, path)
            return ""
        if request.kind == "fusion":
            commands = write_fusion(
                exporter, path, request.out, request.fusion_window, keep_to_filtered=not names_variants
            )
        else:
            write_predictdb(exporter, about, path)
            commands = (ctwas_commands if request.kind == "ctwas" else metaxcan_commands)(exporter, request.out)
        if gwas:
            _write_gwas(targets, path / GWAS_FILE)
    notes = [f"{models.method} weights, exported by ebtwas {__version__}.", models.caveat]
    write_text(path / "README.txt", "".join(f"# {note}\n\n" for note in notes if note) + commands + "\n")
    return commands


def _input_paths(request: Request) -> list[Path | None]:
    paths = [request.rsid_map, request.gtf, request.snp_list, *request.reference]
    if request.gwas:
        paths += [*request.gwas.paths, request.gwas.chain]
    return paths


def _gwas_and_lists(request: Request) -> tuple[GwasInput | None, list[Path]]:
    """`--gwas` may name a file without statistics, such as a .bim. That counts as one more list of variants."""
    gwas = request.gwas
    lists = [request.snp_list] if request.snp_list else []
    if gwas is None or gwas.reading.columns or gwas.chain or len(gwas.paths) > 1 or has_statistics(gwas.paths[0]):
        return gwas, lists
    return None, [*lists, gwas.paths[0]]


def _write_gwas(targets: Targets, path: Path) -> None:
    """The GWAS on the export's IDs and strand, in a layout that MetaXcan and FUSION both read."""
    present = np.flatnonzero(~np.isnan(targets.z))
    panel = targets.harmonised.panel[present]
    assert panel.names is not None
    with atomic_text(path) as stream:
        stream.write("SNP\tA1\tA2\tZ\n")
        for rows, table in panel.parts(["alt", "ref"]):
            names = pc.replace_substring_regex(panel.names.take(rows), NOT_PLAIN, "_")
            cells = [names, *table.columns, pa.array(targets.z[present[rows]]).cast(pa.string())]
            stream.writelines(line + "\n" for line in pc.binary_join_element_wise(*cells, "\t").to_pylist())
