"""The output of a finished sweep: CSV tables, figures and an HTML report."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from telcocdn.errors import at, unknown
from telcocdn.formats.io.documents import write_text
from telcocdn.formats.result_tables import Row, csv_text, flat_metrics
from telcocdn.formats.results import Run
from telcocdn.report.columns import HEADLINE, METRICS
from telcocdn.report.curves import MAX_PANELS, Curves, panels
from telcocdn.report.estimate import Estimate
from telcocdn.report.page import ReportFigure, Table, write_page
from telcocdn.report.remarks import start_note
from telcocdn.report.style import styled
from telcocdn.sweeps.grid import Point

_Groups = dict[tuple[tuple[str, ...], str], list[Row]]
"""The metrics of each seed, by the values on the axes and the planner."""


def parse_metrics(text: str) -> list[str]:
    names = list(dict.fromkeys(name.strip() for name in text.split(",")))
    with at("--metric"):
        for name in names:
            if name not in METRICS:
                raise unknown("metric", name, METRICS)
    return names


def write_tables(folder: Path, points: Sequence[Point], runs: Sequence[Run]) -> _Groups:
    """Write runs.csv and summary.csv."""
    keys, rows = list(points[0].cell.settings), []
    groups: _Groups = defaultdict(list)
    for point, run in zip(points, runs, strict=True):
        metrics = flat_metrics(run["metrics"])
        rows.append(point.cell.settings | {"planner": point.planner} | run["context"] | metrics)
        groups[tuple(point.cell.settings.values()), point.planner].append(metrics)
    write_text(folder / "runs.csv", csv_text(rows))
    write_text(folder / "summary.csv", csv_text(list(_summary_rows(keys, groups))))
    return groups


def _summary_rows(keys: Sequence[str], groups: _Groups) -> Iterator[Row]:
    for (values, planner), seeds in groups.items():
        for metric in seeds[0]:
            n, mean, margin = _estimate(seeds, metric)
            low = high = None
            if mean is not None and margin is not None:
                low, high = mean - margin, mean + margin
            where = dict(zip(keys, values, strict=True)) | {"planner": planner, "metric": metric}
            yield where | {"n": n, "mean": mean, "ci95_low": low, "ci95_high": high}


def _estimate(seeds: Sequence[Row], metric: str) -> Estimate:
    return Estimate.of(row[metric] for row in seeds)


def write_sweep(
    folder: Path, points: Sequence[Point], runs: Sequence[Run], metrics: Sequence[str]
) -> tuple[Table, Path]:
    """Write all files, with the headline metrics before the chosen ones."""
    groups, keys = write_tables(folder, points, runs), list(points[0].cell.settings)
    metrics = list(dict.fromkeys([*HEADLINE, *metrics]))
    planners = list(dict.fromkeys(planner for _, planner in groups))
    seeds = len({point.seed for point in points})
    table = Table(
        f"Means of {seeds} seeds, ± half the 95% interval" if seeds > 1 else "One seed",
        ["", *planners],
        list(_table_rows(keys, groups, planners, metrics)),
    )
    told = sorted({run["context"]["planning_demand"] for run in runs})
    notes = [f"{len(points)} simulations. Planners had the {' or '.join(told)} demand."]
    for caches in sorted({run["context"]["caches"] for run in runs}):
        notes.append(start_note(caches, compared=len(planners) > 1))
    caption = "Means over the seeds. Bars are 95% intervals."
    if len({values[1:] for values, _ in groups}) > MAX_PANELS:
        caption += f" These are the first {MAX_PANELS} panels; summary.csv has all."
    with styled():
        exhibits = [
            ReportFigure(name, METRICS[name].label, caption, _figure(keys, groups, name))
            for name in metrics
        ]
        title = f"Sweep over {', '.join(keys) or 'seeds'}"
        return table, write_page(folder, title, notes=notes, tables=[table], exhibits=exhibits)


def _table_rows(
    keys: Sequence[str], groups: _Groups, planners: Sequence[str], metrics: Sequence[str]
) -> Iterator[list[str]]:
    """Each mix of values gets a block, with a row for each metric and a column for each planner."""
    for values in dict.fromkeys(values for values, _ in groups):
        if keys:
            settings = (f"{key} = {value}" for key, value in zip(keys, values, strict=True))
            yield [", ".join(settings), *[""] * len(planners)]
        for name in metrics:
            cells = (_estimate(groups[values, planner], name) for planner in planners)
            label, write = METRICS[name].label, METRICS[name].write
            yield ["  " * bool(keys) + label, *(cell.text(write) for cell in cells)]


def _figure(keys: Sequence[str], groups: _Groups, metric: str) -> Figure:
    """The first axis runs along the bottom, and each mix of the others gets a panel."""
    by_panel: dict[str, Curves] = defaultdict(lambda: defaultdict(dict))
    for (values, planner), seeds in groups.items():
        panel = "\n".join(f"{k} = {v}" for k, v in zip(keys[1:], values[1:], strict=True))
        by_panel[panel][planner][values[0] if keys else planner] = _estimate(seeds, metric)
    return panels(by_panel, keys[0] if keys else "planner", METRICS[metric])
