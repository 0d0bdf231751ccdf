"""Cumulative distributions over a run's sessions, drawn from the quantiles in its results."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from telcocdn.formats.results import Run
from telcocdn.model.units import RATE, TIME
from telcocdn.report.columns import METRICS, Metric
from telcocdn.report.page import ReportFigure
from telcocdn.report.style import axis_unit, legend, line

_SHOWN = {
    "qoe": ("cdf-qoe", METRICS["qoe"], "right"),
    "bitrate_bps": ("cdf-bitrate", Metric("Mean bitrate", RATE), "right"),
    "stalled_s": ("cdf-stalled", Metric("Time stalled", TIME), "left"),
    "startup_s": ("cdf-start-up", Metric("Start-up delay", TIME), "left"),
}
"""By distribution: its file, its axis and the side on which a curve is better."""


def distribution_figures(runs: Sequence[Run]) -> Iterator[ReportFigure]:
    """Yield a figure for each distribution that is not zero throughout."""
    for name, (file, metric, better) in _SHOWN.items():
        quantiles = {run["planner"]: run.get("distributions", {}).get(name, []) for run in runs}
        if any(map(any, quantiles.values())):
            caption = f"Over the sessions of the whole run. Further {better} is better."
            yield ReportFigure(
                file, f"{metric.label}, by session", caption, _cdf(quantiles, metric)
            )


def _cdf(quantiles: dict[str, list[float]], metric: Metric) -> Figure:
    figure = Figure((5.2, 3))
    axes, lines = figure.subplots(), {}
    values = [value for each in quantiles.values() for value in each]
    low, top = min(0, *values), max(0, *values)
    unit, size = axis_unit(metric.dimension, top) if metric.dimension else ("", 1.0)
    for number, (planner, each) in enumerate(quantiles.items()):
        if each:
            x = np.array([low, *each, top]) / size
            shares = [0, *np.linspace(0, 1, len(each)), 1]
            (lines[planner],) = axes.plot(x, shares, **line(number, marked=False))
    label = f"{metric.label} ({unit})" if unit else metric.label
    axes.set(xlabel=label, ylabel="Sessions at or below", ylim=(-0.02, 1.02))
    axes.margins(x=0.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid()
    legend(figure, list(lines.values()), list(lines))
    return figure
