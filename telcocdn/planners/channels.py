"""The distribution trees of live channels, which are planned before the videos.

A tree grows from its root as in Prim's algorithm: the next site to join is the one with the
cheapest path from a member. docs/live.md describes the costs.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from heapq import heappop, heappush
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats
from telcocdn.model.channels import Tree, Watched
from telcocdn.model.flows import weighted_paths
from telcocdn.model.loads import compute_loads
from telcocdn.model.plan import Plan, WeightedPath
from telcocdn.model.routing import fixed_routes
from telcocdn.model.scenario import Scenario
from telcocdn.model.topology import Background
from telcocdn.model.viewing import LIVE_EDGE_SEGMENTS
from telcocdn.progress import announced

_DEPTH_COST = 0.5
"""The weight of a parent's distance from the origin. At 0 a tree may become one long chain."""
_BUSY_COST = 0.2
"""What a full link costs more than an empty one. It decides among paths that are equally long."""
_IDLE_COST = 0.25
"""The cost of a parent without viewers, which would take the channel only to pass it on."""
_MOST_ROOTS = 4

_Path = tuple[int, ...]
_Cost = tuple[float, float]
"""The traffic that finds no room on links, and then the length."""


class Distribution(NamedTuple):
    """The trees of all channels, by name, and the traffic on each path from a parent to a child."""

    trees: dict[str, Tree]
    paths_bps: dict[_Path, float]
    load_bps: Floats
    """By arc."""


def distribute(scenario: Scenario) -> Distribution:
    """Plan a tree for each channel. The channel with the most viewing chooses first."""
    topology, abr = scenario.topology, scenario.viewing.abr
    made = Distribution({}, defaultdict(float), np.zeros(len(topology.arcs.tail)))
    if not scenario.channels:
        return made
    watched = [channel.most_watched(topology.origin, abr) for channel in scenario.channels]
    order = sorted(range(len(watched)), key=lambda number: -watched[number].viewers_bps.sum())
    rooms, links = _rooms_bytes(scenario, order), _Links(scenario)
    for number in announced("Planning the channels", order):
        rooms_bytes = {site: room for site, room in enumerate(rooms[number].tolist()) if room}
        growths = (
            _Growth(links, made.load_bps, watched[number], rooms_bytes, entry)
            for entry in links.entries(made.load_bps)
        )
        best = min(growths, key=_Growth.score)
        made.trees[scenario.channels[number].name] = best.tree
        for via, rate_bps in best.paths_bps().items():
            made.paths_bps[via] += rate_bps
        made.load_bps[:] += best.load_bps()
    return made._replace(trees={each.name: made.trees[each.name] for each in scenario.channels})


def _rooms_bytes(scenario: Scenario, order: list[int]) -> Floats:
    """Return the storage to set aside, by channel and site.

    Where the windows do not all fit, channels first get the newest segments, in this order.
    """
    channels = scenario.channels
    free = np.floor([site.storage_bytes for site in scenario.topology.sites], dtype=float)
    rooms, more = np.zeros((2, len(channels), len(free)))
    for number in order:
        channel = channels[number]
        least = channel.size_bytes(LIVE_EDGE_SEGMENTS * channel.segment_s)
        # One more segment is being written while the window is full.
        whole = channel.size_bytes(channel.window_s + channel.segment_s)
        fits = free >= least
        rooms[number], more[number] = least * fits, (whole - least) * fits
        free -= rooms[number]
    rooms += np.floor(more * np.minimum(1, free / np.maximum(more.sum(axis=0), 1)))
    return rooms


class _Links:
    """The network as a tree sees it: each node's arcs, their room, and where paths really go."""

    def __init__(self, scenario: Scenario) -> None:
        self.topology = topology = scenario.topology
        self.room_bps: Floats = topology.room_bps(scenario.max_link_utilization)
        self.metrics = [topology.metrics[ends] for ends in topology.arcs.index]
        self.leaving: list[list[tuple[int, int]]] = [[] for _ in topology.names]
        for (tail, head), arc in topology.arcs.index.items():
            self.leaving[tail].append((head, arc))
        self._fixed = fixed_routes(topology, scenario.routing)

    def crossed(self, via: _Path) -> list[tuple[int, float]]:
        """Return the arcs that a path's traffic takes, with their shares.

        They are others than the path's own if the network routes what this sender sends.
        """
        if not self._fixed.senders[via[0]]:
            return [(arc, 1.0) for arc in self.topology.arcs_along(via)]
        at = self._fixed.entries(via[0], via[-1])
        return [*zip(self._fixed.arc[at].tolist(), self._fixed.share[at].tolist(), strict=True)]

    def entries(self, load_bps: Floats) -> list[int]:
        """Return the sites at the ingress links that are worth a try: those with the most room."""
        left_bps = self.room_bps - load_bps
        leaving = sorted(self.leaving[-1], key=lambda each: -left_bps[each[1]])
        best = sorted(leaving, key=lambda each: self.metrics[each[1]])[:_MOST_ROOTS]
        return [site for site, _ in dict.fromkeys([*best, leaving[0]])]


class _Growth:
    """One channel's tree, as it grows from one ingress link."""

    def __init__(
        self,
        links: _Links,
        others_bps: Floats,
        watched: Watched,
        rooms_bytes: dict[int, float],
        entry: int,
    ) -> None:
        self._links, self._others_bps, self._watched = links, others_bps, watched
        self._rooms_bytes, self._viewers_bps = rooms_bytes, watched.viewers_bps.tolist()
        # What a subtree will watch is not known yet, so a link must have room for all of it.
        self._rate_bps = watched.distinct_bps
        self._room_bps, self._left_bps = (
            links.room_bps.tolist(),
            (links.room_bps - others_bps).tolist(),
        )
        self._copies = [0.0] * len(others_bps)
        self._outside = {*rooms_bytes, *np.flatnonzero(watched.viewers_bps).tolist()}
        self._paths: dict[int, _Path] = {}
        self._distance = {links.topology.origin: 0.0}
        self._grow(entry)

    @property
    def tree(self) -> Tree:
        return Tree({site: via[0] for site, via in sorted(self._paths.items())}, self._rooms_bytes)

    def _grow(self, entry: int) -> None:
        """Join all sites. If none can hold the channel, each takes it from the origin."""
        first = self._links.topology.origin
        if self._rooms_bytes:
            self._join(via := self._nearest((first, entry), self._rooms_bytes))
            first = via[-1]
        # A member's offer only gets dearer as others join, so its last one is a lower bound.
        waiting: list[tuple[_Cost, int]] = [((0.0, 0.0), first)]
        while self._outside:
            parent = heappop(waiting)[1]
            if not (via := self._nearest((parent,), self._outside)):
                continue
            excess_bps, length = self._cost(via)
            is_idle = parent in self._rooms_bytes and not self._viewers_bps[parent]
            cost = excess_bps, length + _DEPTH_COST * self._distance[parent] + _IDLE_COST * is_idle
            if not waiting or cost <= waiting[0][0]:
                self._join(via)
                if via[-1] in self._rooms_bytes:
                    heappush(waiting, ((0.0, 0.0), via[-1]))
            heappush(waiting, (cost, parent))

    def _nearest(self, start: _Path, wanted: Collection[int]) -> _Path:
        """Return the cheapest path to one of these sites that passes no possible parent, if any."""
        seen, waiting = set(), [((0.0, 0.0), start)]
        while waiting:
            (excess_bps, length), via = heappop(waiting)
            if (node := via[-1]) in seen:
                continue
            seen.add(node)
            if node in wanted:
                return via
            if node == start[0] or node not in self._rooms_bytes:
                for head, arc in self._links.leaving[node]:
                    if head not in seen:
                        excess, more = self._arc_cost(arc, self._rate_bps)
                        heappush(waiting, ((excess_bps + excess, length + more), (*via, head)))
        return ()

    def _arc_cost(self, arc: int, rate_bps: float) -> _Cost:
        left_bps = max(self._left_bps[arc], 0)
        busy = 1 - max(left_bps - rate_bps, 0) / self._room_bps[arc]
        length = self._links.metrics[arc] * (1 + self._copies[arc] + _BUSY_COST * busy)
        return max(rate_bps - left_bps, 0), length

    def _feed_bps(self, site: int) -> float:
        return self._rate_bps if site in self._rooms_bytes else self._viewers_bps[site]

    def _cost(self, via: _Path) -> _Cost:
        excess_bps = length = 0.0
        for arc, share in self._links.crossed(via):
            excess, more = self._arc_cost(arc, share * self._feed_bps(via[-1]))
            excess_bps, length = excess_bps + excess, length + share * more
        return excess_bps, length

    def _join(self, via: _Path) -> None:
        site = via[-1]
        self._outside.remove(site)
        self._paths[site], self._distance[site] = via, self._distance[via[0]]
        for arc, share in self._links.crossed(via):
            self._left_bps[arc] -= share * self._feed_bps(site)
            self._copies[arc] += share
            self._distance[site] += share * self._links.metrics[arc]

    def paths_bps(self) -> dict[_Path, float]:
        feeds_bps = self.tree.feeds_bps(self._watched).tolist()
        return {via: feeds_bps[site] for site, via in self._paths.items()}

    def load_bps(self) -> Floats:
        load_bps = np.zeros(len(self._others_bps))
        for via, rate_bps in self.paths_bps().items():
            for arc, share in self._links.crossed(via):
                load_bps[arc] += rate_bps * share
        return load_bps

    def score(self) -> tuple[float, ...]:
        """Rank trees by overload, by traffic on links, by the use of the ingress, and by depth."""
        links, load_bps = self._links, self.load_bps()
        used = (load_bps + self._others_bps) / links.room_bps
        return (
            round(float(np.maximum(used - 1, 0) @ links.room_bps)),
            round(float(load_bps @ links.metrics)),
            round(float(used[links.topology.arcs.is_ingress & (load_bps > 0)].sum()), 6),
            sum(self._distance.values()),
        )


def left_for_videos(scenario: Scenario, live: Distribution) -> Scenario:
    """Return the scenario without its channels, and without the storage and room that they take."""
    if not scenario.channels:
        return scenario
    topology, sites = scenario.topology, list(scenario.topology.sites)
    for tree in live.trees.values():
        for site, room in tree.room_bytes.items():
            sites[site] = replace(sites[site], storage_bytes=sites[site].storage_bytes - room)
    taken = zip(topology.arcs.index, live.load_bps.tolist(), strict=True)
    reserved = tuple(Background(*ends, rate_bps) for ends, rate_bps in taken if rate_bps)
    left = replace(topology, sites=tuple(sites), reserved=reserved)
    return replace(scenario, topology=left, channels=())


def with_trees(scenario: Scenario, plan: Plan, live: Distribution) -> Plan:
    """Add the trees and their paths to a plan that has routes for all of its videos.

    Switches know one route for a pair of sites. Where channels and videos were given different
    paths, it is split so that each link carries what was planned for both together.
    """
    plan = replace(plan, channels={})
    if not scenario.channels:
        return plan
    rules, routes = scenario.routing.by_sender(scenario.topology), dict(plan.routes)
    videos_bps = compute_loads(replace(scenario, channels=()), plan).traffic_bps
    by_pair = defaultdict[tuple[int, int], dict[_Path, float]](dict)
    for via, rate_bps in live.paths_bps.items():
        by_pair[via[0], via[-1]][via] = rate_bps
    for pair, paths_bps in by_pair.items():
        usual = scenario.topology.shortest_path(*pair)
        if rules[pair[0]] != "planned" or not any(paths_bps.values()):
            via = next(iter(paths_bps)) if rules[pair[0]] == "planned" else usual
            routes.setdefault(pair, (WeightedPath(via, 1.0),))
            continue
        planned = [(via, share * videos_bps[pair]) for via, share in routes.get(pair, ())]
        flows = defaultdict[tuple[int, int], float](float)
        for via, rate_bps in (*paths_bps.items(), *planned):
            for hop in pairwise(via):
                flows[hop] += float(rate_bps)
        routes[pair] = weighted_paths(flows, *pair)
    return replace(plan, routes=routes, channels=live.trees)
