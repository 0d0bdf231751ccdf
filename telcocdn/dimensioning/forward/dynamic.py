"""The dynamic-programming solver for forward caching.

It solves a two-dimensional knapsack at each site, then divides the servers among the sites.
"""

import math
from typing import Any

import numpy as np

from telcocdn.dimensioning.forward.problem import GRACE, Problem
from telcocdn.errors import InputError
from telcocdn.jit import compiled
from telcocdn.model.arrays import Bools, Floats, Ints

MAX_CELLS, MAX_SITE_CELLS = 2 * 10**10, 10**9
"""Pairs × steps of load × steps of disk, in all and at one site."""

_USUAL_CELLS, _USUAL_SITE_CELLS, _FINEST = 10**9, 2 * 10**8, 1000
_FEW_PAIRS, _BUNDLE = 32, 1 / 8


class TooLarge(InputError):
    """The error for a problem on which a solver would take too much time or memory."""


def bundled(problem: Problem) -> tuple[Problem, Ints]:
    """Return the problem with small pairs merged, and each original pair's index in it.

    Rounding up would inflate small pairs many times over. So at a site that has many, those with a
    similar benefit per size are merged into bundles of an eighth of a server.
    """
    weight, label = np.maximum(problem.load, problem.disk), np.arange(len(problem.site))
    small = (problem.benefit > 0) & (weight < _BUNDLE)
    for site in np.flatnonzero(np.bincount(problem.site[small]) > _FEW_PAIRS):
        pairs = np.flatnonzero(small & (problem.site == site))
        pairs = pairs[np.argsort(weight[pairs] / problem.benefit[pairs], kind="stable")]
        slices = (np.cumsum(weight[pairs]) - GRACE) // _BUNDLE
        label[pairs] = pairs[np.searchsorted(slices, slices)]
    leaders, place = np.unique(label, return_inverse=True)
    names = "backbone_saving", "transit_saving", "load", "disk"
    sums: dict[str, Any] = {name: np.bincount(place, getattr(problem, name)) for name in names}
    return problem._replace(
        site=problem.site[leaders], source=problem.source[leaders], **sums
    ), place


def choose_steps(problem: Problem, steps: int | None = None) -> int:
    """Return into how many steps a server's throughput and disk are divided."""
    useful = problem.benefit > 0
    servers = np.minimum(problem.servers(useful), problem.most_servers).astype(float)
    pairs = np.bincount(problem.site[useful], minlength=problem.sites)
    if not steps:
        cells = np.maximum(pairs * servers**2, 1)
        room = min(_USUAL_CELLS / cells.sum(), _USUAL_SITE_CELLS / cells.max())
        steps = min(max(int(math.sqrt(room)), 1), _FINEST)
    cells = pairs * (servers * steps + 1) ** 2
    if cells.sum() > MAX_CELLS or cells.max() > MAX_SITE_CELLS:
        raise TooLarge(f"the dynamic program's tables would have {cells.sum():.1e} cells")
    return steps


def solve_dynamically(problem: Problem, steps: int) -> Bools:
    """Return which pairs to cache.

    Load and disk needs are rounded up to whole steps, so the result always fits. It is optimal for
    the rounded needs.
    """
    most, benefit, useful = problem.most_servers, problem.benefit, problem.benefit > 0
    load, disk = (
        np.ceil(np.minimum(need, most + 1) * steps - GRACE).astype(np.int64)
        for need in (problem.load, problem.disk)
    )
    best, stages = np.zeros(most + 1), []
    for site, limit in enumerate(np.minimum(problem.servers(useful), most).tolist()):
        pairs = np.flatnonzero(useful & (problem.site == site))
        picks = _knapsack(np.maximum(load[pairs], 1), disk[pairs], benefit[pairs], limit, steps)
        before, best, share = best, best.copy(), np.zeros(most + 1, int)
        for servers, value in enumerate(picks @ benefit[pairs]):
            offered = np.append(np.zeros(servers), before[: most + 1 - servers] + value)
            share[offered > best], best = servers, np.maximum(offered, best)
        stages.append((pairs, picks, share))
    left = int(np.argmax(best - problem.prices.server * np.arange(most + 1)))
    cached = np.zeros(len(benefit), bool)
    for pairs, picks, share in reversed(stages):
        cached[pairs] = picks[share[left]]
        left -= share[left]
    return cached


@compiled
def _knapsack(load: Ints, disk: Ints, benefit: Floats, limit: int, steps: int) -> Bools:
    """Return the best pairs for each number of servers up to the limit."""
    side = limit * steps + 1
    table, took = np.zeros((side, side)), np.zeros((len(load), side, side), np.bool_)
    for pair in range(len(load)):
        for row in range(side - 1, load[pair] - 1, -1):
            here, less, marks = table[row, disk[pair] :], table[row - load[pair]], took[pair, row]
            for column in range(len(here)):
                value = less[column] + benefit[pair]
                marks[column + disk[pair]] = value > here[column]
                here[column] = max(value, here[column])
    picks = np.zeros((limit + 1, len(load)), np.bool_)
    for servers in range(limit + 1):
        row = column = servers * steps
        for pair in range(len(load) - 1, -1, -1):
            if took[pair, row, column]:
                picks[servers, pair], row, column = True, row - load[pair], column - disk[pair]
    return picks
