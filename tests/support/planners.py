"""Planners for the controller's tests, loaded with --plugin."""

import os
import random
import time

import networkx as nx
import numpy as np

from telcocdn import Plan, Scenario, Way, Ways, WeightedPath, planner


@planner
def shuffled(scenario: Scenario, *, seed: int) -> Plan:
    """Random homes, and random detours. Demand plays no part, so a seed always gives one plan."""
    rng, topology, size = random.Random(seed), scenario.topology, scenario.catalog.size_bytes
    sites, stored = range(topology.origin), np.zeros(scenario.demand_bps.shape, dtype=bool)
    ways = []
    for rep in rng.sample(range(len(size)), len(size)):
        home = rng.choice(sites)
        if stored[home] @ size + size[rep] <= topology.sites[home].storage_bytes:
            stored[home, rep] = True
            ways += [Way(site, rep, home) for site in sites if site != home]
    graph, routes = nx.Graph(link.ends for link in topology.links), {}
    for src, dst in sorted({(way.source, way.site) for way in ways}):
        paths = sorted(map(tuple, nx.all_simple_paths(graph, src, dst)))
        chosen = rng.sample(paths, rng.randint(1, min(2, len(paths))))
        shares = rng.choice([(0.5, 0.5), (0.25, 0.75)]) if chosen[1:] else (1.0,)
        routes[src, dst] = tuple(map(WeightedPath, chosen, shares))
    for site in sites:
        routes[topology.origin, site] = (
            WeightedPath(topology.shortest_path(topology.origin, site), 1),
        )
    return Plan(stored, Ways.of(ways), routes)


@planner
def crashing(scenario: Scenario) -> Plan:
    os._exit(9)


@planner
def endless(scenario: Scenario) -> Plan:
    time.sleep(120)
    raise AssertionError("the controller should have ended this")
