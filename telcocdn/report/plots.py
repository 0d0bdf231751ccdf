"""The figures of one simulation or emulation, with a line or a bar for each planner."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator, PercentFormatter

from telcocdn.formats.results import Run
from telcocdn.model.delivery import SOURCES
from telcocdn.model.units import LONG_TIME, RATE, SIZE
from telcocdn.report.columns import CAUSE_LABELS
from telcocdn.report.style import INK, axis_unit, colour, legend, line, short

_WIDTH = 5.2
_SOURCE_COLOURS = "#1b4f72", "#5dade2", "#f5cba7", "#c0392b"
_CAUSE_COLOURS = "#1b4f72", "#c0392b", "#f5cba7", "#5dade2", "#bbbbbb"


def _bars(runs: Sequence[Run]) -> tuple[Figure, Axes]:
    figure = Figure((_WIDTH, max(2.2, 1.1 + 0.4 * len(runs))))
    axes = figure.subplots()
    axes.set_yticks(range(len(runs)), [short(run["planner"]) for run in runs])
    axes.set_ylim(len(runs) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x")
    return figure, axes


def origin_traffic(runs: Sequence[Run]) -> Figure:
    figure, axes = _bars(runs)
    streaming, fill = (
        np.array([run["metrics"][name] for run in runs], dtype=float)
        for name in ("interdomain_bytes", "fill_bytes")
    )
    unit, size = axis_unit(SIZE, (streaming + fill).max())
    rows = range(len(runs))
    parts: dict[str, Any] = {
        "streaming": axes.barh(rows, streaming / size, 0.6, color=_SOURCE_COLOURS[-1]),
        "fill": axes.barh(rows, fill / size, 0.6, streaming / size, color="#bbbbbb"),
    }
    if floor := runs[0]["metrics"].get("floor_bytes"):
        parts["floor"] = axes.axvline(floor / size, color=INK, linestyle="--", linewidth=1)
    axes.set_xlabel(f"Bytes from the origin ({unit})")
    axes.set_xlim(0, 1.03 * (streaming + fill).max() / size or 1)
    legend(figure, list(parts.values()), list(parts))
    return figure


def causes(runs: Sequence[Run]) -> Figure:
    figure, axes = _bars(runs)
    by_cause = [run["metrics"]["origin_bytes_by_cause"] for run in runs]
    sizes = np.array([[each[cause] for cause in CAUSE_LABELS] for each in by_cause], dtype=float)
    unit, size = axis_unit(SIZE, sizes.sum(axis=1).max())
    sizes /= size
    lefts = np.cumsum(sizes, axis=1) - sizes
    parts: list[Any] = [
        axes.barh(range(len(runs)), sizes[:, column], 0.6, lefts[:, column], color=fill)
        for column, fill in enumerate(_CAUSE_COLOURS)
    ]
    axes.set(
        xlim=(0, 1.03 * sizes.sum(axis=1).max() or 1), xlabel=f"Bytes from the origin ({unit})"
    )
    legend(figure, parts, list(CAUSE_LABELS.values()))
    return figure


def sources(runs: Sequence[Run]) -> Figure:
    figure, axes = _bars(runs)
    sizes = np.array([[run["metrics"]["bytes_by_source"][s] for s in SOURCES] for run in runs])
    shares = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1)
    lefts = np.cumsum(shares, axis=1) - shares
    parts: list[Any] = []
    for column, fill in enumerate(_SOURCE_COLOURS):
        bars = axes.barh(range(len(runs)), shares[:, column], 0.6, lefts[:, column], color=fill)
        labels = [f"{share:.0%}" if share > 0.075 else "" for share in shares[:, column]]
        axes.bar_label(bars, labels, label_type="center", color=INK if column in (1, 2) else "w")
        parts.append(bars)
    axes.set(xlim=(0, 1), xlabel="Share of the bytes delivered")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    legend(figure, parts, SOURCES)
    return figure


def draw_series(
    axes: Axes, series: Sequence[Mapping[str, Any]], name: str, until_s: float
) -> list[Artist]:
    """Draw `interdomain_bps` or `buffer_segments` up to a time."""
    time_unit, second = axis_unit(LONG_TIME, max(until_s, 4))
    values = [np.array(each[name], dtype=float) for each in series]
    label, size = "Buffer occupancy (segments)", 1.0
    if name == "interdomain_bps":
        unit, size = axis_unit(RATE, max(each.max(initial=0) for each in values))
        label = f"Inter-domain traffic ({unit})"
    lines: list[Artist] = []
    for number, (each, points) in enumerate(zip(series, values, strict=True)):
        times_s = (np.arange(len(points)) + 0.5) * each["interval_s"]
        shown = times_s < max(until_s, each["interval_s"])
        look = line(number, marked=len(times_s[shown]) < 3)
        lines += axes.plot(times_s[shown] / second, points[shown] / size, **look)
    axes.set(xlabel=f"Time ({time_unit})", ylabel=label, xlim=(0, max(until_s, 1) / second))
    if time_unit == "h" and until_s >= 24 * 3600:
        axes.xaxis.set_major_locator(MultipleLocator(12))
    axes.set_ylim(min(axes.dataLim.y0, 0), 1.08 * max(axes.dataLim.y1, 0) or 1)
    axes.grid(axis="y")
    return lines


def over_time(runs: Sequence[Run], name: str, until_s: float) -> Figure:
    figure = Figure((_WIDTH, 3))
    lines = draw_series(figure.subplots(), [run["series"] for run in runs], name, until_s)
    legend(figure, lines, [run["planner"] for run in runs])
    return figure


def draw_box(
    axes: Axes, spread: Mapping[str, float], position: float, number: int, **layout: Any
) -> Artist:
    """Draw quartiles, with whiskers to the least and the greatest."""
    names = {"whislo": "min", "q1": "q1", "med": "median", "q3": "q3", "whishi": "max"}
    parts = axes.bxp(
        [{key: spread[name] for key, name in names.items()}],
        [position],
        showfliers=False,
        patch_artist=True,
        manage_ticks=False,
        boxprops={"facecolor": f"{colour(number)}80", "edgecolor": INK},
        medianprops={"color": INK, "linewidth": 1.5},
        **layout,
    )
    box: Artist = parts["boxes"][0]
    return box


def boxes(runs: Sequence[Run], name: str, label: str) -> Figure:
    figure, axes = _bars(runs)
    longest_s = 0.0
    for number, run in enumerate(runs):
        if spread := run["metrics"][name]:
            draw_box(axes, spread, number, number, widths=0.5, orientation="horizontal")
            longest_s = max(longest_s, spread["max"])
        else:
            place = axes.get_yaxis_transform()
            axes.text(0.02, number, "none", transform=place, va="center", color="#777777")
    axes.set(xlim=(0, 1.08 * longest_s or 1), xlabel=label)
    return figure
