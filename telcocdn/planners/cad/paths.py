"""Routing of one demand from its sources as a min-cost flow: the CAD paper's FINDPATHS."""

from collections.abc import Sequence

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from telcocdn.model.arrays import Floats
from telcocdn.model.loads import SLACK
from telcocdn.model.scenario import Scenario
from telcocdn.planners.cad.objectives import INGRESS_PENALTY, Objective

# The solver takes integers. Each demand is this many units, however small it is, and costs are
# relative to the cheapest arc: the paper's factor of 100 would round all small demands' costs to 1.
FLOW_UNITS = 10**6
_CHEAPEST_COST = 10**4
_DEAREST_COST = 10**9
# Each arc's room is rounded down, so a demand that just fits can come a few units short.
_ENOUGH_UNITS = FLOW_UNITS * (1 - SLACK / 2)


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
    prices = objective.link_costs(arcs, np.where(units > 0, free_bps, 1.0), rate_bps)
    prices = (prices * np.where(arcs.is_ingress, INGRESS_PENALTY, 1))[usable]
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
