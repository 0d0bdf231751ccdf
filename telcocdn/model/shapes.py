"""Whether what a planner returned has the types, shapes and numbers of a plan."""

from collections.abc import Iterator, Mapping
from numbers import Integral, Real

import numpy as np

from telcocdn.model.plan import NOWHERE, Plan, Way, Ways
from telcocdn.model.scenario import Scenario


def shape_faults(scenario: Scenario, plan: object) -> Iterator[str]:
    """The simulator indexes with a plan's numbers and checks no bounds, so this comes first."""
    if not isinstance(plan, Plan):
        yield f"expected a Plan, not {type(plan).__name__}"
        return
    sites, reps = scenario.demand_bps.shape
    if not _is_array(plan.stored, "b", (sites, reps)):
        yield f"stored: expected a NumPy array of {sites} × {reps} booleans"
    elif plan.on_demand is not None and (
        not _is_array(plan.on_demand, "b", (sites, reps)) or (plan.on_demand & ~plan.stored).any()
    ):
        yield "on_demand: expected None, or an array like stored that marks some of its copies"
    bound = plan.lower_bound_bps
    if bound is not None and not (isinstance(bound, Real) and 0 <= float(bound) < np.inf):
        yield "lower_bound_bps: expected None, or a finite number of 0 or more"
    holding = plan.holding_s
    if holding is not None and not (isinstance(holding, Real) and 0 < float(holding) < np.inf):
        yield "holding_s: expected None, or a finite number above 0"
    yield from _way_faults(plan.ways, sites, reps)
    if not isinstance(plan.lru_bytes, Mapping) or not all(
        _is_below(site, sites) and isinstance(size, Real) and float(size) >= 0
        for site, size in plan.lru_bytes.items()
    ):
        yield f"lru_bytes: expected site numbers from 0 to {sites - 1}, each with 0 bytes or more"
    if not isinstance(plan.parents, Mapping) or not all(
        _is_below(site, sites) for pair in plan.parents.items() for site in pair
    ):
        yield f"parents: expected site numbers from 0 to {sites - 1}, each with another"
    if not isinstance(plan.figures, Mapping) or not all(
        isinstance(name, str) and isinstance(value, Real) and abs(float(value)) < np.inf
        for name, value in plan.figures.items()
    ):
        yield "figures: expected names, each with a finite number"
    if not _are_routes(plan.routes, sites):
        yield (
            "routes: expected (sender, receiver) pairs, each with WeightedPaths, "
            f"in node numbers from 0 to {sites}"
        )


def _way_faults(ways: object, sites: int, reps: int) -> Iterator[str]:
    if not isinstance(ways, Ways) or not all(
        _is_array(getattr(ways, name), "f" if name == "share" else "i", (np.size(ways.site),))
        for name in Way._fields
    ):
        yield "ways: expected Ways, such as Ways.of([Way(site, representation, source)])"
        return
    for name, least, most in [
        ("site", 0, sites - 1),
        ("representation", 0, reps - 1),
        ("source", 0, sites),
        ("transcode_at", NOWHERE, sites - 1),
    ]:
        column = getattr(ways, name)
        for wrong in column[(column < least) | (column > most)][:1]:
            yield f"ways: {name} must be from {least} to {most}, not {wrong}"


def _are_routes(routes: object, sites: int) -> bool:
    try:
        return isinstance(routes, Mapping) and all(
            _is_below(src, sites + 1)
            and _is_below(dst, sites + 1)
            and all(
                isinstance(path.share, Real) and all(_is_below(n, sites + 1) for n in path.via)
                for path in paths
            )
            for (src, dst), paths in routes.items()
        )
    except (AttributeError, TypeError, ValueError):
        return False


def _is_array(value: object, kind: str, shape: tuple[int, ...]) -> bool:
    return isinstance(value, np.ndarray) and (value.dtype.kind, value.shape) == (kind, shape)


def _is_below(number: object, count: int) -> bool:
    return isinstance(number, Integral) and 0 <= int(number) < count
