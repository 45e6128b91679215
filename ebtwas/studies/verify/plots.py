"""A figure for each kind of check, with a panel for each quantity and a colour for each scenario."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from scipy.stats import beta

from ebtwas.output.figures import new_figure, save
from ebtwas.studies.verify.checks import Calibration, Check, Level, Ratio

Colours = Mapping[str, Any]  # by scenario
COLUMNS = 4


def draw(checks: Mapping[str, Sequence[Check]], out: Path) -> None:
    """`checks` is by scenario."""
    palette = [*colormaps["tab20"](range(0, 20, 2)), *colormaps["tab20"](range(1, 20, 2))]
    colours = dict(zip(checks, palette, strict=False))
    kinds: list[tuple[type, Callable[..., None], str]] = [
        (Level, _qq, "p-values"),
        (Calibration, _calibration, "probabilities"),
        (Ratio, _ratios, "estimates"),
    ]
    for kind, draw_panel, name in kinds:
        by_quantity: dict[str, dict[str, Check]] = defaultdict(dict)
        for scenario, found in checks.items():
            for check in found:
                if isinstance(check, kind):
                    by_quantity[check.name][scenario] = check
        if not by_quantity:
            continue
        n_rows, n_columns = math.ceil(len(by_quantity) / COLUMNS), min(len(by_quantity), COLUMNS)
        figure = new_figure(2.5 * n_columns + 2.2, max(2.5 * n_rows, 3))
        for at, (quantity, by_scenario) in enumerate(by_quantity.items(), 1):
            panel = figure.add_subplot(n_rows, n_columns, at)
            panel.set_title(fill(quantity, 30), size=9)
            draw_panel(panel, by_scenario, colours)
        lines = {line.get_label(): line for panel in figure.axes for line in panel.lines}
        shown = [scenario for scenario in checks if scenario in lines]
        figure.legend([lines[scenario] for scenario in shown], shown, loc="outside right upper", fontsize=8)
        save(figure, out / f"{name}.png")


def _qq(panel: Axes, checks: Mapping[str, Level], colours: Colours) -> None:
    """The grey band holds 95% of the points, if the largest set of p-values is uniform."""
    n = max(len(check.p) for check in checks.values())
    ranks = np.arange(1, n + 1)
    expected = -np.log10(ranks / (n + 1))
    band = -np.log10(beta.ppf([[0.025], [0.975]], ranks, n + 1 - ranks))
    panel.fill_between(expected, *band, color="0.9")
    panel.plot(expected, expected, color="0.5", linewidth=0.8)
    for scenario, check in checks.items():
        own = -np.log10(np.arange(1, len(check.p) + 1) / (len(check.p) + 1))
        panel.plot(own, -np.log10(np.sort(check.p)), ".", markersize=3, color=colours[scenario], label=scenario)
    panel.set(xlabel="expected -log10 p", ylabel="reported")


def _calibration(panel: Axes, checks: Mapping[str, Calibration], colours: Colours) -> None:
    panel.plot([0, 1], [0, 1], color="0.5", linewidth=0.8)
    for scenario, check in checks.items():
        _, sizes, means, shares = np.array(check.bins()).reshape(-1, 4).T
        panel.plot(means, shares, linewidth=0.7, color=colours[scenario], label=scenario)
        panel.scatter(means, shares, 2 * np.sqrt(sizes), color=colours[scenario])
    panel.set(xlabel="reported probability", ylabel="share that is true")


def _ratios(panel: Axes, checks: Mapping[str, Ratio], colours: Colours) -> None:
    """The grey band is the tolerance, and a bar is two standard errors to each side."""
    first = next(iter(checks.values()))
    panel.axhspan(first.expected - first.tolerance, first.expected + first.tolerance, color="0.9")
    panel.axhline(first.expected, color="0.5", linewidth=0.8)
    for at, (scenario, check) in enumerate(checks.items()):
        panel.vlines(at, check.value - 2 * check.se, check.value + 2 * check.se, color=colours[scenario])
        panel.plot(at, check.value, "o", markersize=4, color=colours[scenario], label=scenario)
    panel.set_xticks([])
