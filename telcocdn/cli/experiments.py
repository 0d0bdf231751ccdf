"""The `telcocdn simulate`, `sweep` and `reproduce` commands.

Imports are inside the functions, to keep `--help` fast.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from telcocdn.cli.options import Out, Overrides, Planners, Plugins, ScenarioName, warn
from telcocdn.errors import at
from telcocdn.plugins import load_plugin, use_plugin_files

if TYPE_CHECKING:
    from telcocdn import Results, Scenario
    from telcocdn.progress import Report
    from telcocdn.sweeps.output import SweepReport

Seeds = Annotated[
    str, typer.Option(metavar="N|A,B|A-B", help="How many seeds, from 1; or which ones.")
]
Workers = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Local processes. Default: one for each core.")
]
Segments = Annotated[
    bool, typer.Option("--segments", help="Also write segments.csv, with a row for each download.")
]
Baseline = Annotated[
    str | None,
    typer.Option(metavar="PLANNER", help="Give differences from this one. Default: the first."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler's workers instead.")
]

SWEEP_METRICS = "interdomain_bytes,fill_bytes,mlu"


def simulate(
    scenario: ScenarioName,
    planner: Planners = "rcdn,cad,joint",
    out: Out = Path("out/simulate"),
    overrides: Overrides = None,
    plugins: Plugins = None,
    segments: Segments = False,
) -> None:
    """Replay a scenario's requests against planners, without a network."""
    from telcocdn.simulator import simulate as run

    compare(
        lambda loaded, names, report: run(loaded, names, progress=report, segments=segments),
        scenario,
        planner,
        out,
        overrides,
        plugins,
    )


def compare(
    run: "Callable[[Scenario, list[str], Report], Results]",
    scenario: str,
    planner: str,
    out: Path,
    overrides: list[str] | None,
    plugins: list[Path] | None,
) -> None:
    """Run the planners, then save and print the results, for both `simulate` and `emulate`."""
    from telcocdn.formats.io.documents import check_writable
    from telcocdn.formats.results import RESULTS_FILE
    from telcocdn.formats.scenario.loader import load_scenario
    from telcocdn.planners import planner_names
    from telcocdn.progress import show_progress
    from telcocdn.report import channels, remarks, tenants
    from telcocdn.report.comparison import compared, print_comparison
    from telcocdn.report.tables import print_table

    use_plugin_files(plugins or ())
    loaded = load_scenario(scenario, overrides=overrides or ())
    with at(scenario):
        names = planner_names(loaded, planner)
    check_writable(out / RESULTS_FILE)
    with at(scenario), show_progress() as report:
        results = run(loaded, names, report)
    page = results.save(out)  # First, since printing to a pipe that has closed ends the command.
    print_comparison(compared(results.runs, results.testbed))
    if rows := tenants.tenant_rows(results.runs):
        print_table(tenants.HEADINGS, rows)
    if rows := channels.channel_rows(results.runs):
        print_table(channels.HEADINGS, rows)
    for line in remarks.notes(results.scenario, results.runs, results.testbed):
        print(line)
    for line in remarks.warnings(results.scenario, results.runs, results.testbed):
        warn(line)
    print(f"Results are in {out}; open {page}")


def sweep(
    scenario: ScenarioName,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY.PATH=A,B", help="A field and its values: one axis of the grid."),
    ] = None,
    planner: Planners = "rcdn,cad,joint",
    seeds: Seeds = "5",
    metric: Annotated[
        str, typer.Option(metavar="A,B", help="The columns of runs.csv to print and plot.")
    ] = SWEEP_METRICS,
    out: Out = Path("out/sweep"),
    overrides: Overrides = None,
    plugins: Plugins = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    baseline: Baseline = None,
) -> None:
    """Simulate a grid of overrides, planners and seeds. Run it again to resume."""
    from telcocdn.progress import show_progress
    from telcocdn.sweeps.grid import make_grid, parse_axis, parse_seeds
    from telcocdn.sweeps.output import check_baseline, parse_metrics, write_sweep
    from telcocdn.sweeps.runner import Pool, run_points

    pool = Pool(workers, scheduler)
    axes, metrics = [parse_axis(text) for text in vary or ()], parse_metrics(metric)
    files = use_plugin_files(plugins or ())
    points = make_grid(scenario, overrides or (), axes, planner, parse_seeds(seeds), files)
    check_baseline(baseline, points)
    with show_progress() as report:
        runs = run_points(points, out, pool, report)
    print_sweep(write_sweep(out, points, runs, metrics, baseline=baseline))


def print_sweep(written: "SweepReport") -> None:
    from telcocdn.report.tables import print_report

    print_report(written.tables, written.notes, written.page)
    for line in written.warnings:
        warn(line)


def reproduce(
    paper: Annotated[
        str,
        typer.Argument(
            metavar="PAPER", help="cad, claeys, katsalis, erman, kuribayashi or experience."
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: out/reproduce-PAPER.")
    ] = None,
    seeds: Seeds = "5",
    emulation: Annotated[
        bool, typer.Option(help="Measure on the testbed too, which needs root.")
    ] = True,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Regenerate a study's figures. Run it again to resume its simulations."""
    from telcocdn.progress import show_progress
    from telcocdn.report.tables import print_report
    from telcocdn.sweeps.grid import parse_seeds
    from telcocdn.sweeps.runner import Pool

    recipe, pool = load_plugin("reproduction", paper), Pool(workers, scheduler)
    out = out or Path(f"out/reproduce-{paper}")
    with show_progress() as report:
        tables, page = recipe(out, parse_seeds(seeds), overrides or [], emulation, pool, report)
    print_report(tables, [], page)
