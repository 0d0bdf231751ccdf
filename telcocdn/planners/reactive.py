"""The baseline planners, which prefetch nothing and route over shortest paths."""

from dataclasses import replace

import numpy as np

from telcocdn.model.leases import viewers_lru
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario


def plan_origin(scenario: Scenario) -> Plan:
    """No caching."""
    return Plan(stored=np.zeros(scenario.demand_bps.shape, dtype=bool))


def plan_lru(scenario: Scenario) -> Plan:
    """LRU at each site alone."""
    storage = np.array([site.storage_bytes for site in scenario.topology.sites], dtype=float)
    return replace(plan_origin(scenario), lru_bytes=viewers_lru(scenario, storage))


def plan_rcdn(scenario: Scenario) -> Plan:
    """LRU at each site, and a miss goes to the nearest holder."""
    return replace(plan_lru(scenario), cooperative=True)


def plan_path_lru(scenario: Scenario) -> Plan:
    """LRU at every site on the way from the origin."""
    topology = scenario.topology
    parents = {}
    for site in range(topology.origin):
        before = topology.shortest_path(topology.origin, site)[1:-1]
        if passed := [node for node in before if topology.sites[node].storage_bytes]:
            parents[site] = passed[-1]
    areas = {at: site.storage_bytes for at, site in enumerate(topology.sites) if site.storage_bytes}
    return replace(plan_origin(scenario), lru_bytes=areas, parents=parents)
