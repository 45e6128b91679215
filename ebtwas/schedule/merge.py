"""`merge` and `status`: which shards are done, and joining them."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from ebtwas import log
from ebtwas.errors import InputError
from ebtwas.formats.files import digest
from ebtwas.schedule.runner import publish_stage, unfinished
from ebtwas.schedule.shards import as_array, owners, receipts
from ebtwas.store.run import PUBLISHED, Run
from ebtwas.store.schemas import STAGE_TABLES
from ebtwas.train.plan import Block, blocks_of, planned_genes
from ebtwas.train.prior import ensure_priors


@dataclass
class Progress:
    """One stage's state."""

    blocks_left: int
    started: bool
    count: int = 0  # of shards; 0 when the stage was not run in shards
    missing: set[int] = field(default_factory=set)
    stale: set[int] = field(default_factory=set)
    mismatched: list[str] = field(default_factory=list)

    @property
    def complete(self) -> bool:
        return self.started and not (self.blocks_left or self.missing or self.stale)

    def faults(self) -> str:
        parts = [f"missing shards {as_array(self.missing)} of {self.count}"] * bool(self.missing)
        parts += [f"stale shards {as_array(self.stale)} of {self.count}, made with other inputs or settings"] * bool(
            self.stale
        )
        parts += [f"mismatched shards {', '.join(self.mismatched)}, from another split"] * bool(self.mismatched)
        return "; ".join(parts) or f"{self.blocks_left} blocks of genes are not done"


def _progress(run: Run, blocks: list[Block], required: str | None = None) -> dict[str, Progress]:
    found = {stage: receipts(run, stage) for stage in STAGE_TABLES}
    result = {}
    for stage, own in found.items():
        left = {block.number for block in unfinished(run, stage, blocks)}
        published = all(run.has(name) for name in STAGE_TABLES[stage] if name in PUBLISHED)
        state = result[stage] = Progress(
            len(left), published or stage == required or bool(own) or len(left) < len(blocks)
        )
        if published and not left:
            continue
        # The split that is nearest to complete is the one meant. A stage with no receipt follows the other stages.
        votes = own or {
            shard: current for stage_receipts in found.values() for shard, current in stage_receipts.items()
        }
        tally = Counter(shard.count for shard, current in votes.items() if current) or Counter(s.count for s in votes)
        if not tally or not state.started:
            continue
        state.count = max(tally, key=lambda count: (tally[count] / count, count))
        lacking = {
            owner for block, owner in zip(blocks, owners(blocks, state.count), strict=True) if block.number in left
        }
        listed = {shard.index: current for shard, current in own.items() if shard.count == state.count}
        state.stale = {index for index, current in listed.items() if not current}
        state.missing = ((set(range(1, state.count + 1)) - set(listed)) | lacking) - state.stale
        state.mismatched = sorted(
            str(shard) for shard, current in own.items() if shard.count != state.count and current
        )
    return result


def merge(run: Run, last: str | None = None) -> None:
    """Stages that no shard has begun are passed over, unless they are `last`."""
    if last not in (None, *STAGE_TABLES):
        raise InputError(f"--require is '{last}'. Choose from: {', '.join(STAGE_TABLES)}.")
    genes = planned_genes(run)
    progress = _progress(run, blocks_of(genes), last)
    started = {stage: state for stage, state in progress.items() if state.started}
    if not started:
        raise InputError(
            f"{run.path} has no shards to merge. Run `ebtwas assign {run.path} --shard I/N` and the later stages."
        )
    broken = {stage: state for stage, state in started.items() if not state.complete}
    if broken:
        count = max(state.count for state in broken.values())
        redo = {index for state in broken.values() if state.count == count for index in state.missing | state.stale}
        cure = (
            f"Run them again with --shard I/{count}: sbatch --array={as_array(redo)}"
            if redo
            else "Run those stages again."
        )
        faults = "".join(f"  {stage}: {state.faults()}\n" for stage, state in broken.items())
        raise InputError(f"{run.path} cannot be merged.\n{faults}{cure}")
    for stage in progress:
        if stage in started:
            publish_stage(run, stage, genes)
        log.say(f"merge: {stage} is merged" if stage in started else f"merge: {stage} has not been run")
    ensure_priors(run, 1, for_fit="fit" in started, for_cv=False)


def status(run: Run) -> str:
    ingested = run.is_done("expression") and run.is_done("genotypes")
    states = {"ingest": "done" if ingested else "not done", "filter": "done" if run.has("variants") else "not done"}
    states |= dict.fromkeys(STAGE_TABLES, "not done")
    if ingested and run.is_done("filter"):
        for stage, state in _progress(run, blocks_of(planned_genes(run))).items():
            if state.complete:
                merged = all(run.has(name) for name in STAGE_TABLES[stage] if name in PUBLISHED)
                states[stage] = "done" if merged else "all shards are finished; run `ebtwas merge`"
            elif state.started:
                states[stage] = state.faults()
    lines = [f"{run.path}: preset {run.settings.preset}, methods {', '.join(run.settings.methods)}"]
    lines += [f"  {stage:<8}{state}" for stage, state in states.items()]
    return "\n".join(lines + [f"  {path} has changed since it was read" for path in changed_inputs(run)])


def changed_inputs(run: Run) -> list[str]:
    return [path for path, known in run.files.items() if Path(path).is_file() and digest(Path(path)) != known]
