"""A run, and where its results lie.

Each stage, and each method of a stage, works in `work/<name>-<key>`. The key is a hash of all that its results depend
on: earlier keys, the values of the settings that it reads, and the revision of its code. Results of other inputs,
settings or code lie in other folders, so they are neither mixed in nor lost.
"""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ebtwas.errors import InputError
from ebtwas.formats.atomic import write_text
from ebtwas.formats.files import digest
from ebtwas.formats.tables.lists import read_folds
from ebtwas.settings import FIELDS, Settings, names_for
from ebtwas.stats.methods import METHODS
from ebtwas.store.parquet import stamps
from ebtwas.store.stages import OPTIONAL_TABLES, STAGES, current_revision, is_on, part_name, publishers, stages_of_step

FILE_SETTINGS = [name for name, entry in FIELDS.items() if entry.metadata["kind"] is Path]
BORROWED = "borrow "  # with the path of some external models, their name in `Run.inputs`


def hash_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Run:
    path: Path
    settings: Settings
    inputs: dict[str, str] = field(default_factory=dict)  # a hash of the data that each of ingest's two parts reads
    files: dict[str, str] = field(default_factory=dict)  # the digest of every file read, by path
    revisions: dict[str, str] = field(default_factory=dict)  # of the code that each part's results come from
    aliases: dict[str, str] = field(default_factory=dict)  # the keys under which format 1 stored the same results
    opened: "Run | None" = field(default=None, compare=False)  # the stored run that this one changes

    def methods(self, stage: str) -> tuple[str, ...]:
        return getattr(self.settings, STAGES[stage].methods) if STAGES[stage].methods else ()

    def parts(self, stage: str) -> tuple[str, ...]:
        """The stage's methods, or one blank for a stage without any."""
        return self.methods(stage) or ("",)

    def steps(self, stage: str, methods: Iterable[str] | None = None) -> dict[str, str]:
        """The steps across genes that the stage's methods take, or that these do, and the stage that does each."""
        methods = self.methods(stage) if methods is None else methods
        declared = {step for name in methods for step in METHODS[name].steps}
        stages = STAGES[stage].steps
        return {step: name for step, name in stages.items() if step in declared and is_on(self.settings, name)}

    def borrowed_input(self, path: str) -> str | None:
        """A hash of what `ingest` found in these external models."""
        return self.inputs.get(BORROWED + path)

    def revision(self, stage: str, method: str = "") -> str:
        return self.revisions.get(part_name(stage, method), current_revision(self.settings, stage, method))

    @property
    def is_summary(self) -> bool:
        return "summary" in self.inputs

    @property
    def _leaks(self) -> list[str]:
        """The options in use that let held-out data take part in training."""
        leaks = []
        if self.settings.select_once:
            leaks.append("--select-once")
        if self.settings.folds_by != "donor":
            leaks.append("--folds-by tissue")
        return leaks

    @property
    def validation(self) -> str:
        """How the scores were made, in a few words that travel with them."""
        source = "thinned summary statistics" if self.is_summary else "held-out donors"
        return f"optimistic: {source}, with {' and '.join(self._leaks)}" if self._leaks else source

    @property
    def score_caveat(self) -> str:
        """What must be said wherever the scores are shown or used, if anything."""
        caveats = []
        if self.is_summary:
            caveats.append(
                "These scores are from thinned summary statistics, not from held-out people. They trust the panel's LD."
            )
        if self._leaks:
            leaks = " and ".join(self._leaks)
            caveats.append(
                f"These scores are optimistic: with {leaks}, what is held out takes part in training. "
                "Do not choose models by them; `ebtwas cv RUN --folds-by donor --no-select-once` gives honest ones."
            )
        return " ".join(caveats)

    def predates(self, table: str) -> bool:
        """Whether a method was fitted by a release that did not yet write this table."""
        return any(
            int(self.revision("fit", name).partition(".")[2]) < METHODS[name].tables_since.get(table, 0)
            for name in self.methods("fit")
        )

    @property
    def pip_caveat(self) -> str:
        """What must be said of the probabilities of an earlier release, if anything."""
        if not (self.predates("effects") and self.has("inclusion")):
            return ""
        return (
            "This run's pip should be computed again. ebtwas 0.3 and earlier gave SNPs near the TSS too high a pip, "
            "even in genes without an eQTL. The weights are sound. `ebtwas fit` and then `ebtwas cv` renew the run."
        )

    def scores_fit_weights(self, method: str) -> bool:
        """Whether one revision of the method made both. A revision reads "<stage's>.<method's>"."""
        return self.revision("fit", method).partition(".")[2] == self.revision("cv", method).partition(".")[2]

    def key(self, stage: str, method: str = "") -> str:
        """Of one method, or of the whole stage."""
        plain = self.plain_key(stage, method)
        return self.aliases.get(plain, plain)

    def plain_key(self, stage: str, method: str = "") -> str:
        """The key before any alias of format 1 replaces it."""
        if (stage, method) not in self._keys:
            if STAGES[stage].methods and not method:
                recipe = [self.plain_key(stage, name) for name in self.methods(stage)]
            else:
                recipe = self._recipe(stage, method)
            self._keys[stage, method] = hash_of([stage, method, recipe])
        return self._keys[stage, method]

    @cached_property
    def _keys(self) -> dict[tuple[str, str], str]:
        return {}

    def _recipe(self, stage: str, method: str) -> list[Any]:
        """All that the results depend on. Stored runs are found by its hash, so its layout may not change."""
        inputs = list(STAGES[stage].inputs)
        reads = list(STAGES[stage].reads)
        if method:
            reads += METHODS[method].reads
            if not METHODS[method].whole_window or ("select_once" in reads and self.settings.select_once):
                inputs.append("assign")
            inputs += self.steps(stage, [method]).values()
        values = {name: getattr(self.settings, name) for name in reads}
        values |= {name: self.files[values[name]] for name in FILE_SETTINGS if values.get(name)}
        if "borrow" in values:
            values["borrow"] = [self.borrowed_input(path) for path in self.settings.borrow]
        # What is off is left out, so that an option added in a later release changes no key.
        values = {name: value for name, value in values.items() if value is not None and value is not False}
        return [[self.plain_key(name) for name in inputs], values, self.inputs.get(stage), self.revision(stage, method)]

    def work(self, stage: str, method: str = "") -> Path:
        return self.path / "work" / f"{part_name(stage, method)}-{self.key(stage, method)}"

    def folders(self, stage: str, method: str = "") -> list[Path]:
        """Where finished work may lie. Format 1 kept all methods in one folder, and the plan with `assign`."""
        folder = self.work(stage, method)
        key = self.key(stage, method)
        if key == self.plain_key(stage, method):
            return [folder]
        old_stage = "assign" if stage == "plan" else stage
        old_folder = folder.with_name(f"{old_stage}-{key}")
        return [folder] if old_folder == folder else [folder, old_folder]

    def find(self, stage: str, name: str, method: str = "") -> Path:
        """The file, or where it is to be written."""
        paths = [folder / name for folder in self.folders(stage, method)]
        return next((path for path in paths if path.exists()), paths[0])

    def record(self, stage: str) -> dict[str, Any]:
        """What a finished `expression`, `genotypes` or `filter` recorded."""
        if self.is_done(stage):
            return read_json(self.record_path(stage))
        if self.has("variants") and not self.is_done("genotypes"):
            raise InputError(
                f"This needs the training data in {self.path / 'work'}, which this copy of the run lacks. "
                "Use the whole run, or `ebtwas run` on the input files."
            )
        command = "ebtwas ingest ... --out" if stage != "filter" else "ebtwas filter"
        raise InputError(f"{self.path}: {stage} is not done for these settings. Run `{command} {self.path}` first.")

    def facts(self, stage: str) -> dict[str, Any] | None:
        """The part of a `record` that names no person. Published tables carry it, for runs that lack `work/`."""
        if not self.is_done(stage):
            carried = stamps(self.output("genes" if stage == "expression" else "variants"))
            return json.loads(carried.get("facts", "{}")).get(stage)
        record = self.record(stage)
        if "donors" in record:
            record["n_donors"] = len(record.pop("donors"))
        return {name: value for name, value in record.items() if name != "chromosomes"}

    def record_path(self, stage: str) -> Path:
        return self.work(stage) / "done.json"

    def is_done(self, stage: str) -> bool:
        return self.record_path(stage).exists()

    def finish(self, stage: str, record: dict[str, Any]) -> None:
        write_text(self.record_path(stage), json.dumps(record))

    def output(self, name: str) -> Path:
        return self.path / f"{name}.parquet"

    @property
    def own_files(self) -> list[Path]:
        """Its inputs and its tables, which no output may replace."""
        return [self.path, *map(Path, self.files), self.path / "manifest.json", *self.path.glob("*.parquet")]

    def has(self, name: str, stage: str = "") -> bool:
        """Whether the table is published and current; by this stage, if one is given."""
        stamped = stamps(self.output(name))
        stages = [stage] if stage else publishers(name)
        return stamped.get("stage") in stages and stamped.get("key") == self.key(stamped["stage"])

    def is_published(self, stage: str) -> bool:
        return all(self.has(name) for name in STAGES[stage].publishes if name not in OPTIONAL_TABLES)

    def require(self, name: str) -> Path:
        if not self.has(name):
            raise InputError(
                f"{self.output(name)} is missing or stale. Run `ebtwas {STAGES[publishers(name)[-1]].command} "
                f"{self.path}`, or `ebtwas merge {self.path}` after shards."
            )
        return self.output(name)

    def with_settings(self, settings: Settings, *stages: str) -> "Run":
        """These settings, with fresh digests of the files that are new or that `stages` read."""
        fresh = [
            name
            for name in FILE_SETTINGS
            if name in names_for(*stages) or getattr(settings, name) != getattr(self.settings, name)
        ]
        paths = [getattr(settings, name) for name in fresh if getattr(settings, name)]
        if "folds_file" in fresh and settings.folds_file:
            settings = replace(settings, folds=len(set(read_folds(Path(settings.folds_file)).values())))
        return replace(self, settings=settings, files=self.files | {path: digest(Path(path)) for path in paths})

    def with_current_code(self, stages: Iterable[str], methods: Iterable[str] | None = None) -> "Run":
        """For a command that computes these stages. All other results keep the revision that made them."""
        revisions = dict(self.revisions)
        for stage in stages:
            for method in self.parts(stage) if methods is None else methods:
                revisions[part_name(stage, method)] = current_revision(self.settings, stage, method)
                for name in self.steps(stage, [method] if method else []).values():
                    revisions |= {part: current_revision(self.settings, part) for part in stages_of_step(name)}
        return replace(self, revisions=revisions)


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError:
        content = None
    if not isinstance(content, dict):
        raise InputError(f"{path} is damaged. Restore it, or start again in a new directory.")
    return content
