"""Placement of one video's bitrate ladder at fixed resource prices.

A master serves its own demands and, by transcoding, those of the rest of its ladder. So the master
and the others are placed in turn, starting from each side.
"""

from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.planners.joint.dual_prices import DualPrices
from telcocdn.planners.joint.location import Clients, locate
from telcocdn.planners.joint.problem import Problem
from telcocdn.planners.joint.serving import best_helper, made_price, work_price

# Looking at every site for every video would take time in the square of the sites.
_CANDIDATES = 16


class _Ladder(NamedTuple):
    """Rungs are counted from the video's first representation, and sites among the candidates."""

    master: int
    rate_bps: Floats
    """Indexed by rung and site, like `price` and `fallback`, but over all sites."""
    price: Floats
    """From each candidate's master. On the master's own rung, that is the plain distance."""
    fallback: Floats
    from_origin: Floats
    opening: Floats
    first_copy: Floats
    chosen: Bools
    now: Floats
    gain: Floats


@compiled
def place_video(
    problem: Problem, duals: DualPrices, video: int, opening: Floats, spare: Floats, stored: Bools
) -> None:
    """Rewrite the video's rows of `stored`. `opening` has each copy's cost, by rung and site."""
    first, end, sites = problem.first[video], problem.first[video + 1], len(problem.cores)
    rate_bps, from_origin = problem.demand_bps[first:end], duals.distance[sites]
    first_copy, master = problem.change.first_copy[first:end], problem.master[first] - first
    worth, total = np.zeros(end - first), 0.0
    for rung in range(end - first):
        for site in range(sites):
            worth[rung] += rate_bps[rung, site] * from_origin[site]
        total += worth[rung]
    worth[master] = total
    hopeless = True
    for rung in range(end - first):
        cheapest = opening[rung].min()
        hopeless &= cheapest > 0 and cheapest + first_copy[rung] >= worth[rung]
    if hopeless:
        stored[first:end] = False
        return

    candidates = _candidates(problem, duals, first, opening, stored)
    count = len(candidates)
    ladder = _Ladder(
        master,
        rate_bps,
        copy_prices(problem, duals, video, candidates, spare),
        np.empty(rate_bps.shape),
        from_origin,
        np.empty((end - first, count)),
        first_copy,
        np.zeros((end - first, count), np.bool_),
        np.empty(rate_bps.size),
        np.empty(count),
    )
    for rung in range(end - first):
        for at in range(count):
            ladder.opening[rung, at] = opening[rung, candidates[at]]
    least = np.inf
    for master_first in (True, False):
        for rung in range(end - first):
            for at in range(count):
                ladder.chosen[rung, at] = not ladder.opening[rung, at]
        if master_first:
            _place_master(ladder)
        needs_master = ladder.chosen[master].any()
        cost = _place_others(ladder) + _place_master(ladder)
        if cost < least:
            least, stored[first:end] = cost, False
            for rung in range(end - first):
                for at in range(count):
                    stored[first + rung, candidates[at]] = ladder.chosen[rung, at]
        if not needs_master:
            break


@compiled
def _candidates(
    problem: Problem, duals: DualPrices, first: int, opening: Floats, stored: Bools
) -> Ints:
    """Return the sites that have a copy, and the most promising others."""
    sites = len(problem.cores)
    if sites <= _CANDIDATES:
        return np.arange(sites)
    score, holders = np.zeros(sites), 0
    for site in range(sites):
        remote, holds = duals.distance[(site + sites // 2) % sites, site], False
        for rung in range(len(opening)):
            rep = first + rung
            holds |= stored[rep, site] or problem.change.in_place[rep, site]
            score[site] += min(opening[rung, site], 1e15) - problem.demand_bps[rep, site] * remote
        if holds:
            score[site], holders = -np.inf, holders + 1
    return np.argsort(score, kind="mergesort")[: _CANDIDATES + 2 * holders]


@compiled
def copy_prices(
    problem: Problem, duals: DualPrices, video: int, candidates: Ints, spare: Floats
) -> Floats:
    """Return the price of a bit/s from each candidate's master, by rung, site and candidate."""
    first, end = problem.first[video], problem.first[video + 1]
    sites, master = len(problem.cores), problem.master[first]
    price = np.zeros((end - first, sites, len(candidates)))
    plain = price[master - first]
    for site in range(sites):
        for at in range(len(candidates)):
            plain[site, at] = duals.distance[candidates[at], site]
    at_source, helpers = np.empty(len(candidates)), candidates.copy()
    at_helper = at_source.copy()
    for rep in range(first, end):
        if rep == master:
            continue
        if np.isinf(problem.cores_per_bps[rep]):
            price[rep - first] = np.inf
            continue
        for at, source in enumerate(candidates):
            helper = helpers[at] = best_helper(problem, duals, rep, source, spare, 0.0)
            at_source[at] = work_price(problem, duals, rep, source)
            at_helper[at] = made_price(problem, duals, rep, source, helper, helper)
        for site in range(sites):
            here, ratio = work_price(problem, duals, rep, site), problem.master_ratio[rep]
            for at in range(len(candidates) if problem.demand_bps[rep, site] else 0):
                price[rep - first, site, at] = min(
                    at_source[at] + plain[site, at],
                    here + ratio * plain[site, at],
                    at_helper[at] + duals.distance[helpers[at], site],
                )
    return price


@compiled
def _place_master(ladder: _Ladder) -> float:
    """Return the cost of the master's copies and of all the video's demands."""
    master, demands = ladder.master, ladder.rate_bps.size
    for rung in range(len(ladder.rate_bps)):
        _cheapest(ladder, rung, ladder.price[master], ladder.chosen[rung])
    _cheapest(ladder, master, ladder.price[master], ladder.chosen[master, :0])
    clients = Clients(
        ladder.rate_bps.reshape(demands),
        ladder.price.reshape(demands, len(ladder.gain)),
        ladder.fallback.reshape(demands),
    )
    opening, first_copy = ladder.opening[master], ladder.first_copy[master]
    return locate(clients, opening, first_copy, ladder.chosen[master], ladder.now, ladder.gain)


@compiled
def _place_others(ladder: _Ladder) -> float:
    """Return the cost of the copies alone."""
    master, cost = ladder.master, 0.0
    for rung in range(len(ladder.rate_bps)):
        if rung != master:
            _cheapest(ladder, rung, ladder.price[rung], ladder.chosen[master])
            clients = Clients(ladder.rate_bps[rung], ladder.price[master], ladder.fallback[rung])
            opening, chosen = ladder.opening[rung], ladder.chosen[rung]
            locate(clients, opening, ladder.first_copy[rung], chosen, ladder.now, ladder.gain)
            cost += ladder.first_copy[rung] * (chosen.any() and opening.min() > 0)
            for at in range(len(chosen)):
                cost += opening[at] if chosen[at] else 0.0
    return cost


@lean
def _cheapest(ladder: _Ladder, rung: int, price: Floats, chosen: Bools) -> None:
    """Set a rung's fallback to the best of the origin and the chosen copies."""
    fallback = ladder.fallback[rung]
    for site in range(len(fallback)):
        fallback[site] = ladder.from_origin[site]
    for at in range(len(chosen)):
        for site in range(len(fallback) if chosen[at] else 0):
            if ladder.rate_bps[rung, site]:
                fallback[site] = min(fallback[site], price[site, at])
