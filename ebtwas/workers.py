"""Spread tasks over processes, one BLAS thread each."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from ebtwas import log

Result = TypeVar("Result")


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
    label: str, unit: str, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], jobs: int,
    total: int | None = None,
) -> list[Result]:  # fmt: skip
    """The results of `function(*task)`, in order. Given their `total`, tasks are made only as workers need them."""
    if total is None:
        tasks = list(tasks)
        total = len(tasks)
    if jobs == 1 or total <= 1:
        from threadpoolctl import threadpool_limits

        with threadpool_limits(1):
            return list(log.progress((function(*task) for task in tasks), label, total, unit))

    from joblib import Parallel, delayed, parallel_config

    with parallel_config("loky", inner_max_num_threads=1, initializer=_follow_parent, initargs=(os.getpid(),)):
        parallel = Parallel(jobs, return_as="generator", batch_size=1, max_nbytes=None)
        return list(log.progress(parallel(delayed(function)(*task) for task in tasks), label, total, unit))


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and exit when it does, even by SIGKILL."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
