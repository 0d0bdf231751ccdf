"""The `joint` planner, which optimizes placement, transcoding and routing together.

docs/joint.md describes the method.
"""

import math
import time
from dataclasses import replace

import numpy as np

from telcocdn.formats.io.schema import Fraction, PositiveTime
from telcocdn.model.leases import viewers_lru
from telcocdn.model.loads import compute_loads
from telcocdn.model.plan import Plan, Ways
from telcocdn.model.scenario import Scenario
from telcocdn.planners.joint.allocation import Allocation, standby_ways
from telcocdn.planners.joint.bound import pooled_bound, priced_bound
from telcocdn.planners.joint.change import not_worth_pushing
from telcocdn.planners.joint.dual_prices import DualPrices
from telcocdn.planners.joint.improvement import CLOSE_ENOUGH, improve
from telcocdn.planners.joint.problem import Problem
from telcocdn.planners.joint.search import Search

_FORECAST_RESERVE = 0.25
_LEAST_INTERNAL_COST = 1e-5
_LINK_MARGINS = 0.01, 0.04, 0.12


def plan_joint(
    scenario: Scenario,
    *,
    internal_cost: Fraction = 0.001,
    reserve: Fraction | None = None,
    transcoding: bool = True,
    time_limit: PositiveTime | None = None,
) -> Plan:
    limit_s = time_limit or math.inf
    deadline_s = time.monotonic() + limit_s

    def seconds() -> float:
        return deadline_s - time.monotonic()

    if reserve is None:
        reserve = _FORECAST_RESERVE if scenario.planning.is_forecast else 0.0
    whole = Problem.of(scenario, max(internal_cost, _LEAST_INTERNAL_COST))
    problem = whole._replace(
        storage_bytes=whole.storage_bytes * (1 - reserve),
        lease_bytes=whole.lease_bytes * (1 - reserve),
        cores_per_bps=whole.cores_per_bps + (0 if transcoding else np.inf),
    )
    pooled = pooled_bound(whole)
    start = pooled_bound(problem) if reserve or not transcoding else pooled
    search = Search(problem, DualPrices.open(problem, start.per_byte, start.per_core))
    multipliers = search.settle_prices(lambda: seconds() >= 0.65 * limit_s)
    allocation = Allocation(search.placed(lambda: seconds() >= 0.45 * limit_s))
    for margin in _LINK_MARGINS:
        if allocation.overloaded and seconds() >= 0.3 * limit_s:
            other = Allocation(search.placed(lambda: seconds() >= 0.2 * limit_s, margin))
            allocation = min(allocation, other, key=lambda each: each.cost)
    bound_bps = pooled.bound_bps
    if allocation.interdomain_bps > bound_bps * CLOSE_ENOUGH:
        bound_bps = max(bound_bps, priced_bound(whole, multipliers, lambda: seconds() > 0))
    plan = _as_plan(scenario, improve(allocation, multipliers, bound_bps, seconds), reserve > 0)

    loads = compute_loads(scenario, plan)
    return replace(
        plan,
        routes={pair: paths for pair, paths in plan.routes.items() if loads.traffic_bps[pair]},
        on_demand=not_worth_pushing(scenario, plan),
        # A bound that counts on the links' limits does not hold for a plan that passes them.
        lower_bound_bps=pooled.bound_bps if loads.overloaded else bound_bps,
    )


def _as_plan(scenario: Scenario, allocation: Allocation, standby: bool) -> Plan:
    topology, stored = scenario.topology, np.array(allocation.stored.T, order="C")
    ways, routes = allocation.finish(topology)
    if standby:
        ways = Ways.join([ways, standby_ways(allocation.search)])
    # What has no way goes to the nearest holder, and so to the origin only if there is none.
    listed = (ways.source != topology.origin) | (ways.share < 1)
    listed |= (stored.sum(axis=0) > 0)[ways.representation]
    used = stored @ scenario.catalog.size_bytes
    spare = np.floor([site.storage_bytes for site in topology.sites] - used)
    return Plan(
        stored,
        ways.select(listed),
        routes,
        lru_bytes=viewers_lru(scenario, spare),
        cooperative=True,
    )
