"""`submit`: a run as dependent SLURM jobs, which are prepare, arrays of shards, and merge."""

import re
import shlex
import shutil
import subprocess
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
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

DEFAULT_ARRAY_SIZE = 1001


@dataclass(frozen=True)
class Request:
    shards: int
    command: Sequence[str]  # that starts ebtwas on a node
    jobs: int | None = None  # CPUs of the prepare job and of each shard
    array: str = ""  # the shards to run, if not all
    prepare_flags: str = ""  # Each replaces that job's sbatch options.
    shard_flags: str = ""
    merge_flags: str = ""
    dry_run: bool = False


def submit(inputs: Inputs, run: Path, settings: Settings, request: Request) -> str:
    """Return the merge job's ID."""
    if not request.dry_run and not shutil.which("sbatch"):
        raise InputError("sbatch is not on the path. Submit from a SLURM login node, or use `ebtwas run`.")
    indexes, throttle = _parse_array(request.array, request.shards)
    earlier_run(run)
    memory = gigabytes(check(inputs, settings), settings)  # A typing error should show now, not after the queue.
    run = run.resolve()
    logs = run.with_name(f"{run.name}.logs")
    folder = _new_folder(logs)
    _write_scripts(folder, inputs, run, settings, request)

    def resources(job: str, given: str, cpus: int, hours: int) -> list[str]:
        own = f"--cpus-per-task={cpus} --mem={memory[job] * cpus}G --time={hours}:00:00"
        return shlex.split(given or own)

    queue = _Queue(folder, request.dry_run)
    prepare = queue.add("prepare", "%j", resources("prepare", request.prepare_flags, request.jobs or 2, 4))
    arrays = []
    for offset, tasks in _arrays(indexes, _array_size()).items():
        options = [f"--array={as_array(tasks)}{throttle}", f"--dependency=afterok:{prepare}"]
        flags = resources("shard", request.shard_flags, request.jobs or 1, 4) + options
        arrays.append(queue.add("shard", f"%A-{offset}+%a" if offset else "%A-%a", flags, str(offset)))
    # After any outcome, since a failed merge is what names the shards to run again.
    after = f"--dependency=afterany:{':'.join(arrays)}"
    merge = queue.add("merge", "%j", [*resources("merge", request.merge_flags, 1, 1), after])
    done = (
        "Nothing was submitted"
        if request.dry_run
        else f"Submitted prepare {prepare}, shards {', '.join(arrays)} and merge {merge}"
    )
    log.say(f"{done}. The scripts are in {folder}, and the logs go to {logs}.")
    return "" if request.dry_run else merge


def _new_folder(logs: Path) -> Path:
    for number in count(1):
        try:
            (folder := logs / f"submission-{number}").mkdir(parents=True)
        except FileExistsError:
            continue
        break
    return folder


def _write_scripts(folder: Path, inputs: Inputs, run: Path, settings: Settings, request: Request) -> None:
    def line(*words: object) -> str:
        return shlex.join([*request.command, *map(str, words)])

    config, record = folder / "settings.toml", folder / "prepared.json"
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
        self._folder, self._dry_run = folder, dry_run
        self._ids: list[str] = []

    def add(self, name: str, log_name: str, flags: list[str], *arguments: str) -> str:
        output = f"--output={str(self._folder.parent).replace('%', '%%')}/{name}-{log_name}.log"
        own = ["sbatch", "--parsable", f"--job-name=ebtwas-{name}", output, "--kill-on-invalid-dep=yes"]
        command = [*own, *flags, str(self._folder / f"{name}.sh"), *arguments]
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
        self._ids.append(done.stdout.strip().splitlines()[-1].split(";")[0])
        return self._ids[-1]


def _parse_array(text: str, shards: int) -> tuple[list[int], str]:
    """sbatch's notation, such as 2,5-9:2%10: the shards, and the limit on how many run at once."""
    ranges, percent, limit = (text or f"1-{shards}").partition("%")
    matches = [re.fullmatch(r"([1-9]\d*)(?:-(\d+)(?::([1-9]\d*))?)?", part) for part in ranges.split(",")]
    spans = [(int(m[1]), int(m[2] or m[1]), int(m[3] or 1)) for m in matches if m]
    if not all(matches) or (percent and not limit.isdecimal()) or not all(a <= b <= shards for a, b, _ in spans):
        raise InputError(f"--array is '{text}'. Give shards from 1 to {shards}, such as 2,5-7.")
    return sorted({index for a, b, step in spans for index in range(a, b + 1, step)}), percent + limit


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
    return min(filter(None, map(int, limits)), default=DEFAULT_ARRAY_SIZE)
