"""The `telcocdn demo`, `emulate`, `pilot` and `doctor` commands.

Imports are inside the functions, to keep `--help` fast.
"""

import secrets
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import quote

import typer

from emulation.network.congestion import DEFAULT_CONGESTION_CONTROL, check_congestion_control
from telcocdn.cli.experiments import SWEEP_METRICS, Baseline, Segments, compare, print_sweep
from telcocdn.cli.options import (
    Out,
    Overrides,
    Planners,
    Plugins,
    Port,
    ScenarioName,
    control_token,
)
from telcocdn.errors import InputError, RunError, at
from telcocdn.plugins import use_plugin_files

if TYPE_CHECKING:
    from telcocdn import Results, Scenario
    from telcocdn.progress import Report

_Content = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="The folder with the catalog's videos, if they are not beside it."
    ),
]
_CongestionControl = Annotated[
    str, typer.Option(metavar="NAME", help="TCP's congestion control, on all hosts.")
]

_LIVE = ["planning.period=1 min", "planning.history=1 min"]


def demo(
    out: Out = Path("out/demo"),
    overrides: Overrides = None,
    live: Annotated[
        bool, typer.Option("--live", help="Keep it running, with a page to watch and break it.")
    ] = False,
    host: Annotated[str, typer.Option(help="Address of the live page.")] = "127.0.0.1",
    port: Port = 8090,
    minutes: Annotated[int, typer.Option(min=1, max=10080, help="When --live ends.")] = 60,
    content: _Content = None,
    video: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --live, a recording to show.")
    ] = None,
    logs: Annotated[
        bool, typer.Option("--logs", help="With --live, write the caches' access logs to DIR/logs.")
    ] = False,
    congestion_control: _CongestionControl = DEFAULT_CONGESTION_CONTROL,
) -> None:
    """Compare rcdn, cad and joint on AT&T's eastern network, with real video. Needs root."""
    from telcocdn.formats.scenario.lookup import built_ins

    scenario = str(built_ins()["att-east"])
    if not live and (video or logs):
        raise InputError("--video and --logs are for the live demo; add --live")
    if live:
        files = content, video, out / "logs" if logs else None
        changes = [*_LIVE, *(overrides or ())]
        _show_live(scenario, changes, host, port, minutes, *files, congestion_control)
    else:
        emulate(
            scenario,
            "rcdn,cad,joint",
            out,
            overrides,
            content=content,
            congestion_control=congestion_control,
        )
        from emulation.demo_ending import print_ending

        print_ending(out)


def _show_live(
    source: str,
    overrides: list[str],
    host: str,
    port: int,
    minutes: int,
    content: Path | None,
    video: Path | None,
    logs: Path | None,
    congestion_control: str,
) -> None:
    from emulation.emulate import emulate_live
    from emulation.live.run import READY
    from emulation.media.content import content_beside
    from telcocdn.formats.scenario.loader import load_scenario
    from telcocdn.progress import show_progress

    scenario = load_scenario(source, overrides=overrides)
    content = content or content_beside(scenario.catalog, source, overrides)
    if content and video:
        raise InputError("--video: the catalog's own videos are shown; leave one of the two out")
    token = control_token() or secrets.token_hex(16)
    shown = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
    with suppress(KeyboardInterrupt), ExitStack() as starting:
        progress = starting.enter_context(show_progress())

        def report(step: str, done: float | None) -> None:
            if step != READY:
                progress(step, done)
                return
            starting.close()
            print(f"Open http://{shown}:{port}/#token={quote(token, safe='')}")
            print(f"The demo ends in {minutes} min, or with Ctrl-C.", flush=True)

        emulate_live(
            scenario,
            (host, port),
            token,
            60 * minutes,
            report,
            content=content,
            video=video,
            logs=logs,
            congestion_control=congestion_control,
        )
    print("The demo has ended, and its network is gone.")


def emulate(
    scenario: ScenarioName,
    planner: Planners = "rcdn,cad,joint",
    out: Out = Path("out/emulate"),
    overrides: Overrides = None,
    plugins: Plugins = None,
    logs: Annotated[
        bool, typer.Option("--logs", help="Keep the caches' access logs, in DIR/logs.")
    ] = False,
    segments: Segments = False,
    content: _Content = None,
    congestion_control: _CongestionControl = DEFAULT_CONGESTION_CONTROL,
    seeds: Annotated[
        str | None,
        typer.Option(
            metavar="N|A,B|A-B",
            help="Repeat for so many seeds, from 1, or for these, and give means with intervals. "
            "Run it again to resume.",
        ),
    ] = None,
    metric: Annotated[
        str | None,
        typer.Option(
            metavar="A,B", help="With --seeds, the columns of runs.csv to print and plot."
        ),
    ] = None,
    baseline: Baseline = None,
) -> None:
    """Run a scenario on Mininet and Open vSwitch, with real video. Needs root."""
    from emulation.emulate import emulate as run_emulation
    from emulation.media.content import content_beside

    def videos(loaded: "Scenario") -> Path | None:
        return content or content_beside(loaded.catalog, scenario, overrides or ())

    def run(loaded: "Scenario", names: list[str], report: "Report", to: Path = out) -> "Results":
        return run_emulation(
            loaded,
            names,
            report,
            to.absolute() / "logs" if logs else None,
            segments=segments,
            content=videos(loaded),
            congestion_control=congestion_control,
        )

    check_congestion_control(congestion_control)
    if seeds is None:
        if baseline is not None or metric is not None:
            raise InputError("--metric and --baseline are for the summary of seeds; add --seeds")
        compare(run, scenario, planner, out, overrides, plugins)
        return

    from emulation.seeds import content_digest, run_seeds, write_summary
    from telcocdn.progress import show_progress
    from telcocdn.sweeps.grid import make_grid, parse_seeds
    from telcocdn.sweeps.output import check_baseline, parse_metrics

    def options(loaded: "Scenario") -> object:
        return logs, segments, congestion_control, content_digest(loaded.catalog, videos(loaded))

    metrics, files = (
        parse_metrics(SWEEP_METRICS if metric is None else metric),
        use_plugin_files(plugins or ()),
    )
    points = make_grid(scenario, overrides or (), [], planner, parse_seeds(seeds), files)
    check_baseline(baseline, points)
    with at(scenario), show_progress() as report:
        by_seed = run_seeds(run, points, options, out, report)
    print_sweep(write_summary(out, points, by_seed, metrics, baseline))


def pilot(
    inventory: Annotated[
        Path, typer.Argument(metavar="INVENTORY", help="An inventory with loopback addresses.")
    ],
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The DASH content.")],
    port: Annotated[
        int, typer.Option(min=1, max=65535, help="Port of the controller's API and dashboard.")
    ] = 8090,
    origin_port: Annotated[int, typer.Option(min=1, max=65535, help="Port of the origin.")] = 8000,
) -> None:
    """Run an origin, caches, the controller and steering on this machine. Needs no root."""
    from emulation.pilot import Pilot

    Pilot(inventory, folder, port, origin_port).run()


def doctor() -> None:
    """Check that this machine can run the testbed, and name the cure for what it lacks."""
    from emulation.system.requirements import examine, examine_capture

    lacking = 0
    for subject, cure in examine():
        print(f"MISSING  {subject}: {cure}" if cure else f"ok       {subject}")
        lacking += bool(cure)
    subject, cure = examine_capture()
    print(f"optional {subject}: {cure}" if cure else f"ok       {subject}")
    if lacking:
        raise RunError(f"the testbed lacks {lacking} of its needs; `plan` and `simulate` need none")
    print("This machine can run the testbed.")
