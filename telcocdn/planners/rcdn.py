"""The reactive baseline: LRU at each site, and a miss goes to the nearest holder."""

import numpy as np

from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario


def plan_rcdn(scenario: Scenario) -> Plan:
    sites = scenario.topology.sites
    return Plan(
        stored=np.zeros(scenario.demand_bps.shape, dtype=bool),
        lru_bytes={number: site.storage_bytes for number, site in enumerate(sites)},
        cooperative=True,
    )
