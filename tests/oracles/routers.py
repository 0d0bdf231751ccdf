"""What routers put on each link, by listing every shortest path with networkx."""

from collections import Counter
from itertools import pairwise, product
from math import prod

import networkx as nx

from telcocdn import Scenario


def network_shares(scenario: Scenario) -> dict[tuple[int, int], Counter]:
    """Return, for each pair with a fixed route, the part of its traffic on each directed link."""
    topology, graph, shares = scenario.topology, nx.DiGraph(), {}
    for link in topology.links:
        graph.add_edges_from([(link.a, link.b), (link.b, link.a)], metric=link.metric)
    for link in topology.ingress:
        graph.add_edge(link.a, link.b, metric=link.metric)
    for src, dst in product(range(topology.origin + 1), range(topology.origin)):
        rule = scenario.routing[src == topology.origin]
        if src == dst or rule == "planned":
            continue
        paths = list(map(tuple, nx.all_shortest_paths(graph, src, dst, "metric")))
        if rule == "shortest":
            # Where delays tie too, any one of these paths would do.
            paths = [paths[paths.index(topology.shortest_path(src, dst))]]
        next_hops = Counter(tail for tail, _ in {hop for via in paths for hop in pairwise(via)})
        shares[src, dst] = Counter()
        for via in paths:
            share = prod(1 / next_hops[node] for node in via[:-1])
            shares[src, dst].update(dict.fromkeys(pairwise(via), share))
    return shares
