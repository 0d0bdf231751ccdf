"""The baselines, which place nothing in advance and use shortest paths."""

from dataclasses import replace

import numpy as np

from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario


def plan_origin(scenario: Scenario) -> Plan:
    """No caching."""
    return Plan(stored=np.zeros(scenario.demand_bps.shape, dtype=bool))


def plan_lru(scenario: Scenario) -> Plan:
    """LRU at each site alone."""
    storage = dict(enumerate(site.storage_bytes for site in scenario.topology.sites))
    return replace(plan_origin(scenario), lru_bytes=storage)


def plan_rcdn(scenario: Scenario) -> Plan:
    """LRU at each site, and a miss goes to the nearest holder."""
    return replace(plan_lru(scenario), cooperative=True)
