"""Greedy placement: repeatedly add the copy that raises the net benefit most."""

import heapq

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Bools, Floats
from telcocdn.planners.hetnet.problem import Problem, gain, reach


def place_greedily(
    problem: Problem, *, blind: bool = False, per_byte: bool = False, until_full: bool = False
) -> Bools:
    """Return the greedy placement. With `blind`, each copy is valued as if it were the only one.

    With `until_full` it goes on while any copy fits, even at a loss, as the paper's text says.
    """
    divisor = problem.size_bytes if per_byte else np.ones(len(problem.size_bytes))
    stored = np.zeros(problem.worth.shape, dtype=bool)
    floor = -np.inf if until_full else 0.0
    _place(problem, stored, divisor, blind, floor, *problem.room(stored))
    return stored


@compiled
def _place(
    problem: Problem,
    stored: Bools,
    divisor: Floats,
    blind: bool,
    floor: float,
    free: Floats,
    unspent: Floats,
) -> None:
    """A copy changes no other representation's gains, so the heap needs only each one's best."""
    best, heap = np.zeros(len(free)), [(0.0, 0, 0)]
    heap.clear()
    for rep in range(len(stored)):
        top, site = _best_site(problem, stored, rep, floor, free, best)
        if top > floor:
            heap.append((-top / divisor[rep], rep, site))
    heapq.heapify(heap)
    while heap:
        _, rep, site = heapq.heappop(heap)
        size, owner = problem.size_bytes[rep], problem.owner[rep]
        if size > unspent[owner]:
            continue
        if size <= free[site]:
            stored[rep, site] = True
            free[site] -= size
            unspent[owner] -= size
        if not blind:
            reach(problem, stored, rep, -1, best)
        top, site = _best_site(problem, stored, rep, floor, free, best)
        if top > floor:
            heapq.heappush(heap, (-top / divisor[rep], rep, site))


@lean
def _best_site(
    problem: Problem, stored: Bools, rep: int, floor: float, free: Floats, best: Floats
) -> tuple[float, int]:
    top, chosen = floor, 0
    for site in range(len(free)):
        if not stored[rep, site] and problem.size_bytes[rep] <= free[site]:
            more = gain(problem, rep, site, best)
            if more > top:
                top, chosen = more, site
    return top, chosen
