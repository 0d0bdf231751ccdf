"""`telcocdn demo`, `emulate` and `doctor`. Imports wait for the call, to keep `--help` quick."""

from pathlib import Path
from typing import Annotated

import typer

from telcocdn.cli.options import Overrides, ScenarioName, warn
from telcocdn.errors import InputError, RunError, at

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for results.json.")]


def demo(out: Out = Path("out/demo"), overrides: Overrides = None) -> None:
    """Compare rcdn and cad on AT&T's eastern network, with real video. Needs root."""
    from telcocdn.formats.sources import built_ins

    emulate(str(built_ins()["att-east"]), "rcdn,cad", out, overrides)


def emulate(
    scenario: ScenarioName,
    planner: Annotated[
        str, typer.Option(metavar="A,B", help="The planners to compare.")
    ] = "rcdn,cad",
    out: Out = Path("out/emulate"),
    overrides: Overrides = None,
) -> None:
    """Run a scenario on Mininet and Open vSwitch, with real video. Needs root."""
    from emulation.emulate import emulate as run_emulation
    from emulation.emulate import run_notes, run_warnings
    from emulation.progress import show_progress
    from telcocdn.formats.documents import write_json
    from telcocdn.formats.results import results_path
    from telcocdn.formats.scenario import load_scenario
    from telcocdn.formats.schema import check_unique
    from telcocdn.report.comparison import print_comparison

    planners = [name.strip() for name in planner.split(",") if name.strip()]
    with at("--planner"):
        check_unique("planner", planners)
        if not planners:
            raise InputError("name at least one, such as cad")
    loaded, path = load_scenario(scenario, overrides=overrides or ()), results_path(out)
    with at(scenario), show_progress() as report:
        results = run_emulation(loaded, planners, report)
    print_comparison({run["planner"]: run["metrics"] for run in results["runs"]})
    for line in run_notes(results):
        print(line)
    for line in run_warnings(results):
        warn(line)
    write_json(path, results)
    print(f"Results are in {path}")


def doctor() -> None:
    """Check that this machine can run the testbed, and name the cure for what it lacks."""
    from emulation.requirements import examine

    lacking = 0
    for subject, cure in examine():
        print(f"MISSING  {subject}: {cure}" if cure else f"ok       {subject}")
        lacking += bool(cure)
    if lacking:
        raise RunError(f"the testbed lacks {lacking} of its needs; `plan` and `check` work without")
    print("This machine can run the testbed.")
