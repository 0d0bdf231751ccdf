"""The input of the integer program of Claeys et al., and the cost of a solution.

The paper's objects are representations, and its server is the origin. A demand is one site's
requests for one representation. Placements are indexed by representation and site.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.routing import fixed_routes
from telcocdn.model.scenario import Scenario
from telcocdn.planners.distances import cheapest_sources, hops
from telcocdn.planners.hetnet.problem import Problem


class Solution(NamedTuple):
    """A placement, the server assigned to each demand, and the resulting cost."""

    stored: Bools
    server: Ints
    """By demand."""
    cost_bps: float


class Instance:
    """A scenario as input to the integer program: its demands, and each server's delivery cost."""

    def __init__(self, scenario: Scenario, ingress_weight: float) -> None:
        self.scenario, self.origin = scenario, scenario.topology.origin
        self.price: Floats = hops(scenario.topology) * (1 - ingress_weight)
        """By server and site, the weight of a bit/s in objective (1)."""
        self.price[-1] += 2 * ingress_weight - 1  # One of the origin's hops is an ingress link.
        saving = np.maximum(self.price[-1] - self.price[:-1], 0)
        no_cost = np.zeros(scenario.demand_bps.shape[::-1])
        self.savings = Problem.within(scenario, scenario.demand_bps, saving, no_cost)
        """The program without link limits: maximize the saving over fetching from the origin."""
        self.rep, self.site = np.nonzero(self.savings.worth)
        self.rate_bps: Floats = self.savings.worth[self.rep, self.site]

    @cached_property
    def crossings(self) -> Any:
        """A sparse matrix, by `server * sites + site` and arc: the share that takes the arc."""
        topology = self.scenario.topology
        routes = fixed_routes(topology, self.scenario.routing.or_else("shortest"))
        shape = self.price.size, len(topology.arcs.tail)
        return csr_array((routes.share, routes.arc, routes.first), shape).tocsc()

    def cheapest_servers(self, stored: Bools) -> Ints:
        return cheapest_sources(stored.T, self.price)[self.site, self.rep]

    def solution(self, stored: Bools, server: Ints | None = None) -> Solution:
        """Keep only the copies that serve a demand, as the paper does."""
        server = self.cheapest_servers(stored) if server is None else server
        server = np.where(stored[self.rep, self.site], self.site, server)
        used = np.zeros((len(stored), self.origin + 1), dtype=bool)
        used[self.rep, server] = True
        return Solution(used[:, :-1], server, float(self.rate_bps @ self.price[server, self.site]))
