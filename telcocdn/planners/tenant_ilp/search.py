"""The solution strategy of `tenant-ilp`: the cheapest method that proves the requested gap."""

import time

import numpy as np

from telcocdn.model.arrays import Bools, Floats
from telcocdn.planners.hetnet.greedy import place_greedily
from telcocdn.planners.solver import solve_lp, solve_mip
from telcocdn.planners.tenant_ilp.instance import Instance, Solution
from telcocdn.planners.tenant_ilp.model import Model
from telcocdn.planners.tenant_ilp.peaks import Moment, Peaks

MAX_OFFERS = 5_000_000
"""Demands × sites. A larger program would fill the memory long before it was solved."""

_WHOLE = 1e-6


class Search:
    """A staged solver: greedy placement, then the linear relaxation, then integer programs.

    It keeps the best solution and a lower bound, and stops at the requested gap or the time limit.
    """

    def __init__(self, instance: Instance, gap: float, limit_s: float) -> None:
        self._instance, self._gap, self._deadline_s = instance, gap, time.monotonic() + limit_s
        savings = instance.savings
        self._possible: Bools = savings.size_bytes[:, None] <= savings.storage_bytes
        self._possible &= (savings.size_bytes <= savings.lease_bytes[savings.owner])[:, None]
        self._none = np.zeros_like(self._possible)
        self._peaks = Peaks(instance)
        self._fitting: Solution | None = None
        self.best = instance.solution(place_greedily(savings, per_byte=True))
        self.bound_bps = instance.solution(self._possible).cost_bps

    @property
    def gap(self) -> float:
        cost = self.best.cost_bps
        return max(cost - self.bound_bps, 0) / cost if cost else 0.0

    def run(self) -> float:
        """Solve, leaving the result in `best`. Return its peak link utilization."""
        if self._goes_on() and (shares := self._relax()) is not None and self._goes_on():
            self._branch((shares > _WHOLE) & (shares < 1 - _WHOLE), shares >= 1 - _WHOLE)
        # If links are full, the best placement without them is not worth waiting for.
        moments = self._consider(self.best)
        if not (moments and self._keep_to_links(moments)) and self._goes_on():
            self.bound_bps = max(self.bound_bps, self._branch(self._possible, self._none))
            if not moments and (moments := self._consider(self.best)):
                self._keep_to_links(moments)
        return self._peaks.examine(self.best.server)[0]

    def _seconds(self) -> float:
        return self._deadline_s - time.monotonic()

    def _goes_on(self) -> bool:
        return self.gap > self._gap + 1e-9 and self._seconds() > 0

    def _too_large(self, copies: Bools) -> bool:
        return bool(copies.sum(axis=1)[self._instance.rep].sum() > MAX_OFFERS)

    def _relax(self) -> Floats | None:
        """Solve the linear relaxation without links, and return how much of each copy it makes.

        Identical representations share their columns. An unpopular one gets columns only once a
        copy of it would save more than the dual price of its storage.
        """
        savings, sites = self._instance.savings, self._instance.origin
        traits = np.column_stack([savings.size_bytes, savings.owner, savings.worth])
        _, leader, kind, count = np.unique(
            traits.view(f"V{traits[0].nbytes}").ravel(), True, True, True
        )
        times, admitted = np.zeros(len(traits)), np.zeros(len(traits), dtype=bool)
        times[leader], admitted[leader[kind[self.best.stored.any(axis=1)]]] = count, True
        earnings, shares = savings.worth @ savings.closeness.T * self._possible, None
        while self._goes_on() and not self._too_large(copies := self._possible & admitted[:, None]):
            model = Model(self._instance, copies, self._none, times=times)
            values, relaxed, duals = solve_lp(model.program, self._seconds())
            if values is None or duals is None:
                break
            shares, rents = model.placement(values)[leader[kind]], model.rents(duals)
            rent = savings.size_bytes[:, None] * (
                rents[:sites] + rents[sites + savings.owner, None]
            )
            # Copies of one representation earn no more together than each would alone.
            missed = np.maximum(earnings - rent, 0).sum(axis=1) * times * ~admitted
            self.bound_bps = max(self.bound_bps, relaxed * model.unit_bps - missed.sum())
            if missed.sum() <= max(self._gap / 20, 1e-9) * self.best.cost_bps:
                break
            likeliest = np.argsort(-missed)[: 1 + admitted.sum()]
            admitted[likeliest[missed[likeliest] > 0]] = True
        return shares

    def _branch(self, undecided: Bools, fixed: Bools) -> float:
        """Choose among some copies, without links. Return a bound for that choice."""
        if self._too_large(undecided):
            return 0.0
        model = Model(self._instance, undecided, fixed)
        gap = self._gap / 4 if fixed.any() else self._gap
        values, bound, _ = solve_mip(model.program, model.copies, gap, self._seconds())
        if values is not None:
            self.best = min(self.best, model.solution(values), key=lambda each: each.cost_bps)
        return bound * model.unit_bps if np.isfinite(bound) else 0.0

    def _keep_to_links(self, moments: list[Moment]) -> bool:
        """Try other servers for the same copies, then other copies. Say whether anything fits."""
        loose_bps = self.bound_bps
        self._add_moments(self._none, self.best.stored, moments)
        if not self._fitting or self._goes_on():
            self._add_moments(self._possible, self._none, moments)
        if not self._fitting:
            self.bound_bps = loose_bps
        return bool(self._fitting)

    def _consider(self, solution: Solution) -> list[Moment]:
        """Keep the cheapest solution that fits the links. Return this one's overloads."""
        if not (moments := self._peaks.examine(solution.server)[1]):
            self._fitting = min(self._fitting or solution, solution, key=lambda s: s.cost_bps)
        self.best = self._fitting or self.best
        return moments

    def _add_moments(self, undecided: Bools, fixed: Bools, moments: list[Moment]) -> None:
        """Solve, and add the moments that overload a link, until there are none."""
        while self._seconds() > 0 and not self._too_large(undecided | fixed):
            model = Model(self._instance, undecided, fixed, moments)
            seconds = self._seconds() / (2 if fixed.any() else 1)
            whole = len(model.program.costs)
            values, bound, _ = solve_mip(model.program, whole, self._gap, seconds)
            if values is None:
                break
            if not fixed.any():
                self.bound_bps = max(self.bound_bps, bound * model.unit_bps)
            if not (more := self._consider(model.solution(values, as_assigned=True))):
                break
            moments += more
