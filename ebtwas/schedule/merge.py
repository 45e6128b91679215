"""`merge`: which shards are done, and joining them."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from ebtwas import log
from ebtwas.errors import InputError
from ebtwas.schedule.runner import publish_stage
from ebtwas.schedule.sbatch import array_size
from ebtwas.schedule.shards import Shard, as_array, owners, receipts
from ebtwas.store.blocks import Block, blocks_of, plan_path, read_plan, unfinished
from ebtwas.store.manifest import read_manifest
from ebtwas.store.publishing import differences
from ebtwas.store.run import Run
from ebtwas.store.stages import BLOCK_STAGES, STAGES, stages_of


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
        parts = []
        if self.missing:
            parts.append(f"missing shards {as_array(self.missing)} of {self.count}")
        if self.stale:
            parts.append(f"stale shards {as_array(self.stale)} of {self.count}, made with other inputs or settings")
        if self.mismatched:
            parts.append(f"mismatched shards {', '.join(self.mismatched)}, from another split")
        return "; ".join(parts) or f"{self.blocks_left} blocks of genes are not done"


def progress_of(run: Run, blocks: list[Block], required: str | None = None) -> dict[str, Progress]:
    found = {stage: receipts(run, stage) for stage in BLOCK_STAGES}
    wanted = [*stages_of(run.settings), required]
    for stage in found.keys() - wanted:  # Shards of earlier settings are no sign that it is wanted now.
        found[stage] = {shard: current for shard, current in found[stage].items() if current}
    all_receipts = {shard: current for stage_receipts in found.values() for shard, current in stage_receipts.items()}
    progress = {}
    for stage, stage_receipts in found.items():
        left = unfinished(run, stage, blocks)
        begun = len(left) < len(blocks) and (stage in wanted or not left)
        published = run.has(STAGES[stage].publishes[0])
        state = Progress(len(left), started=published or stage == required or bool(stage_receipts) or begun)
        votes = stage_receipts or all_receipts  # A stage with no receipt follows the other stages.
        if left and state.started and votes:
            state.count = _meant_split(votes)
            block_owners = zip(blocks, owners(blocks, state.count), strict=True)
            unfinished_shards = {owner for block, owner in block_owners if block.number in left}
            _note_faults(state, stage_receipts, unfinished_shards)
        progress[stage] = state
    return progress


def _meant_split(votes: dict[Shard, bool]) -> int:
    """The number of shards of the split that is nearest to complete. Stale receipts count only if all are stale."""
    tally = Counter(shard.count for shard, current in votes.items() if current)
    if not tally:
        tally = Counter(shard.count for shard in votes)
    return max(tally, key=lambda count: (tally[count] / count, count))


def _note_faults(state: Progress, stage_receipts: dict[Shard, bool], unfinished_shards: set[int]) -> None:
    listed = {shard.index: current for shard, current in stage_receipts.items() if shard.count == state.count}
    without_receipt = set(range(1, state.count + 1)) - set(listed)
    state.stale = {index for index, current in listed.items() if not current}
    state.missing = (without_receipt | unfinished_shards) - state.stale
    state.mismatched = sorted(
        str(shard) for shard, current in stage_receipts.items() if shard.count != state.count and current
    )


def merge(run: Run, last: str | None = None) -> None:
    """Stages that no shard has begun are passed over, unless they are `last`."""
    if last not in (None, *BLOCK_STAGES):
        raise InputError(f"--require is '{last}'. Choose from: {', '.join(BLOCK_STAGES)}.")
    if not run.is_done("filter") and run.is_published(last or "fit"):  # a finished run, copied without work/
        return
    run.record("filter")  # This fails, with the cure, if the variants are not filtered.
    no_shards = f"{run.path} has no shards to merge. Run `ebtwas assign {run.path} --shard I/N` and the later stages."
    if not plan_path(run).exists():
        raise InputError(no_shards)
    genes = read_plan(run)
    progress = progress_of(run, blocks_of(genes), last)
    started = {stage: state for stage, state in progress.items() if state.started}
    if not started:
        raise InputError(no_shards)
    broken = {stage: state for stage, state in started.items() if not state.complete}
    if broken:
        faults = "".join(f"  {stage}: {state.faults()}\n" for stage, state in broken.items())
        raise InputError(f"{run.path} cannot be merged.\n{faults}{_cure(list(broken.values()))}")
    for stage in progress:
        if stage in started:
            publish_stage(run, stage, genes)
            log.say(f"merge: {stage} is merged")
        elif stage == STAGES[stage].command:
            log.say(f"merge: {stage} has not been run")


def _cure(broken: list[Progress]) -> str:
    count = max(state.count for state in broken)
    redo = {index for state in broken if state.count == count for index in state.missing | state.stale}
    if redo and max(redo) >= array_size():
        return f"Run them again with `--shard I/{count}`. `ebtwas submit` can, though an array cannot count so high."
    if redo:
        return f"Run them again with `--shard I/{count}`: sbatch --array={as_array(redo)}"
    return "Run those stages again."


def require_prepared(run: Run, record: Path) -> None:
    """`record` is the manifest as a submission's first job left it, and exists only if that job succeeded."""
    if not record.exists():
        raise InputError(
            f"The prepare job did not finish, so any results in {run.path} are not this submission's. "
            f"See its log in {record.parent.parent}, and submit again."
        )
    prepared = read_manifest(record, run.path)
    if any(prepared.key(stage) != run.key(stage) for stage in BLOCK_STAGES):
        raise InputError(
            f"{run.path} was changed after this submission prepared it with {differences(prepared, run)}. Submit again."
        )
