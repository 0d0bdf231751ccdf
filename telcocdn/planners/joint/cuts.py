"""The search for a placement when links are scarce, by annealing against cutting planes.

At fixed prices a link takes any amount of traffic, so annealing overfills some links and leaves
others idle. Here the linear program routes each placement that annealing proposes. Its shadow
prices give a cut: an estimate of every placement's cost that is exact for that one and low for the
others. Annealing then minimizes the highest estimate, and so learns what the links can carry.
"""

from collections.abc import Callable
from itertools import count

import numpy as np

from telcocdn.model.arrays import Bools
from telcocdn.planners.joint.allocation import copies_cost
from telcocdn.planners.joint.dual_prices import DualPrices
from telcocdn.planners.joint.offers import single_offers
from telcocdn.planners.joint.packing import Cut, Schedule, repack
from telcocdn.planners.joint.problem import Problem, capacities
from telcocdn.planners.joint.program import shadow_prices
from telcocdn.planners.joint.routing import free_flow, open_arcs

_RUNS = 45
_MAX_CUTS = 40
# A hot run can reach another region. A cooler one improves on the best placement so far.
_HEATS, _COLD = (0.1, 0.05), 0.008
_ROUND_MOVES = 500


class CutSearch:
    """The placements that have been routed so far, and the cut from each."""

    def __init__(self, problem: Problem, duals: DualPrices, start: Bools) -> None:
        self._problem, self._duals, self._start = problem, duals, start
        self._carriers = free_flow(problem, open_arcs(problem, duals))
        self._routed: dict[bytes, tuple[float, Bools]] = {}
        self._seeds = count()
        # The converged prices give the best single cut, so it is never dropped.
        rents = duals.resources["multiplier"] * capacities(problem)
        shared = rents[len(problem.cores) : duals.first_lease].sum()
        self._cuts = [Cut.at(problem, duals)._replace(constant=-shared)]

    def descend(self, moves: int, in_time: Callable[[], bool]) -> Bools:
        """Return the best placement of a series of runs that make about `moves` moves in all.

        Each call starts afresh, but for the cuts that the earlier ones found.
        """
        problem, best = self._problem, self._start
        for run in range(1, _RUNS + 1):
            if not in_time():
                break
            # The first runs only gather cuts, so they are short.
            length, hot = 2 * moves * run // _RUNS**2, _HEATS[run % len(_HEATS)]
            schedule = Schedule(length, _ROUND_MOVES, next(self._seeds), hot, _COLD)
            other = repack(problem, self._duals, self._cuts, best, schedule)
            best = min(best, other, key=self._cost)
        return best

    def ranked(self, placements: list[Bools]) -> list[Bools]:
        """Return these placements, cheapest first, and then likewise all that were routed."""
        routed = sorted(self._routed.values(), key=lambda each: each[0])
        return sorted(placements, key=self._cost) + [stored for _, stored in routed]

    def _cost(self, stored: Bools) -> float:
        """Return a placement's cost. One that is new is routed, and adds a cut."""
        problem, key = self._problem, stored.tobytes()
        if key not in self._routed:
            cells = np.flatnonzero((problem.demand_bps > 0) & ~stored)
            offers, cost = single_offers(problem, cells, stored, self._duals.distance), np.inf
            if priced := shadow_prices(problem, offers, self._carriers):
                cost = priced.cost + copies_cost(problem, stored)
                cut = Cut.at(problem, DualPrices.at_prices(problem, priced.multipliers))
                self._cuts[1:] = [cut.through(problem, stored, cost), *self._cuts[1:_MAX_CUTS]]
            self._routed[key] = cost, stored
        return self._routed[key][0]
