"""Matplotlib with one look, without a display, and with names drawn as they are written."""

import io
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ebtwas.errors import InputError
from ebtwas.formats.atomic import atomic_file
from ebtwas.formats.outputs import output_file

matplotlib.rcParams.update(
    {
        "text.parse_math": False,
        "font.size": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
        "savefig.dpi": 140,
    }
)


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def plain_axes(width: float, height: float) -> tuple[Figure, Axes]:
    """One panel with fixed margins, in inches. Working them out would double the time."""
    figure = Figure(figsize=(width, height))
    left, bottom, right, top = 0.7, 0.5, 0.15, 0.3
    box = (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    return figure, figure.add_axes(box)


def short(name: str, most: int = 38) -> str:
    return name if len(name) <= most else name[: most - 1] + "…"


def save(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{path}: a figure is .png, .pdf or .svg. Give one of these endings.")
    with output_file(path) as staged, atomic_file(staged) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower())


def png_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()
