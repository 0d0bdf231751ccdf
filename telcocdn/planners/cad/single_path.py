"""A compiled fast path of CAD's main loop, for the MLU objective and demands that fit one path.

When the cheapest path has room for a whole demand, that path is the min-cost flow. Nearly all
demands are that small; the rest go back to the caller and its general solver.
"""

from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.plan import NOWHERE
from telcocdn.model.scenario import Scenario
from telcocdn.planners.cad.objectives import INGRESS_PENALTY
from telcocdn.planners.cad.paths import FLOW_UNITS


class Network(NamedTuple):
    """The directed links and their capacities, as arrays for compiled code."""

    tail: Ints
    head: Ints
    capacity_bps: Floats
    usable_bps: Floats
    is_ingress: Bools
    arcs_by_head: Ints
    first_into: Ints
    """The arcs into a node are `arcs_by_head[first_into[node] : first_into[node + 1]]`."""

    @classmethod
    def of(cls, scenario: Scenario) -> "Network":
        arcs, nodes = scenario.topology.arcs, len(scenario.topology.names)
        order = np.argsort(arcs.head, kind="stable")
        first = np.searchsorted(arcs.head[order], np.arange(nodes + 1))
        usable = arcs.capacity_bps * scenario.max_link_utilization
        return cls(arcs.tail, arcs.head, arcs.capacity_bps, usable, arcs.is_ingress, order, first)


class Demands(NamedTuple):
    """One site's demands in the order of serving, as arrays, with the source chosen for each."""

    representation: Ints
    rate_bps: Floats
    master: Ints
    master_bps: Floats
    cores: Floats
    """Infinite for what may not be transcoded."""
    source: Ints
    """The chosen source. It stays NOWHERE for the origin, which needs no way in the plan."""
    transcoded: Bools


@lean
def _nearest_holder(
    net: Network,
    load_bps: Floats,
    holds: Bools,
    or_origin: bool,
    site: int,
    rate_bps: float,
    cost: Floats,
    onward: Ints,
) -> int:
    """Run Dijkstra's search backwards from the site. `onward` gets each node's arc towards it."""
    origin = len(holds)
    cost[:] = np.inf
    cost[site] = 0.0
    while True:
        node, least = NOWHERE, np.inf
        for other in range(origin + 1):
            if 0 <= cost[other] < least:
                node, least = other, cost[other]
        if node == NOWHERE or (or_origin if node == origin else holds[node]):
            return node
        cost[node] = -1.0
        for slot in range(net.first_into[node], net.first_into[node + 1]):
            arc = net.arcs_by_head[slot]
            free_bps, tail = net.usable_bps[arc] - load_bps[arc], net.tail[arc]
            if free_bps * FLOW_UNITS >= rate_bps:
                price = least + (INGRESS_PENALTY if net.is_ingress[arc] else 1) / free_bps
                if price < cost[tail]:
                    cost[tail], onward[tail] = price, arc


@lean
def _rank(
    net: Network, load_bps: Floats, onward: Ints, node: int, site: int, rate_bps: float, mlu: float
) -> tuple[float, float, float]:
    """Return a path's MLU, ingress traffic and total traffic; or -1 first if it lacks room."""
    ingress_bps = total_bps = 0.0
    while node != site:
        arc = onward[node]
        if load_bps[arc] + rate_bps > net.usable_bps[arc]:
            return -1.0, 0.0, 0.0
        mlu = max(mlu, (load_bps[arc] + rate_bps) / net.capacity_bps[arc])
        ingress_bps += rate_bps * net.is_ingress[arc]
        total_bps += rate_bps
        node = net.head[arc]
    return mlu, ingress_bps, total_bps


@compiled
def serve_small(
    net: Network,
    holders: Bools,
    site: int,
    demands: Demands,
    position: int,
    load_bps: Floats,
    free_cores: Floats,
    traffic_bps: Floats,
) -> int:
    """Serve demands from `position` on, and return the position of the first that is left.

    `holders` is indexed by representation and site, and `traffic_bps` by source and arc.
    """
    origin = holders.shape[1]
    cost = np.empty(origin + 1)
    to_fetch, to_create = np.empty(origin + 1, np.int64), np.empty(origin + 1, np.int64)
    mlu = (load_bps / net.capacity_bps).max()
    for at in range(position, len(demands.rate_bps)):
        rate_bps, onward = demands.rate_bps[at], to_fetch
        holds = holders[demands.representation[at]]
        source = _nearest_holder(net, load_bps, holds, True, site, rate_bps, cost, onward)
        if source == NOWHERE:
            return at
        best = _rank(net, load_bps, onward, source, site, rate_bps, mlu)
        if best[0] < 0:
            return at
        if free_cores[site] > 0 and demands.cores[at] <= free_cores[site]:
            holds, master_bps = holders[demands.master[at]], demands.master_bps[at]
            holder = NOWHERE
            if holds.any():
                holder = _nearest_holder(
                    net, load_bps, holds, False, site, master_bps, cost, to_create
                )
            if holder != NOWHERE:
                offer = _rank(net, load_bps, to_create, holder, site, master_bps, mlu)
                if offer[0] < 0:
                    return at
                if offer < best:
                    best, source, rate_bps, onward = offer, holder, master_bps, to_create
                    demands.transcoded[at] = True
                    free_cores[site] -= demands.cores[at]
        mlu, node = best[0], source
        if source != origin:
            demands.source[at] = source
        while node != site:
            load_bps[onward[node]] += rate_bps
            traffic_bps[source, onward[node]] += rate_bps
            node = net.head[onward[node]]
    return len(demands.rate_bps)
