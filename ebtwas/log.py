"""Counts and progress, through the logger "ebtwas". The command sends them to standard error."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")
SECONDS_BETWEEN_LINES = 10  # often enough to show that a job is alive, and seldom enough to keep its log short
LOGGER = logging.getLogger("ebtwas")


class _Terminal(logging.Handler):
    """Unlike a StreamHandler, it follows a redirection of standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


_TERMINAL = _Terminal()


def show_on_terminal() -> None:
    LOGGER.addHandler(_TERMINAL)
    LOGGER.setLevel(logging.INFO)
    LOGGER.propagate = False  # A library may have given the root logger a handler.


@contextmanager
def on_terminal() -> Iterator[None]:
    level, propagate = LOGGER.level, LOGGER.propagate
    show_on_terminal()
    try:
        yield
    finally:
        LOGGER.removeHandler(_TERMINAL)
        LOGGER.setLevel(level)
        LOGGER.propagate = propagate


@contextmanager
def quiet() -> Iterator[None]:
    """For work that repeats what the log already has."""
    was_disabled, LOGGER.disabled = LOGGER.disabled, True
    try:
        yield
    finally:
        LOGGER.disabled = was_disabled


def is_on_terminal() -> bool:
    return _TERMINAL in LOGGER.handlers


def say(message: str) -> None:
    LOGGER.info(message)


def warn(message: str) -> None:
    LOGGER.warning(message)


def say_counts(label: str, counts: Mapping[str, int]) -> None:
    for what, count in counts.items():
        if count:
            say(f"{label}: {count:,} {what}")


def progress(items: Iterable[Item], label: str, total: int, unit: str) -> Iterator[Item]:
    """A bar on a terminal, and a counted line now and then elsewhere."""
    if is_on_terminal() and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import track

        yield from track(items, description=label, total=total, console=Console(stderr=True), transient=True)
        return
    last = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if done == total or time.monotonic() - last > SECONDS_BETWEEN_LINES:
            say(f"{label}: {done:,}/{total:,} {unit}")
            last = time.monotonic()
