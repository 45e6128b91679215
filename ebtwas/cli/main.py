"""The `ebtwas` command: its table of subcommands, and how it ends."""

import errno
import os
import signal
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Annotated, NoReturn

import typer

from ebtwas import __version__
from ebtwas.cli import results, stages, studies, tables
from ebtwas.errors import InputError

COMMANDS: tuple[Callable[..., None], ...] = (
    stages.run, stages.check, stages.ingest, stages.filter_, stages.assign, stages.ols, stages.prior, stages.fit,
    stages.cv, stages.merge, stages.status, results.export, results.predict, results.report, tables.regress,
    tables.fit_summary, studies.simulate, studies.demo,
)  # fmt: skip
FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
for command in COMMANDS:
    app.command(command.__name__.strip("_").replace("_", "-"))(command)
app.add_typer(studies.study, name="study")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ebtwas {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Train multi-tissue TWAS models by empirical Bayes shrinkage."""


def _fail(message: str, code: int = 1) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(code)


def _stop(number: int, _: object) -> NoReturn:
    _fail("stopped by a signal. Finished work is kept; run the same command to resume.", 128 + number)


def main() -> None:
    # Before NumPy loads: parallelism is by process, and one thread keeps results the same for any --jobs.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    try:
        app(prog_name="ebtwas")
    except InputError as error:
        _fail(str(error))
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        if error.errno in FULL_DISK:
            _fail(
                f"{place}the disk is full or over quota. Finished work is kept; free space and run the command again."
            )
        _fail(f"{place}{error.strerror or error}. Check the path and its permissions.")
    except (BrokenExecutor, MemoryError):
        _fail(
            "a worker was killed or out of memory. Finished work is kept; run again with more memory or fewer --jobs."
        )
