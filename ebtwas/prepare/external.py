"""Put the models of `--borrow` on the run's genes and variants. Each of their tissues is a "source"."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError, examples
from ebtwas.formats.gene_names import find_genes
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.ld.region_ld import RegionLd
from ebtwas.models.harmonising import Harmonised, harmonise
from ebtwas.models.interface import PERFORMANCE, Choice, Models
from ebtwas.models.opening import open_models
from ebtwas.models.proxies import Proxied, over_genes
from ebtwas.prepare.external_checks import has_changed, require_other_people, training_donors
from ebtwas.store.blocks import Gene, blocks_of, external_path, read_plan
from ebtwas.store.parquet import write_table
from ebtwas.store.publishing import make_once
from ebtwas.store.run import Run
from ebtwas.store.schemas import Rows
from ebtwas.store.variants import VariantStore
from ebtwas.variants.alleles import match_alleles
from ebtwas.variants.opening import run_panel
from ebtwas.variants.overlap import MIN_OVERLAP
from ebtwas.variants.panel import Panel

LABEL = "borrow"
MOSTLY_MOVED = 0.5
POOR_COVERAGE = 0.5  # A model that keeps less is counted in the log.
# A gene's models of one `--borrow`: their sources, variant indexes, sources x variants of weights, and stated r2.
Part = tuple[Array, Array, Array, Array]


def ensure_external(run: Run, jobs: int) -> None:
    make_once(run, "outside", [run.record_path("outside")], lambda: _write_external(run, jobs))


def _write_external(run: Run, jobs: int) -> None:
    plan = read_plan(run)
    genes = [gene for gene in plan if gene.block >= 0]
    panel = run_panel(run, np.empty(0, int))
    annotation = Annotation(Path(run.settings.annotation)) if run.settings.annotation else None
    sources: list[tuple[Path, str]] = []
    parts: dict[str, list[Part]] = defaultdict(list)
    for path in map(Path, run.settings.borrow):
        models = _open(run, path, jobs)
        matched = _match_genes(models, genes, annotation)
        n_before = len(sources)
        sources += [(path, tissue) for tissue in models.tissues]
        for gene, (source, variants, weights, r2) in _on_our_variants(run, panel, models, matched, jobs):
            parts[gene.gene_id].append((n_before + source, variants, weights, r2))

    n_genes = np.zeros(len(sources), int)
    for block in blocks_of(plan):
        rows = Rows("outside")
        for gene in block.genes:
            for source, variants, weights, r2 in parts.get(gene.gene_id, []):
                at, column = np.nonzero(weights)
                columns = {"source": source[at], "variant_index": variants[column], "weight": weights[at, column]}
                rows.add(len(at), {"gene_id": gene.gene_id, "r2": r2[at], **columns})
                n_genes[source] += 1
        write_table(external_path(run, block.number), rows.table())
    log.say(f"{LABEL}: {len(parts):,} of {len(genes):,} genes have an external model; any others borrow nothing")
    run.finish("outside", {"sources": _source_names(sources), "n_genes": n_genes.tolist(), "genes": list(parts)})


def _open(run: Run, path: Path, jobs: int) -> Models:
    if not path.exists():
        raise InputError(f"{path}, of --borrow, is missing. Put it back, or run `ebtwas run` with its new path.")
    if has_changed(run, str(path)):
        raise InputError(
            f"{path} is not as `ingest` found it. Run `ebtwas ingest` or `ebtwas run` again, with this --borrow."
        )
    models = open_models([path], None, Choice(), jobs)
    log.say(f"{LABEL}: {path} has {models.method} models of {models.n_genes:,} genes in {len(models.tissues)} tissues")
    return models


def _source_names(sources: list[tuple[Path, str]]) -> list[str]:
    """A tissue that several of the models have is told apart by its path."""
    times = Counter(tissue for _, tissue in sources)
    return [tissue if times[tissue] == 1 else f"{tissue} of {path}" for path, tissue in sources]


def _match_genes(models: Models, genes: list[Gene], annotation: Annotation | None) -> dict[str, Gene]:
    """Our gene for each outside ID that has one."""

    def symbol(gene_id: str, given: str | None = None) -> str:
        return (annotation and annotation.name(gene_id)) or given or gene_id

    by_id = {gene.gene_id: gene for gene in genes}
    same_id = find_genes(models.gene_ids, list(by_id))
    by_symbol = defaultdict(list)
    for gene in genes:
        by_symbol[symbol(gene.gene_id)].append(gene)
    matched = {}
    unmatched = []
    counts: Counter[str] = Counter()
    for gene_id in models.gene_ids:
        namesakes = by_symbol.get(symbol(gene_id, models.gene_names.get(gene_id)), [])
        if same_id[gene_id]:
            matched[gene_id] = by_id[same_id[gene_id][-1]]
            counts["outside genes match by ID"] += 1
        elif len(namesakes) > 1:
            counts["outside genes are left out: several of the run's genes have their symbol"] += 1
        # Two Ensembl IDs that differ are two genes, even under one symbol.
        elif namesakes and not (gene_id.startswith("ENS") and namesakes[0].gene_id.startswith("ENS")):
            matched[gene_id] = namesakes[0]
            counts["outside genes match by symbol"] += 1
        else:
            unmatched.append(gene_id)
    cure = "" if annotation else " To match symbols with IDs, give `ebtwas run` an --annotation that has both."
    if not matched:
        raise InputError(
            f"{models.path} has none of the run's genes. It has {examples(models.gene_ids)}; the run has "
            f"{examples(gene.gene_id for gene in genes)}.{cure}"
        )
    log.say_counts(LABEL, counts)
    if unmatched:
        has_other_kind = {name.startswith("ENS") for name in unmatched} != {genes[0].gene_id.startswith("ENS")}
        counted = f"{len(unmatched):,} outside genes are not among those that the run fits ({examples(unmatched)})."
        log.say(f"{LABEL}: {counted}{cure if has_other_kind else ''}")
    return matched


def _on_our_variants(
    run: Run, ours: Panel, models: Models, matched: dict[str, Gene], jobs: int
) -> Iterator[tuple[Gene, Part]]:
    """A part's sources are numbered among these models' tissues."""
    harmonised = _harmonised(run, ours, models)
    index, sign = _kept_variants(run, harmonised.panel)
    present = np.where(index >= 0, 0.0, np.nan)
    numbers = {tissue: at for at, tissue in enumerate(models.tissues)}
    on_filtered: list[str] = []
    taken: dict[str, set[str]] = defaultdict(set)
    counts: Counter[str] = Counter()
    for rows, moved in over_genes(LABEL, harmonised, present, _with_rows, jobs, with_phi=False, only=matched):
        gene = matched[moved.model.gene_id]
        in_window = np.isin(index[rows], gene.candidates())
        weights = (moved.weights * sign[rows])[:, in_window]
        is_new = np.array([tissue not in taken[gene.gene_id] for tissue in moved.model.tissues])
        is_kept = is_new & weights.any(axis=1)
        counts["models are left out: their tissue has an earlier one of that gene"] += int((~is_new).sum())
        counts["models are left out: the gene's window has none of their variants"] += int((is_new & ~is_kept).sum())
        counts["models are placed on the run's variants"] += int(is_kept.sum())
        counts["of those lose weights outside the gene's window"] += int(
            moved.weights[is_kept][:, ~in_window].any(axis=1).sum()
        )
        counts["of those keep under half of their variance"] += int((moved.coverage[is_kept] < POOR_COVERAGE).sum())
        if (moved.absent_share[is_kept] > MOSTLY_MOVED).any():
            on_filtered.append(gene.gene_id)
        if is_kept.any():
            tissues = np.array(moved.model.tissues)[is_kept].tolist()
            taken[gene.gene_id].update(tissues)
            r2 = moved.model.performance[:, PERFORMANCE.index("r2")] * moved.coverage
            sources = np.array([numbers[tissue] for tissue in tissues])
            yield gene, (sources, index[rows][in_window], weights[is_kept], r2[is_kept])
    log.say_counts(LABEL, counts)
    if on_filtered:
        log.warn(
            f"{models.path}: {len(on_filtered):,} genes have a model that rests mostly on variants which the run does "
            f"not keep, and so on proxies ({examples(on_filtered)}). If those are rare in your donors, "
            "`ebtwas run --maf 0.01` keeps more of them."
        )


def _harmonised(run: Run, ours: Panel, models: Models) -> Harmonised:
    """Beside their own training genotypes if they have them, since those know the LD of variants that we lack."""
    rsid_map = Path(run.settings.rsid_map) if run.settings.rsid_map else None
    cure = "borrow models of the genotypes' build, or give `ebtwas run` published ones and --rsid-map"
    log.say(f"{LABEL}: the variants of all its genes are sought, whether or not the run has the gene")
    harmonised = harmonise(
        LABEL, models, replace(ours, path=Path(f"the run {run.path}")), "genotypes", MIN_OVERLAP, cure, rsid_map
    )
    if not (models.run and training_donors(models.run)):
        log.say(
            f"{LABEL}: {models.path} does not show who trained it. If any of the run's donors did, the scores flatter."
        )
    theirs = models.training_panel()
    if theirs is None:
        return harmonised
    assert models.run is not None
    require_other_people(models.run, theirs, run, ours)
    match = match_alleles(theirs.genome.sites(models.sites), theirs.sites)
    return Harmonised(models, theirs, match.found, match.swapped)


def _kept_variants(run: Run, panel: Panel) -> tuple[Array, Array]:
    """For each variant of the panel: its index among those that `filter` kept, or -1; and -1 if its alleles swap."""
    store = VariantStore(run)
    index = np.full(len(panel), -1)
    sign = np.ones(len(panel))
    for chromosome, start in enumerate(store.starts[:-1]):
        kept = pa.table({name: store.column(chromosome, name) for name in ("chrom", "pos", "ref", "alt", "af")})
        match = match_alleles(panel.genome.sites(kept), panel.sites)
        found = np.flatnonzero(match.usable)
        index[match.found[found]] = start + found
        sign[match.found[found]] = np.where(match.swapped[found], -1, 1)
    return index, sign


def _with_rows(region: RegionLd, moved: Proxied) -> tuple[Array, Proxied]:
    return region.rows[moved.rows], moved
