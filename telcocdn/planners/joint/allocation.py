"""Traffic allocation for a given placement: each demand's sources and each pair's paths.

The largest demands are allocated individually. The others keep the ways that they chose at the dual
prices, except for traffic that the links cannot carry.
"""

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.plan import Routes, Ways
from telcocdn.model.topology import Topology
from telcocdn.model.weights import COARSE_SLOTS, FINE_SLOTS
from telcocdn.planners.joint.offers import bundled_offers, single_offers
from telcocdn.planners.joint.problem import Problem
from telcocdn.planners.joint.program import Solution, pair_traffic, solve
from telcocdn.planners.joint.routing import (
    along,
    cheapest_routes,
    free_flow,
    open_arcs,
    rounded,
    split_flows,
)
from telcocdn.planners.joint.search import Search
from telcocdn.progress import announce

SINGLE_DEMANDS = 2000

_NEGLIGIBLE = 1e-6
_ROUNDING_LOSS = 1e-3
_MARGINS = 0.02, 0.1


class Allocation:
    """The linear program's split of demand among sources and paths, for one placement."""

    def __init__(self, search: Search) -> None:
        announce("Sharing out the demand")
        problem, self.stored = search.problem, search.state.stored
        self.search = search
        wanted = np.flatnonzero((problem.demand_bps > 0) & ~self.stored)
        inside = self.stored.sum(axis=1) > 0
        has_choice = (inside | inside[problem.master])[wanted // len(problem.cores)]
        rate_bps = problem.demand_bps.flat[wanted] * has_choice
        single = np.zeros(len(wanted), bool)
        single[np.argsort(-rate_bps, kind="stable")[:SINGLE_DEMANDS]] = True
        self._single, self._bundled = wanted[single & has_choice], wanted[~(single & has_choice)]
        bundles, self._bundle = bundled_offers(problem, self._bundled, search.state.choices)
        self._bundles = len(bundles.group) // 2
        singles = single_offers(problem, self._single, self.stored, search.duals.distance)
        self._offers = bundles.followed_by(singles)
        self._open = open_arcs(problem, search.duals)
        self._solution = solve(problem, self._offers, free_flow(problem, self._open))

    @property
    def cost(self) -> float:
        """The total cost of the placement and its traffic, or infinity if the solver failed."""
        if not self._solution:
            return np.inf
        return self._solution.cost + copies_cost(self.search.problem, self.stored)

    @property
    def internal_cost(self) -> float:
        """What links and cores cost, if the links suffice."""
        if not self._solution or self.overloaded:
            return 0.0
        pulled = float(self._solution.shares @ self._offers.cost)
        return self._solution.cost - self.interdomain_bps - pulled

    @property
    def overloaded(self) -> bool:
        return bool(self._solution and self._solution.overloaded)

    @property
    def interdomain_bps(self) -> float:
        if not self._solution:
            return np.inf
        rate_bps = self._solution.shares * self._offers.rate_bps
        return float(rate_bps[self._offers.source == len(self.search.problem.cores)].sum())

    def finish(self, topology: Topology) -> tuple[Ways, Routes]:
        """Return a way for every demand that is not local, and each route that is not fixed."""
        announce("Choosing routes")
        routes = cheapest_routes(self.search.problem, self.search.duals, self._offers)
        if not self._solution:
            rep, site = np.divmod(np.append(self._single, self._bundled), topology.origin)
            return _as_chosen(self.search, rep, site), routes
        solution = self._solution
        if routes:
            solution, routes = self._switchable(topology, routes, solution)
        return self._ways(solution.shares), routes

    def _switchable(
        self, topology: Topology, defaults: Routes, ideal: Solution
    ) -> tuple[Solution, Routes]:
        """Round the paths' weights, and share out the demand again to suit them."""
        problem, offers = self.search.problem, self._offers
        traffic, flow = pair_traffic(problem, offers), ideal
        tried: list[tuple[Solution, Routes]] = []
        for margin in (0, *_MARGINS):
            if margin:
                # Rounding has overloaded a link with traffic that has no other source.
                tighter = problem._replace(usable_bps=problem.usable_bps * (1 - margin))
                flow = solve(tighter, offers, free_flow(problem, self._open)) or flow
            exact = split_flows(problem, self._open, flow.carried_bps, traffic @ flow.shares)
            for slots in COARSE_SLOTS, FINE_SLOTS:
                routes = {**defaults, **rounded(exact, slots)}
                solution = solve(problem, offers, along(problem, topology, routes))
                tried.append((solution or ideal._replace(cost=np.inf), routes))
                if solution and solution.cost <= ideal.cost * (1 + _ROUNDING_LOSS):
                    return tried[-1]
            best = min(tried, key=lambda each: each[0].cost)
            if ideal.overloaded or not best[0].overloaded:
                break
        return best

    def _ways(self, shares: Floats) -> Ways:
        offers, sites = self._offers, len(self.search.problem.cores)
        shares = np.where(shares > _NEGLIGIBLE, shares, 0)
        shares /= np.bincount(offers.group, shares)[offers.group]
        singles = np.arange(2 * self._bundles, len(shares))
        parts = []
        for cells, rows in [
            (self._bundled, self._bundle),
            (self._bundled, self._bundle + self._bundles),
            (self._single[offers.group[singles] - self._bundles], singles),
        ]:
            taken = shares[rows] > 0
            rep, at = cells[taken] // sites, rows[taken]
            parts.append(
                Ways(offers.site[at], rep, offers.source[at], offers.worker[at], shares[at])
            )
        return Ways.join(parts)


def copies_cost(problem: Problem, stored: Bools) -> float:
    """Return the cost of changing to a placement."""
    change = problem.change
    copies = change.copy @ (stored & ~change.in_place).sum(axis=1)
    return float(copies + change.first_copy @ stored.any(axis=1))


def _as_chosen(search: Search, rep: Ints, site: Ints) -> Ways:
    source, worker = (each[rep, site].astype(int) for each in search.state.choices[:2])
    return Ways(site, rep, source, worker, np.ones(len(rep)))
