"""The ISP's network: sites, the links between them, and the ingress links from the origin."""

import math
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from telcocdn.errors import InputError, unknown
from telcocdn.model.arrays import Bools, Floats, Ints, read_only
from telcocdn.model.delivery import ORIGIN

_EARTH_RADIUS_M = 6_371_000
_SLIVER = 1e-6
_UNREACHED = -1
LIGHT_IN_FIBRE_M_PER_S = 2e8
MAX_METRIC = 2**24 - 1
"""The widest link metric of IS-IS. Those of OSPF are narrower."""

Ends = tuple[int, int]
"""A link's two nodes, the lower number first."""


@dataclass(frozen=True)
class Site:
    """A location in the ISP's network, with the storage and processor cores of its cache."""

    name: str
    storage_bytes: float
    cores: float
    latitude: float | None = None
    longitude: float | None = None
    transit: bool = False
    """Whether the site only forwards traffic. By default, such a site has no viewers."""


@dataclass(frozen=True)
class Link:
    """A link between two nodes, with its capacity in each direction."""

    a: int
    b: int
    capacity_bps: float
    delay_s: float
    metric: int = 1
    """The link's cost to the network's routing protocol, in both directions."""

    @property
    def ends(self) -> Ends:
        return min(self.a, self.b), max(self.a, self.b)


class Background(NamedTuple):
    """Steady traffic other than video, from a site or the origin's network to a site."""

    src: int
    dst: int
    rate_bps: float


@dataclass(frozen=True, eq=False)
class Arcs:
    """The directed links, as arrays: each ISP link both ways, and each ingress link inwards."""

    tail: Ints
    head: Ints
    capacity_bps: Floats
    delay_s: Floats
    is_ingress: Bools
    index: dict[tuple[int, int], int]


class PathTree:
    """The shortest paths from all nodes to one, as each node's next hop.

    Of equally short paths, a node has the one that Dijkstra's search from the root finds first.
    """

    def __init__(self, root: int, weights: Sequence[Mapping[int, float]], arcs: Arcs) -> None:
        """`weights` has each node's neighbours. The last node, the origin, carries no transit."""
        self._root, self._arcs, nodes = root, arcs, len(weights)
        onward, hops, least = [_UNREACHED] * nodes, [_UNREACHED] * nodes, [math.inf] * nodes
        hops[root], least[root], waiting, turn = 0, 0, [(0.0, 0, root)], count(1)
        while waiting:
            length, _, node = heappop(waiting)
            if length > least[node] or root != node == nodes - 1:
                continue
            for other, weight in weights[node].items():
                if (through := length + weight) < least[other]:
                    least[other], onward[other], hops[other] = through, node, hops[node] + 1
                    heappush(waiting, (through, next(turn), other))
        self._onward = array("i", onward)
        self.hops: Ints = read_only(np.array(hops))
        """By node, the number of links on its path, or -1 if it has none."""

    def path(self, node: int) -> tuple[int, ...]:
        via, onward = [node], self._onward
        while node != self._root:
            if (node := onward[node]) == _UNREACHED:
                raise KeyError(via[0])
            via.append(node)
        return tuple(via)

    @property
    def first_arcs(self) -> Ints:
        """By node, the arc on which its path starts, or -1."""
        index = self._arcs.index
        return np.array([index.get(arc, _UNREACHED) for arc in enumerate(self._onward)])

    @cached_property
    def delays_s(self) -> Floats:
        """By node, the delay of its path, or infinity."""
        onward, own_s = np.array(self._onward), self._arcs.delay_s[self.first_arcs]
        total_s, row = np.where(self.hops, np.inf, 0), np.zeros(len(onward), int)
        # Each path is summed on its own, from its start. A running total from the root would
        # round differently, and so change the order of peers that are equally far.
        paths_s = np.zeros((1, 0))
        for hops in range(1, self.hops.max() + 1):
            nodes = np.flatnonzero(self.hops == hops)
            paths_s = np.concatenate([own_s[nodes, None], paths_s[row[onward[nodes]]]], axis=1)
            total_s[nodes], row[nodes] = paths_s.sum(axis=1), np.arange(len(nodes))
        return read_only(total_s)


@dataclass(frozen=True)
class Topology:
    """The ISP's network: its sites, the links between them, and the ingress links.

    Nodes are numbered: the sites in order, then the origin.
    """

    sites: tuple[Site, ...]
    links: tuple[Link, ...]
    ingress: tuple[Link, ...]
    """Inter-domain links; `a` is the origin."""
    background: tuple[Background, ...] = ()
    reserved: tuple[Background, ...] = ()
    """For planners, the traffic of live channels. Each entry is on the link between its nodes."""

    @property
    def origin(self) -> int:
        return len(self.sites)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return (*(site.name for site in self.sites), ORIGIN)

    @cached_property
    def with_viewers(self) -> tuple[str, ...]:
        """The sites that get demand when the scenario does not name any."""
        return tuple(site.name for site in self.sites if not site.transit) or self.names[:-1]

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: node for node, name in enumerate(self.names)}

    def node(self, name: str) -> int:
        """Return the number of a site or of the origin."""
        if name not in self._numbers:
            raise unknown("site", name, self.names)
        return self._numbers[name]

    def site(self, name: str) -> int:
        """Return the number of a site."""
        if self.node(name) == self.origin:
            raise unknown("site", name, self.names[:-1])
        return self.node(name)

    def link_between(self, a: str, b: str) -> Link:
        ends = tuple(sorted(map(self.node, (a, b))))
        if link := next((each for each in self.links + self.ingress if each.ends == ends), None):
            return link
        raise InputError(f"there is no link between {a} and {b}")

    @cached_property
    def arcs(self) -> Arcs:
        back = [Link(link.b, link.a, link.capacity_bps, link.delay_s) for link in self.links]
        arcs = [*self.links, *back, *self.ingress]
        return Arcs(
            tail=read_only(np.array([arc.a for arc in arcs])),
            head=read_only(np.array([arc.b for arc in arcs])),
            capacity_bps=read_only(np.array([arc.capacity_bps for arc in arcs], dtype=float)),
            delay_s=read_only(np.array([arc.delay_s for arc in arcs], dtype=float)),
            is_ingress=read_only(np.array([arc.a == self.origin for arc in arcs])),
            index={(arc.a, arc.b): number for number, arc in enumerate(arcs)},
        )

    @cached_property
    def background_bps(self) -> Floats:
        """By arc, the background traffic. It takes shortest paths, and yields to no video."""
        load = np.zeros(len(self.arcs.tail))
        for src, dst, rate_bps in self.background:
            if self.reaches(src, dst):
                load[self.arcs_along(self.shortest_path(src, dst))] += rate_bps
        for tail, head, rate_bps in self.reserved:
            load[self.arcs.index[tail, head]] += rate_bps
        return read_only(load)

    def room_bps(self, limit: float) -> Floats:
        """Return by arc what video may take before the utilization reaches `limit`.

        Background traffic can pass the limit, as when a failure reroutes it. Such an arc keeps a
        sliver that no plan can use, so that planners may divide by the room.
        """
        usable_bps = self.arcs.capacity_bps * limit
        return np.maximum(usable_bps - self.background_bps, usable_bps * _SLIVER)

    def utilization(self, video_bps: Floats | float = 0.0) -> Floats:
        """Return each arc's utilization by this video traffic and the background together."""
        return (video_bps + self.background_bps) / self.arcs.capacity_bps

    @cached_property
    def metrics(self) -> dict[tuple[int, int], int]:
        """The metric of each arc, by its tail and head."""
        back = {(link.b, link.a): link.metric for link in self.links}
        return {(link.a, link.b): link.metric for link in self.links + self.ingress} | back

    @cached_property
    def _weights(self) -> list[dict[int, float]]:
        """For each node, the length of the link to each neighbour: its metric, then its delay."""
        links = self.links + self.ingress
        hop = 1 + sum(link.delay_s for link in links)
        weights: list[dict[int, float]] = [{} for _ in self.names]
        for link in links:
            weights[link.a][link.b] = weights[link.b][link.a] = hop * link.metric + link.delay_s
        return weights

    @cached_property
    def _trees(self) -> dict[int, PathTree]:
        return {}

    def paths_to(self, dst: int) -> PathTree:
        """Return the default paths to a node. They form a tree, as in IP forwarding."""
        if dst not in self._trees:
            self._trees[dst] = PathTree(dst, self._weights, self.arcs)
        return self._trees[dst]

    def reaches(self, src: int, dst: int) -> bool:
        """Return whether a path exists. One always does, unless links are out of service."""
        return bool(self.paths_to(dst).hops[src] != _UNREACHED)

    def shortest_path(self, src: int, dst: int) -> tuple[int, ...]:
        """Return the default path: that of least metric, and then of least delay."""
        return self.paths_to(dst).path(src)

    def peers_by_distance(self, site: int) -> list[int]:
        """Return the other sites, nearest first: by hops, then by delay."""
        tree = self.paths_to(site)
        order = np.lexsort((tree.delays_s[:-1], tree.hops[:-1]))
        peers: list[int] = order[tree.hops[order] > 0].tolist()
        return peers

    def delay_s(self, src: int, dst: int) -> float:
        return float(self.paths_to(dst).delays_s[src])

    def arcs_along(self, via: tuple[int, ...]) -> list[int]:
        return [*map(self.arcs.index.__getitem__, pairwise(via))]


def fibre_delay_s(a: Site, b: Site) -> float | None:
    """Return the delay of a great-circle fibre, or None if a site has no position."""
    if a.latitude is None or a.longitude is None or b.latitude is None or b.longitude is None:
        return None
    north, east = math.radians(b.latitude - a.latitude), math.radians(b.longitude - a.longitude)
    narrowing = math.cos(math.radians(a.latitude)) * math.cos(math.radians(b.latitude))
    haversine = math.sin(north / 2) ** 2 + narrowing * math.sin(east / 2) ** 2
    distance_m = 2 * _EARTH_RADIUS_M * math.asin(min(1, math.sqrt(haversine)))
    return round(distance_m / LIGHT_IN_FIBRE_M_PER_S, 6)
