"""Summary statistics into the run directory, in the place of expression."""

import json
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.atomic import write_text
from ebtwas.formats.genotypes.calls import centred_dosages
from ebtwas.formats.statistics.reader import said_once
from ebtwas.prepare.check import Sources
from ebtwas.prepare.gene_table import gene_table, write_genes
from ebtwas.prepare.summary_source import ingest_source
from ebtwas.stats.quality.ld_checks import (
    contradictions,
    find_neighbours,
    ld_mismatch,
    null_correlation,
    null_products,
    unlinked_pairs,
)
from ebtwas.stats.quality.uneven_sizes import evened, is_uneven
from ebtwas.store.parquet import read_table
from ebtwas.store.run import Run, read_json
from ebtwas.store.statistics import read_statistics, statistics_path, variant_keys, z_and_shares
from ebtwas.variants.indexing import near
from ebtwas.variants.opening import run_panel
from ebtwas.variants.panel import Panel
from ebtwas.workers import run_tasks

SAMPLED_GENES = 40  # They give some ten thousand distant variants, and take seconds.
SAMPLED_DISTANCE = 1_000_000  # the usual cis-window
# A panel is called bad beyond these. One of the study's population stays far below them.
MOST_MISMATCH, MOST_CONTRADICTING, MOST_FREQUENCY_MISMATCH = 0.06, 0.03, 0.1
MOST_UNLINKED = 0.25
LEAST_UNLINKED = 5  # pairs of variants
MIN_DONORS = 200  # With fewer, a correlation near zero is off by more than 0.07.
Tissue = dict[str, Any]  # as `ingest_source` describes it


def ingest_summary(run: Run, sources: Sources, jobs: int) -> list[str]:
    """Return the genes' chromosomes."""
    if not run.is_done("expression"):
        run.finish("expression", _ingest(run, sources, jobs))
    record = run.record("expression")
    _report(record)
    return list(record["chromosomes"])


def _ingest(run: Run, sources: Sources, jobs: int) -> dict[str, Any]:
    panel = replace(run_panel(run, np.empty(0, int)), path=sources.genotypes[0].path)
    tasks = [(run, number, name, sources, panel) for number, name in enumerate(sources.files)]
    results = run_tasks("ingest", "tissues", _source, tasks, jobs)
    tissues = sorted((tissue for result in results for tissue in result["tissues"]), key=lambda tissue: tissue["name"])
    _require_distinct_names(tissues)
    dropped = _dropped(tissues, run.settings.min_donors)
    tissues = [tissue for tissue in tissues if tissue["name"] not in dropped]
    if not tissues:
        raise InputError(f"No tissue is left ({'; '.join(dropped.values())}). Check the files and --min-donors.")

    place_columns = ["gene_id", "chrom", "start", "end"]
    lists = [read_table(statistics_path(run, *tissue["file"]), place_columns) for tissue in tissues]
    genes = gene_table(lists, [tissue.pop("source") for tissue in tissues], sources.annotation, exact=False)
    write_genes(run, genes, sources.annotation)
    correlation, fit = _survey(run, tissues, genes, panel)
    file_warnings = said_once([warning for result in results for warning in result["warnings"]])
    return {
        "donors": [],
        "tissues": tissues,
        "dropped_tissues": dropped,
        "n_genes": len(genes),
        "chromosomes": sorted(set(genes["chrom"].to_pylist())),
        "null_correlation": correlation.tolist(),
        "panel": fit,
        "notes": sources.notes,
        "warnings": file_warnings + _warnings(fit, tissues),
    }


def _source(run: Run, number: int, name: str, sources: Sources, panel: Panel) -> dict[str, Any]:
    """A source that an interrupted run finished is not read again."""
    done = run.work("expression") / f"source-{number:04d}.json"
    if not done.exists():
        tissues, warnings = ingest_source(run, number, name, sources, panel)
        write_text(done, json.dumps({"tissues": tissues, "warnings": warnings}))
    return read_json(done)


def _require_distinct_names(tissues: list[Tissue]) -> None:
    for name, count in Counter(tissue["name"] for tissue in tissues).items():
        if count > 1:
            files = " and ".join(tissue["source"] for tissue in tissues if tissue["name"] == name)
            raise InputError(f"Tissue {name} is in {files}. Join them, or put .chr1, .chr2 and so on in their names.")


def _dropped(tissues: list[Tissue], min_donors: int) -> dict[str, str]:
    """Why, by name."""
    reasons = {}
    for tissue in tissues:
        if not tissue["n_genes"]:
            reasons[tissue["name"]] = "no usable row"
        elif tissue["n_donors"] < min_donors:
            reasons[tissue["name"]] = f"{tissue['n_donors']} donors, fewer than {min_donors}"
    return reasons


def _survey(run: Run, tissues: list[Tissue], genes: pa.Table, panel: Panel) -> tuple[Array, dict[str, Any]]:
    """The tissues' null correlation and the panel's fit, from genes spread over the genome."""
    products = np.zeros((2, len(tissues), len(tissues)))
    excess = np.zeros(2)  # a sum, and the number of its terms
    pairs = np.zeros(3)
    n_removed = n_variants = 0
    sampled = np.unique(np.linspace(0, len(genes) - 1, SAMPLED_GENES).astype(int))
    for gene in genes.take(sampled).to_pylist():
        middle = panel.genome.locus(gene["chrom"], gene["start"])
        window = panel[near(panel.sites.locus, np.array([middle]), SAMPLED_DISTANCE)]
        pos = window.sites.pos
        [statistics] = read_statistics(run, tissues, np.array([gene["rows"]]))
        z, shares = z_and_shares(statistics, variant_keys(pos, window.sites.ref, window.sites.alt))
        known = np.flatnonzero(~np.isnan(z).all(axis=0) & window.is_common)
        if len(known) == 0:
            continue
        z, shares = z[:, known], shares[:, known]
        x = centred_dosages(window[known].read(), panel.n_donors)
        pairs += unlinked_pairs(z, x)
        neighbours = find_neighbours(x)
        z = evened(z, shares, neighbours)
        removed = contradictions(z, neighbours)
        excess += ld_mismatch(np.where(removed | is_uneven(shares), np.nan, z), neighbours)
        products += null_products(z[:, ~removed], np.abs(pos[known] - gene["start"])[~removed])
        n_removed += int(removed.sum())
        n_variants += len(known)
    fit = {
        "n_donors": panel.n_donors,
        "misfit": max(excess[0] / max(excess[1], 1), 0),
        "contradicting": n_removed / max(n_variants, 1),
        "unlinked": _unlinked_share(*pairs),
        "frequency_misfit": float(np.median([tissue["frequency_misfit"] for tissue in tissues])),
    }
    return null_correlation(products), fit


def _unlinked_share(n_pairs: float, n_unlinked: float, n_by_chance: float) -> float:
    """Of the study's pairs in perfect LD, those that the panel does not link; 0 unless clearly more than by chance."""
    return n_unlinked / n_pairs if n_unlinked >= LEAST_UNLINKED + 2 * n_by_chance else 0.0


def _warnings(fit: dict[str, Any], tissues: list[dict[str, Any]]) -> list[str]:
    limits = (
        ("misfit", MOST_MISMATCH, "neighbours' z-scores differ by a variance of {:.2f} more than its LD allows"),
        ("contradicting", MOST_CONTRADICTING, "{:.0%} of the variants contradict their neighbours"),
        ("unlinked", MOST_UNLINKED, "{:.0%} of the neighbours with one and the same z-score are not in LD in it"),
        ("frequency_misfit", MOST_FREQUENCY_MISMATCH, "{:.0%} of the variants have another frequency"),
    )
    warnings = []
    faults = [words.format(fit[name]) for name, most, words in limits if fit[name] > most]
    if faults:
        warnings.append(
            f"THE PANEL FITS THE STATISTICS BADLY: {'; '.join(faults)}. "
            "The weights and their scores may be wrong. Give a panel of the study's ancestry."
        )
    if fit["n_donors"] < MIN_DONORS:
        warnings.append(
            f"The panel has {fit['n_donors']} people, so its LD is rough. {MIN_DONORS} or more give better weights."
        )
    if any(tissue["n_unoriented"] for tissue in tissues):
        warnings.append(
            "The statistics name no alleles, so effects are taken to be of the panel's ALT. That is right only if "
            "the study's genotypes had the same REF and ALT."
        )
    return warnings


def _report(record: dict[str, Any]) -> None:
    for tissue in record["tissues"]:
        log.say(f"ingest: {tissue['name']}: {tissue['n_donors']:,} people, from {tissue['size_source']}")
    counts: Counter[str] = sum((Counter(tissue["counts"]) for tissue in record["tissues"]), Counter())
    log.say_counts("ingest", {"genes": record["n_genes"], **counts})
    for name, reason in record["dropped_tissues"].items():
        log.warn(f"tissue {name} is dropped: {reason}")
    for warning in record["warnings"]:
        log.warn(warning)
