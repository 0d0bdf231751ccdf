"""The `tenant-ilp` planner: the multi-tenant placement program of Claeys et al.

docs/tenant-ilp.md explains how we interpret the paper.
"""

import numpy as np

from telcocdn.formats.io.schema import Fraction, PositiveTime
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario
from telcocdn.planners.distances import cheapest_sources, ways_from
from telcocdn.planners.tenant_ilp.instance import Instance
from telcocdn.planners.tenant_ilp.search import Search


def plan_tenant_ilp(
    scenario: Scenario,
    *,
    ingress_weight: Fraction = 0.5,
    gap: Fraction = 0.01,
    time_limit: PositiveTime = 60.0,
) -> Plan:
    instance = Instance(scenario, ingress_weight)
    search = Search(instance, gap, time_limit)
    peak = search.run()
    stored = np.array(search.best.stored.T, order="C")
    # Requests that nobody predicted go to the cheapest server.
    sources = cheapest_sources(stored, instance.price)
    sources[instance.site, instance.rep] = search.best.server
    figures = {"objective_bps": search.best.cost_bps, "gap": search.gap, "peak_utilization": peak}
    return Plan(stored, ways_from(sources), figures=figures)
