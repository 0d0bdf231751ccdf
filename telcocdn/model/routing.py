"""The network's own routing, for traffic whose paths a planner cannot choose."""

from array import array
from collections import defaultdict
from functools import lru_cache
from heapq import heappop, heappush
from typing import Literal, NamedTuple

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.flows import LinkFlows, acyclic_paths
from telcocdn.model.plan import Routes
from telcocdn.model.topology import Topology
from telcocdn.progress import announced

PathRule = Literal["planned", "shortest", "ecmp"]


class Routing(NamedTuple):
    """Who chooses the paths: the planner, or the network by its links' metrics.

    With `ecmp`, each node splits traffic equally among its next hops of least total metric.
    """

    between_sites: PathRule = "planned"
    from_origin: PathRule = "planned"

    def by_sender(self, topology: Topology) -> list[PathRule]:
        return [self.between_sites] * topology.origin + [self.from_origin]

    def or_else(self, rule: PathRule) -> "Routing":
        """Return this routing, with `rule` for the traffic that it leaves to the planner."""
        return Routing._make(rule if own == "planned" else own for own in self)


class FixedRoutes(NamedTuple):
    """The arcs that the network's own routes load, as arrays for compiled code.

    A pair of nodes has the number `sender * sites + receiver`.
    """

    senders: Bools
    """By node, whether the network routes what it sends."""
    first: Ints
    """A pair's entries are `first[pair]` up to `first[pair + 1]`. A planned pair has none."""
    arc: Ints
    share: Floats
    """The part of the pair's traffic that crosses the arc."""

    def entries(self, src: int, dst: int) -> slice:
        pair = src * (len(self.senders) - 1) + dst
        return slice(self.first[pair], self.first[pair + 1])


@lru_cache(2)
def fixed_routes(topology: Topology, routing: Routing) -> FixedRoutes:
    sites, rules = topology.origin, np.array(routing.by_sender(topology))
    counts = np.zeros((sites + 1, sites), np.int64)
    single = np.flatnonzero(rules == "shortest")
    trees = [topology.paths_to(dst) for dst in range(sites)] if len(single) else []
    for dst, tree in enumerate(trees):
        counts[single, dst] = tree.hops[single]
    ecmp = [_EqualCost(topology, dst) for dst in range(sites)] if "ecmp" in routing else []
    split_arcs, split_shares = array("q"), array("d")
    for src, dst in announced("Finding equal-cost paths", _ecmp_pairs(topology, routing)):
        counts[src, dst] = len(flows := ecmp[dst].flows(src))
        split_arcs.extend(topology.arcs.index[link] for link in flows)
        split_shares.extend(flows.values())
    first = np.append(0, counts.cumsum())
    arcs, shares = np.zeros(first[-1], np.int64), np.ones(first[-1])
    is_split = np.repeat(rules == "ecmp", counts.sum(axis=1))
    arcs[is_split], shares[is_split] = split_arcs, split_shares
    for dst, tree in enumerate(trees):
        # All senders' paths to a site are walked together, one hop at a time.
        nodes, at, onward = single, first[single * sites + dst], tree.first_arcs
        while (going := tree.hops[nodes] > 0).any():
            arcs[at[going]] = taken = onward[nodes[going]]
            nodes, at = topology.arcs.head[taken], at[going] + 1
    return FixedRoutes(rules != "planned", first, arcs, shares)


@lru_cache(2)
def split_routes(topology: Topology, routing: Routing) -> Routes:
    """Return the routes that the network spreads over several paths.

    Equal-cost paths can be exponentially many. A route has at most one for each link that it uses,
    weighted so that every link carries what the routers would put on it.
    """
    if "ecmp" not in routing:
        return {}
    fixed, links, routes = fixed_routes(topology, routing), list(topology.arcs.index), {}
    for src, dst in announced("Listing equal-cost paths", _ecmp_pairs(topology, routing)):
        at = fixed.entries(src, dst)
        if fixed.share[at].min() < 1:
            crossed = (links[arc] for arc in fixed.arc[at].tolist())
            flows = dict(zip(crossed, fixed.share[at].tolist(), strict=True))
            routes[src, dst] = acyclic_paths(flows, src, dst)
    return routes


def _ecmp_pairs(topology: Topology, routing: Routing) -> list[tuple[int, int]]:
    """Return in order the senders and receivers whose traffic the network splits."""
    senders = [src for src, rule in enumerate(routing.by_sender(topology)) if rule == "ecmp"]
    return [(src, dst) for src in senders for dst in range(topology.origin) if dst != src]


class _EqualCost:
    """Every node's next hops of least total metric towards one site."""

    def __init__(self, topology: Topology, dst: int) -> None:
        metrics, nodes = topology.metrics, range(len(topology.names))
        self._dst = dst
        tree, self._cost = topology.paths_to(dst), [0] * len(nodes)
        onward = topology.arcs.head[tree.first_arcs].tolist()
        for node in np.argsort(tree.hops)[1:].tolist():
            self._cost[node] = metrics[node, onward[node]] + self._cost[onward[node]]
        self._next_hops: list[list[int]] = [[] for _ in nodes]
        for (tail, head), metric in metrics.items():
            if self._cost[tail] == metric + self._cost[head]:
                self._next_hops[tail].append(head)

    def flows(self, src: int) -> LinkFlows:
        """Return the part of a node's traffic that crosses each link."""
        flows, arrived = {}, defaultdict[int, float](float, {src: 1.0})
        # The farthest node goes first, as everything that passes it has then arrived.
        waiting = [(-self._cost[src], src)]
        while (node := heappop(waiting)[1]) != self._dst:
            for head in self._next_hops[node]:
                if head not in arrived:
                    heappush(waiting, (-self._cost[head], head))
                flows[node, head] = arrived[node] / len(self._next_hops[node])
                arrived[head] += flows[node, head]
        return flows
