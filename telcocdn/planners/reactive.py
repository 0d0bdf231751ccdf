"""The baseline planners, which prefetch nothing and route over shortest paths."""

from dataclasses import replace

import numpy as np

from telcocdn.errors import at
from telcocdn.formats.io.schema import PositiveTime
from telcocdn.model.leases import viewers_lru
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario
from telcocdn.model.variation import WEEK_S
from telcocdn.plugins import load_plugin

_TURNS_IN_A_HALF_LIFE = 10
_HALF_LIFE_WITHOUT_DEMAND_S = 8 * WEEK_S


def plan_origin(scenario: Scenario) -> Plan:
    """No caching."""
    return Plan(stored=np.zeros(scenario.demand_bps.shape, dtype=bool))


def plan_lru(
    scenario: Scenario, *, eviction: str = "lru", half_life: PositiveTime | None = None
) -> Plan:
    """A cache at each site alone."""
    storage = np.array([site.storage_bytes for site in scenario.topology.sites], dtype=float)
    plan = with_eviction(scenario, plan_origin(scenario), eviction, half_life)
    return replace(plan, lru_bytes=viewers_lru(scenario, storage))


def plan_rcdn(
    scenario: Scenario, *, eviction: str = "lru", half_life: PositiveTime | None = None
) -> Plan:
    """A cache at each site, and a miss goes to the nearest holder."""
    return replace(plan_lru(scenario, eviction=eviction, half_life=half_life), cooperative=True)


def plan_path_lru(
    scenario: Scenario, *, eviction: str = "lru", half_life: PositiveTime | None = None
) -> Plan:
    """A cache at every site on the way from the origin."""
    topology = scenario.topology
    parents = {}
    for site in range(topology.origin):
        before = topology.shortest_path(topology.origin, site)[1:-1]
        if passed := [node for node in before if topology.sites[node].storage_bytes]:
            parents[site] = passed[-1]
    plan = with_eviction(scenario, plan_origin(scenario), eviction, half_life)
    return replace(plan, lru_bytes=whole_storage(scenario), parents=parents)


def whole_storage(scenario: Scenario) -> dict[int, float]:
    sites = enumerate(scenario.topology.sites)
    return {number: site.storage_bytes for number, site in sites if site.storage_bytes}


def with_eviction(scenario: Scenario, plan: Plan, name: str, half_life_s: float | None) -> Plan:
    with at("eviction"):
        load_plugin("eviction", name)
    return replace(plan, eviction=name, half_life_s=half_life_s or _half_life_s(scenario, name))


def _half_life_s(scenario: Scenario, eviction: str) -> float:
    """Return a half-life in proportion to how long the demand takes to go through all storage.

    It stays as it was, as the caches would otherwise start their counts afresh.
    """
    if scenario.previous and scenario.previous.eviction == eviction:
        return scenario.previous.half_life_s
    storage_bytes, demand_bps = sum(whole_storage(scenario).values()), scenario.demand_bps.sum()
    if not (storage_bytes and demand_bps):
        return _HALF_LIFE_WITHOUT_DEMAND_S
    return float(np.clip(_TURNS_IN_A_HALF_LIFE * 8 * storage_bytes / demand_bps, 1, 1e9).round())
