"""The greedy solver for forward caching.

It sorts the pairs once, and tries only a few server counts.
"""

import math
from typing import NamedTuple

import numpy as np

from telcocdn.dimensioning.forward.problem import GRACE, Problem
from telcocdn.jit import compiled
from telcocdn.model.arrays import Bools, Floats, Ints

_SMALL = 5 * 10**7
"""Up to so many pairs × servers, every number of servers is tried."""
_TRIED_AT_ONCE = 10


class _Ranked(NamedTuple):
    site: Ints
    load: Floats
    disk: Floats
    benefit: Floats


class Greedy:
    """The greedy heuristic: cache pairs in order of benefit per server until servers run out."""

    def __init__(self, problem: Problem) -> None:
        self._problem, benefit = problem, problem.benefit
        useful = np.flatnonzero(benefit > 0)
        weight = np.maximum(problem.load, problem.disk)[useful]
        self._order = order = useful[np.argsort(weight / benefit[useful])]
        self._ranked = _Ranked(
            problem.site[order], problem.load[order], problem.disk[order], benefit[order]
        )
        self._tried: dict[int, tuple[int, float]] = {}

    def outcome(self, most: int) -> tuple[int, float]:
        """Return how many of `most` servers the heuristic uses, and its net benefit."""
        if most not in self._tried:
            used, benefit, _ = self._go_down(most)
            self._tried[most] = used, benefit - self._problem.prices.server * used
        return self._tried[most]

    def curve(self, points: int = 40) -> list[tuple[int, float]]:
        counts = np.linspace(0, self._problem.most_servers, points).round().astype(int)
        return sorted({*map(self.outcome, counts.tolist()), *self._tried.values()})

    def best(self) -> Bools:
        """Return the choice at the server count with the highest net benefit.

        The search narrows in on the peak: apart from small steps, the curve rises and then falls.
        """
        low, high = 0, self._problem.most_servers
        count = high + 1 if high * (len(self._order) + 3000) <= _SMALL else _TRIED_AT_ONCE
        while True:
            step = math.ceil((high - low) / count) or 1
            tried = *range(low, high, step), high, *self._tried
            top = max(tried, key=lambda most: (self.outcome(most)[1], -most))
            if step == 1:
                return self._chosen(self._go_down(top)[2])
            low, high = max(low, top - step), min(high, top + step)

    def topped_up(self, cached: Bools) -> Bools:
        """Extend another solver's choice with the pairs that still fit on its servers."""
        problem, taken = self._problem, cached[self._order]
        load, disk = (
            np.bincount(problem.site, need * cached, problem.sites).astype(float)
            for need in (problem.load, problem.disk)
        )
        _take(self._ranked, 0, taken, problem.servers(cached).astype(float), load, disk)
        return self._chosen(taken)

    def _go_down(self, most: int) -> tuple[int, float, Bools]:
        taken = np.zeros(len(self._order), bool)
        servers, load, disk = np.zeros((3, self._problem.sites))
        benefit = _take(self._ranked, most, taken, servers, load, disk)
        return int(servers.sum()), benefit, taken

    def _chosen(self, taken: Bools) -> Bools:
        cached = np.zeros(len(self._problem.site), bool)
        cached[self._order[taken]] = True
        return cached


@compiled
def _take(
    ranked: _Ranked, spare: float, taken: Bools, servers: Floats, load: Floats, disk: Floats
) -> float:
    """Take each pair that needs no more servers than are left, and return their benefit."""
    total = 0.0
    for pair in range(len(taken)):
        site = ranked.site[pair]
        need = max(load[site] + ranked.load[pair], disk[site] + ranked.disk[pair], 0.5) - GRACE
        if need > servers[site] + spare or taken[pair]:
            continue
        if need > servers[site]:
            spare -= math.ceil(need) - servers[site]
            servers[site] = math.ceil(need)
        load[site] += ranked.load[pair]
        disk[site] += ranked.disk[pair]
        taken[pair], total = True, total + ranked.benefit[pair]
    return total
