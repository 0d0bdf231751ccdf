"""The cost model of virtual caches: network and storage costs over one holding time.

The paper's areas are sites, and its contents are representations. Placements are indexed by
representation and site.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.scenario import Scenario
from telcocdn.model.topology import LIGHT_IN_FIBRE_M_PER_S
from telcocdn.model.variation import DAY_S
from telcocdn.planners.distances import cheapest_sources, hops

Order = Literal["auto", "a", "b", "c"]

_GB = 1e9


class Terms(NamedTuple):
    """The `vcache` planner's prices and other options, which docs/virtual-caches.md explains."""

    routing_price: float
    circuit_price: float
    storage_price: float
    holding_time: float | None
    order: Order
    restriction: float
    throughput: float | None
    window: float
    accelerator_price: float
    server_price: float


class Bill(NamedTuple):
    """The network cost and the storage cost of a placement."""

    network: float
    storage: float


@dataclass(frozen=True, eq=False)
class Costs:
    """A scenario's request counts, and its per-byte costs of delivery and storage."""

    requests: Floats
    """By representation and site, the paper's n: viewings of the whole within the holding time."""
    size_bytes: Floats
    delivery: Floats
    """By node and site, for a byte."""
    holding: float
    """For a byte."""
    delay_s: Floats
    """By node and site."""
    restriction: float

    @classmethod
    def of(cls, scenario: Scenario, terms: Terms) -> "Costs":
        topology, size_bytes = scenario.topology, scenario.catalog.size_bytes
        holding_s, links = terms.holding_time or scenario.planning.period_s, hops(topology)
        delay_s = np.zeros(links.shape)
        for node, site in np.ndindex(*links.shape):
            delay_s[node, site] = topology.delay_s(node, site)
        for site in range(topology.origin):
            # An ingress link without delay stands for an origin inside the site.
            border = topology.shortest_path(topology.origin, site)[1]
            links[-1, site] -= not topology.delay_s(topology.origin, border)
        hundreds_km = delay_s * LIGHT_IN_FIBRE_M_PER_S / 1e5
        return cls(
            np.array((scenario.demand_bps * holding_s / 8 / size_bytes).T, order="C"),
            size_bytes.copy(),
            (terms.routing_price * links + terms.circuit_price * hundreds_km) / _GB,
            terms.storage_price * holding_s / DAY_S / _GB,
            delay_s,
            terms.restriction,
        )

    def sources(self, cached: Bools) -> Ints:
        return cheapest_sources(cached.T, self.delivery).T

    def first_delivery(self) -> Floats:
        """Return, by representation and site, what it costs for each byte to fill a cache."""
        # Any site's request may be the one that fills it.
        filled: Floats = np.outer(np.minimum(self.requests.sum(axis=1), 1), self.delivery[-1])
        return filled

    def network(self, cached: Bools) -> Floats:
        """Return the cost of a byte's deliveries, by representation and site."""
        distance = self.delivery[self.sources(cached), np.arange(cached.shape[1])]
        return np.where(cached, self.first_delivery(), self.requests * distance * self.restriction)

    def bill(self, cached: Bools) -> Bill:
        network, held = (
            self.size_bytes @ each.sum(axis=1) for each in (self.network(cached), cached)
        )
        return Bill(float(network), float(held * self.holding))
