"""Options that several commands share. Those of the settings are made from their one table."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from ebtwas.errors import InputError
from ebtwas.formats.statistics.roles import NAMEABLE, ROLES, flag
from ebtwas.settings import FIELDS, METHOD_NAMES, PRESET_HELP, PRESETS, can_unset, column_help, flag_of
from ebtwas.stats.methods import METHODS

Command = Callable[..., None]
Flags = dict[str, Any]
KEYWORD = inspect.Parameter.KEYWORD_ONLY
GLOSSARIES = {
    "preset": ("Presets", PRESET_HELP),
    "methods": ("Methods", {name: method.help for name, method in METHODS.items()}),
}
# The help lists the settings under these, by their stage.
HEADINGS = {
    "Options": ("run",),
    "Reading genotypes": ("genotypes",),
    "Reading and normalising expression": ("expression",),
    "Filtering variants": ("filter",),
    "Choosing genes and SNPs": ("plan", "assign"),
    "Fitting": ("fit", "model", "outside"),
    "Cross-validation": ("cv",),
}
COLUMNS_HEADING = "Columns of summary statistics"

RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="The run directory.", show_default=False)]
Genotypes = Annotated[
    list[Path],
    typer.Option(help="VCF, BCF, BGEN, .bed or .pgen. Repeat it, or give a folder, for one file a chromosome."),
]
Summary = Annotated[
    list[Path] | None,
    typer.Option(help="All-pairs eQTL statistics in place of --expression; --genotypes is then a panel."),
]
Expression = Annotated[list[Path] | None, typer.Option(help="One tissue's file, or a folder with one file a tissue.")]
Covariates = Annotated[list[Path] | None, typer.Option(help="A folder with one file a tissue, or one file for all.")]
Config = Annotated[Path | None, typer.Option(help="TOML file of settings. Flags override it.")]
Jobs = Annotated[int | None, typer.Option(min=1, max=4096, help="Processes. [default: the CPUs allowed]")]
ShardText = Annotated[str | None, typer.Option("--shard", metavar="I/N", help="Do only part I of N, from 1.")]
MethodName = Annotated[str | None, typer.Option("--method", help="[default: the run's first]")]


def with_settings(*names: str, shown: Mapping[str, str] | None = None) -> Callable[[Command], Command]:
    """Give a command an option for each setting. It receives those that the user set as `flags`.

    `shown` words the defaults that are not the table's. For a command on a run, they are the run's own settings.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**values: Any) -> None:
            flags = _pop_flags(values, names)
            command(**values, flags=flags)

        declared = _declared_parameters(command, without="flags")
        is_on_a_run = "run" in declared and "genotypes" not in declared
        parameters = list(declared.values())
        for name in names:
            if shown and name in shown:
                default = shown[name]
            elif is_on_a_run:
                default = "the run's"
            else:
                default = _default_text(name)
            parameters += _parameters(name, default, offer_unset=is_on_a_run or "config" in declared)
        glossaries = [_glossary(title, lines) for name, (title, lines) in GLOSSARIES.items() if name in names]
        wrapper.__doc__ = inspect.cleandoc(command.__doc__ or "") + "".join(glossaries)
        return _with_parameters(wrapper, parameters)

    return decorate


def _pop_flags(values: dict[str, Any], names: Sequence[str]) -> Flags:
    """Take these settings' options out of `values`. Return those that the user set, with False for `--no-NAME`."""
    flags = {}
    for name in names:
        value = values.pop(name)
        if value not in (None, []):
            flags[name] = value
    for name in names:
        if can_unset(name) and values.pop(f"no_{name}"):
            if name in flags:
                raise InputError(f"{flag_of(name)} is both given and unset. Keep one of the two options.")
            flags[name] = False
    return flags


def _declared_parameters(command: Command, *, without: str) -> dict[str, inspect.Parameter]:
    return {name: parameter for name, parameter in inspect.signature(command).parameters.items() if name != without}


def _glossary(title: str, lines: Mapping[str, str]) -> str:
    """A line that holds only a backspace keeps Click from wrapping the paragraph after it."""
    width = max(map(len, lines)) + 2
    return f"\n\n\b\n{title}:\n" + "\n".join(f"  {name:<{width}}{line}" for name, line in lines.items())


def _default_text(name: str) -> str:
    default = FIELDS[name].default
    if default is None:
        text = ""
    elif isinstance(default, tuple):
        text = ",".join(default)
    elif isinstance(default, bool):
        text = str(default).lower()
    else:
        text = str(default)
    if any(name in preset for preset in PRESETS.values()):
        text += ", or the preset's"
    return text


def _parameters(name: str, default: str, *, offer_unset: bool) -> Iterator[inspect.Parameter]:
    """A setting's option, and the hidden one that unsets it if there is one."""
    rules = FIELDS[name].metadata
    setting_flag = flag_of(name)
    negated_flag = "--no-" + setting_flag.removeprefix("--")
    text = rules["help"]
    if "choices" in rules and rules["choices"] != METHOD_NAMES:  # The methods have a glossary.
        text += f" One of: {', '.join(rules['choices'])}."
    if can_unset(name) and offer_unset:
        text += f" {negated_flag} unsets it."
    if default:
        text += f" [default: {default}]"

    kind: Any = list[str] if rules["kind"] is tuple else rules["kind"]
    declaration = f"{setting_flag}/{negated_flag}" if kind is bool else setting_flag
    metavar = "MODELS" if "paths" in rules else None
    option = typer.Option(declaration, help=text, show_default=False, metavar=metavar, rich_help_panel=_heading(name))
    yield inspect.Parameter(name, KEYWORD, default=None, annotation=Annotated[kind | None, option])
    if can_unset(name):
        unset = Annotated[bool, typer.Option(negated_flag, hidden=True)]
        yield inspect.Parameter(f"no_{name}", KEYWORD, default=False, annotation=unset)


def _heading(name: str) -> str:
    rules = FIELDS[name].metadata
    if "reads_statistics" in rules:
        return COLUMNS_HEADING
    return next(heading for heading, stages in HEADINGS.items() if rules["stage"] in stages)


def with_gwas_columns(command: Command) -> Command:
    """Give a command an option for each column of a GWAS. It receives those that the user named as `columns`."""
    roles = [role for role in NAMEABLE if not ROLES[role].eqtl_only]

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        given = {role: values.pop(f"{role}_column") for role in roles}
        columns = {role: name for role, name in given.items() if name}
        command(**values, columns=columns)

    parameters = list(_declared_parameters(command, without="columns").values())
    for role in roles:
        option = typer.Option(flag(role), metavar="NAME", help=column_help(role), rich_help_panel=COLUMNS_HEADING)
        annotation = Annotated[str | None, option]
        parameters.append(inspect.Parameter(f"{role}_column", KEYWORD, default=None, annotation=annotation))
    return _with_parameters(wrapper, parameters)


def _with_parameters(wrapper: Command, parameters: list[inspect.Parameter]) -> Command:
    """Typer reads a command's options from its signature and annotations."""
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
