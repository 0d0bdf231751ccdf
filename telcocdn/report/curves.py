"""Plots of a metric against a setting, with confidence intervals and one curve per planner."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import islice

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from telcocdn.report.columns import Metric
from telcocdn.report.estimate import Estimate
from telcocdn.report.style import axis_unit, legend, line, short

MAX_PANELS = 24

Curves = dict[str, dict[str, Estimate]]
"""By planner, and by the setting's value."""

_AMOUNT = re.compile(r"([0-9]{1,15}(?:\.[0-9]+)?)\s*([a-zA-Z%]*)")


def panels(by_title: Mapping[str, Curves], setting: str, metric: Metric) -> Figure:
    shown = dict(islice(by_title.items(), MAX_PANELS))
    columns = min(3, len(shown))
    rows = math.ceil(len(shown) / columns)
    figure = Figure((5.2 if columns == 1 else 10.4, 0.4 + 2.7 * rows))
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes in grid[len(shown) :]:
        axes.remove()
    lines = draw_row(list(grid[: len(shown)]), list(shown.values()), setting, metric)
    for axes, title in zip(grid, shown, strict=False):
        axes.set_title("\n".join(short(part, 40) for part in title.splitlines()))
    legend(figure, list(lines.values()), list(lines))
    return figure


def draw_row(
    row: Sequence[Axes], all_curves: Sequence[Curves], setting: str, metric: Metric
) -> dict[str, Artist]:
    """Draw panels on one scale, and return a line for each planner."""
    estimates = [each for curves in all_curves for c in curves.values() for each in c.values()]
    top = max(0, *((each.mean or 0) + (each.margin or 0) for each in estimates))
    low = min(0, *((each.mean or 0) - (each.margin or 0) for each in estimates))
    low *= any((each.mean or 0) < 0 for each in estimates)
    unit, size = axis_unit(metric.dimension, top) if metric.dimension else ("", 1.0)
    lines: dict[str, Artist] = {}
    for axes, curves in zip(row, all_curves, strict=True):
        places = _places(list(dict.fromkeys(value for c in curves.values() for value in c)))
        for number, (planner, curve) in enumerate(curves.items()):
            _, mean, margin = np.array(list(curve.values()), dtype=float).T / size
            x = np.array([places[value] for value in curve])
            order, look = x.argsort(), line(number, marked=True)
            bars = axes.errorbar(x[order], mean[order], margin[order], capsize=2, **look)
            lines[planner] = bars.lines[0]
        labels = [short(value, 16) for value in places]
        crowded = len(labels) * (max(map(len, labels)) + 1) > 45
        axes.set_xticks(list(places.values()), labels, rotation=60 * crowded)
        axes.set(
            xlabel=short(setting, 50), ylim=(1.06 * low / size, 1.06 * top / size or int(not low))
        )
        axes.grid(axis="y")
    row[0].set_ylabel(f"{metric.label} ({unit})" if unit else metric.label)
    return lines


def _places(values: Sequence[str]) -> dict[str, float]:
    """Space amounts of one unit by their size, unless that crowds them; else evenly."""
    amounts = [match for value in values if (match := _AMOUNT.fullmatch(value))]
    if len(amounts) == len(values) > 1 and len({match[2] for match in amounts}) == 1:
        numbers = [float(match[1]) for match in amounts]
        if np.diff(sorted(numbers)).min() > np.ptp(numbers) / 15:
            return dict(zip(values, numbers, strict=True))
    return {value: number for number, value in enumerate(values)}
