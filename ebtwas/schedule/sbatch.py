"""Talk to SLURM: the user's options for sbatch, the queue, and the largest array."""

import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ebtwas import log
from ebtwas.errors import InputError

DEFAULT_ARRAY_SIZE = 1001  # SLURM's own default of MaxArraySize
SHORT = {"a": "array", "c": "cpus-per-task", "d": "dependency", "h": "help", "M": "clusters", "t": "time"}
SHORT |= {"Q": "quiet", "V": "version"}
WITHOUT_VALUE = "hHOQsvVW"  # These letters may share one hyphen.
# With these, sbatch prints no ID of a job, or runs something else than our script.
REFUSED = ("array", "help", "quiet", "test-only", "usage", "version", "wrap")


@dataclass(frozen=True)
class UserFlags:
    words: list[str]
    values: dict[str, str]  # by the option's long name, as far as it was written

    def value(self, option: str) -> str | None:
        """sbatch takes any start of a name that is not another option's too."""
        starts = (name for name in self.values if option.startswith(name) and name not in ("mem", "wait"))
        name = option if option in self.values else next((name for name in starts if len(name) > 2), "")
        return self.values.get(name)

    def with_estimates(self, cpus: int, gigabytes_a_cpu: int, hours: int) -> list[str]:
        """Our estimates of what they do not name, and then the user's own."""
        estimates = []
        given_cpus = self.value("cpus-per-task") or ""
        if not given_cpus and self.value("cpus-per-gpu") is None:
            estimates.append(f"--cpus-per-task={cpus}")
        if all(self.value(option) is None for option in ("mem", "mem-per-cpu", "mem-per-gpu")):
            estimates.append(f"--mem={gigabytes_a_cpu * (int(given_cpus) if given_cpus.isdecimal() else cpus)}G")
        if self.value("time") is None:
            estimates.append(f"--time={hours}:00:00")
        return [*estimates, *self.words]


def split_words(text: str, flag: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError:
        raise InputError(f"{flag} has an open quote or ends in a backslash: {text}. Write it as for a shell.") from None


def read_flags(job: str, text: str) -> UserFlags:
    flag = f"--{job}-flags"
    words = split_words(text, flag)
    values = {}
    waiting = None  # the option that the next word may belong to
    for word in words:
        if word.startswith("--") and word != "--":
            name, equals, value = word[2:].partition("=")
            values[name] = value
            waiting = None if equals else name
        elif re.match("-[A-Za-z]", word):
            letters = word[1:].lstrip(WITHOUT_VALUE)
            values |= {SHORT.get(letter, letter): "" for letter in word[1 : len(word) - len(letters)]}
            name = SHORT.get(letters[:1], letters[:1])
            values[name] = letters[1:]
            waiting = name if len(letters) == 1 else None
        elif waiting and word != "--":
            values[waiting], waiting = word, None
        else:
            raise InputError(f"{flag} has '{word}', which is no option, so sbatch would take it for the script.")
    flags = UserFlags(words, values)
    for option in (*REFUSED, *["dependency"] * (job != "prepare")):
        if flags.value(option) is not None:
            raise InputError(f"{flag} has `--{option}`, with which the jobs cannot wait for each other. Leave it out.")
    return flags


def array_size(cluster: str | None = None) -> int:
    """A task's number must be below this."""
    if not shutil.which("scontrol"):
        return DEFAULT_ARRAY_SIZE
    config = _run(["scontrol", *_on(cluster), "show", "config"]).stdout
    limits = re.findall(r"(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", config)
    return min((int(limit) for limit in limits if int(limit) > 0), default=DEFAULT_ARRAY_SIZE)


def try_flags(job: str, flags: Sequence[str], cluster: str | None) -> None:
    """Ask SLURM whether it would take such a job."""
    done = _run(["sbatch", "--test-only", "--wrap=true", *_on(cluster), *flags])
    if done.returncode:
        raise _refusal(job, done.stderr, "Nothing was submitted.")


class Queue:
    """The jobs of one submission. If one is refused, those before it are cancelled."""

    def __init__(self, folder: Path, cluster: str | None, dry_run: bool) -> None:
        self.cluster = cluster
        self._folder = folder
        self._dry_run = dry_run
        self._ids: list[str] = []

    def add(self, name: str, log_name: str, flags: list[str], *arguments: str) -> str:
        output = f"--output={str(self._folder.parent).replace('%', '%%')}/{name}-{log_name}.log"
        sbatch = ["sbatch", "--parsable", f"--job-name=ebtwas-{name}", output, "--kill-on-invalid-dep=yes"]
        # A job can wait only for one on its own cluster.
        command = [*sbatch, *flags, *_on(self.cluster), str(self._folder / f"{name}.sh"), *arguments]
        if self._dry_run:
            log.say(shlex.join(command))
            return name.upper()
        done = _run(command)
        if done.returncode:
            raise _refusal(name, done.stderr, self._cancel())
        answers = re.findall(r"^(\d+)(?:;(\S+))?\s*$", done.stdout, re.MULTILINE)
        if not answers:
            raise InputError(f"sbatch gave no ID for the {name} job, so look for it with squeue. {self._cancel()}")
        job_id, cluster = answers[-1]
        if self.cluster and cluster:  # Of several clusters, sbatch has now chosen one.
            self.cluster = cluster
        self._ids.append(job_id)
        return job_id

    def _cancel(self) -> str:
        command = ["scancel", *_on(self.cluster), *self._ids]
        if self._ids and _run(command).returncode:
            return f"Cancel the jobs before it with `{shlex.join(command)}`."
        return "Of the jobs before it, no job is left in the queue."


def _on(cluster: str | None) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _run(command: Sequence[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)


def _refusal(job: str, reason: str, state: str) -> InputError:
    return InputError(
        f"sbatch refused the {job} job: {reason.strip()}\n"
        f"{state} Give options that your cluster accepts with --{job}-flags."
    )
