"""The output of a finished sweep, simulated or emulated: CSV tables, figures and an HTML report."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from telcocdn.errors import at, unknown
from telcocdn.formats.io.documents import write_text
from telcocdn.formats.result_tables import csv_text, flat_metrics
from telcocdn.formats.results import Run, model_of
from telcocdn.report import caveats
from telcocdn.report.columns import HEADLINE, METRICS
from telcocdn.report.curves import MAX_PANELS, Curves, panels
from telcocdn.report.page import ReportFigure, Table, write_page
from telcocdn.report.remarks import start_note
from telcocdn.report.style import styled
from telcocdn.sweeps.grid import Point
from telcocdn.sweeps.seeds import BySeed, Values


class SweepReport(NamedTuple):
    """What a sweep's page says, for the terminal, and where the page is."""

    tables: list[Table]
    notes: list[str]
    warnings: list[str]
    page: Path


def parse_metrics(text: str) -> list[str]:
    names = list(dict.fromkeys(name.strip() for name in text.split(",")))
    with at("--metric"):
        for name in names:
            if name not in METRICS:
                raise unknown("metric", name, METRICS)
    return names


def check_baseline(baseline: str | None, points: Sequence[Point]) -> None:
    planners = list(dict.fromkeys(point.planner for point in points))
    if baseline is not None and baseline not in planners:
        with at("--baseline, which is one of --planner"):
            raise unknown("planner", baseline, planners)


def write_tables(
    folder: Path, points: Sequence[Point], runs: Sequence[Run], baseline: str | None = None
) -> BySeed:
    """Write runs.csv, summary.csv and differences.csv, by default against the first planner."""
    rows = [
        {**point.cell.settings, "planner": point.planner, **run["context"]}
        | {"model": model_of(run, _is_emulated(run))}
        | flat_metrics(run["metrics"])
        for point, run in zip(points, runs, strict=True)
    ]
    by_seed = BySeed(points, runs, baseline)
    write_text(folder / "runs.csv", csv_text(rows))
    write_text(folder / "summary.csv", csv_text(list(by_seed.summary_rows())))
    if differences := list(by_seed.difference_rows()):
        write_text(folder / "differences.csv", csv_text(differences))
    else:
        (folder / "differences.csv").unlink(missing_ok=True)
    return by_seed


def write_sweep(
    folder: Path,
    points: Sequence[Point],
    runs: Sequence[Run],
    metrics: Sequence[str],
    *,
    baseline: str | None = None,
    more_notes: Sequence[str] = (),
) -> SweepReport:
    """Write all files, with the headline metrics before the chosen ones.

    The runs are those of `point.sweep_runs`. Of a point, only its settings, planner and seed count.
    """
    by_seed = write_tables(folder, points, runs, baseline)
    measured = [
        name
        for name in dict.fromkeys([*HEADLINE, *metrics])
        if any(by_seed.mean(*group, name).n for group in by_seed.groups)
    ]
    tables = list(_tables(by_seed, measured, len({point.seed for point in points})))
    notes, warnings = sweep_remarks(runs)
    notes += more_notes
    caption = "Means over the seeds. Bars are 95% intervals."
    if len({values[1:] for values, _ in by_seed.groups}) > MAX_PANELS:
        caption += f" These are the first {MAX_PANELS} panels; summary.csv has all."
    with styled():
        exhibits = [
            ReportFigure(name, METRICS[name].label, caption, _figure(by_seed, name))
            for name in measured
            if any(by_seed.mean(*group, name).mean for group in by_seed.groups)
        ]
        title = f"Sweep over {', '.join(by_seed.keys) or 'seeds'}"
        page = write_page(
            folder, title, notes=notes, warnings=warnings, tables=tables, exhibits=exhibits
        )
    return SweepReport(tables, notes, warnings, page)


def sweep_remarks(runs: Sequence[Run]) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings for runs that were all simulated or all emulated."""
    emulated, compared = _is_emulated(runs[0]), len({run["planner"] for run in runs}) > 1
    told = sorted({run["context"]["planning_demand"] for run in runs})
    count = f"{len(runs)} {'emulation' if emulated else 'simulation'}{'s' * (len(runs) > 1)}"
    starts = sorted({run["context"]["caches"] for run in runs})
    notes = [
        f"{count}. Planners had the {' or '.join(told)} demand.",
        *(start_note(caches, compared=compared) for caches in starts),
        *caveats.background_notes(runs),
        *caveats.score_notes(runs),
        *(() if emulated else caveats.model_notes(runs)),
    ]
    return notes, list(caveats.run_warnings(runs, emulated=emulated))


def _is_emulated(run: Run) -> bool:
    return bool(run["context"]["mode"] == "emulation")


def _tables(by_seed: BySeed, metrics: Sequence[str], seeds: int) -> Iterator[Table]:
    def mean(values: Values, planner: str, name: str) -> str:
        return by_seed.mean(values, planner, name).text(METRICS[name].write)

    def difference(values: Values, planner: str, name: str) -> str:
        return by_seed.difference_text(values, planner, by_seed.baseline, name)

    title = f"Means of {seeds} seeds, ± half the 95% interval" if seeds > 1 else "One seed"
    planners = by_seed.planners
    yield Table(title, ["", *planners], list(_rows(by_seed, planners, metrics, mean)), "means")
    if others := [planner for planner in planners if planner != by_seed.baseline]:
        title = f"Differences from {by_seed.baseline}, paired by seed"
        title += "; * marks a 95% interval without zero" * (seeds > 1)
        rows = list(_rows(by_seed, others, metrics, difference))
        yield Table(title, ["", *others], rows, "differences")


def _rows(
    by_seed: BySeed,
    planners: Sequence[str],
    metrics: Sequence[str],
    cell: Callable[[Values, str, str], str],
) -> Iterator[list[str]]:
    """Each mix of values gets a block, with a row for each metric and a column for each planner."""
    keys = by_seed.keys
    for values in dict.fromkeys(values for values, _ in by_seed.groups):
        if keys:
            settings = (f"{key} = {value}" for key, value in zip(keys, values, strict=True))
            yield [", ".join(settings), *[""] * len(planners)]
        for name in metrics:
            if set(cells := [cell(values, planner, name) for planner in planners]) != {"-"}:
                yield ["  " * bool(keys) + METRICS[name].label, *cells]


def _figure(by_seed: BySeed, metric: str) -> Figure:
    """The first axis runs along the bottom, and each mix of the others gets a panel."""
    keys = by_seed.keys
    by_panel: dict[str, Curves] = defaultdict(lambda: defaultdict(dict))
    for values, planner in by_seed.groups:
        panel = "\n".join(f"{k} = {v}" for k, v in zip(keys[1:], values[1:], strict=True))
        place = values[0] if keys else planner
        by_panel[panel][planner][place] = by_seed.mean(values, planner, metric)
    return panels(by_panel, keys[0] if keys else "planner", METRICS[metric])
