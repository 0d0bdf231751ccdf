"""The `telcocdn plan` and `telcocdn check` commands.

Imports are inside the functions, to keep `--help` fast.
"""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from telcocdn.cli.options import Overrides, Plugins, ScenarioName, warn
from telcocdn.errors import InputError, at
from telcocdn.plugins import use_plugin_files

if TYPE_CHECKING:
    from telcocdn import Plan, Scenario
    from telcocdn.formats.inventory import Inventory


def check_plan_file(out: Path | None, scenario: str) -> None:
    if out and out.exists() and Path(scenario).exists() and out.samefile(scenario):
        raise InputError(f"{out}: this is the scenario; give --out another name")


def checked_inventory(path: Path) -> "Inventory":
    """Read an inventory, and refuse an unknown planner or option in it or in its scenario."""
    from telcocdn.formats.inventory import load_inventory
    from telcocdn.planners import check_planners

    inventory = load_inventory(path)
    with at(path):
        check_planners(inventory.scenario, inventory.planner)
    return inventory


def previous_plan(path: Path | None, scenario: "Scenario") -> "Plan | None":
    from telcocdn.formats.io.documents import read_document
    from telcocdn.formats.plan import read_holdings

    if not path:
        return None
    document = read_document(path)
    with at(path):
        held, gone = read_holdings(document, scenario)
    if gone:
        warn(f"{path}: the scenario lacks the site or the video of {gone:,} copies")
    return held


def plan(
    scenario: ScenarioName,
    planner: Annotated[str, typer.Option(metavar="NAME", help="The planner to run.")] = "joint",
    out: Annotated[Path | None, typer.Option(metavar="PLAN.json", help="Write the plan.")] = None,
    overrides: Overrides = None,
    plugins: Plugins = None,
    previous: Annotated[
        Path | None, typer.Option(metavar="PLAN.json", help="The plan in force, to change least.")
    ] = None,
    explain: Annotated[
        str | None, typer.Option(metavar="VIDEO", help="Say how each site gets this video.")
    ] = None,
) -> None:
    """Decide what each site stores, transcodes or fetches, and over which paths."""
    from telcocdn.compiling import compiling_if_it_pays
    from telcocdn.formats.io.documents import write_json
    from telcocdn.formats.plan_writer import plan_document
    from telcocdn.formats.scenario.loader import load_scenario
    from telcocdn.planners import make_plan
    from telcocdn.progress import announce, show_announced
    from telcocdn.report.explanation import explain as explain_video
    from telcocdn.report.explanation import video_number
    from telcocdn.report.summary import overload_warnings, print_plan

    use_plugin_files(plugins or ())
    with show_announced():
        announce("Reading the scenario")
        loaded = load_scenario(scenario, overrides=overrides or ())
        check_plan_file(out, scenario)
        with at("--explain"):
            video = None if explain is None else video_number(loaded, explain)
        held = previous_plan(previous, loaded)
        with at(scenario), compiling_if_it_pays():
            made = make_plan(loaded, planner, previous=held)
        if out:
            document = plan_document(loaded, made)
            announce("Writing the plan")
            write_json(out, document)
    if video is None:
        print_plan(loaded, made, held)
    else:
        print("\n".join(explain_video(loaded, made, video)))
    for line in overload_warnings(loaded, made):
        warn(line)


def check(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A scenario, built-in, plan or inventory.")
    ],
    plan: Annotated[
        Path | None, typer.Argument(metavar="[PLAN]", help="A plan to check against the scenario.")
    ] = None,
    overrides: Overrides = None,
    explicit: Annotated[
        bool, typer.Option("--json", help="Print the scenario in its explicit form.")
    ] = False,
    plugins: Plugins = None,
) -> None:
    """Validate a scenario, an inventory, a plan, or a plan against its scenario."""
    from telcocdn.formats.inventory import is_inventory
    from telcocdn.formats.io.documents import read_document
    from telcocdn.formats.plan import check_plan_alone, read_plan, stated_metrics
    from telcocdn.formats.scenario.loader import resolve_scenario, scenario_document
    from telcocdn.formats.scenario.lookup import locate
    from telcocdn.model.loads import compute_loads
    from telcocdn.planners import check_planners
    from telcocdn.progress import announce, show_announced
    from telcocdn.report.summary import describe_scenario, overload_warnings, print_plan

    use_plugin_files(plugins or ())
    path = locate(file, Path())
    first = read_document(path)
    if is_inventory(first):
        if plan or overrides or explicit:
            raise InputError(f"{file}: this is an inventory, and is checked on its own")
        inventory = checked_inventory(path)
        print(f"The inventory is valid: {describe_scenario(inventory.scenario)}.")
        print(f"Caches: {len(inventory.servers):,}. Viewer prefixes: {len(inventory.prefixes):,}.")
        print(f"Its {inventory.describe_forwarding()}.")
        return
    if "topology" not in first and ("routes" in first or "planner" in first):
        if plan or overrides or explicit:
            raise InputError(f"{file}: this is a plan; name the scenario first")
        with at(file):
            check_plan_alone(first)
        print("The plan is well formed. To check its limits, run: telcocdn check SCENARIO PLAN")
        return

    scenario = resolve_scenario(first, file, path.parent, overrides or ())
    with at(file):
        check_planners(scenario)
    if plan:
        with show_announced():
            announce("Reading the plan")
            document = read_document(plan)
            with at(plan):
                checked = read_plan(document, scenario)
            loads = compute_loads(scenario, checked)
        for name, stated in stated_metrics(document).items():
            if not math.isclose(stated, actual := getattr(loads, name), rel_tol=1e-3):
                warn(f"{plan} states {name} {stated:g}; this scenario gives {actual:g}")
        for line in overload_warnings(scenario, checked):
            warn(line)
    if explicit:
        if scenario.trace:
            warn("the explicit form has the trace's mean demand, and not its requests")
        print(json.dumps(scenario_document(scenario), indent=1))
    elif plan:
        print_plan(scenario, checked)
        print("The plan is valid.")
    else:
        print(f"The scenario is valid: {describe_scenario(scenario)}.")
