"""Find the flags that a message names, although its command lacks them."""

import re

from typer.main import get_command

from ebtwas.cli.main import app


def _flags(command):
    own = {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
    return own.union({"--help"}, *map(_flags, getattr(command, "commands", {}).values()))


FLAGS = {name: _flags(command) for name, command in get_command(app).commands.items()}
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z0-9-]*[a-z0-9](?![\w-])")


def foreign_flags(message, command):
    """A message may send the user to another command by naming it. What it quotes of other programs is left aside."""
    known = FLAGS[command].union(*(FLAGS.get(other, ()) for other in re.findall(r"ebtwas ([a-z-]+)", message)))
    ours = re.sub(r"`(?!ebtwas)[^`]*`|sbatch --\S+|(`ebtwas[^`]*`)", r"\1", message)
    return sorted(set(FLAG.findall(ours)) - known)
