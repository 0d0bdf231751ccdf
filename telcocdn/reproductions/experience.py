"""What placement, transcoding and weighted paths each give a viewer, on the congested scenario."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from telcocdn.errors import caution
from telcocdn.formats.results import Run
from telcocdn.formats.scenario.lookup import built_ins
from telcocdn.progress import Report
from telcocdn.report.columns import METRICS
from telcocdn.report.curves import panels
from telcocdn.report.page import ReportFigure, Table, write_page
from telcocdn.report.style import styled
from telcocdn.reproductions import refuse_varied
from telcocdn.reproductions.testbed import emulated_results, require_testbed
from telcocdn.sweeps.grid import Axis, Point, make_grid
from telcocdn.sweeps.output import sweep_remarks, write_tables
from telcocdn.sweeps.point import sweep_runs
from telcocdn.sweeps.runner import Pool, run_points
from telcocdn.sweeps.seeds import BySeed, Values

_VARIANTS = {
    "joint-placement": "{use: joint, routing: shortest, transcoding: false}",
    "joint-shortest": "{use: joint, routing: shortest}",
    "joint-ecmp": "{use: joint, routing: ecmp}",
}
_GAINS = {
    "Placement, over rcdn": ("joint-placement", "rcdn"),
    "Transcoding": ("joint-shortest", "joint-placement"),
    "Weighted paths, over shortest": ("joint", "joint-shortest"),
    "Weighted paths, over ECMP": ("joint", "joint-ecmp"),
    "All three, over rcdn": ("joint", "rcdn"),
}
_PLANNERS = [
    *("rcdn", "joint", "cad", "hashed", "lru", "path-lru", "origin"),
    *("tenant-ilp", "greedy", "holistic", "myopic", "vcache", *_VARIANTS),
]
_VIEWERS, _BASE_VIEWERS = ["2", "4", "7"], "4"
_KNOWLEDGE = {"expected": "warm", "forecast": "cold"}
"""What planners are told, and how the caches start."""
_METRICS = "qoe", "bitrate_bps", "stalled_s", "startup_median_s", "interdomain_bytes"
_DRAWN = _PLANNERS[:5]
_EMULATED_SEEDS, _EMULATED_RIVALS = 5, 3

_Columns = Mapping[str, tuple[BySeed, Values]]


def reproduce_experience(
    folder: Path,
    seeds: Sequence[int],
    overrides: Sequence[str],
    emulation: bool,
    pool: Pool,
    report: Report,
) -> tuple[list[Table], Path]:
    refuse_varied(overrides, ["demand.viewers", "planning.demand", "viewing.caches", "seed"])
    source = str(built_ins()["congested"])
    changes = [*(f"planners.{name}={options}" for name, options in _VARIANTS.items()), *overrides]
    points: list[Point] = []
    for demand, caches in _KNOWLEDGE.items():
        axes = [Axis("demand.viewers", _VIEWERS if caches == "warm" else [_BASE_VIEWERS])]
        axes.append(Axis("planning.demand", [demand]))
        points += make_grid(source, [*changes, f"viewing.caches={caches}"], axes, _PLANNERS, seeds)
    if emulation:
        require_testbed()
    runs = run_points(points, folder, pool, report)
    simulated, base = write_tables(folder, points, runs), (_BASE_VIEWERS, "expected")
    columns = {f"{viewers} viewers": (simulated, (viewers, "expected")) for viewers in _VIEWERS}
    columns[f"{_BASE_VIEWERS}, forecast"] = simulated, (_BASE_VIEWERS, "forecast")
    means = f"{len(seeds)} seeds; ± is half the 95% interval, and * marks one without zero"
    means = means if len(seeds) > 1 else "one seed"
    notes = [
        f"The scenario congested with {means}. Columns give the viewers at each site. Planners "
        "know the demand, except under 'forecast', where LRU caches also start empty.",
        *[f"Changed: {', '.join(overrides)}."] * bool(overrides),
    ]
    warnings: list[str] = []
    if emulation:
        chosen = [*_emulated_points(points, simulated, base, seeds[:_EMULATED_SEEDS])]
        runs = [_emulate(folder / "emulations", source, changes, each, report) for each in chosen]
        emulated = write_tables(folder / "emulations", chosen, runs)
        columns[f"{_BASE_VIEWERS}, testbed"], warnings = (emulated, base), sweep_remarks(runs)[1]
    for warning in warnings:
        caution(f"on the testbed, {warning}")
    tables = [_gains(columns), _scores(columns)]
    with styled():
        exhibits = [_figure(simulated, metric) for metric in _METRICS]
        title = "What placement, transcoding and paths give a viewer"
        page = write_page(
            folder, title, notes=notes, warnings=warnings, tables=tables, exhibits=exhibits
        )
    return tables, page


def _emulated_points(
    points: Sequence[Point], simulated: BySeed, base: Values, seeds: Sequence[int]
) -> Iterator[Point]:
    """The testbed runs in real time, so it takes `joint`'s variants and its best rivals."""
    ours = {name for pair in _GAINS.values() for name in pair}
    rivals = sorted(
        (name for name in _PLANNERS if name not in ours),
        key=lambda name: -(simulated.mean(base, name, "qoe").mean or 0),
    )
    planners = {*ours, *rivals[:_EMULATED_RIVALS]}
    for point in points:
        at_base = tuple(point.cell.settings.values()) == base
        if at_base and point.planner in planners and point.seed in seeds:
            yield point


def _emulate(folder: Path, source: str, changes: list[str], point: Point, report: Report) -> Run:
    report(f"Emulating {point.planner} with seed {point.seed}", None)
    settings = [f"{key}={value}" for key, value in point.cell.settings.items()]
    settings = [*changes, *settings, f"seed={point.seed}"]
    return sweep_runs(emulated_results(folder, source, [point.planner], settings))[0]


def _gains(columns: _Columns) -> Table:
    rows = []
    for label, pair in _GAINS.items():
        rows.append([label, *[""] * len(columns)])
        for metric in _METRICS:
            cells = (
                runs.difference_text(values, *pair, metric) for runs, values in columns.values()
            )
            rows.append([f"  {METRICS[metric].label}", *cells])
    return Table("What each part adds, paired by seed", ["", *columns], rows, "gains")


def _scores(columns: _Columns) -> Table:
    def cells(planner: str) -> Iterator[str]:
        for runs, values in columns.values():
            if planner == "joint":
                yield runs.mean(values, planner, "qoe").text(METRICS["qoe"].write)
            else:
                yield runs.difference_text(values, planner, "joint", "qoe")

    others = [name for name in _PLANNERS if name != "joint" and name not in _VARIANTS]
    rows = [[planner, *cells(planner)] for planner in ("joint", *others)]
    return Table("The score of joint, and the others' less that", ["", *columns], rows, "scores")


def _figure(runs: BySeed, metric: str) -> ReportFigure:
    curves = {
        planner: {
            viewers: runs.mean((viewers, "expected"), planner, metric) for viewers in _VIEWERS
        }
        for planner in _DRAWN
    }
    figure = panels({"": curves}, "Viewers at each site", METRICS[metric])
    return ReportFigure(metric, METRICS[metric].label, "Simulated; bars are 95% intervals.", figure)
