"""A signal always stops the command, after its temporary files are removed if that is quick."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

SIGNAL_EXIT_BASE = 128  # Shells report death by signal N as exit code 128 + N.
RETRY_SECONDS = 0.05
GRACE_SECONDS = 20  # SLURM kills a job 30 seconds after its signal.
MESSAGE = "error: stopped by a signal. A run, or --traits, resumes if you give the same command again."


class _Stopped(SystemExit):
    pass


def _later(seconds: float, function: Callable[..., None], *arguments: int) -> None:
    timer = threading.Timer(seconds, function, arguments)
    timer.daemon = True
    timer.start()


@contextmanager
def stopped_by_signals() -> Iterator[None]:
    received: list[int] = []

    def stop(number: int, _: object) -> NoReturn:
        if not received:
            _later(GRACE_SECONDS, os._exit, SIGNAL_EXIT_BASE + number)  # in case a library swallows the exception
        received.append(number)
        raise _Stopped

    def on_lost_exception(lost: Any) -> None:
        """Python drops what is raised in a callback from C, as llvmlite's, or in a finaliser."""
        if isinstance(lost.exc_value, _Stopped):
            _later(RETRY_SECONDS, os.kill, os.getpid(), received[0])
        else:
            sys.__unraisablehook__(lost)

    sys.unraisablehook = on_lost_exception
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    try:
        yield
    finally:
        if received:  # Whatever else went wrong then follows from the signal.
            print(MESSAGE, file=sys.stderr)
            sys.exit(SIGNAL_EXIT_BASE + received[0])
