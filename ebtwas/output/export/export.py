"""`export`: weights as a table, as PredictDB or as FUSION."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas import __version__, log
from ebtwas.errors import InputError
from ebtwas.formats.atomic import atomic_text, write_text
from ebtwas.formats.outputs import output_file, output_folder
from ebtwas.formats.statistics.gwas import has_statistics
from ebtwas.models.harmonising import with_ld
from ebtwas.models.interface import Models
from ebtwas.models.trained import RunModels
from ebtwas.output.export.fusion import write_fusion
from ebtwas.output.export.labels import NOT_PLAIN, GeneLabels
from ebtwas.output.export.packaging import GWAS_FILE, Exporter
from ebtwas.output.export.predictdb import ctwas_commands, metaxcan_commands, write_predictdb
from ebtwas.output.export.targets import Targets, choose_targets
from ebtwas.output.export.tsv import write_moved_tsv, write_tsv, write_unmoved_tsv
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


def export(models: Models, request: Request, jobs: int = 1) -> str:
    """Return the commands to run next."""
    inputs = [*models.files, *_input_paths(request)]
    if request.kind == "tsv":
        output = output_file(request.out, inputs)
    else:
        output = output_folder(request.out, request.kind, inputs)
    with output as temporary:
        commands = _write(models, request, temporary, jobs)
    log.say(f"export: wrote {request.out}")
    return commands


def _write(models: Models, request: Request, path: Path, jobs: int) -> str:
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
            write_tsv(models, path, request.rsid_map, labels if request.gtf else None)
            return ""
        if not request.reference:
            write_unmoved_tsv(models, path, labels)
            return ""
    with with_ld("export", models, request.reference, jobs, request.rsid_map) as harmonised:
        targets = choose_targets(harmonised, gwas, lists, request.rsid_map)
        if request.kind == "ctwas":  # It drops A/T and C/G SNPs, and with them their weight.
            targets = replace(targets, z=np.where(harmonised.panel.sites.is_palindrome, np.nan, targets.z))
        exporter = Exporter(harmonised.models, targets, labels, request.min_coverage, jobs)
        if request.kind == "tsv":
            with_name = bool(request.gtf or models.gene_names)
            write_moved_tsv(exporter, path, with_rsid=bool(request.rsid_map), with_name=with_name)
            return ""
        if request.kind == "fusion":
            commands = write_fusion(
                exporter, path, request.out, request.fusion_window, keep_to_filtered=not names_variants
            )
        else:
            write_predictdb(exporter, path)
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
