"""The placement search of `joint`: converge prices, fix videos in turn, then fill spare room."""

from collections.abc import Callable
from copy import deepcopy
from itertools import pairwise

import numpy as np

from telcocdn.compiling import expect
from telcocdn.model.arrays import Bools, Floats
from telcocdn.planners.joint.dual_prices import DualPrices, adjust
from telcocdn.planners.joint.problem import Problem, pool_bytes
from telcocdn.planners.joint.steps import State, blend, fix, settle_ways
from telcocdn.progress import announce, announced

_PASSES = 30
_STAGES = 8
_RELIEFS = 6
_MARKDOWNS = 0.6, 0.2
_PYTHON_S = 1e-3
"""What a whole search takes as Python, for each turn in a pass, rung and pair of sites."""


class Search:
    """A price-driven search for a placement, holding the current prices and each video's state."""

    def __init__(self, problem: Problem, duals: DualPrices) -> None:
        self.problem, self.duals, self.state = problem, duals, State.empty(problem, duals)
        rate_bps = np.add.reduceat(problem.demand_bps.sum(axis=1), problem.first[:-1])
        self._by_demand = np.argsort(-rate_bps, kind="stable")
        # A video with a large share of the traffic needs more turns for its load to converge.
        percent = (100 * rate_bps // (rate_bps.sum() or 1)).astype(int)
        self._turns = np.repeat(np.arange(len(rate_bps)), 1 + percent)
        self._rng = np.random.default_rng(0)
        expect(_PYTHON_S * np.diff(problem.first)[self._turns].sum() * len(problem.cores) ** 2)

    def settle_prices(self, in_time: Callable[[], bool]) -> Floats:
        """Return the multipliers, averaged over the last quarter of the passes."""
        problem, state, storage = self.problem, self.state, self.duals.by_kind()[0]
        # On empty disks the first videos would find storage all but free.
        pool = pool_bytes(problem)
        full = pool / problem.storage_bytes.sum() if pool else 0.0
        storage["load"] = problem.storage_bytes * full
        state.use[:, : len(storage)] = storage["load"] / len(state.use)
        for tenant, lease_bytes in enumerate(problem.lease_bytes):
            videos, at = problem.tenant[problem.first[:-1]] == tenant, self.duals.first_lease
            self.duals.resources["load"][at + tenant] = lease_bytes
            state.use[videos, at + tenant] = lease_bytes / videos.sum()
        announce("Settling prices")
        blend(problem, self.duals, state, self._rng.permutation(self._by_demand), True)
        history = [self.duals.resources["multiplier"].copy()]
        while len(history) <= _PASSES and in_time():
            announce("Settling prices", len(history) / (_PASSES + 1))
            self._next_pass()
            history.append(self.duals.resources["multiplier"].copy())
        multipliers: Floats = np.mean(history[-len(history) // 4 :], axis=0)
        return multipliers

    def placed(self, in_time: Callable[[], bool], link_margin: float = 0.0) -> "Search":
        """Return a finished search. The busiest videos are fixed first, and the others adapt.

        A margin keeps links that much emptier, and fixed videos add copies to relieve them.
        """
        search = self._copy()
        world, arcs = (search.problem, search.duals, search.state), search.duals.by_kind()[2]
        arcs["capacity"] *= 1 - link_margin
        ends = np.unique(np.geomspace(1, len(self._by_demand), _STAGES).round().astype(int))
        for start, end in announced("Placing copies", [*pairwise([0, *ends])]):
            fix(*world, self._by_demand[start:end], 1.0)
            for _ in range(_RELIEFS):
                if in_time():
                    search._next_pass()
                if not (in_time() and link_margin and (arcs["load"] > arcs["capacity"]).any()):
                    break
                fix(*world, self._by_demand[:end], 1.0)
        for markdown in announced("Filling spare room", _MARKDOWNS):
            if in_time():
                fix(*world, self._by_demand, markdown)
        fix(*world, self._by_demand, 1e-9)
        search._choose_ways(in_time)
        return search

    def with_placement(self, stored: Bools) -> "Search":
        """From a finished search, return one that has this placement instead."""
        search = self._copy()
        search.state.stored[:] = stored
        search.state.choices.spare_cores[self.problem.cores > 0] = np.inf
        blend(search.problem, search.duals, search.state, self._by_demand, True)
        search._choose_ways(lambda: True)
        return search

    def _copy(self) -> "Search":
        return deepcopy(self, {id(self.problem): self.problem})

    def _choose_ways(self, in_time: Callable[[], bool]) -> None:
        for _ in range(3):
            if in_time():
                self._next_pass()
        settle_ways(self.problem, self.duals, self.state, self._by_demand)

    def _next_pass(self) -> None:
        blend(self.problem, self.duals, self.state, self._rng.permutation(self._turns), False)
        adjust(self.problem, self.duals)
