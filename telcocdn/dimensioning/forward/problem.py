"""The forward-caching problem: which sources to cache at which sites.

This is formulation (1) of Erman et al. A pair is one source's traffic at one egress site.
"""

import math
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.traffic import Flows

GRACE = 1e-9
"""A tolerance, in servers, so that rounding error in a sum does not buy another server."""


class Prices(NamedTuple):
    """Monthly prices of backbone, transit and servers, with a server's capacity and the budget.

    The defaults are the paper's.
    """

    backbone: float = 4
    """For a Mbit/s over `backbone_miles`."""
    transit: float = 4
    """For a Mbit/s."""
    server: float = 555
    throughput_bps: float = 400e6
    disk_bytes: float = 4e12
    budget: float = math.inf
    backbone_miles: float | None = None
    """By default, as far as the mean bit travels."""


class Costs(NamedTuple):
    """The monthly cost of backbone traffic, transit traffic and cache servers."""

    backbone: float
    transit: float
    servers: float


class Problem(NamedTuple):
    """The savings from caching each (source, site) pair, and the server capacity that it needs.

    The arrays are indexed by pair.
    """

    site: Ints
    source: Ints
    backbone_saving: Floats
    transit_saving: Floats
    load: Floats
    """In servers, as is `disk`."""
    disk: Floats
    sites: int
    prices: Prices
    uncached: Costs

    @classmethod
    def of(cls, flows: Flows, sites: int, prices: Prices) -> "Problem":
        cells, pair = np.unique(flows.egress * len(flows.sources) + flows.source, False, True)
        miles = prices.backbone_miles or flows.mean_miles(0 * pair, 1)[0] or 1
        backbone = prices.backbone / 1e6 * flows.miles / miles
        transit = prices.transit / 1e6 * flows.transit_sign
        saved_bps = flows.rate_bps - flows.uncacheable_bps
        site, source = np.divmod(cells, len(flows.sources))

        def summed(values: Floats) -> Floats:
            return np.bincount(pair, values).astype(float)

        return cls(
            site,
            source,
            summed(saved_bps * backbone),
            summed(saved_bps * transit),
            summed(flows.rate_bps) / prices.throughput_bps,
            summed(flows.disk_bytes) / prices.disk_bytes,
            sites,
            prices,
            Costs(float(flows.rate_bps @ backbone), float(flows.rate_bps @ transit), 0.0),
        )

    @property
    def benefit(self) -> Floats:
        return self.backbone_saving + self.transit_saving

    @property
    def most_servers(self) -> int:
        """The servers that the budget buys (the paper's N'), capped at what useful pairs need."""
        useful, prices = int(self.servers(self.benefit > 0).sum()), self.prices
        affordable = prices.budget / prices.server + GRACE if prices.server else math.inf
        return int(min(useful, affordable))

    def servers(self, cached: Bools) -> Ints:
        """Return the number of servers that each site needs."""
        site = self.site[cached]
        load, disk = (
            np.bincount(site, need[cached], self.sites) for need in (self.load, self.disk)
        )
        whole: Floats = np.ceil(np.maximum(load, disk) - GRACE)
        return np.maximum(whole, np.bincount(site, minlength=self.sites) > 0).astype(np.int64)

    def costs(self, cached: Bools) -> Costs:
        return Costs(
            self.uncached.backbone - float(self.backbone_saving[cached].sum()),
            self.uncached.transit - float(self.transit_saving[cached].sum()),
            self.prices.server * int(self.servers(cached).sum()),
        )

    def net_benefit(self, cached: Bools) -> float:
        return float(self.benefit[cached].sum() - self.prices.server * self.servers(cached).sum())
