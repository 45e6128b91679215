"""The `ebtwas` command: its table of subcommands, and how it ends."""

import errno
import gc
import io
import os
import re
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from ebtwas import __version__, log
from ebtwas.cli import cluster, results, stages, studies, tables
from ebtwas.cli.options import COLUMNS_HEADING, HEADINGS
from ebtwas.cli.stopping import stopped_by_signals
from ebtwas.errors import InputError

GROUPS: dict[str, tuple[Callable[..., None], ...]] = {
    "Train models": (studies.demo, stages.check, stages.run, cluster.submit),
    "Use them": (results.associate, results.eqtl, results.export, results.predict, results.report),
    "Look after a run": (cluster.status, cluster.restore, cluster.clean),
    "One stage at a time": (
        stages.ingest,
        stages.filter_,
        stages.assign,
        stages.ols,
        stages.prior,
        stages.fit,
        stages.cv,
        cluster.merge,
    ),
    "Other fits, and experiments": (tables.regress, tables.fit_summary, studies.simulate),
}
FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _name(command: Callable[..., None]) -> str:
    return command.__name__.strip("_").replace("_", "-")


class _GroupedHelp(TyperGroup):
    """Commands under headings, each with its whole first paragraph."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        sections = {title: [_name(command) for command in commands] for title, commands in GROUPS.items()}
        last_title = list(sections)[-1]
        sections[last_title].append("study")
        width = max(map(len, self.commands))
        for title, names in sections.items():
            rows = []
            for name in names:
                first_paragraph = (self.commands[name].help or "").split("\n\n")[0]
                rows.append((name.ljust(width), first_paragraph))
            with formatter.section(title):
                formatter.write_dl(rows)


class _GroupedOptions(TyperCommand):
    """Options under headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in ("Arguments", *HEADINGS, COLUMNS_HEADING)}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
                sections[getattr(parameter, "rich_help_panel", None) or usual].append(record)
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)


app = typer.Typer(
    cls=_GroupedHelp, add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
)
for commands in GROUPS.values():
    for command in commands:
        app.command(_name(command), cls=_GroupedOptions)(command)
app.add_typer(studies.study, name="study")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ebtwas {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Train multi-tissue TWAS models by empirical Bayes shrinkage."""
    context.with_resource(log.on_terminal())


def _fail(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(1)


def _with_home(word: str) -> str:
    """A shell leaves the tilde of --out=~/run alone."""
    found = re.fullmatch(r"(--[\w-]+=)?(~/.*)", word)
    if not found or os.path.lexists("~"):
        return word
    return (found[1] or "") + os.path.expanduser(found[2])


def main() -> None:
    # Before NumPy loads: parallelism is by process, and one thread keeps results the same for any --jobs.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A path need not be in the terminal's encoding.
    try:
        with stopped_by_signals():
            app([_with_home(word) for word in sys.argv[1:]], prog_name="ebtwas")
    except InputError as error:
        _fail(str(error))
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        if error.errno in FULL_DISK:
            _fail(f"{place}the disk is full or over quota. Free space, and run the command again. A run resumes.")
        _fail(f"{place}{error.strerror or error}. Check the path and its permissions.")
    except (BrokenExecutor, MemoryError):
        _fail("a worker was killed or out of memory. Give it more memory or fewer --jobs. A run resumes.")
    finally:
        gc.freeze()  # Exit without searching the imported modules for garbage.
