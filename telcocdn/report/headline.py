"""The figure of the headline metrics, side by side, so that no planner is judged by one alone."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from telcocdn.formats.result_tables import flat_metrics
from telcocdn.formats.results import Run
from telcocdn.report.columns import HEADLINE, METRICS
from telcocdn.report.style import colour, short


def headline_figure(runs: Sequence[Run]) -> Figure:
    """Draw a panel for each headline metric that all runs have, with a bar for each planner."""
    rows = [flat_metrics(run["metrics"]) for run in runs]
    names = [name for name in HEADLINE if all(name in row for row in rows)]
    figure = Figure((10.4, max(1.4, 0.7 + 0.35 * len(runs))))
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        metric, values = METRICS[name], [row[name] for row in rows]
        lengths = np.array([value or 0 for value in values], dtype=float)
        bars = axes.barh(range(len(runs)), lengths, 0.6, color=[*map(colour, range(len(runs)))])
        labels = ["none" if value is None else metric.write(value) for value in values]
        axes.bar_label(bars, labels, padding=3)
        axes.set(xlim=(0, 1.75 * lengths.max() or 1), xticks=[])
        axes.set_title(metric.label.replace(", ", ",\n"), loc="left")
        axes.spines["bottom"].set_visible(False)
        axes.tick_params(axis="y", length=0)
    panels[0].set_yticks(range(len(runs)), [short(run["planner"]) for run in runs])
    panels[0].set_ylim(len(runs) - 0.4, -0.6)
    return figure
