"""Generic line charts and stacked bar charts."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from telcocdn.report.style import colour, legend, line, short

_MAX_LABELS = 40


def line_figure(
    lines: Mapping[str, tuple[ArrayLike, ArrayLike]],
    x_label: str,
    y_label: str,
    *,
    marked: bool = False,
    log_x: bool = False,
) -> Figure:
    figure = Figure((5.2, 3.3))
    axes = figure.subplots()
    drawn = [axes.plot(*xy, **line(n, marked=marked))[0] for n, xy in enumerate(lines.values())]
    axes.set(xlabel=x_label, ylabel=y_label, xscale="log" if log_x else "linear")
    if log_x:  # The usual labels are formulas, which our style leaves as text.
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    axes.grid(axis="y")
    if len(lines) > 1:
        legend(figure, drawn, list(lines))
    return figure


def bar_figure(names: Sequence[str], stacks: Mapping[str, Sequence[float]], y_label: str) -> Figure:
    figure = Figure((5.2, 3.3))
    axes, bottom, drawn = figure.subplots(), [0.0] * len(names), []
    for number, heights in enumerate(stacks.values()):
        drawn.append(axes.bar(range(len(names)), heights, bottom=bottom, color=colour(number))[0])
        bottom = [low + height for low, height in zip(bottom, heights, strict=True)]
    labels = [short(name, 16) for name in names] * (len(names) <= _MAX_LABELS)
    axes.set_xticks(range(len(labels)), labels, rotation=60, ha="right", rotation_mode="anchor")
    axes.set(ylabel=y_label)
    axes.grid(axis="y")
    if len(stacks) > 1:
        legend(figure, drawn, list(stacks))
    return figure
