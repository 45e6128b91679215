"""Options that several commands share. Those of the settings are made from their one table."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ebtwas.settings import FIELDS, flag_of

Command = Callable[..., None]
Flags = dict[str, Any]

RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="The run directory.", show_default=False)]
Genotypes = Annotated[
    list[Path], typer.Option(help="VCF, BCF, .bed or .pgen. Repeat it, or give a folder, for one file a chromosome.")
]
Expression = Annotated[list[Path], typer.Option(help="One tissue's file, or a folder with one file a tissue.")]
Covariates = Annotated[list[Path] | None, typer.Option(help="A folder with one file a tissue, or one file for all.")]
Config = Annotated[Path | None, typer.Option(help="TOML file of settings. Flags override it.")]
Jobs = Annotated[int | None, typer.Option(min=1, max=4096, help="Processes. [default: the CPUs allowed]")]
ShardText = Annotated[str | None, typer.Option("--shard", metavar="I/N", help="Do only part I of N, from 1.")]
MethodName = Annotated[str | None, typer.Option("--method", help="[default: the run's first]")]


def with_settings(*names: str) -> Callable[[Command], Command]:
    """Give a command an option for each setting. It receives those that the user set as `flags`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**values: Any) -> None:
            flags = {name: values.pop(name) for name in names}
            command(**values, flags={name: value for name, value in flags.items() if value not in (None, [])})

        own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "flags"]
        parameters = own + [_parameter(name) for name in names]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate


def _parameter(name: str) -> inspect.Parameter:
    rules, default, flag = FIELDS[name].metadata, FIELDS[name].default, flag_of(name)
    kind: Any = list[str] if rules["kind"] is tuple else rules["kind"]
    text = rules["help"] + (f" One of: {', '.join(rules['choices'])}." if "choices" in rules else "")
    if name not in ("prune", "selection", "methods") and default not in (None, ()):
        text += f" [default: {str(default).lower() if kind is bool else default}]"
    option = typer.Option(f"{flag}/--no-{flag[2:]}" if kind is bool else flag, help=text, show_default=False)
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
