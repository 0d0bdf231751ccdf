"""Repacking of the sites' disks by simulated annealing, at fixed prices for links and cores.

Prices alone pack badly when a disk holds only a few masters. Here a disk may overflow, for a
penalty that rises while it does, so that a large copy can come in before the small ones have left.
"""

import math
from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.planners.joint.dual_prices import DualPrices
from telcocdn.planners.joint.ladder import copy_prices
from telcocdn.planners.joint.problem import NO_TENANT, Problem, excess_bytes

_HOT, _COLD = 0.1, 0.002
_ROUNDS = 2000


class _Packing(NamedTuple):
    price: Floats
    """By representation, sender and receiver, from the sender's master."""
    from_origin: Floats
    video: Ints
    stored: Bools
    excess_bytes: Floats
    """By site, and then by tenant."""
    flips: Ints
    """The copies that the move on trial makes or drops, as representation and site."""
    scratch: Floats


def repack(problem: Problem, duals: DualPrices, stored: Bools, moves: int, seed: int) -> Bools:
    """Return the cheapest placement seen that fits."""
    sites, ladders = np.arange(len(problem.cores)), np.diff(problem.first)
    spare, per_byte = np.zeros(len(sites)), duals.by_kind()[0]["multiplier"]
    prices = [copy_prices(problem, duals, video, sites, spare) for video in range(len(ladders))]
    packing = _Packing(
        np.concatenate(prices).transpose(0, 2, 1).copy(),
        duals.distance[-1],
        np.repeat(np.arange(len(ladders)), ladders),
        stored.copy(),
        excess_bytes(problem, stored, 1e-9) - 1e-3,
        np.zeros((ladders.max() + 3, 2), int),
        np.zeros(len(sites)),
    )
    worth = problem.demand_bps.sum(axis=1)
    np.add.at(worth, problem.master, worth * np.isfinite(problem.cores_per_bps))
    rents = duals.resources["multiplier"][duals.first_lease :]
    rent = np.append(rents, 0)[problem.tenant]
    likely = stored.any(axis=1) | (worth > 0.3 * (per_byte.min() + rent) * problem.size_bytes)
    likely = np.flatnonzero(likely & (problem.size_bytes <= problem.storage_bytes.max()))
    best = stored.copy()
    if len(likely):
        typical = np.median(per_byte[problem.storage_bytes > 0]) + np.median(rent[likely])
        scale = typical * problem.size_bytes[likely].mean()
        _anneal(problem, packing, likely, np.append(per_byte, rents), scale, moves, seed, best)
    return best


@compiled
def _anneal(
    problem: Problem,
    packing: _Packing,
    likely: Ints,
    per_byte: Floats,
    scale: float,
    moves: int,
    seed: int,
    best: Bools,
) -> None:
    np.random.seed(seed)
    costs = np.empty(len(problem.first) - 1)
    for video in range(len(costs)):
        costs[video] = _video_cost(problem, packing, video)
    _walk(problem, packing, likely, per_byte, scale, moves, costs, best)


@lean
def _walk(
    problem: Problem,
    packing: _Packing,
    likely: Ints,
    per_byte: Floats,
    scale: float,
    moves: int,
    costs: Floats,
    best: Bools,
) -> None:
    total = least = overflow = heat = 0.0
    for move in range(moves):
        if move % (moves // _ROUNDS + 1) == 0:
            heat, overflow = scale * _HOT * (_COLD / _HOT) ** (move / moves), 0.0
            for site in range(len(per_byte)):
                per_byte[site] *= 1.05 if packing.excess_bytes[site] > 0 else 0.98
                overflow += max(packing.excess_bytes[site], 0.0) * per_byte[site]
        count = _propose(problem, packing, likely)
        _flip(problem, packing, count)
        over = 0.0
        for site in range(len(per_byte)):
            over += max(packing.excess_bytes[site], 0.0) * per_byte[site]
        one, other = packing.video[packing.flips[0, 0]], packing.video[packing.flips[count - 1, 0]]
        first = second = _video_cost(problem, packing, one)
        change = first - costs[one]
        if other != one:
            second = _video_cost(problem, packing, other)
            change += second - costs[other]
        if change + over - overflow > -heat * math.log(1 - np.random.random()):
            _flip(problem, packing, count)
            continue
        costs[one], costs[other], total, overflow = first, second, total + change, over
        if not overflow and total < least:
            least = total
            for rep in range(len(best)):
                for site in range(len(problem.cores)):
                    best[rep, site] = packing.stored[rep, site]


@lean
def _propose(problem: Problem, packing: _Packing, likely: Ints) -> int:
    """Write a random move into `flips`, and return its length."""
    stored, flips, sites = packing.stored, packing.flips, len(problem.cores)
    rep, site, kind = likely[_below(len(likely))], _below(sites), _below(8)
    holder = site
    for turn in range(sites):
        if stored[rep, (site + turn) % sites]:
            holder = (site + turn) % sites
            break
    flips[0, 0], flips[0, 1], count = rep, holder if kind < 2 else site, 1
    if kind == 0:
        return 1
    if kind == 1:
        # Trade a master for the rest of its ladder, or the other way round.
        master, video = problem.master[rep], packing.video[rep]
        flips[0, 0] = master
        for other in range(problem.first[video], problem.first[video + 1]):
            if other != master and _below(4):
                flips[count, 0], flips[count, 1] = other, holder
                for at in range(sites):
                    if stored[other, at]:
                        flips[count, 1] = at
                count += stored[other, flips[count, 1]] != stored[master, holder]
        return count
    moving = kind > 3 and holder != site
    if moving:
        flips[1, 0], flips[1, 1], count = rep, holder, 2
    # Push another copy out of the site: to the place that this one leaves, or for good.
    for _ in range(4 * sites if kind % 4 and not stored[rep, site] else 0):
        other = likely[_below(len(likely))]
        if stored[other, site]:
            flips[count, 0], flips[count, 1] = other, site
            flips[count + 1, 0], flips[count + 1, 1] = other, holder
            return count + 1 + (moving and not stored[other, holder])
    return count


@lean
def _below(count: int) -> int:
    return int(np.random.random() * count)


@lean
def _flip(problem: Problem, packing: _Packing, count: int) -> None:
    for at in range(count):
        rep, site = packing.flips[at, 0], packing.flips[at, 1]
        packing.stored[rep, site] = not packing.stored[rep, site]
        more = problem.size_bytes[rep] * (2 * packing.stored[rep, site] - 1)
        packing.excess_bytes[site] += more
        if problem.tenant[rep] != NO_TENANT:
            packing.excess_bytes[len(problem.cores) + problem.tenant[rep]] += more


@lean
def _video_cost(problem: Problem, packing: _Packing, video: int) -> float:
    stored, cheapest, sites, cost = packing.stored, packing.scratch, len(problem.cores), 0.0
    master = problem.master[problem.first[video]]
    for rep in range(problem.first[video], problem.first[video + 1]):
        for site in range(sites):
            cheapest[site] = packing.from_origin[site]
        held = False
        for source in range(sites):
            if stored[rep, source] or stored[master, source]:
                table = master if stored[rep, source] else rep
                for site in range(sites):
                    cheapest[site] = min(cheapest[site], packing.price[table, source, site])
                held |= stored[rep, source]
                if stored[rep, source] and not problem.change.in_place[rep, source]:
                    cost += problem.change.copy[rep]
        cost += problem.change.first_copy[rep] * held
        for site in range(sites):
            cost += problem.demand_bps[rep, site] * cheapest[site]
    return cost
