"""An ISP's traffic matrix by ingress site, egress site and source, for sizing caches."""

from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.topology import LIGHT_IN_FIBRE_M_PER_S, Topology, fibre_delay_s

TRANSIT_SIGNS = {"provider": 1, "peer": 0, "customer": -1}

_MILE_M = 1609.344


class Flows(NamedTuple):
    """Traffic flows, each from one source through an ingress site to an egress site.

    A source is, for example, an AS or a prefix. Each array has one entry per flow.
    """

    sources: list[str]
    ingress: Ints
    egress: Ints
    source: Ints
    rate_bps: Floats
    uncacheable_bps: Floats
    disk_bytes: Floats
    transit_sign: Floats
    miles: Floats

    def mean_miles(self, group: Ints, groups: int) -> Floats:
        """Return how far each group's mean bit travels."""
        rate_bps = np.bincount(group, self.rate_bps, groups)
        travelled = np.bincount(group, self.rate_bps * self.miles, groups)
        return np.divide(travelled, rate_bps, out=np.zeros(groups), where=rate_bps > 0)


class Reuse(NamedTuple):
    """A source's cacheability according to a log: its uncacheable share and the disk it needs."""

    uncacheable: float
    disk_bytes_per_bps: float


def air_miles(topology: Topology) -> Floats:
    """Return the distance between every two sites. Without positions, it follows from delays."""
    delays_s = np.zeros((topology.origin, topology.origin))
    for a, b in np.ndindex(topology.origin, topology.origin):
        direct_s = fibre_delay_s(topology.sites[a], topology.sites[b])
        delays_s[a, b] = topology.delay_s(a, b) if direct_s is None else direct_s
    return delays_s * (LIGHT_IN_FIBRE_M_PER_S / _MILE_M)
