"""`submit`: a run as dependent SLURM jobs, which are prepare, arrays of shards, and merge."""

import os
import re
import shlex
import shutil
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ebtwas import log
from ebtwas.errors import InputError, examples
from ebtwas.formats.atomic import write_text
from ebtwas.formats.files import local
from ebtwas.prepare.check import Inputs, check
from ebtwas.schedule.memory import gigabytes
from ebtwas.schedule.sbatch import Queue, UserFlags, array_size, read_flags, try_flags
from ebtwas.schedule.shards import as_array
from ebtwas.settings import Settings, as_toml
from ebtwas.store.manifest import MANIFEST, earlier_run
from ebtwas.store.stages import STAGES, stages_of

# A smaller request starts sooner, and a job that runs out of time resumes when it is submitted again.
PREPARE_CPUS = 2
PREPARE_HOURS = 4
SHARD_HOURS = 4
MERGE_HOURS = 1


@dataclass(frozen=True)
class JobRequest:
    shards: int
    command: Sequence[str]  # that starts ebtwas on a node
    jobs: int | None = None  # CPUs of the prepare job and of each shard
    array: str = ""  # the shards to run, if not all
    prepare_flags: str = ""  # Each adds to that job's sbatch options.
    shard_flags: str = ""
    merge_flags: str = ""
    dry_run: bool = False


def submit(inputs: Inputs, run: Path, settings: Settings, request: JobRequest) -> str:
    """Return the merge job's ID."""
    if not request.dry_run and not shutil.which("sbatch"):
        raise InputError("sbatch is not on the path. Submit from a SLURM login node, or use `ebtwas run`.")
    indexes, throttle = _parse_array(request.array, request.shards)
    given = {
        "prepare": read_flags("prepare", request.prepare_flags),
        "shard": read_flags("shard", request.shard_flags),
        "merge": read_flags("merge", request.merge_flags),
    }
    cluster = _cluster(given.values())
    earlier_run(local(run))  # This refuses a folder that holds something else.
    memory = gigabytes(check(inputs, settings), settings)  # A typing error should show now, not after the queue.
    flags = {
        "prepare": given["prepare"].with_estimates(request.jobs or PREPARE_CPUS, memory["prepare"], PREPARE_HOURS),
        "shard": given["shard"].with_estimates(request.jobs or 1, memory["shard"], SHARD_HOURS),
        "merge": given["merge"].with_estimates(1, memory["merge"], MERGE_HOURS),
    }
    for job in ("shard", "merge"):  # The first job is its own trial.
        if given[job].words and not request.dry_run:
            try_flags(job, flags[job], cluster)
    run = run.resolve()
    logs = run.with_name(f"{run.name}.logs")
    folder = _new_folder(logs)
    _write_scripts(folder, inputs, run, settings, request)

    queue = Queue(folder, cluster, request.dry_run)
    prepare = queue.add("prepare", "%j", flags["prepare"])
    arrays = []
    for offset, tasks in _arrays(indexes, array_size(queue.cluster)).items():
        array = [f"--array={as_array(tasks)}{throttle}", f"--dependency=afterok:{prepare}"]
        log_name = f"%A-{offset}+%a" if offset else "%A-%a"
        arrays.append(queue.add("shard", log_name, flags["shard"] + array, str(offset)))
    # After any outcome, since a failed merge is what names the shards to run again.
    merge = queue.add("merge", "%j", [*flags["merge"], f"--dependency=afterany:{':'.join(arrays)}"])

    places = f"The scripts are in {folder}, and the logs go to {logs}."
    if request.dry_run:
        log.say(f"Nothing was submitted. {places}")
        return ""
    log.say(f"Submitted prepare {prepare}, shards {', '.join(arrays)} and merge {merge}. {places}")
    return merge


def _cluster(given: Iterable[UserFlags]) -> str | None:
    named = {cluster for flags in given if (cluster := flags.value("clusters"))}
    if len(named) > 1:
        raise InputError(f"The jobs wait for each other, so they need one cluster, not {examples(sorted(named))}.")
    return named.pop() if named else os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS")


def _new_folder(logs: Path) -> Path:
    number = 1
    while True:
        folder = logs / f"submission-{number}"
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            number += 1
        else:
            return folder


def _write_scripts(folder: Path, inputs: Inputs, run: Path, settings: Settings, request: JobRequest) -> None:
    def line(*words: object) -> str:
        return shlex.join([*request.command, *map(str, words)])

    config = folder / "settings.toml"
    record = folder / "prepared.json"
    stages = list(dict.fromkeys(STAGES[stage].command for stage in stages_of(settings)))
    write_text(config, as_toml(settings))
    jobs = [f"--jobs={request.jobs}"] if request.jobs else []
    files = [f"--{name}={path.absolute()}" for name, paths in vars(inputs).items() for path in paths]
    scripts = {
        "prepare": [
            line("ingest", *files, "--config", config, "--out", run, *jobs),
            *(line(stage, run, *jobs) for stage in ("filter", "prior")),
            shlex.join(["cp", str(run / MANIFEST), str(record)]),
        ],
        "shard": [
            "# Where shards outnumber an array's tasks, the argument is added to the task's number.",
            f"shard=$((${{1:-0}} + SLURM_ARRAY_TASK_ID))/{request.shards}",
            *(line(stage, run, *jobs) + ' --shard "$shard"' for stage in stages),
        ],
        "merge": [line("merge", run, "--require", stages[-1], "--prepared", record)],
    }
    for name, lines in scripts.items():
        write_text(folder / f"{name}.sh", "\n".join(["#!/usr/bin/env bash", "set -euo pipefail", *lines, ""]))


def _parse_array(text: str, shards: int) -> tuple[list[int], str]:
    """sbatch's notation, such as 2,5-9:2%10: the shards, and the limit on how many run at once."""
    ranges, percent, limit = (text or f"1-{shards}").partition("%")
    refusal = f"--array is '{text}'. Give shards from 1 to {shards}, such as 2,5-7."
    if percent and not limit.isdecimal():
        raise InputError(refusal)
    indexes: set[int] = set()
    for part in ranges.split(","):
        match = re.fullmatch(r"(?P<first>[1-9]\d*)(?:-(?P<last>\d+)(?::(?P<step>[1-9]\d*))?)?", part)
        if not match:
            raise InputError(refusal)
        first = int(match["first"])
        last = int(match["last"] or first)
        if not first <= last <= shards:
            raise InputError(refusal)
        indexes.update(range(first, last + 1, int(match["step"] or 1)))
    return sorted(indexes), percent + limit


def _arrays(indexes: list[int], size: int) -> dict[int, list[int]]:
    """Task numbers below `size`, by the offset that turns them into shards."""
    arrays = defaultdict(list)
    for index in indexes:
        arrays[index - index % size].append(index % size)
    return arrays
