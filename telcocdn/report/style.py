"""The shared Matplotlib style of all figures."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from telcocdn.model.units import Dimension

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_DASHES = "-", (0, (5, 1.5)), (0, (1.5, 1)), (0, (5, 1, 1, 1))
_MARKERS = "osD^vP"
INK, FAINT = "#222222", "#dddddd"
FONT_POINTS = 9

_STYLE: Any = {
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # Otherwise each drawing measures all labels to place the title.
    "figure.constrained_layout.use": True,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "font.size": FONT_POINTS,
    "grid.color": FAINT,
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "svg.fonttype": "none",
    "svg.hashsalt": "telcocdn",
    "text.parse_math": False,  # A dollar sign in a name is a dollar sign.
    "text.usetex": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the report style. Build and save figures inside this context."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The reader's browser draws the text, and has the letters that our font lacks.
        warnings.filterwarnings("ignore", "(Glyph|Matplotlib currently does not support)")
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        yield


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def line(number: int, *, marked: bool) -> dict[str, Any]:
    marker = _MARKERS[number % len(_MARKERS)] if marked else ""
    return {"color": colour(number), "linestyle": _DASHES[number % len(_DASHES)], "marker": marker}


def short(name: str, letters: int = 28) -> str:
    return name if len(name) <= letters else f"{name[: letters - 1]}…"


def legend(figure: Figure, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    letters = sum(8 + len(short(label)) for label in labels)
    columns = max(1, int(len(labels) * figure.get_figwidth() * 12 / letters))
    figure.legend(handles, map(short, labels), loc="outside upper center", ncols=columns)


def axis_unit(dimension: Dimension, largest: float) -> tuple[str, float]:
    """Return the unit in which an axis runs to a few or a few hundred, and its size."""
    return dimension.unit_for(largest / 4) if largest else dimension.unit_for(1)
