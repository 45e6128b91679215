"""`status`: what is done, and what is kept. It writes nothing."""

import os
from pathlib import Path

from ebtwas.formats.files import digest
from ebtwas.prepare.external_checks import has_changed
from ebtwas.schedule.merge import progress_of
from ebtwas.store.blocks import blocks_of, plan_path, read_plan
from ebtwas.store.kept import Kept, kept_work
from ebtwas.store.parquet import stamps
from ebtwas.store.publishing import differences, states
from ebtwas.store.run import Run
from ebtwas.store.stages import BLOCK_STAGES, STAGES, current_revision


def status(run: Run) -> str:
    lines = [f"{run.path}: preset {run.settings.preset}, methods {', '.join(run.settings.methods)}"]
    lines += [f"  {stage:<7} {state}" for stage, state in _stage_states(run).items()]
    lines += [f"  {path} has changed since it was read" for path in changed_inputs(run)]
    if run.pip_caveat:
        lines += ["", run.pip_caveat]
    if kept := kept_work(run):
        lines += ["", f"Kept in work/, {size_text(sum(entry.size for entry in kept))} in all:", *listing(kept)]
        if unused := sum(entry.size for entry in kept if not entry.in_use):
            lines.append(f"`ebtwas clean` would delete the {size_text(unused)} not in use.")
    else:
        lines += ["", "There is no work/, so this copy holds no individual data, and nothing more can be fitted."]
    if earlier := states(run):
        lines += ["", "Earlier states, for `ebtwas restore RUN N`:"]
        lines += [f"  {number:<4}{differences(state, run)}" for number, state in earlier.items()]
    return "\n".join(lines)


def _stage_states(run: Run) -> dict[str, str]:
    ingested = run.has("variants") or (run.is_done("expression") and run.is_done("genotypes"))
    found = {"ingest": "done" if ingested else "not done"}
    for stage in ("filter", *BLOCK_STAGES):
        found[STAGES[stage].command] = "not done"
    if plan_path(run).exists():
        for stage, state in progress_of(run, blocks_of(read_plan(run))).items():
            if state.started:
                found[stage] = "all shards are finished; run `ebtwas merge`" if state.complete else state.faults()
    for stage in ("filter", *BLOCK_STAGES):
        table = STAGES[stage].publishes[0]
        if run.has(table):
            found[stage] = f"done, by ebtwas {stamps(run.output(table))['version']}"
            if _code_differs(run, stage):
                command = STAGES[stage].command
                found[stage] += f"; this version's code differs, so `ebtwas {command}` would compute it anew"
    return found


def _code_differs(run: Run, stage: str) -> bool:
    return any(run.revision(stage, part) != current_revision(run.settings, stage, part) for part in run.parts(stage))


def listing(kept: list[Kept]) -> list[str]:
    return [
        f"  {entry.folder.name:<38}{size_text(entry.size):>10}  {'in use' if entry.in_use else 'not in use'}"
        for entry in kept
    ]


def size_text(size: float) -> str:
    if size >= 1e9:
        return f"{size / 1e9:,.1f} GB"
    if size >= 1e6:
        return f"{size / 1e6:,.1f} MB"
    return f"{size / 1e3:,.1f} kB"


def changed_inputs(run: Run) -> list[str]:
    changed = [path for path, known in run.files.items() if _is_readable(path) and digest(Path(path)) != known]
    return changed + [path for path in run.settings.borrow if os.access(path, os.R_OK) and has_changed(run, path)]


def _is_readable(path: str) -> bool:
    """The inputs of someone else's run may be closed to us."""
    return os.access(path, os.R_OK) and os.path.isfile(path)
