"""Whether the models of `--borrow` are there, have changed, or were trained on the run's own donors."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ebtwas import log
from ebtwas.errors import InputError, Problems, examples
from ebtwas.formats.files import digest
from ebtwas.formats.genotypes.calls import dosages
from ebtwas.formats.names import companion, match_ids
from ebtwas.formats.programs.fusion_models import listed_files
from ebtwas.models.companions import MODELS_FILE
from ebtwas.models.opening import published_files
from ebtwas.settings import Settings
from ebtwas.stats.linear_algebra import unit_rows
from ebtwas.stats.methods import METHODS
from ebtwas.store.manifest import open_run
from ebtwas.store.run import Run, hash_of
from ebtwas.variants.alleles import match_alleles
from ebtwas.variants.panel import Panel

COMPARED_VARIANTS = 2000
LEAST_STRETCHES = 100  # of STRETCH bases with a compared variant. In fewer, strangers may share all their alleles.
STRETCH = 100_000
SAME_PERSON = 0.9  # the correlation of standardised genotypes. Siblings have about 0.5, and duplicates nearly 1.
DONORS_AT_ONCE = 2000
FLATTERS = "Cross-validation would flatter, since those models have seen the held-out donors."


def model_files(path: Path) -> list[Path]:
    """Those that hold the weights and scores of these models."""
    published = published_files(path)
    if published:
        return published + [file for listing in published if listing.suffix == ".pos" for file in listed_files(listing)]
    if not path.is_dir():
        scores = companion(path, MODELS_FILE)
        return [path, scores] if scores.is_file() else [path]
    run = open_run(path)
    return [run.require("weights"), *([run.output("scores")] if run.has("scores") else [])]


def models_digest(path: Path) -> str:
    """It changes with all that borrowing reads of these models, wherever they lie."""
    files = model_files(path)
    facts: list[object] = [digest(file) for file in files]
    if published_files(path):
        facts.append([file.name for file in files])  # They name the tissues.
    elif path.is_dir():
        facts.append(open_run(path).is_done("genotypes"))  # Its own genotypes help to move the weights.
    return hash_of(facts)


def has_changed(run: Run, path: str) -> bool:
    """Whether these external models are there, but not as the run's `ingest` found them."""
    try:
        return Path(path).exists() and models_digest(Path(path)) != run.borrowed_input(path)
    except (InputError, OSError):
        return True


def check_borrowed(settings: Settings, donors: Sequence[str], problems: Problems) -> None:
    if not any("transfer" in METHODS[name].steps for name in (*settings.methods, *settings.cv_methods)):
        problems.add("--borrow is a part of method finemap. Give --preset finemap, or add --method finemap.")
    for path in map(Path, settings.borrow):
        with problems.collect():
            if not path.exists():
                raise InputError(f"{path} does not exist. Give --borrow a run, exported weights, or published models.")
            model_files(path)  # This fails if some are missing.
            if path.is_dir() and not published_files(path):
                _require_other_names(open_run(path), donors)


def training_donors(external: Run) -> list[str]:
    """Those whose expression trained a run, as far as it shows them. A panel for summary statistics gave none."""
    if external.is_summary or not external.is_done("expression"):
        return []
    return list(external.record("expression")["donors"])


def _require_other_names(external: Run, donors: Sequence[str]) -> None:
    found = match_ids(donors, training_donors(external))
    shared = [donor for donor, at in zip(donors, found, strict=True) if at is not None]
    if shared:
        raise InputError(
            f"{external.path} was trained on {len(shared):,} of the {len(donors):,} donors ({examples(shared)}). "
            f"{FLATTERS} Leave those donors out of one side, or fit all tissues in one run. If they are other people "
            "with the same IDs, borrow what `ebtwas export --format tsv` writes of that run."
        )


def require_other_people(external: Run, theirs: Panel, run: Run, ours: Panel) -> None:
    """The same person may have another ID in each study, so their genotypes are compared."""
    their_donors = training_donors(external)
    if not their_donors:
        return
    common = np.flatnonzero(ours.is_common)
    sampled = ours[common[:: max(len(common) // (10 * COMPARED_VARIANTS), 1)]]
    sites = theirs.genome.sites(sampled.read(["chrom", "pos", "ref", "alt", "af"]))
    match = match_alleles(sites, theirs.sites)
    shared = np.flatnonzero(match.usable)
    shared = shared[:: max(len(shared) // COMPARED_VARIANTS, 1)]
    if len(np.unique(sites.locus[shared] // STRETCH)) < LEAST_STRETCHES:
        log.warn(
            f"{external.path} shares too few variants with the run to compare their genotypes, so only IDs were "
            "compared. If some donors are in both under other IDs, the scores flatter."
        )
        return
    our_x = dosages(sampled[shared].read(), ours.n_donors, np.float32)
    their_x = dosages(theirs[match.found[shared]].read(), theirs.n_donors, np.float32)
    their_x = (their_x - their_x.mean(axis=0)) * np.where(match.swapped[shared], -1, 1).astype(np.float32)
    sd = np.maximum(our_x.std(axis=0), 1e-6)
    our_x, their_x = unit_rows((our_x - our_x.mean(axis=0)) / sd), unit_rows(their_x / sd)
    donors = run.record("expression")["donors"]
    pairs = []
    for start in range(0, len(our_x), DONORS_AT_ONCE):
        correlation = our_x[start : start + DONORS_AT_ONCE] @ their_x.T
        for at in np.flatnonzero(correlation.max(axis=1) > SAME_PERSON):
            pairs.append(f"{donors[start + at]} is {their_donors[correlation[at].argmax()]}")
    if pairs:
        raise InputError(
            f"{external.path} was trained on {len(pairs):,} of the {len(donors):,} donors, as their genotypes show "
            f"({examples(pairs)}). {FLATTERS} Leave those donors out of one side."
        )
