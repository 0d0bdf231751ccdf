"""The layout of a figure for a phone: its panels in one column, and no small text."""

import math
from itertools import pairwise
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from telcocdn.report.style import FONT_POINTS

WIDTH_INCHES = 4.3
"""Across the 358 px that a page has on a phone, text of `FONT_POINTS` is then 10.4 px high."""

_GAP = 0.06
_BETWEEN_PANELS = 0.15
_TALLEST_PANEL = 3
_COLOUR_BAR = 0.12
_LABEL = 0.15
"""The inches that a slanted label takes of its axis."""


def make_narrow(figure: Figure) -> None:
    """Rearrange a figure that has been laid out. Sizes in this module are in inches.

    Measuring each panel once is several times faster than a second constrained layout.
    """
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    bars = [axes for axes in figure.axes if axes not in panels]
    heights = {
        axes: min(_TALLEST_PANEL, axes.get_position().height * figure.get_figheight())
        for axes in panels
        if axes.axison or axes.has_data()
    }
    for axes in heights:
        _label_alone(axes, panels[0])
    heights = {_lay_flat(figure, bar): _COLOUR_BAR for bar in bars} | heights
    # Many bars cannot share a phone's width, so their figure scrolls instead.
    width = max(WIDTH_INCHES, *(0.8 + _LABEL * len(axes.get_xticks()) for axes in heights))
    figure.set_figwidth(width)
    for axes in heights:
        axes.set_position((0.15, 0, 0.8, heights[axes] / figure.get_figheight()))
    top = _fit_legend(figure)
    _stack(figure, heights, top)
    crowded = [axes for axes in heights if _labels_touch(axes)]
    for axes in crowded:
        _spread_labels(axes)
    # A map's names move with its sites, so the first measure of their room falls short.
    if crowded or not panels[0].axison:
        _stack(figure, heights, top)


def _labels_touch(axes: Axes) -> bool:
    labels = axes.get_xticklabels() if axes.axison else []
    boxes = [each.get_window_extent() for each in labels if not each.get_rotation()]
    boxes.sort(key=lambda box: box.x0)
    return any(right.x0 - left.x1 < _GAP * axes.figure.dpi / 2 for left, right in pairwise(boxes))


def _spread_labels(axes: Axes) -> None:
    if isinstance(locator := axes.xaxis.get_major_locator(), MaxNLocator):
        locator.set_params(nbins=3)
    else:
        axes.tick_params(axis="x", labelrotation=60)


def _label_alone(axes: Axes, first: Axes) -> None:
    """Give a panel the labels that it shared with the first of its row."""
    if axes.get_shared_y_axes().joined(axes, first):
        axes.tick_params(labelleft=True)
        axes.set_ylabel(first.get_ylabel())
    for text in axes.texts:
        text.set_fontsize(max(FONT_POINTS, float(text.get_fontsize())))


def _lay_flat(figure: Figure, bar: Axes) -> Axes:
    """Replace an upright colour bar with a level one."""
    flat = figure.add_axes((0, 0, 1, 1))
    figure.colorbar(
        bar.collections[-1],
        cax=flat,
        orientation="horizontal",
        format=bar.yaxis.get_major_formatter(),
        label=bar.get_ylabel(),
    )
    bar.set_visible(False)
    return flat


def _fit_legend(figure: Figure) -> float:
    """Give the legend as many columns as fit, and return the inches that it takes from the top."""
    if not figure.legends:
        return 0
    legend = figure.legends[0]
    handles: Any = legend.legend_handles
    labels = [text.get_text() for text in legend.get_texts()]
    columns = len(labels)
    while (box := legend.get_window_extent()).width > 0.96 * figure.bbox.width and columns > 1:
        columns = max(1, min(columns - 1, int(columns * figure.bbox.width / box.width)))
        columns = math.ceil(len(labels) / math.ceil(len(labels) / columns))  # Fill rows evenly.
        legend.remove()
        legend = figure.legend(handles, labels, loc="upper center", ncols=columns)
    return float(box.height / figure.dpi) + _GAP


def _stack(figure: Figure, heights: dict[Axes, float], top: float) -> None:
    """Place panels one below the other, with room for their labels and with their sides in line."""
    margins = {axes: _margins(axes) for axes in heights}
    left = max(each[0] for each in margins.values())
    right = max(each[2] for each in margins.values())
    width = figure.get_figwidth()
    height = top + sum(heights[axes] + each[1] + each[3] for axes, each in margins.items())
    height += _BETWEEN_PANELS * (len(heights) - 1)
    figure.set_figheight(height)
    for axes, (_, below, _, above) in margins.items():
        top += above + heights[axes]
        inner = max(width - left - right, 1)
        axes.set_position((left / width, 1 - top / height, inner / width, heights[axes] / height))
        top += below + _BETWEEN_PANELS
        for text in axes.title, axes.xaxis.label:
            # A long label, centred on a panel with a wide margin, would pass the figure's edge.
            end = left + inner / 2 + text.get_window_extent().width / figure.dpi / 2
            text.set_x(0.5 - max(0, end + _GAP - width) / inner)


def _margins(axes: Axes) -> list[float]:
    """Return the inches that a panel's labels need at its left, bottom, right and top."""
    outer: Any = axes.get_tightbbox(bbox_extra_artists=axes.texts, for_layout_only=True)
    beyond = (outer.extents - axes.bbox.extents) * (-1, -1, 1, 1)
    return [max(0, pixels) / axes.figure.dpi + _GAP for pixels in beyond]
