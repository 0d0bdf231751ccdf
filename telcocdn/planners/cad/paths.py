"""Routing of one demand from its sources as a min-cost flow: the CAD paper's FINDPATHS."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from telcocdn.model.arrays import Bools, Floats
from telcocdn.model.loads import SLACK
from telcocdn.model.routing import FixedRoutes
from telcocdn.model.scenario import Scenario
from telcocdn.planners.cad.objectives import INGRESS_PENALTY, Objective

# The solver takes integers. Each demand is this many units, however small it is, and costs are
# relative to the cheapest arc: the paper's factor of 100 would round all small demands' costs to 1.
FLOW_UNITS = 10**6
_CHEAPEST_COST = 10**4
_DEAREST_COST = 10**9
# Each arc's room is rounded down, so a demand that just fits can come a few units short.
_ENOUGH_UNITS = FLOW_UNITS * (1 - SLACK / 2)


class Flow(NamedTuple):
    """The traffic that serves one demand."""

    total_bps: Floats
    """By arc."""
    chosen_bps: Floats
    """By arc, the part on paths that CAD has chosen."""
    fixed_bps: dict[int, float]
    """By source, the part on the network's fixed routes."""

    @classmethod
    def chosen(cls, flow_bps: Floats) -> "Flow":
        return cls(flow_bps, flow_bps, {})


def find_sources(
    scenario: Scenario,
    fixed: FixedRoutes,
    objective: Objective,
    load_bps: Floats,
    sources: Sequence[int],
    site: int,
    rate_bps: float,
) -> Flow | None:
    """Route a demand of which some sources may have fixed routes, or return None for lack of room.

    The cheapest fixed route takes what it has room for, and then the next, until a min-cost flow
    from the other sources can take the rest for less.
    """
    arcs, free = scenario.topology.arcs, [each for each in sources if not fixed.senders[each]]
    if len(free) == len(sources):
        flow_bps = find_paths(scenario, objective, load_bps, sources, site, rate_bps)
        return None if flow_bps is None else Flow.chosen(flow_bps)
    spare_bps = arcs.capacity_bps * scenario.max_link_utilization - load_bps
    prices = _prices(scenario, objective, spare_bps * FLOW_UNITS >= rate_bps, spare_bps, rate_bps)
    routes = {each: fixed.entries(each, site) for each in sources if fixed.senders[each]}
    price = {each: prices[fixed.arc[at]] @ fixed.share[at] for each, at in routes.items()}
    taken_bps, sent_bps, left_bps = np.zeros(len(load_bps)), dict[int, float](), rate_bps
    for source in sorted(routes, key=price.__getitem__):
        arc, share = fixed.arc[routes[source]], fixed.share[routes[source]]
        room_bps = float(((spare_bps - taken_bps)[arc] / share).min())
        if room_bps * FLOW_UNITS < rate_bps:
            continue
        rest_bps = find_paths(scenario, objective, load_bps + taken_bps, free, site, left_bps)
        if rest_bps is not None and prices @ rest_bps <= price[source] * left_bps:
            break
        fits = room_bps * FLOW_UNITS >= left_bps * _ENOUGH_UNITS
        sent_bps[source] = left_bps if fits else room_bps
        taken_bps[arc] += sent_bps[source] * share
        if fits:
            return Flow(taken_bps, np.zeros(len(load_bps)), sent_bps)
        left_bps -= room_bps
    else:
        rest_bps = find_paths(scenario, objective, load_bps + taken_bps, free, site, left_bps)
    return None if rest_bps is None else Flow(taken_bps + rest_bps, rest_bps, sent_bps)


def _prices(
    scenario: Scenario, objective: Objective, usable: Bools, free_bps: Floats, rate_bps: float
) -> Floats:
    arcs = scenario.topology.arcs
    prices = objective.link_costs(arcs, np.where(usable, free_bps, 1.0), rate_bps)
    return prices * np.where(arcs.is_ingress, INGRESS_PENALTY, 1)


def find_paths(
    scenario: Scenario,
    objective: Objective,
    load_bps: Floats,
    sources: Sequence[int],
    site: int,
    rate_bps: float,
) -> Floats | None:
    """Return the bit/s to add to each arc, or None if the spare capacity cannot carry them."""
    arcs = scenario.topology.arcs
    free_bps = arcs.capacity_bps * scenario.max_link_utilization - load_bps
    units = (np.clip(free_bps, 0, rate_bps) / rate_bps * FLOW_UNITS).astype(np.int64)
    usable = np.flatnonzero(units)
    if not len(usable) or not sources:
        return None
    prices = _prices(scenario, objective, units > 0, free_bps, rate_bps)[usable]
    costs = np.ceil(np.minimum(prices / prices.min() * _CHEAPEST_COST, _DEAREST_COST))

    solver = SimpleMinCostFlow()
    added = solver.add_arcs_with_capacity_and_unit_cost(
        arcs.tail[usable], arcs.head[usable], units[usable], costs.astype(np.int64)
    )
    any_source = len(scenario.topology.names)
    for source in sources:
        solver.add_arc_with_capacity_and_unit_cost(any_source, source, FLOW_UNITS, 0)
    solver.set_node_supply(any_source, FLOW_UNITS)
    solver.set_node_supply(site, -FLOW_UNITS)
    status = solver.solve_max_flow_with_min_cost()
    if status != solver.OPTIMAL or solver.maximum_flow() < _ENOUGH_UNITS:
        return None
    flow_bps = np.zeros(len(units))
    flow_bps[usable] = solver.flows(added) / solver.maximum_flow() * rate_bps
    return flow_bps
