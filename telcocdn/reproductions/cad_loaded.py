"""The CAD paper's figures for buffers and MLU, at loads under which planners can differ.

The paper's links are a fifth full, and ours, with its capacities, nearly idle. So this study takes
an hour of Saturday evening with adaptive viewers, and narrows all links step by step.
"""

from collections.abc import Sequence

from telcocdn.report.columns import METRICS
from telcocdn.report.curves import panels
from telcocdn.report.page import ReportFigure, Table
from telcocdn.sweeps.grid import Axis, Point, make_grid
from telcocdn.sweeps.seeds import BySeed

_EVENING = ["viewing.start=40 h", "viewing.duration=1 h", "viewing.abr=bola"]
_CAPACITIES = ["500 Mbps", "100 Mbps", "25 Mbps"]
_PLANNERS = ["rcdn", "cad", "joint"]
_METRICS = "buffer_segments", "mlu", "qoe", "stalled_share", "interdomain_bytes"
_CAPTION = "Simulated BOLA viewers; 1% storage, correlated rankings; bars are 95% intervals."


def grid(source: str, overrides: Sequence[str], seeds: Sequence[int]) -> list[Point]:
    axes = [Axis("topology.link_capacity", _CAPACITIES)]
    changes = [*_EVENING, "topology.storage=1%", *overrides]
    return make_grid(source, changes, axes, _PLANNERS, seeds)


def table(runs: BySeed) -> Table:
    rows = []
    for capacity in _CAPACITIES:
        rows.append([f"Links of {capacity}", "", "", ""])
        for metric in _METRICS:
            first = runs.mean((capacity,), "rcdn", metric).text(METRICS[metric].write)
            others = (runs.difference_text((capacity,), p, "rcdn", metric) for p in _PLANNERS[1:])
            rows.append([f"  {METRICS[metric].label}", first, *others])
    headings = ["", "rcdn", *(f"{planner} less rcdn" for planner in _PLANNERS[1:])]
    return Table("Saturday evening with adaptive viewers and 1% storage", headings, rows, "loaded")


def exhibits(runs: BySeed) -> list[ReportFigure]:
    def exhibit(name: str, title: str, metric: str) -> ReportFigure:
        curves = {p: {c: runs.mean((c,), p, metric) for c in _CAPACITIES} for p in _PLANNERS}
        figure = panels({"": curves}, "Link capacity", METRICS[metric])
        return ReportFigure(name, title, _CAPTION, figure)

    return [
        exhibit("figure-5b-loaded", "Figure 5b under load: buffer occupancy", "buffer_segments"),
        exhibit("figure-5c-loaded", "Figure 5c under load: MLU", "mlu"),
    ]
