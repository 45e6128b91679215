"""Spread tasks over processes, one BLAS thread each."""

import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import Any, TypeVar

from ebtwas import log

Result = TypeVar("Result")
WATCH_SECONDS = 0.1  # An orphaned worker stops almost at once, and so few checks cost nothing.


def job_count(requested: int | None) -> int:
    """By default the CPUs that this process may use; never more than a SLURM allocation."""
    from joblib import cpu_count

    allocation = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or ""
    jobs = requested or int(cpu_count())
    if allocation.isdecimal() and jobs > int(allocation) > 0:
        if requested:
            log.warn(f"--jobs {requested} exceeds the SLURM allocation; using {allocation}")
        return int(allocation)
    return jobs


def run_tasks(
    label: str, unit: str, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], jobs: int
) -> list[Result]:
    """The results of `function(*task)`, in order."""
    tasks = list(tasks)
    if len(tasks) <= 1:  # No worker is worth starting.
        jobs = 1
    results = stream_tasks(function, tasks, jobs, wave=len(tasks))
    return list(log.progress(results, label, len(tasks), unit))


def stream_tasks(
    function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], jobs: int, wave: int
) -> Iterator[Result]:
    """Tasks are made one `wave` ahead, so neither tasks nor results pile up in memory."""
    if jobs == 1:
        with _thread_pools(len(sys.modules)).limit(limits=1):
            yield from (function(*task) for task in tasks)
        return

    from joblib import Parallel, delayed, parallel_config

    tasks = iter(tasks)
    parent = os.getpid(), log.is_on_terminal()
    with parallel_config("loky", inner_max_num_threads=1, initializer=_follow_parent, initargs=parent):
        wave_tasks = list(islice(tasks, wave))
        while wave_tasks:
            parallel = Parallel(jobs, return_as="generator", batch_size=1, max_nbytes=None)
            results = parallel([delayed(_then_tidy)(function, task) for task in wave_tasks])
            wave_tasks = list(islice(tasks, wave))  # while the workers are busy
            yield from results


@lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> Any:
    """Finding them takes longer than a small task. Only an import can add one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _then_tidy(function: Callable[..., Result], task: tuple[Any, ...]) -> Result:
    """A worker collects garbage every second, and would spend a tenth of it on the objects of imported modules."""
    result = function(*task)
    gc.collect()
    gc.freeze()
    return result


def _follow_parent(parent: int, is_on_terminal: bool) -> None:
    """Leave Ctrl-C to the parent, and exit when it does, even by SIGKILL."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(WATCH_SECONDS)
        os._exit(1)

    if is_on_terminal:
        log.show_on_terminal()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
