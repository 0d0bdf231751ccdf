"""The `joint` planner: copies for the demand that is known, and routes and prices for the rest.

docs/joint.md describes the method. What the caches do with the prices is in `telcocdn.pricing`.
"""

import math
import time
from dataclasses import replace

import numpy as np

from telcocdn.compiling import require_machine_code
from telcocdn.formats.io.schema import Fraction, PositiveTime
from telcocdn.model.arrays import Floats
from telcocdn.model.loads import compute_loads, with_default_routes
from telcocdn.model.plan import Plan, Routes
from telcocdn.model.scenario import STATED, Scenario
from telcocdn.planners.joint.allocation import Allocation
from telcocdn.planners.joint.bound import Pooled, pooled_bound, priced_bound
from telcocdn.planners.joint.caching import cache_prices, with_areas
from telcocdn.planners.joint.change import not_worth_pushing
from telcocdn.planners.joint.dual_prices import DualPrices, utilization
from telcocdn.planners.joint.headroom import HEADROOM, with_headroom, would_slow_viewers
from telcocdn.planners.joint.improvement import CLOSE_ENOUGH, improve
from telcocdn.planners.joint.ingress import spread_over_ingress
from telcocdn.planners.joint.problem import Problem
from telcocdn.planners.joint.search import Search

_INTERNAL_COST = 0.001
_FORECAST_INTERNAL_COST = 0.015
_CROWDED_INTERNAL_COST = 1.0
_DETOUR_COST = 0.1
"""The most that a detour to an emptier ingress link may add to the price of a byte."""
_STATED_RESERVE = 0.25
_LEAST_INTERNAL_COST = 1e-5
_CALM_LINKS = 0.4
"""Past this utilization at the mean demand, the day's peak may fill a link."""
_LINK_MARGINS = 0.01, 0.04, 0.12


def plan_joint(
    scenario: Scenario,
    *,
    internal_cost: Fraction | None = None,
    reserve: Fraction | None = None,
    transcoding: bool = True,
    time_limit: PositiveTime | None = None,
    headroom: Fraction | None = None,
) -> Plan:
    if time_limit:
        require_machine_code()  # Python would get less done in the time, run after run.
    limit_s = time_limit or math.inf
    deadline_s = time.monotonic() + limit_s

    def seconds() -> float:
        return deadline_s - time.monotonic()

    planning = scenario.planning
    if reserve is None:
        reserve = 1.0 if planning.is_forecast else _STATED_RESERVE * (planning.demand == STATED)
    # With no storage to plan, a placement in all of it still shows what traffic to expect.
    only_prices, reserve = reserve == 1, reserve % 1
    starts_empty = scenario.previous is None
    if only_prices:
        scenario = replace(scenario, previous=None)
    usual_cost = _FORECAST_INTERNAL_COST if planning.is_forecast else _INTERNAL_COST

    def priced(kept_free: float) -> tuple[Problem, Pooled, Search, Floats]:
        """Return the scenario's own problem and bound, and a search with its prices."""
        cost = _CROWDED_INTERNAL_COST if kept_free else usual_cost
        cost = max(cost if internal_cost is None else internal_cost, _LEAST_INTERNAL_COST)
        whole = Problem.of(scenario, cost)
        problem = with_headroom(whole, scenario, kept_free)._replace(
            storage_bytes=whole.storage_bytes * (1 - reserve),
            lease_bytes=whole.lease_bytes * (1 - reserve),
            cores_per_bps=whole.cores_per_bps + (0 if transcoding else np.inf),
        )
        pooled = pooled_bound(whole)
        start = pooled_bound(problem) if reserve or not transcoding else pooled
        search = Search(problem, DualPrices.open(problem, start.per_byte, start.per_core))
        return whole, pooled, search, search.settle_prices(lambda: seconds() >= 0.65 * limit_s)

    whole, pooled, search, multipliers = priced(headroom or 0)
    if headroom is None and would_slow_viewers(scenario, search.duals.by_kind()[2]["load"]):
        whole, pooled, search, multipliers = priced(headroom := HEADROOM)
    problem = search.problem
    # The slivers between copies for known demand are not worth the caches' work of pricing.
    prices = cache_prices(problem, multipliers, transcoding) if reserve or only_prices else None

    def without_copies(routes: Routes) -> Plan:
        nothing = np.zeros(scenario.demand_bps.shape, bool)
        plan = Plan(nothing, routes=routes, prices=prices, lower_bound_bps=pooled.bound_bps)
        return with_areas(scenario, plan)

    if only_prices and problem.fixed.senders.all():
        return without_copies({})
    arcs = search.duals.by_kind()[2]
    if only_prices and (utilization(arcs) <= _CALM_LINKS).all():
        # A longer path adds to the links' bytes, which only empty caches give a reason for.
        detour = starts_empty * _DETOUR_COST / problem.link_cost
        return without_copies(spread_over_ingress(scenario, detour))

    allocation = Allocation(search.placed(lambda: seconds() >= 0.45 * limit_s))
    for margin in _LINK_MARGINS:
        if allocation.overloaded and seconds() >= 0.3 * limit_s:
            other = Allocation(search.placed(lambda: seconds() >= 0.2 * limit_s, margin))
            allocation = min(allocation, other, key=lambda each: each.cost)
    if only_prices:
        return without_copies(allocation.finish(scenario.topology)[1])

    bound_bps = pooled.bound_bps
    if allocation.interdomain_bps > bound_bps * CLOSE_ENOUGH:
        bound_bps = max(bound_bps, priced_bound(whole, multipliers, lambda: seconds() > 0))
    # With headroom the limits are soft, so a long search for the last percent would gain nothing.
    improved = improve(allocation, multipliers, bound_bps, (lambda: 0.0) if headroom else seconds)
    plan = _as_plan(scenario, improved)

    loads = compute_loads(scenario, with_default_routes(scenario, plan))
    return replace(
        plan,
        routes={pair: paths for pair, paths in plan.routes.items() if loads.traffic_bps[pair]},
        prices=prices,
        on_demand=not_worth_pushing(scenario, plan),
        # A bound that counts on the links' limits does not hold for a plan that passes them.
        lower_bound_bps=pooled.bound_bps if loads.overloaded else bound_bps,
    )


def _as_plan(scenario: Scenario, allocation: Allocation) -> Plan:
    topology, stored = scenario.topology, np.array(allocation.stored.T, order="C")
    ways, routes = allocation.finish(topology)
    # What has no way goes to the nearest holder, and so to the origin only if there is none.
    listed = (ways.source != topology.origin) | (ways.share < 1)
    listed |= (stored.sum(axis=0) > 0)[ways.representation]
    return with_areas(scenario, Plan(stored, ways.select(listed), routes))
