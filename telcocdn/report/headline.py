"""The figure of the headline metrics, side by side, so that no planner is judged by one alone."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from telcocdn.formats.result_tables import flat_metrics
from telcocdn.formats.results import Run
from telcocdn.report.columns import HEADLINE, METRICS
from telcocdn.report.style import INK, colour, short

_COLUMNS = 4


def headline_figure(runs: Sequence[Run]) -> Figure | None:
    """Draw a panel for each headline metric that is not all zero, with a bar for each planner."""
    rows = [flat_metrics(run["metrics"]) for run in runs]
    names = [
        name
        for name in HEADLINE
        if all(name in row for row in rows) and any(row[name] for row in rows)
    ]
    if not names:
        return None
    lines = math.ceil(len(names) / _COLUMNS)
    figure = Figure((10.4, lines * max(1.1, 0.5 + 0.3 * len(runs))))
    panels = figure.subplots(lines, math.ceil(len(names) / lines), sharey=True, squeeze=False).flat
    for axes in panels[len(names) :]:
        axes.remove()
    for axes, name in zip(panels, names, strict=False):
        metric, values = METRICS[name], [row[name] for row in rows]
        lengths = np.array([value or 0 for value in values], dtype=float)
        axes.barh(range(len(runs)), lengths, 0.6, color=[*map(colour, range(len(runs)))])
        for number, value in enumerate(values):
            label = "none" if value is None else metric.write(value)
            end = max(value or 0, 0), number
            axes.annotate(label, end, (3, 0), textcoords="offset points", va="center")
        low, top = lengths.min(initial=0), lengths.max(initial=0)
        axes.set(xlim=(low, top + 0.5 * (top - low) or 1), xticks=[])
        if low:
            axes.axvline(0, color=INK, linewidth=0.8)
        axes.set_title(metric.label, loc="left")
        axes.spines["bottom"].set_visible(False)
        axes.spines["left"].set_visible(not low)
        axes.tick_params(axis="y", length=0)
    figure.axes[0].set_yticks(range(len(runs)), [short(run["planner"]) for run in runs])
    figure.axes[0].set_ylim(len(runs) - 0.4, -0.6)
    return figure
