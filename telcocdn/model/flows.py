"""Flow decomposition: turning per-link traffic into loop-free weighted paths."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import TypeVar

import networkx as nx

from telcocdn.model.plan import WeightedPath

LinkFlows = Mapping[tuple[int, int], float]

_NOISE = 1e-12

_Node = TypeVar("_Node", int, str)


def has_cycle(links: Collection[tuple[_Node, _Node]]) -> bool:
    """Say whether directed links form a cycle. Building a graph to ask takes far longer."""
    heads: dict[_Node, list[_Node]] = {}
    entering: dict[_Node, int] = {}
    for tail, head in links:
        heads.setdefault(tail, []).append(head)
        entering[head] = entering.get(head, 0) + 1
    free = [node for node in heads if node not in entering]
    for node in free:
        for head in heads.get(node, ()):
            entering[head] -= 1
            if not entering[head]:
                free.append(head)
    return any(entering.values())


def cancel_cycles(flows: LinkFlows) -> dict[tuple[int, int], float]:
    """Remove traffic that goes round in a circle. No link's load grows."""
    left = {link: flow for link, flow in flows.items() if flow > 0}
    while has_cycle(left):
        cycle = [(edge[0], edge[1]) for edge in nx.find_cycle(nx.DiGraph(list(left)))]
        circling = min(left[link] for link in cycle)
        for link in cycle:
            left[link] -= circling
            if left[link] <= 0:
                del left[link]
    return left


def trace_paths(flows: LinkFlows, dst: int) -> Iterator[tuple[tuple[int, ...], float]]:
    """Split an acyclic flow into `dst` into paths, each from a node that nothing flows into."""
    noise = _NOISE * max(flows.values(), default=0)
    into: defaultdict[int, dict[int, float]] = defaultdict(dict)
    for (tail, head), flow in flows.items():
        into[head][tail] = flow
    while into[dst]:
        hops = []
        node = dst
        while into[node]:
            tail = max(into[node], key=into[node].__getitem__)
            hops.append((tail, node))
            node = tail
        amount = min(into[head][tail] for tail, head in hops)
        for tail, head in hops:
            into[head][tail] -= amount
            if into[head][tail] <= noise:
                del into[head][tail]
        yield (node, *(head for _, head in reversed(hops))), amount


def weighted_paths(flows: LinkFlows, src: int, dst: int) -> tuple[WeightedPath, ...]:
    """Return the route that carries one pair's traffic, largest share first."""
    return acyclic_paths(cancel_cycles(flows), src, dst)


def acyclic_paths(flows: LinkFlows, src: int, dst: int) -> tuple[WeightedPath, ...]:
    """Return the same for traffic that is known to have no cycle."""
    # Rounding can leave a tiny flow that starts at an intermediate node; ignore it.
    paths = [path for path in trace_paths(flows, dst) if path[0][0] == src]
    total = sum(amount for _, amount in paths)
    paths.sort(key=lambda path: -path[1])
    return tuple(WeightedPath(via, amount / total) for via, amount in paths)
