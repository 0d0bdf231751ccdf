"""Source selection: the cheapest way to serve each site, given where a video is stored."""

from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Bools, Floats, Ints, Ints32
from telcocdn.model.plan import NOWHERE
from telcocdn.planners.joint.dual_prices import DualPrices
from telcocdn.planners.joint.problem import Problem


class Choices(NamedTuple):
    """The chosen source and transcoding site for each representation and site."""

    source: Ints32
    worker: Ints32
    spare_cores: Floats
    """The unused cores by site. Infinite while only prices limit the load."""

    @classmethod
    def empty(cls, problem: Problem) -> "Choices":
        source, worker = np.zeros((2, *problem.demand_bps.shape), np.int32)
        return cls(source, worker, np.where(problem.cores > 0, np.inf, -np.inf))


@lean
def work_price(problem: Problem, duals: DualPrices, rep: int, worker: int) -> float:
    """Return the price of transcoding one bit/s at a site."""
    sites = len(problem.cores)
    if not problem.cores[worker]:
        return np.inf
    per_core = duals.resources[sites + worker].price
    price: float = per_core * problem.cores_per_bps[rep] + problem.change.transcoding[rep]
    return price


@lean
def made_price(
    problem: Problem, duals: DualPrices, rep: int, source: int, worker: int, site: int
) -> float:
    """Return the price of one bit/s that is made from the master at `source`."""
    carried = problem.master_ratio[rep] * duals.distance[source, worker]
    price: float = carried + work_price(problem, duals, rep, worker) + duals.distance[worker, site]
    return price


@lean
def best_helper(
    problem: Problem, duals: DualPrices, rep: int, source: int, spare_cores: Floats, cores: float
) -> int:
    """Return the best site to transcode a master held at `source`, whatever the destination."""
    best, least = source, np.inf
    for worker in range(len(spare_cores)):
        detour = (problem.master_ratio[rep] - 1) * duals.distance[source, worker]
        price = detour + work_price(problem, duals, rep, worker)
        if price < least and spare_cores[worker] >= cores:
            best, least = worker, price
    return best


@compiled
def choose_ways(
    problem: Problem,
    duals: DualPrices,
    video: int,
    stored: Bools,
    choices: Choices,
    idle_too: bool,
) -> None:
    """Write the cheapest way for each of a video's demands into `choices`.

    A master may be transcoded where it is stored, at the viewer's site, or at its `best_helper`.
    """
    sites, spare = len(problem.cores), choices.spare_cores
    masters = np.flatnonzero(stored[problem.master[problem.first[video]]])
    helpers = masters.copy()
    for rep in range(problem.first[video], problem.first[video + 1]):
        holders, makers = np.flatnonzero(stored[rep]), len(masters)
        if np.isinf(problem.cores_per_bps[rep]):
            makers = 0
        for at in range(makers):
            helpers[at] = best_helper(problem, duals, rep, masters[at], spare, 0.0)
        for site in range(sites):
            source, worker = site if stored[rep, site] else sites, NOWHERE
            if source == sites and (idle_too or problem.demand_bps[rep, site]):
                least = duals.distance[sites, site]
                for holder in holders:
                    if duals.distance[holder, site] < least:
                        source, least = int(holder), duals.distance[holder, site]
                cores = problem.demand_bps[rep, site] * problem.cores_per_bps[rep]
                for at in range(makers):
                    if duals.distance[masters[at], site] >= least:
                        continue
                    if spare[helpers[at]] < cores:
                        helpers[at] = best_helper(problem, duals, rep, masters[at], spare, cores)
                    for other in (masters[at], site, helpers[at]):
                        price = made_price(problem, duals, rep, masters[at], other, site)
                        if price < least and spare[other] >= cores:
                            source, worker, least = masters[at], other, price
                if worker != NOWHERE:
                    spare[worker] -= cores
            choices.source[rep, site], choices.worker[rep, site] = source, worker


@lean
def add_way(
    problem: Problem, duals: DualPrices, choices: Choices, rep: int, site: int, use: Floats
) -> float:
    """Add what a demand's way takes of cores and arcs to `use`, and return its other costs."""
    rate_bps, worker = problem.demand_bps[rep, site], choices.worker[rep, site]
    if worker == NOWHERE:
        _carry(problem, duals.onward, choices.source[rep, site], site, rate_bps, use)
        return 0.0
    master_bps = rate_bps * problem.master_ratio[rep]
    _carry(problem, duals.onward, choices.source[rep, site], worker, master_bps, use)
    _carry(problem, duals.onward, worker, site, rate_bps, use)
    use[len(problem.cores) + worker] += rate_bps * problem.cores_per_bps[rep]
    cost: float = rate_bps * problem.change.transcoding[rep]
    return cost


@lean
def _carry(
    problem: Problem, onward: Ints, node: int, site: int, rate_bps: float, use: Floats
) -> None:
    fixed, sites = problem.fixed, len(problem.cores)
    if fixed.senders[node]:
        for at in range(fixed.first[node * sites + site], fixed.first[node * sites + site + 1]):
            use[2 * sites + fixed.arc[at]] += rate_bps * fixed.share[at]
        return
    while node != site:
        use[2 * sites + onward[node, site]] += rate_bps
        node = problem.head[onward[node, site]]
