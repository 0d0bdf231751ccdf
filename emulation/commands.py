"""`telcocdn demo`, `emulate` and `doctor`. Imports wait for the call, to keep `--help` quick."""

from pathlib import Path

from telcocdn.cli.experiments import compare
from telcocdn.cli.options import Out, Overrides, Planners, Plugins, ScenarioName
from telcocdn.errors import RunError


def demo(out: Out = Path("out/demo"), overrides: Overrides = None) -> None:
    """Compare rcdn, cad and joint on AT&T's eastern network, with real video. Needs root."""
    from telcocdn.formats.sources import built_ins

    emulate(str(built_ins()["att-east"]), "rcdn,cad,joint", out, overrides)


def emulate(
    scenario: ScenarioName,
    planner: Planners = "rcdn,cad,joint",
    out: Out = Path("out/emulate"),
    overrides: Overrides = None,
    plugins: Plugins = None,
) -> None:
    """Run a scenario on Mininet and Open vSwitch, with real video. Needs root."""
    from emulation.emulate import emulate as run_emulation

    compare(run_emulation, scenario, planner, out, overrides, plugins)


def doctor() -> None:
    """Check that this machine can run the testbed, and name the cure for what it lacks."""
    from emulation.requirements import examine

    lacking = 0
    for subject, cure in examine():
        print(f"MISSING  {subject}: {cure}" if cure else f"ok       {subject}")
        lacking += bool(cure)
    if lacking:
        raise RunError(f"the testbed lacks {lacking} of its needs; `plan` and `simulate` need none")
    print("This machine can run the testbed.")
