"""The weighted paths between every two nodes, as flat arrays."""

from collections.abc import Iterable, Iterator
from itertools import accumulate, chain, product
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.plan import Routes, WeightedPath
from telcocdn.model.topology import Topology


class RouteTable(NamedTuple):
    """The paths of every pair of nodes. A pair's number is `sender * sites + receiver`."""

    sites: int
    paths: Ints
    """By pair, its first path and the one after its last."""
    share: Floats
    first_arc: Ints
    """By path, with one more entry to end the last."""
    arcs: Ints

    @classmethod
    def shortest(cls, topology: Topology, live: Topology) -> "RouteTable":
        """Number the arcs as the whole topology does, and use those of its live part."""
        sites = topology.origin
        paths, none = np.zeros(((sites + 1) * sites, 2), np.int64), np.zeros(0, np.int64)
        empty = cls(sites, paths, np.zeros(0), np.zeros(1, np.int64), none)
        return empty._with(topology, _shortest_paths(live))

    def planned(self, topology: Topology, routes: Routes) -> "RouteTable":
        return self._with(topology, routes.items())

    def _with(
        self,
        topology: Topology,
        routes: Iterable[tuple[tuple[int, int], tuple[WeightedPath, ...]]],
    ) -> "RouteTable":
        paths, known = self.paths.copy(), len(self.share)
        shares: list[float] = []
        arcs: list[list[int]] = []
        for (src, dst), weighted in routes:
            first = known + len(shares)
            paths[src * self.sites + dst] = first, first + len(weighted)
            shares += (path.share for path in weighted)
            arcs += (topology.arcs_along(path.via) for path in weighted)
        ends = list(accumulate(map(len, arcs), initial=len(self.arcs)))
        return RouteTable(
            self.sites,
            paths,
            np.append(self.share, shares),
            np.append(self.first_arc[:-1], ends),
            np.append(self.arcs, np.fromiter(chain.from_iterable(arcs), np.int64)),
        )


def _shortest_paths(
    topology: Topology,
) -> Iterator[tuple[tuple[int, int], tuple[WeightedPath, ...]]]:
    for src, dst in product(range(topology.origin + 1), range(topology.origin)):
        if src != dst:
            yield (src, dst), (WeightedPath(topology.shortest_path(src, dst), 1.0),)
