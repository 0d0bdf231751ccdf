"""A lower bound on one video's cost at fixed prices, from the dual of facility location.

Each demand bids a price, up to the price of fetching from the origin. The part of a bid above the
price of fetching from a copy counts towards that copy's cost. No placement costs less than the sum
of the bids, minus the amounts by which copies are overpaid.
"""

import math
from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Floats
from telcocdn.model.loads import SLACK
from telcocdn.planners.joint.dual_prices import DualPrices
from telcocdn.planners.joint.problem import NO_TENANT, Problem

_LEVELS = 24


class _Auction(NamedTuple):
    """The state of the bidding for one video. The arrays are indexed by rung and site."""

    master: int
    rate_bps: Floats
    bids: Floats
    trend: Floats
    unpaid: Floats
    surcharge: Floats
    """What transcoding from the node's master costs at least, on top of `relayed`."""
    relayed: Floats
    """By node and site, the least price of a path by way of a site that transcodes."""


@compiled
def least_paid(
    problem: Problem, duals: DualPrices, relayed: Floats, video: int, steps: int
) -> float:
    first, end, sites = problem.first[video], problem.first[video + 1], len(problem.cores)
    tables, surcharge = np.zeros((3, end - first, sites)), np.full((end - first, sites + 1), np.inf)
    rate_bps, master = problem.demand_bps[first:end], problem.master[first] - first
    auction = _Auction(master, rate_bps, tables[0], tables[1], tables[2], surcharge, relayed)
    tenant = problem.tenant[first]
    rent = 0.0 if tenant == NO_TENANT else duals.resources[duals.first_lease + tenant].price
    for rep in range(first, end):
        for site in range(sites):
            fits = problem.size_bytes[rep] <= problem.storage_bytes[site] * (1 + SLACK)
            cost = problem.size_bytes[rep] * (duals.resources[site].price + rent)
            auction.unpaid[rep - first, site] = cost if fits else np.inf
        for node in range(sites + 1):
            for worker in range(sites if math.isfinite(problem.cores_per_bps[rep]) else 0):
                work = problem.cores_per_bps[rep] * duals.resources[sites + worker].price
                detour = (problem.master_ratio[rep] - 1) * duals.distance[node, worker]
                if problem.cores[worker] or not problem.cores_per_bps[rep]:
                    surcharge[rep - first, node] = min(surcharge[rep - first, node], work + detour)
    if _ascend(auction, duals.distance):
        steps = 0
    best = _value(auction)
    for step in range(steps):
        _follow_subgradient(auction, duals.distance, 0.1 * 0.005 ** (step / steps))
        best = max(best, _value(auction))
    return best


@lean
def _ascend(auction: _Auction, distance: Floats) -> bool:
    """Raise all bids until copies are paid for (Erlenkotter). Return whether no bid was capped."""
    (rungs, sites), unpaid, unhindered = auction.bids.shape, auction.unpaid, True
    for level in range(_LEVELS):
        for rung in range(rungs):
            for site in range(sites):
                rate_bps, old = auction.rate_bps[rung, site], auction.bids[rung, site]
                most = _from_origin(auction, distance, rung, site)
                if not rate_bps or old < most * level / _LEVELS:
                    continue
                new = aim = most * (level + 1) / _LEVELS
                for source in range(sites):
                    direct, made = distance[source, site], _made(auction, rung, source, site)
                    new = min(new, max(old, direct) + unpaid[rung, source] / rate_bps)
                    new = min(new, max(old, made) + unpaid[auction.master, source] / rate_bps)
                _bid(auction, distance, rung, site, new)
                unhindered &= new == aim
    return unhindered


@lean
def _follow_subgradient(auction: _Auction, distance: Floats, step: float) -> None:
    """Lower the bids that go to several overpaid copies, and raise those that go to none."""
    rungs, sites = auction.bids.shape
    for rung in range(rungs):
        for site in range(sites):
            bid, served = auction.bids[rung, site], 0
            for source in range(sites):
                direct, made = distance[source, site], _made(auction, rung, source, site)
                served += bid > direct and auction.unpaid[rung, source] < 0
                served += bid > made and auction.unpaid[auction.master, source] < 0
            auction.trend[rung, site] += 0.3 * (1 - served - auction.trend[rung, site])
    for rung in range(rungs):
        for site in range(sites):
            bid = auction.bids[rung, site] * math.exp(step * auction.trend[rung, site])
            most = _from_origin(auction, distance, rung, site)
            _bid(auction, distance, rung, site, min(bid, most))


@lean
def _made(auction: _Auction, rung: int, source: int, site: int) -> float:
    price: float = auction.relayed[source, site] + auction.surcharge[rung, source]
    return price


@lean
def _from_origin(auction: _Auction, distance: Floats, rung: int, site: int) -> float:
    origin = distance.shape[1]
    price: float = min(distance[origin, site], _made(auction, rung, origin, site))
    return price


@lean
def _bid(auction: _Auction, distance: Floats, rung: int, site: int, new: float) -> None:
    rate_bps, old = auction.rate_bps[rung, site], auction.bids[rung, site]
    for source in range(distance.shape[1]):
        direct, made = distance[source, site], _made(auction, rung, source, site)
        auction.unpaid[rung, source] -= rate_bps * (max(new - direct, 0) - max(old - direct, 0))
        more = max(new - made, 0) - max(old - made, 0)
        auction.unpaid[auction.master, source] -= rate_bps * more
    auction.bids[rung, site] = new


@lean
def _value(auction: _Auction) -> float:
    total = 0.0
    for rung in range(len(auction.bids)):
        for site in range(auction.bids.shape[1]):
            total += auction.rate_bps[rung, site] * auction.bids[rung, site]
            total += min(auction.unpaid[rung, site], 0.0)
    return total
