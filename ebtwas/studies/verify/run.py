"""Take every scenario through the pipeline, and judge and draw its checks."""

import tempfile
import zlib
from collections.abc import Sequence
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas import log
from ebtwas.errors import InputError
from ebtwas.studies.accuracy import cohort_inputs
from ebtwas.studies.geuvadis import GEUVADIS
from ebtwas.studies.tables import write_table
from ebtwas.studies.verify import models
from ebtwas.studies.verify.checks import Check
from ebtwas.studies.verify.fine_mapping import check_probabilities
from ebtwas.studies.verify.mixups import check_mixups
from ebtwas.studies.verify.plots import draw
from ebtwas.studies.verify.real_genes import check_real_genes
from ebtwas.studies.verify.traits import check_traits
from ebtwas.studies.verify.world import Scenario, World

SCENARIOS = (
    Scenario("one tissue", tissues=1),
    Scenario("24 tissues", tissues=24, genes=150),
    Scenario("inbred", kind="inbred"),
    Scenario("haploid", kind="haploid"),
    Scenario("skewed", is_skewed=True),
    Scenario("summary", panel=500),
    Scenario("summary, inbred", kind="inbred", panel=500),
    Scenario("summary, haploid", kind="haploid", panel=500),
    Scenario("summary, chrX", kind="chrX", panel=500),
    Scenario("summary, uneven sizes", panel=500, has_uneven_sizes=True),
    Scenario("summary, small panel", panel=100),
    Scenario("null genes", tissues=1, genes=50, snps_per_gene=100, null_genes=21_600),  # A tissue lacks 7% of them.
    Scenario("real genes", tissues=1, kind="real"),
    Scenario("real genes, by population", tissues=4, kind="real"),
    Scenario("mix-ups", tissues=2, donors=800, genes=400, chromosomes=19),
    Scenario("mix-ups in a cross", tissues=2, donors=800, genes=400, chromosomes=19, kind="cross"),
)
TRAITS = 4
QUICK_SHARE = 0.1  # of the genes


def run_verification(out: Path, only: Sequence[str], *, quick: bool, seed: int, jobs: int) -> tuple[str, bool]:
    """The text to print, and whether every check passed."""
    names = [scenario.name for scenario in SCENARIOS]
    if unknown := set(only) - set(names):
        raise InputError(f"There is no scenario '{min(unknown)}'. Give one of: {'; '.join(names)}.")
    out.mkdir(parents=True, exist_ok=True)
    checks = {}
    with (out / "verify.log").open("a", encoding="utf-8") as stream:
        for scenario in SCENARIOS:
            if only and scenario.name not in only:
                continue
            if scenario.kind == "real" and not GEUVADIS.exists():
                log.warn(f"verify: '{scenario.name}' is left out. It needs `apt-get install qtltools-example`.")
                continue
            log.say(f"verify: {scenario.name}")
            rng = np.random.default_rng([seed, zlib.crc32(scenario.name.encode())])
            with tempfile.TemporaryDirectory(dir=out) as folder, redirect_stderr(stream):
                checks[scenario.name] = _checks(
                    _smaller(scenario) if quick else scenario, Path(folder), rng, quick, jobs
                )
    if not checks:
        raise InputError("None of these scenarios can run here.")
    draw(checks, out)
    return _verdict(checks, out)


def _smaller(scenario: Scenario) -> Scenario:
    if scenario.name.startswith("mix-ups"):  # Fewer genes could not tell donors apart.
        return replace(scenario, tissues=1, donors=300, genes=300, snps_per_gene=10)
    genes = round(QUICK_SHARE * scenario.genes)
    return replace(scenario, genes=genes, chromosomes=2, null_genes=round(QUICK_SHARE**2 * scenario.null_genes))


def _checks(scenario: Scenario, folder: Path, rng: np.random.Generator, quick: bool, jobs: int) -> list[Check]:
    if scenario.kind == "real":
        return list(check_real_genes(folder, scenario.genes, scenario.tissues, rng, jobs))
    world = World(scenario, folder, rng)
    folds = 3 if quick else 10
    if scenario.name.startswith("mix-ups"):
        return list(check_mixups(world, jobs, folds=folds))
    inputs = cohort_inputs(world.folder)
    if scenario.panel:
        inputs = models.summary_inputs(world, "statistics", has_uneven_sizes=scenario.has_uneven_sizes)
    run = models.train(world, "run", inputs, jobs, folds=folds)
    checks = list(models.check_p_values(world, run))
    if scenario.null_genes:
        return checks
    checks += check_probabilities(world, run)
    checks += check_traits(world, run, 1 if quick else TRAITS, jobs)
    if not scenario.is_skewed:  # Its truth is on another scale.
        checks += models.check_estimates(world, run)
    if scenario.panel:
        checks += models.check_scale(world, run, jobs)
    if scenario.has_uneven_sizes:
        checks += models.check_null_models(world, run, jobs)
    return checks


def _verdict(checks: dict[str, list[Check]], out: Path) -> tuple[str, bool]:
    rows = [
        {"scenario": scenario, "check": check.name, **line._asdict()}
        for scenario, found in checks.items()
        for check in found
        for line in check.lines()
    ]
    table = pd.DataFrame(rows)
    table["passed"] = table["value"].between(table["least"], table["most"])
    write_table(table, out / "checks.tsv")
    missed = table[~table["passed"]]
    text = f"{len(table) - len(missed)} of {len(table)} checks passed. {out} has checks.tsv and the figures."
    if len(missed):
        text = f"{missed.to_string(index=False, float_format='{:.3f}'.format)}\n{text}"
    return text, missed.empty
