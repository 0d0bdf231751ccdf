"""The planners, and the functions that find one by name, run it and check its plan.

A planner is a function from a scenario to a plan. Its keyword-only arguments are its options.
Every planner also takes the option `routing`, which reaches it as `Scenario.routing`.
"""

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pydantic import create_model

from telcocdn.compiling import expect
from telcocdn.errors import InputError, RunError, at, unknown
from telcocdn.formats.io.schema import Block, all_of, check_unique, validate
from telcocdn.model.arrays import read_only
from telcocdn.model.loads import with_default_routes
from telcocdn.model.plan import Plan
from telcocdn.model.routing import PathRule
from telcocdn.model.scenario import Scenario
from telcocdn.model.validation import find_violations, shape_violations, structure_violations
from telcocdn.planners.channels import Distribution, distribute, left_for_videos, with_trees
from telcocdn.player.plugin import find_rule
from telcocdn.plugins import load_plugin, plugin_names
from telcocdn.progress import announce

_PYTHON_S = 2e-5
"""What a simple planner takes as Python, for each representation and pair of sites."""


def find_planner(scenario: Scenario, name: str) -> partial[Plan]:
    """Return the named planner, with the scenario's options for it checked and applied."""
    return _configured(scenario, name)[0]


def _configured(scenario: Scenario, name: str) -> tuple[partial[Plan], PathRule]:
    """Return the planner with its own options, and the value of the common option `routing`."""
    known = [*plugin_names("planner"), *scenario.planners]
    if name not in known:
        raise unknown("planner", name, known)
    options = dict(scenario.planners.get(name, {}))
    with at(f"planners.{name}"):
        planner = load_plugin("planner", str(options.pop("use", name)))
    fields: dict[str, Any] = {
        key: (
            Any if option.annotation is option.empty else option.annotation,
            ... if option.default is option.empty else option.default,
        )
        for key, option in inspect.signature(planner, eval_str=True).parameters.items()
        if option.kind is option.KEYWORD_ONLY
    }
    common: dict[str, Any] = {"routing": (PathRule, "planned")}
    schema = create_model("Options", __base__=Block, **(common | fields))
    values = dict(validate(schema, options, f"planners.{name}"))
    rule: PathRule = "planned" if "routing" in fields else values.pop("routing")
    return partial(planner, **values), rule


def _with_routing_option(scenario: Scenario, planner: str) -> Scenario:
    """Apply a planner's `routing` option to the traffic that the scenario leaves to it."""
    if "routing" not in scenario.planners.get(planner, {}):
        return scenario
    return replace(scenario, routing=scenario.routing.or_else(_configured(scenario, planner)[1]))


def check_planners(scenario: Scenario, *names: str) -> None:
    """Refuse unknown planners and options, named or in the scenario, and an unknown rule."""
    with at("viewing.abr"):
        find_rule(scenario.viewing.abr)
    for name in (*names, *scenario.planners):
        find_planner(scenario, name)


def planner_names(scenario: Scenario, planners: str | Sequence[str]) -> list[str]:
    """Return the checked names of the planners to compare, from a list or from `"a,b"`."""
    listed = planners if isinstance(planners, Iterable) else [planners]
    given = planners.split(",") if isinstance(planners, str) else list(listed)
    _check_arguments(scenario, given)
    names = [name.strip() for name in given if name.strip()]
    if not names:
        raise InputError("name at least one planner, such as cad")
    check_unique("planner", names)
    check_planners(scenario, *names)
    return names


def make_plan(scenario: Scenario, planner: str = "joint", *, previous: Plan | None = None) -> Plan:
    """Run a planner, add the routes that it did not or may not choose, and check the plan.

    `previous` is the plan in force, for the same sites and catalog.
    """
    _check_arguments(scenario, [planner])
    check_planners(scenario)
    told, live = after_channels(scenario, planner)
    told = replace(told, demand_bps=read_only(scenario.demand_bps))
    if previous is not None:
        with at("previous"):
            if faults := list(shape_violations(scenario, previous)):
                raise all_of(faults)
        told = replace(told, previous=replace(previous, stored=read_only(previous.stored)))
    expect(_PYTHON_S * scenario.demand_bps.size * scenario.topology.origin)
    announce(f"Planning with {planner}")
    return completed(scenario, find_planner(scenario, planner)(told), planner, live)


def after_channels(scenario: Scenario, planner: str) -> tuple[Scenario, Distribution]:
    """Plan the live channels. Return the scenario that is left to the planner, and their trees."""
    scenario = _with_routing_option(scenario, planner)
    live = distribute(scenario)
    return left_for_videos(scenario, live), live


def completed(
    scenario: Scenario, plan: Plan, planner: str, live: Distribution | None = None
) -> Plan:
    """Add the network's routes, the trees and the planner's name. Raise RunError if invalid."""
    announce("Checking the plan")
    scenario = _with_routing_option(scenario, planner)
    if not (
        faults := list(shape_violations(scenario, plan)) or structure_violations(scenario, plan)
    ):
        plan = with_default_routes(replace(scenario, channels=()), plan)
        plan = with_trees(scenario, plan, live or distribute(scenario))
        faults = find_violations(scenario, plan)
    if faults:
        raise RunError(f"the planner {planner!r} made a faulty plan:\n{all_of(faults)}")
    return replace(plan, planner=planner)


def _check_arguments(scenario: object, planners: Sequence[object]) -> None:
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a Scenario from load_scenario, not {type(scenario).__name__}")
    if not all(isinstance(name, str) for name in planners):
        raise InputError("give planners by name; telcocdn.planner registers a function under one")
