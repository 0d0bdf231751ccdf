"""The per-video steps of the search: place a video at current prices, and update the loads.

A video's "answer" is its best placement at the current prices. Until its placement is fixed, its
load is a weighted average ("blend") of its answers so far. That is the block-coordinate Frank-Wolfe
method, and it needs only the blend's totals.
"""

from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.planners.joint.dual_prices import DualPrices, price_at, shift_load
from telcocdn.planners.joint.ladder import place_video
from telcocdn.planners.joint.problem import NO_TENANT, Problem
from telcocdn.planners.joint.serving import Choices, add_way, choose_ways

# Prices fluctuate by more than a move costs. Without this discount, noise would move copies.
_IN_PLACE_DISCOUNT = 0.15


class State(NamedTuple):
    """The search's state: each video's placement and resource use, and the storage left."""

    stored: Bools
    """Each video's latest answer, or its fixed placement."""
    fixed: Bools
    free_bytes: Floats
    """By site, what the fixed videos leave."""
    free_lease: Floats
    """The same by tenant. The last entry, for `NO_TENANT`, is infinite."""
    use: Floats
    """Indexed by video and resource."""
    cost: Floats
    """By video, what no resource's price covers."""
    choices: Choices

    @classmethod
    def empty(cls, problem: Problem, duals: DualPrices) -> "State":
        videos = len(problem.first) - 1
        return cls(
            np.zeros(problem.demand_bps.shape, bool),
            np.zeros(videos, bool),
            # Fractional sizes do not add up exactly.
            problem.storage_bytes * (1 + 1e-9),
            np.append(problem.lease_bytes * (1 + 1e-9), np.inf),
            np.zeros((videos, len(duals.resources))),
            np.zeros(videos),
            Choices.empty(problem),
        )


@compiled
def blend(problem: Problem, duals: DualPrices, state: State, videos: Ints, whole: bool) -> None:
    """Give each video a turn. With `whole`, its answer replaces the blend."""
    for video in videos:
        if not state.fixed[video]:
            _answer(problem, duals, state, video, 1.0, False)
        _move(problem, duals, state, video, whole)


@compiled
def fix(problem: Problem, duals: DualPrices, state: State, videos: Ints, markdown: float) -> None:
    """Settle each video's placement in the room that is left. A fixed video can only gain copies.

    `markdown` scales the price of storage.
    """
    for video in videos:
        first, end, was_fixed = problem.first[video], problem.first[video + 1], state.fixed[video]
        before = state.stored[first:end].copy()
        _answer(problem, duals, state, video, markdown, True)
        state.fixed[video] = True
        changed, tenant = not was_fixed, problem.tenant[first]
        for rep in range(first, end):
            for site in range(len(state.free_bytes)):
                if state.stored[rep, site] and not (was_fixed and before[rep - first, site]):
                    # Several representations may have chosen the same room.
                    room = min(state.free_bytes[site], state.free_lease[tenant])
                    state.stored[rep, site] = problem.size_bytes[rep] <= room
                    state.free_bytes[site] -= problem.size_bytes[rep] * state.stored[rep, site]
                    state.free_lease[tenant] -= problem.size_bytes[rep] * state.stored[rep, site]
                    changed = True
        if changed:
            step = _move(problem, duals, state, video, True)
            # All of a large demand on one path distorts the prices for the next video.
            for _ in range(8):
                if step > 0.02:
                    step = _move(problem, duals, state, video, False)


@compiled
def _answer(
    problem: Problem, duals: DualPrices, state: State, video: int, markdown: float, final: bool
) -> None:
    first, end, sites = problem.first[video], problem.first[video + 1], len(problem.cores)
    opening, tenant = np.empty((end - first, sites)), problem.tenant[first]
    for rep in range(first, end):
        size, rent = problem.size_bytes[rep], 0.0
        if tenant != NO_TENANT:
            lease = duals.first_lease + tenant
            rent = duals.resources[lease].price
            if final and not state.fixed[video]:
                load = duals.resources[lease].load - state.use[video, lease] + size / 2
                rent = price_at(duals.resources, lease, load)
        for site in range(sites):
            disk, cost = duals.resources[site], np.inf
            if state.fixed[video] and state.stored[rep, site]:
                cost = 0.0
            elif size <= min(state.free_bytes[site], state.free_lease[tenant]):
                cost = markdown * size * (disk.price + rent)
                if final and not state.fixed[video]:
                    midway = disk.load - state.use[video, site] + size / 2
                    cost = markdown * size * (price_at(duals.resources, site, midway) + rent)
                if problem.change.in_place[rep, site]:
                    cost *= 1 - _IN_PLACE_DISCOUNT
                else:
                    cost += problem.change.copy[rep]
            opening[rep - first, site] = cost
    place_video(problem, duals, video, opening, state.choices.spare_cores, state.stored)


@compiled
def _move(problem: Problem, duals: DualPrices, state: State, video: int, whole: bool) -> float:
    """Move a video's load towards that of its current placement, and return the step size."""
    choose_ways(problem, duals, video, state.stored, state.choices, False)
    change, extra = -state.use[video], -state.cost[video]
    target = np.zeros(len(change))
    for rep in range(problem.first[video], problem.first[video + 1]):
        extra += problem.change.first_copy[rep] * state.stored[rep].any()
        for site in range(len(problem.cores)):
            if state.stored[rep, site]:
                target[site] += problem.size_bytes[rep]
                if problem.tenant[rep] != NO_TENANT:
                    target[duals.first_lease + problem.tenant[rep]] += problem.size_bytes[rep]
                extra += problem.change.copy[rep] * (not problem.change.in_place[rep, site])
            elif problem.demand_bps[rep, site]:
                extra += add_way(problem, duals, state.choices, rep, site, target)
    for number in range(len(change)):
        change[number] += target[number]
    step = 1.0 if whole else _best_step(duals, change, extra)
    if step:
        shift_load(problem, duals, change, step)
        state.cost[video] += step * extra
        for number in range(len(change)):
            blended = state.use[video, number] + step * change[number]
            state.use[video, number] = target[number] if step == 1 else blended
    return step


@lean
def _best_step(duals: DualPrices, change: Floats, extra: float) -> float:
    """Return the step size that minimizes the cost. The cost is convex, so bisection finds it."""
    low, high, step = 0.0, 1.0, 1.0
    for turn in range(10):
        slope = extra
        for number in range(len(change)):
            if change[number]:
                load = duals.resources[number].load + step * change[number]
                slope += change[number] * price_at(duals.resources, number, load)
        if slope <= 0 and not turn:
            return 1.0
        low, high = (step, high) if slope <= 0 else (low, step)
        step = (low + high) / 2 if low else high / 4
    return low


@compiled
def settle_ways(problem: Problem, duals: DualPrices, state: State, videos: Ints) -> None:
    """Choose every demand's way for good, within the cores that are left."""
    for site in range(len(problem.cores)):
        if problem.cores[site]:
            state.choices.spare_cores[site] = problem.cores[site]
    for video in videos:
        choose_ways(problem, duals, video, state.stored, state.choices, True)
        change = -state.use[video]
        change[: len(problem.cores)] = 0
        change[duals.first_lease :] = 0
        for rep in range(problem.first[video], problem.first[video + 1]):
            for site in range(len(problem.cores)):
                add_way(problem, duals, state.choices, rep, site, change)
        # A large video's blend stays: it is closer to what the linear program will make of it.
        large = False
        for number in range(len(change)):
            large |= abs(change[number]) > 0.05 * duals.resources[number].capacity
        if not large:
            shift_load(problem, duals, change, 1.0)
