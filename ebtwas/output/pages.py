"""HTML pages that hold their own style and figures."""

import base64
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ebtwas.formats.atomic import write_text
from ebtwas.output.figures import png_bytes


def embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png_bytes(figure)).decode()


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader("ebtwas.output")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["count"] = "{:,}".format
    return environment


def render(template: str, values: dict[str, Any]) -> str:
    return _environment().get_template(template).render(values)


def write_html(path: Path, template: str, values: dict[str, Any]) -> None:
    write_text(path, render(template, values))
