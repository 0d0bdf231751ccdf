"""A compiled fast path of CAD's main loop, for the MLU objective and demands that fit one path.

When the cheapest path has room for a whole demand, that path is the min-cost flow. Nearly all
demands are that small; the rest go back to the caller and its general solver.
"""

from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.plan import NOWHERE
from telcocdn.model.routing import FixedRoutes, fixed_routes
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
    fixed: FixedRoutes

    @classmethod
    def of(cls, scenario: Scenario) -> "Network":
        arcs, nodes = scenario.topology.arcs, len(scenario.topology.names)
        order = np.argsort(arcs.head, kind="stable")
        first = np.searchsorted(arcs.head[order], np.arange(nodes + 1))
        usable = arcs.capacity_bps * scenario.max_link_utilization
        links = arcs.tail, arcs.head, arcs.capacity_bps, usable, arcs.is_ingress
        return cls(*links, order, first, fixed_routes(scenario.topology, scenario.routing))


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


class _Scratch(NamedTuple):
    """Room for a search: each node's cost, and a binary heap by cost and then by node."""

    cost: Floats
    heap_cost: Floats
    heap_node: Ints


@lean
def _precedes(scratch: _Scratch, at: int, cost: float, node: int) -> bool:
    other: float = scratch.heap_cost[at]
    return other < cost or (other == cost and scratch.heap_node[at] < node)


@lean
def _rise(scratch: _Scratch, at: int, cost: float, node: int) -> None:
    """Put an entry into the heap at a vacant leaf, or as far above it as it belongs."""
    costs, nodes = scratch.heap_cost, scratch.heap_node
    while at and not _precedes(scratch, (at - 1) >> 1, cost, node):
        parent = (at - 1) >> 1
        costs[at], nodes[at], at = costs[parent], nodes[parent], parent
    costs[at], nodes[at] = cost, node


@lean
def _drop_first(scratch: _Scratch, left: int) -> None:
    """Remove the first entry of the heap, in which `left` others remain."""
    costs, nodes, at = scratch.heap_cost, scratch.heap_node, 0
    while 2 * at + 1 < left:
        child = 2 * at + 1
        if child + 1 < left and _precedes(scratch, child + 1, costs[child], nodes[child]):
            child += 1
        costs[at], nodes[at], at = costs[child], nodes[child], child
    _rise(scratch, at, costs[left], nodes[left])


@lean
def _nearest_holder(
    net: Network,
    load_bps: Floats,
    holds: Bools,
    or_origin: bool,
    site: int,
    rate_bps: float,
    scratch: _Scratch,
    onward: Ints,
) -> int:
    """Return the cheapest source, on its fixed route or on the path that `onward` then has."""
    origin, fixed = len(holds), net.fixed
    best = _search(net, load_bps, holds, or_origin, site, rate_bps, scratch, onward)
    least = np.inf if best == NOWHERE else scratch.cost[best]
    for node in range(origin + 1):
        if fixed.senders[node] and (or_origin if node == origin else holds[node]):
            pair, price = node * origin + site, 0.0
            for at in range(fixed.first[pair], fixed.first[pair + 1]):
                price += fixed.share[at] * _price(net, load_bps, fixed.arc[at], rate_bps)
            if price < least:
                best, least = node, price
    return best


@lean
def _price(net: Network, load_bps: Floats, arc: int, rate_bps: float) -> float:
    free_bps: float = net.usable_bps[arc] - load_bps[arc]
    if free_bps * FLOW_UNITS < rate_bps:
        return np.inf
    return (INGRESS_PENALTY if net.is_ingress[arc] else 1) / free_bps


@lean
def _search(
    net: Network,
    load_bps: Floats,
    holds: Bools,
    or_origin: bool,
    site: int,
    rate_bps: float,
    scratch: _Scratch,
    onward: Ints,
) -> int:
    """Run Dijkstra's search backwards from the site, to a source whose route is not fixed.

    `onward` gets each node's arc towards the site.
    """
    origin, cost, waiting = len(holds), scratch.cost, 1
    cost[:] = np.inf
    cost[site] = scratch.heap_cost[0] = 0.0
    scratch.heap_node[0] = site
    while waiting:
        least, node = scratch.heap_cost[0], int(scratch.heap_node[0])
        waiting -= 1
        _drop_first(scratch, waiting)
        if least > cost[node]:
            continue
        if (or_origin if node == origin else holds[node]) and not net.fixed.senders[node]:
            return node
        for slot in range(net.first_into[node], net.first_into[node + 1]):
            arc = net.arcs_by_head[slot]
            price, tail = least + _price(net, load_bps, arc, rate_bps), net.tail[arc]
            if price < cost[tail]:
                cost[tail], onward[tail] = price, arc
                _rise(scratch, waiting, price, tail)
                waiting += 1
    return NOWHERE


@lean
def _trace(net: Network, onward: Ints, node: int, site: int, arcs: Ints, shares: Floats) -> int:
    """Write the arcs of a source's route, with the share that crosses each, and count them."""
    fixed, count = net.fixed, 0
    if fixed.senders[node]:
        pair = node * (len(fixed.senders) - 1) + site
        for at in range(fixed.first[pair], fixed.first[pair + 1]):
            arcs[count], shares[count] = fixed.arc[at], fixed.share[at]
            count += 1
        return count
    while node != site:
        arcs[count], shares[count], node = onward[node], 1.0, net.head[onward[node]]
        count += 1
    return count


@lean
def _rank(
    net: Network, load_bps: Floats, arcs: Ints, shares: Floats, rate_bps: float, mlu: float
) -> tuple[float, float, float]:
    """Return a route's MLU, ingress traffic and total traffic; or -1 first if it lacks room."""
    ingress_bps = total_bps = 0.0
    for hop in range(len(arcs)):
        arc, added_bps = arcs[hop], rate_bps * shares[hop]
        if load_bps[arc] + added_bps > net.usable_bps[arc]:
            return -1.0, 0.0, 0.0
        mlu = max(mlu, (load_bps[arc] + added_bps) / net.capacity_bps[arc])
        ingress_bps += added_bps * net.is_ingress[arc]
        total_bps += added_bps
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
    most = len(load_bps) + 1
    scratch = _Scratch(np.empty(origin + 1), np.empty(most), np.empty(most, np.int64))
    to_fetch, to_create = np.empty(origin + 1, np.int64), np.empty(origin + 1, np.int64)
    arcs, shares = np.empty(len(load_bps), np.int64), np.empty(len(load_bps))
    mlu = (load_bps / net.capacity_bps).max()
    for at in range(position, len(demands.rate_bps)):
        rate_bps, onward = demands.rate_bps[at], to_fetch
        holds = holders[demands.representation[at]]
        source = _nearest_holder(net, load_bps, holds, True, site, rate_bps, scratch, onward)
        if source == NOWHERE:
            return at
        count = _trace(net, onward, source, site, arcs, shares)
        best = _rank(net, load_bps, arcs[:count], shares, rate_bps, mlu)
        if best[0] < 0:
            return at
        if free_cores[site] > 0 and demands.cores[at] <= free_cores[site]:
            holds, master_bps = holders[demands.master[at]], demands.master_bps[at]
            holder = NOWHERE
            if holds.any():
                holder = _nearest_holder(
                    net, load_bps, holds, False, site, master_bps, scratch, to_create
                )
            if holder != NOWHERE:
                count = _trace(net, to_create, holder, site, arcs, shares)
                offer = _rank(net, load_bps, arcs[:count], shares, master_bps, mlu)
                if offer[0] < 0:
                    return at
                if offer < best:
                    best, source, rate_bps, onward = offer, holder, master_bps, to_create
                    demands.transcoded[at] = True
                    free_cores[site] -= demands.cores[at]
        mlu = best[0]
        if source != origin:
            demands.source[at] = source
        for hop in range(_trace(net, onward, source, site, arcs, shares)):
            load_bps[arcs[hop]] += rate_bps * shares[hop]
            traffic_bps[source, arcs[hop]] += rate_bps * shares[hop]
    return len(demands.rate_bps)
