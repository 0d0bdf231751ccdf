"""The holistic algorithm: from a starting placement, sites take turns to improve their copies.

All sites' turns run in one process.
"""

from functools import partial
from itertools import cycle
from typing import Literal, NamedTuple

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.scenario import Scenario
from telcocdn.planners.hetnet.greedy import place_greedily
from telcocdn.planners.hetnet.problem import Problem, net_benefit
from telcocdn.planners.hetnet.turn import take_turn

Start = Literal["previous", "empty", "random", "greedy"]

_START_STREAM = 7


class Effort(NamedTuple):
    """The work that the holistic algorithm did: replacements, copies fetched, and turns taken."""

    iterations: int
    fetches: int
    turns: int


def starting_placement(scenario: Scenario, problem: Problem, start: Start) -> Bools:
    if start == "greedy":
        return place_greedily(problem)
    if start == "random":
        return random_placement(problem, scenario.seed)
    stored = np.zeros(problem.worth.shape, dtype=bool)
    if start == "previous" and scenario.previous is not None:
        stored = _fitted(problem, np.array(scenario.previous.stored.T, order="C"))
    if start == "previous" and scenario.tenants:
        # No turn can win back the part of a lease that another site has taken.
        return max(stored, place_greedily(problem), key=partial(net_benefit, problem))
    return stored


def random_placement(problem: Problem, seed: int) -> Bools:
    rng, stored = np.random.default_rng([seed, _START_STREAM]), np.zeros(problem.worth.shape, bool)
    for site, room in enumerate(problem.storage_bytes):
        most = int(min(len(stored), room / problem.size_bytes.min()))
        stored[rng.choice(len(stored), most, replace=False), site] = True
    return _fitted(problem, stored, rng)


def _fitted(problem: Problem, stored: Bools, rng: np.random.Generator | None = None) -> Bools:
    """Drop the copies that a site or a lease has no room for: at random, or the least watched."""
    rep, site = np.nonzero(stored)
    order = rng.permutation(len(rep)) if rng else np.argsort(-problem.worth[rep].sum(axis=1))
    rep, site = rep[order], site[order]
    kept = _within(site, problem.size_bytes[rep], problem.storage_bytes)
    kept &= _within(problem.owner[rep], problem.size_bytes[rep] * kept, problem.lease_bytes)
    stored[rep[~kept], site[~kept]] = False
    return stored


def _within(group: Ints, sizes: Floats, limits: Floats) -> Bools:
    fits = np.ones(len(group), dtype=bool)
    for number, limit in enumerate(limits):
        fits[group == number] = np.cumsum(sizes[group == number]) <= limit
    return fits


def settle(problem: Problem, stored: Bools) -> Effort:
    """Let the sites take turns, in place, until none finds a replacement."""
    before, sites = stored.copy(), range(len(problem.storage_bytes))
    iterations = turns = content = 0
    for site in cycle(sites):
        if content == len(sites):
            break
        replacements = take_turn(problem, stored, site)
        content = 0 if replacements else content + 1
        iterations, turns = iterations + replacements, turns + 1
    return Effort(iterations, int(np.count_nonzero(stored & ~before)), turns)
