"""The net benefit of a placement: equations (1) to (4) of Katsalis et al.

The paper's domains are sites, its objects are representations, and its data center is the origin.
Placements are indexed by representation and site.
"""

from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.leases import Room
from telcocdn.model.scenario import Scenario
from telcocdn.planners.distances import hops
from telcocdn.workload.networks import mean_willingness, placement_costs


class Problem(NamedTuple):
    """The placement problem as arrays: the revenue and cost of each copy, and storage limits."""

    worth: Floats
    """By representation and site, what all networks' users there would pay for a local copy."""
    closeness: Floats
    """By holding and asking site, the part of that worth which a copy earns: 1 - f(D)."""
    cost: Floats
    """By representation and site."""
    size_bytes: Floats
    storage_bytes: Floats
    owner: Ints
    lease_bytes: Floats
    assured: float = 0.0
    """What users pay wherever the copies are."""

    @classmethod
    def of(cls, scenario: Scenario) -> "Problem":
        hetnet, distance = scenario.hetnet, hops(scenario.topology)
        drawn = hetnet, len(scenario.demand_bps), len(scenario.catalog), scenario.seed
        worth = mean_willingness(*drawn)
        worth *= scenario.demand_bps
        worth /= scenario.catalog.bitrate_bps
        closeness = np.maximum(1 - distance[:-1] / distance[-1], 0)
        problem = cls.within(scenario, worth, closeness, placement_costs(*drawn))
        return problem._replace(assured=float(hetnet.minimum_gain * worth.sum()))

    @classmethod
    def within(
        cls, scenario: Scenario, worth_by_site: Floats, closeness: Floats, cost: Floats
    ) -> "Problem":
        """Return a problem with the scenario's sizes and limits."""
        room = Room.of(scenario)
        return cls(
            np.array(worth_by_site.T, dtype=float, order="C"),
            np.ascontiguousarray(closeness),
            cost,
            scenario.catalog.size_bytes.copy(),
            room.free,
            room.owner,
            room.unspent,
        )

    def room(self, stored: Bools) -> tuple[Floats, Floats]:
        """Return the bytes that a placement leaves at each site, and of each lease."""
        rep, site = np.nonzero(stored)
        size = self.size_bytes[rep]
        return (
            self.storage_bytes - np.bincount(site, size, len(self.storage_bytes)),
            self.lease_bytes - np.bincount(self.owner[rep], size, len(self.lease_bytes)),
        )


@lean
def reach(problem: Problem, stored: Bools, rep: int, without: int, best: Floats) -> None:
    """Write into `best` each site's closeness to the nearest copy, but for the one at `without`."""
    for site in range(len(best)):
        best[site] = 0
    for holder in range(len(best)):
        if stored[rep, holder] and holder != without:
            for site in range(len(best)):
                best[site] = max(best[site], problem.closeness[holder, site])


@lean
def gain(problem: Problem, rep: int, holder: int, best: Floats) -> float:
    """Return what one more copy adds to the net benefit."""
    total: float = -problem.cost[rep, holder]
    for site in range(len(best)):
        total += problem.worth[rep, site] * max(problem.closeness[holder, site] - best[site], 0.0)
    return total


@compiled
def net_benefit(problem: Problem, stored: Bools) -> float:
    total, best = problem.assured, np.zeros(len(problem.closeness))
    for rep in range(len(stored)):
        reach(problem, stored, rep, -1, best)
        for site in range(len(best)):
            total += problem.worth[rep, site] * best[site]
            total -= problem.cost[rep, site] * stored[rep, site]
    return total
