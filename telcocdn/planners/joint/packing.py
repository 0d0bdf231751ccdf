"""Repacking of the sites' disks by simulated annealing, at given prices for links and cores.

Prices alone pack badly when a disk holds only a few masters. Here a disk may overflow, for a
penalty that rises while it does, so that a large copy can come in before the small ones have left.
With several sets of prices ("cuts"), a placement costs the highest of their estimates.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from telcocdn.jit import always_compiled, compiled, lean
from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.planners.joint.dual_prices import DualPrices
from telcocdn.planners.joint.ladder import copy_prices
from telcocdn.planners.joint.problem import NO_TENANT, Problem, excess_bytes


class Cut(NamedTuple):
    """An estimate of any placement's cost: its cost at fixed prices, plus a constant."""

    price: Floats
    """By representation, sender and receiver, from the sender's master."""
    from_origin: Floats
    constant: float = 0.0

    @classmethod
    def at(cls, problem: Problem, duals: DualPrices) -> "Cut":
        sites, videos = np.arange(len(problem.cores)), range(len(problem.first) - 1)
        spare = np.zeros(len(sites))
        prices = [copy_prices(problem, duals, video, sites, spare) for video in videos]
        return cls(np.concatenate(prices).transpose(0, 2, 1).copy(), duals.distance[-1])

    def through(self, problem: Problem, stored: Bools, cost: float) -> "Cut":
        """Return the cut with the same prices that gives this placement this cost."""
        priced = _video_costs(problem, _Packing.of(problem, [self], stored)).sum()
        return self._replace(constant=cost - priced)


class _Packing(NamedTuple):
    price: Floats
    """The cuts' prices, stacked, as is `from_origin`."""
    from_origin: Floats
    video: Ints
    stored: Bools
    excess_bytes: Floats
    """By site, and then by tenant."""
    flips: Ints
    """The copies that the move on trial makes or drops, as representation and site."""
    scratch: Floats

    @classmethod
    def of(cls, problem: Problem, cuts: Sequence[Cut], stored: Bools) -> "_Packing":
        ladders = np.diff(problem.first)
        return cls(
            np.array([cut.price for cut in cuts]),
            np.array([cut.from_origin for cut in cuts]),
            np.repeat(np.arange(len(ladders)), ladders),
            stored.copy(),
            excess_bytes(problem, stored, 1e-9) - 1e-3,
            np.zeros((ladders.max() + 3, 2), int),
            np.zeros(len(problem.cores)),
        )


class _Estimates(NamedTuple):
    """The current placement's cost by each cut."""

    by_video: Floats
    total: Floats
    on_trial: Floats
    """The costs of the one or two videos that the move on trial changes."""


class Schedule(NamedTuple):
    """One run of annealing. A heat of 1 is the price of a typical copy's storage."""

    moves: int
    round_moves: int
    """The heat and the penalties for overflow change after this many moves."""
    seed: int
    hot: float = 0.1
    cold: float = 0.002


def repack(
    problem: Problem, duals: DualPrices, cuts: Sequence[Cut], stored: Bools, schedule: Schedule
) -> Bools:
    """Return the placement seen that fits and whose highest estimate is least."""
    per_byte = duals.by_kind()[0]["multiplier"]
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
        schedule = schedule._replace(hot=scale * schedule.hot, cold=scale * schedule.cold)
        packing = _Packing.of(problem, cuts, stored)
        costs = _video_costs(problem, packing)
        totals = costs.sum(axis=1) + [cut.constant for cut in cuts]
        estimates = _Estimates(costs, totals, np.zeros((len(cuts), 2)))
        _anneal(problem, packing, estimates, likely, np.append(per_byte, rents), schedule, best)
    return best


@compiled
def _video_costs(problem: Problem, packing: _Packing) -> Floats:
    costs = np.empty((len(packing.price), len(problem.first) - 1))
    for cut in range(len(costs)):
        for video in range(costs.shape[1]):
            costs[cut, video] = _video_cost(problem, packing, cut, video)
    return costs


@always_compiled
def _anneal(
    problem: Problem,
    packing: _Packing,
    estimates: _Estimates,
    likely: Ints,
    per_byte: Floats,
    schedule: Schedule,
    best: Bools,
) -> None:
    np.random.seed(schedule.seed)
    _walk(problem, packing, estimates, likely, per_byte, schedule, best)


@lean
def _walk(
    problem: Problem,
    packing: _Packing,
    estimates: _Estimates,
    likely: Ints,
    per_byte: Floats,
    schedule: Schedule,
    best: Bools,
) -> None:
    costs, totals, on_trial = estimates
    moves, highest = schedule.moves, _highest(totals)
    least, overflow, heat = totals[highest], 0.0, 0.0
    for move in range(moves):
        if move % schedule.round_moves == 0:
            heat, overflow = schedule.hot * (schedule.cold / schedule.hot) ** (move / moves), 0.0
            for site in range(len(per_byte)):
                per_byte[site] *= 1.05 if packing.excess_bytes[site] > 0 else 0.98
                overflow += max(packing.excess_bytes[site], 0.0) * per_byte[site]
        count = _propose(problem, packing, likely)
        _flip(problem, packing, count)
        over = 0.0
        for site in range(len(per_byte)):
            over += max(packing.excess_bytes[site], 0.0) * per_byte[site]
        one, other = packing.video[packing.flips[0, 0]], packing.video[packing.flips[count - 1, 0]]
        limit = totals[highest] + overflow - over - heat * math.log(1 - np.random.random())
        if not _within(problem, packing, estimates, one, other, highest, limit):
            _flip(problem, packing, count)
            continue
        for cut in range(len(totals)):
            for at, video in enumerate((one, other)):
                totals[cut] += on_trial[cut, at] - costs[cut, video]
                costs[cut, video] = on_trial[cut, at]
        highest, overflow = _highest(totals), over
        if not overflow and totals[highest] < least:
            least = totals[highest]
            for rep in range(len(best)):
                for site in range(len(problem.cores)):
                    best[rep, site] = packing.stored[rep, site]


@lean
def _within(
    problem: Problem,
    packing: _Packing,
    estimates: _Estimates,
    one: int,
    other: int,
    highest: int,
    limit: float,
) -> bool:
    """Return whether no cut's estimate passes `limit` after a change to these two videos."""
    costs, totals, on_trial = estimates
    # The cut that was highest before the move rejects most moves by itself.
    for turn in range(len(totals)):
        cut = (highest + turn) % len(totals)
        first = second = _video_cost(problem, packing, cut, one)
        change = first - costs[cut, one]
        if other != one:
            second = _video_cost(problem, packing, cut, other)
            change += second - costs[cut, other]
        if totals[cut] + change > limit:
            return False
        on_trial[cut, 0], on_trial[cut, 1] = first, second
    return True


@lean
def _highest(totals: Floats) -> int:
    highest = 0
    for cut in range(len(totals)):
        if totals[cut] > totals[highest]:
            highest = cut
    return highest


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
def _video_cost(problem: Problem, packing: _Packing, cut: int, video: int) -> float:
    stored, cheapest, sites, cost = packing.stored, packing.scratch, len(problem.cores), 0.0
    master = problem.master[problem.first[video]]
    for rep in range(problem.first[video], problem.first[video + 1]):
        for site in range(sites):
            cheapest[site] = packing.from_origin[cut, site]
        held = False
        for source in range(sites):
            if stored[rep, source] or stored[master, source]:
                table = master if stored[rep, source] else rep
                for site in range(sites):
                    cheapest[site] = min(cheapest[site], packing.price[cut, table, source, site])
                held |= stored[rep, source]
                if stored[rep, source] and not problem.change.in_place[rep, source]:
                    cost += problem.change.copy[rep]
        cost += problem.change.first_copy[rep] * held
        for site in range(sites):
            cost += problem.demand_bps[rep, site] * cheapest[site]
    return cost
