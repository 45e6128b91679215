"""Every stage, once: its inputs, the settings it reads, its tables and its revision."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ebtwas.settings import Settings, names_for
from ebtwas.stats.methods import METHODS


@dataclass(frozen=True)
class Stage:
    command: str  # the one that runs it
    inputs: tuple[str, ...] = ()
    reads: tuple[str, ...] = ()
    tables: tuple[str, ...] = ()  # written for each block of genes; the last one marks the block as finished
    publishes: tuple[str, ...] = ()
    # A stage with methods keeps each one's results apart, and adds that method's own inputs, settings and revision.
    methods: str = ""  # the setting that lists them
    steps: Mapping[str, str] = field(default_factory=dict)  # the stage that does each of their steps across genes
    needs: str = ""  # a setting without which it does not run
    revision: int = 1  # Raise it with any change to the stage's results, so that stored ones are not reused.
    revised_for: str = ""  # an option without which the revision before still holds


_FOLDS = ("folds", "folds_by", "seed", "folds_file", "group_relatives")
STAGES = {
    "expression": Stage("ingest", reads=names_for("expression"), revision=4),
    "genotypes": Stage("ingest", reads=names_for("genotypes"), revision=3),
    "relatives": Stage("ingest", inputs=("genotypes",)),
    "filter": Stage(
        "filter",
        inputs=("genotypes",),
        reads=names_for("filter"),
        publishes=("variants",),
        revision=2,
        revised_for="snp_list",
    ),
    "plan": Stage("assign", inputs=("filter", "expression"), reads=names_for("plan")),
    "assign": Stage(
        "assign",
        inputs=("plan",),
        reads=names_for("assign"),
        tables=("snps", "selected"),
        publishes=("snps", "genes"),
    ),
    "ols": Stage("ols", inputs=("assign",), reads=("pooled_variance",), tables=("ols",), publishes=("ols",)),
    "prior": Stage("prior", inputs=("plan",), publishes=("prior",), revision=4),
    "fold-priors": Stage("prior", inputs=("plan",), reads=_FOLDS, revision=4),
    "outside": Stage("prior", inputs=("plan",), reads=("borrow",), needs="borrow"),
    "carry-over": Stage("prior", inputs=("outside", "prior"), publishes=("carry_over",), needs="borrow", revision=2),
    "fold-carry-overs": Stage("prior", inputs=("outside", "fold-priors"), needs="borrow", revision=2),
    "fit": Stage(
        "fit",
        inputs=("plan",),
        tables=("weights", "inclusion", "credible_sets", "effects", "bayes_factors", "support", "fits"),
        publishes=("weights", "inclusion", "credible_sets", "effects", "bayes_factors", "support", "fits", "genes"),
        methods="methods",
        steps={"prior": "prior", "transfer": "carry-over"},
    ),
    "heritability": Stage("fit", inputs=("plan",), tables=("heritability",), publishes=("heritability",), revision=4),
    "cv": Stage(
        "cv",
        inputs=("plan",),
        reads=(*_FOLDS, "select_once"),
        tables=("scores",),
        publishes=("scores",),
        methods="scored_methods",
        steps={"prior": "fold-priors", "transfer": "fold-carry-overs"},
        revision=2,
    ),
}
# A block has a file of these only if it has rows, and format 1 has none.
OPTIONAL_TABLES = ("credible_sets", "effects", "bayes_factors", "support")
TABLES_OF_STEPS = {"support": "transfer"}  # They are published only where that step is taken.
BLOCK_STAGES = tuple(name for name, stage in STAGES.items() if stage.tables)
PUBLISHED = tuple(dict.fromkeys(table for stage in STAGES.values() for table in stage.publishes))


def publishers(table: str) -> list[str]:
    """The stages that publish a table, the one with the final word first."""
    return [name for name in reversed(STAGES) if table in STAGES[name].publishes]


def is_on(settings: Settings, stage: str) -> bool:
    return not STAGES[stage].needs or bool(getattr(settings, STAGES[stage].needs))


def stages_of_step(stage: str) -> list[str]:
    """A stage across genes, and those of its inputs that the same command makes."""
    return [stage, *(name for name in STAGES[stage].inputs if STAGES[name].command == STAGES[stage].command)]


def part_name(stage: str, method: str = "") -> str:
    return f"{stage}-{method}" if method else stage


def current_revision(settings: Settings, stage: str, method: str = "") -> str:
    """Of this release's code."""
    declared = STAGES[stage]
    revision = declared.revision
    if declared.revised_for and not getattr(settings, declared.revised_for):
        revision -= 1
    return f"{revision}.{METHODS[method].revision}" if method else str(revision)


def stages_of(settings: Settings) -> list[str]:
    """The per-gene stages of a whole run."""
    with_heritability = settings.heritability or any("prior" in METHODS[name].steps for name in settings.methods)
    wanted = {"cv": settings.cv, "heritability": with_heritability}
    return [stage for stage in BLOCK_STAGES if wanted.get(stage, True)]
