"""`submit`: a run as dependent SLURM jobs, which are prepare, arrays of shards, and merge."""

import re
import shlex
import shutil
import subprocess
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ebtwas import log
from ebtwas.errors import InputError
from ebtwas.formats.atomic import write_text
from ebtwas.prepare.check import Inputs, check
from ebtwas.schedule.memory import gigabytes
from ebtwas.schedule.shards import as_array
from ebtwas.settings import Settings, as_toml
from ebtwas.store.manifest import MANIFEST, earlier_run
from ebtwas.store.stages import STAGES, stages_of

DEFAULT_ARRAY_SIZE = 1001  # SLURM's own default of MaxArraySize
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
    prepare_flags: str = ""  # Each replaces that job's sbatch options.
    shard_flags: str = ""
    merge_flags: str = ""
    dry_run: bool = False


def submit(inputs: Inputs, run: Path, settings: Settings, request: JobRequest) -> str:
    """Return the merge job's ID."""
    if not request.dry_run and not shutil.which("sbatch"):
        raise InputError("sbatch is not on the path. Submit from a SLURM login node, or use `ebtwas run`.")
    indexes, throttle = _parse_array(request.array, request.shards)
    earlier_run(run)  # This refuses a folder that holds something else.
    memory = gigabytes(check(inputs, settings), settings)  # A typing error should show now, not after the queue.
    run = run.resolve()
    logs = run.with_name(f"{run.name}.logs")
    folder = _new_folder(logs)
    _write_scripts(folder, inputs, run, settings, request)

    def resources(job: str, given: str, cpus: int, hours: int) -> list[str]:
        estimated = f"--cpus-per-task={cpus} --mem={memory[job] * cpus}G --time={hours}:00:00"
        return shlex.split(given or estimated)

    queue = _Queue(folder, request.dry_run)
    flags = resources("prepare", request.prepare_flags, request.jobs or PREPARE_CPUS, PREPARE_HOURS)
    prepare = queue.add("prepare", "%j", flags)
    arrays = []
    for offset, tasks in _arrays(indexes, _array_size()).items():
        flags = resources("shard", request.shard_flags, request.jobs or 1, SHARD_HOURS)
        flags += [f"--array={as_array(tasks)}{throttle}", f"--dependency=afterok:{prepare}"]
        log_name = f"%A-{offset}+%a" if offset else "%A-%a"
        arrays.append(queue.add("shard", log_name, flags, str(offset)))
    flags = resources("merge", request.merge_flags, 1, MERGE_HOURS)
    # After any outcome, since a failed merge is what names the shards to run again.
    flags.append(f"--dependency=afterany:{':'.join(arrays)}")
    merge = queue.add("merge", "%j", flags)

    places = f"The scripts are in {folder}, and the logs go to {logs}."
    if request.dry_run:
        log.say(f"Nothing was submitted. {places}")
        return ""
    log.say(f"Submitted prepare {prepare}, shards {', '.join(arrays)} and merge {merge}. {places}")
    return merge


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


class _Queue:
    """If one job is refused, those before it are cancelled."""

    def __init__(self, folder: Path, dry_run: bool) -> None:
        self._folder = folder
        self._dry_run = dry_run
        self._ids: list[str] = []

    def add(self, name: str, log_name: str, flags: list[str], *arguments: str) -> str:
        output = f"--output={str(self._folder.parent).replace('%', '%%')}/{name}-{log_name}.log"
        sbatch = ["sbatch", "--parsable", f"--job-name=ebtwas-{name}", output, "--kill-on-invalid-dep=yes"]
        command = [*sbatch, *flags, str(self._folder / f"{name}.sh"), *arguments]
        if self._dry_run:
            log.say(shlex.join(command))
            return name.upper()
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            if self._ids:
                subprocess.run(["scancel", *self._ids], check=False)
            raise InputError(
                f"sbatch refused the {name} job, so no job is left in the queue: {done.stderr.strip()}\n"
                f"Give options that your cluster accepts with --{name}-flags."
            )
        last_line = done.stdout.strip().splitlines()[-1]
        job_id = last_line.split(";")[0]  # The cluster's name may follow.
        self._ids.append(job_id)
        return job_id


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


def _array_size() -> int:
    if not shutil.which("scontrol"):
        return DEFAULT_ARRAY_SIZE
    config = subprocess.run(["scontrol", "show", "config"], capture_output=True, text=True).stdout
    limits = re.findall(r"(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", config)
    return min((int(limit) for limit in limits if int(limit) > 0), default=DEFAULT_ARRAY_SIZE)
