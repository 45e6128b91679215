"""Every stage, once: its inputs, the settings it reads, its tables and its revision."""

from dataclasses import dataclass

from ebtwas.settings import names_for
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
    prior: str = ""  # the stage that learns their prior
    revision: int = 1  # Raise it with any change to the stage's results, so that stored ones are not reused.


_FOLDS = ("folds", "folds_by", "seed")
STAGES = {
    "expression": Stage("ingest", reads=names_for("expression")),
    "genotypes": Stage("ingest", reads=names_for("genotypes")),
    "filter": Stage("filter", ("genotypes",), names_for("filter"), publishes=("variants",)),
    "plan": Stage("assign", ("filter", "expression"), names_for("plan")),
    "assign": Stage("assign", ("plan",), names_for("assign"), ("snps", "selected"), ("snps", "genes")),
    "ols": Stage("ols", ("assign",), ("pooled_variance",), ("ols",), ("ols",)),
    "prior": Stage("prior", ("plan",), publishes=("prior",)),
    "fold-priors": Stage("prior", ("plan",), _FOLDS),
    "fit": Stage(
        "fit", ("plan",), (), ("weights", "inclusion", "fits"), ("weights", "inclusion", "fits", "genes"),
        methods="methods", prior="prior",
    ),
    "cv": Stage(
        "cv", ("plan",), (*_FOLDS, "select_once"), ("scores",), ("scores",), methods="scored_methods",
        prior="fold-priors",
    ),
}  # fmt: skip
BLOCK_STAGES = tuple(name for name, stage in STAGES.items() if stage.tables)
PUBLISHED = tuple(dict.fromkeys(table for stage in STAGES.values() for table in stage.publishes))


def publishers(table: str) -> list[str]:
    """The stages that publish a table, the one with the final word first."""
    return [name for name in reversed(STAGES) if table in STAGES[name].publishes]


def part_name(stage: str, method: str = "") -> str:
    return f"{stage}-{method}" if method else stage


def current_revision(stage: str, method: str = "") -> str:
    """Of this release's code."""
    return f"{STAGES[stage].revision}.{METHODS[method].revision}" if method else str(STAGES[stage].revision)
