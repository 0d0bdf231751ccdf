"""Network maps, with each link coloured by its load or by its capacity."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from telcocdn.errors import InputError
from telcocdn.formats.io.documents import write_bytes
from telcocdn.formats.results import Run
from telcocdn.model.arrays import Floats
from telcocdn.model.topology import Ends, Topology
from telcocdn.model.units import RATE
from telcocdn.report.places import site_places
from telcocdn.report.style import INK, short, styled

_MAX_NAMED_SITES = 40


def network_map(topology: Topology, runs: Sequence[Run]) -> Figure:
    places = site_places(topology)
    width, height = np.ptp(places, axis=0) + 0.3
    columns = 2 if len(runs) == 4 else min(3, len(runs))
    rows, inches = math.ceil(len(runs) / columns), 9.6 / max(2, columns)
    figure = Figure((inches * columns + 0.8, rows * (0.3 + inches * min(0.85, height / width))))
    grid = figure.subplots(rows, columns, squeeze=False)
    highest = max((link["utilization"] for run in runs for link in run["links"]), default=0)
    scale = ScalarMappable(Normalize(0, highest or 1), _shades("YlOrRd", 0.2))
    for axes in grid.flat:
        axes.set_axis_off()
    for axes, run in zip(grid.flat, runs, strict=False):
        _draw(axes, topology, places, _loads(topology, run), scale)
        axes.set_title(short(run["planner"]))
    bar = figure.colorbar(
        scale, ax=grid, shrink=0.8 / rows, format=PercentFormatter(1, 0 if highest > 0.1 else 1)
    )
    bar.set_label("Link utilization")
    return figure


def write_capacity_map(path: Path, topology: Topology) -> None:
    if (kind := path.suffix.lower()[1:]) not in ("svg", "png", "pdf"):
        raise InputError(f"{path}: name a file that ends in .svg, .png or .pdf")
    places, image = site_places(topology), io.BytesIO()
    rates = {link.ends: link.capacity_bps for link in topology.links + topology.ingress}
    (width, height), highest = np.ptp(places, axis=0) + 0.3, max(rates.values())
    scale = ScalarMappable(
        LogNorm(min(*rates.values(), highest / 2), highest), _shades("Blues", 0.4)
    )
    with styled():
        figure = Figure((9, 0.3 + 8 * min(0.85, height / width)))
        axes = figure.subplots()
        axes.set_axis_off()
        _draw(axes, topology, places, rates, scale)
        ticks = np.geomspace(*scale.get_clim(), 4).tolist()
        bar = figure.colorbar(scale, ax=axes, shrink=0.6, label="Capacity; squares are the origin")
        bar.minorticks_off()
        bar.set_ticks(ticks, labels=[*map(RATE.rounded, ticks)])
        figure.savefig(image, format=kind, dpi=150)
    write_bytes(path, image.getvalue())


def _shades(name: str, palest: float) -> ListedColormap:
    return ListedColormap(colormaps[name](np.linspace(palest, 1, 64)))


def _loads(topology: Topology, run: Run) -> dict[Ends, float]:
    loads: dict[Ends, float] = {}
    for link in run["links"]:
        a, b = sorted([topology.node(link["from"]), topology.node(link["to"])])
        loads[a, b] = max(loads.get((a, b), 0), link["utilization"])
    return loads


def _draw(
    axes: Axes, topology: Topology, places: Floats, loads: dict[Ends, float], scale: ScalarMappable
) -> None:
    lines = []
    for site, other in sorted(loads, key=loads.__getitem__):
        # Each inter-domain link gets an end of its own, so that none crosses the map.
        end = places[other] if other < topology.origin else _outside(topology, places, site)
        lines.append([places[site], end])
        if other == topology.origin:
            axes.plot(*end, marker="s", markersize=7, color=INK, zorder=3)
    used = np.sort(list(loads.values()))
    widths = 1 + 3.5 * np.asarray(scale.norm(used))
    axes.add_collection(LineCollection(lines, colors=scale.to_rgba(used), linewidths=widths))
    named = len(places) <= _MAX_NAMED_SITES
    x, y = places.T
    axes.scatter(x, y, s=28 if named else 8, color="white", edgecolors=INK, zorder=3)
    for site in range(len(places) * named):
        name, box = short(topology.names[site], 16), {"color": "#ffffffb0", "pad": 0.3, "lw": 0}
        away = _clearest_direction(topology, places, site)
        sides = {"ha": "left" if away[0] > 0 else "right", "va": "center"}
        if abs(away[0]) < 0.5:
            sides = {"ha": "center", "va": "bottom" if away[1] > 0 else "top"}
        offset: dict[str, Any] = {"xytext": tuple(5 * away), "textcoords": "offset points", **sides}
        axes.annotate(name, tuple(places[site]), fontsize=7, bbox=box, **offset)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.1)


def _outside(topology: Topology, places: Floats, site: int) -> Floats:
    end: Floats = places[site] + 0.12 * _freest(_bearings(topology, places, site))
    return end


def _clearest_direction(topology: Topology, places: Floats, site: int) -> Floats:
    taken = _bearings(topology, places, site)
    if any(link.b == site for link in topology.ingress):
        taken.append(math.atan2(*_freest(taken)[::-1]))
    return _freest(taken)


def _bearings(topology: Topology, places: Floats, site: int) -> list[float]:
    """Return the directions of a site's links, and of the sites close to it."""
    others = {link.a + link.b - site for link in topology.links if site in (link.a, link.b)}
    others |= set(np.flatnonzero(np.hypot(*(places - places[site]).T) < 0.12).tolist()) - {site}
    return [math.atan2(*(places[other] - places[site])[::-1]) for other in others]


def _freest(bearings: list[float]) -> Floats:
    """Return the unit vector in the middle of the widest gap between the bearings."""
    angles = np.sort(bearings or [0.0])
    gaps = np.diff(angles, append=angles[0] + 2 * math.pi)
    angle = angles[gaps.argmax()] + gaps.max() / 2
    return np.array([math.cos(angle), math.sin(angle)])
