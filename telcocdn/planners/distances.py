"""Hop counts and cheapest sources, for the planners that use only shortest paths."""

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.plan import NOWHERE, Ways
from telcocdn.model.topology import Topology


def hops(topology: Topology) -> Floats:
    """Return the number of links from each node to each site."""
    columns = [topology.paths_to(site).hops for site in range(topology.origin)]
    return np.column_stack(columns).astype(float)


def cheapest_sources(stored: Bools, cost: Floats) -> Ints:
    """Return a node for each site and representation. In a tie, a site beats the origin."""
    origin = len(stored)
    sources = np.full(stored.shape, origin)
    for site in range(origin):
        for source in np.argsort(cost[:-1, site], kind="stable")[::-1]:
            if cost[source, site] <= cost[origin, site]:
                sources[site, stored[source]] = source
        sources[site, stored[site]] = site
    return sources


def ways_from(sources: Ints) -> Ways:
    origin = len(sources)
    site, rep = np.nonzero((sources != origin) & (sources != np.arange(origin)[:, None]))
    return Ways(site, rep, sources[site, rep], np.full(len(rep), NOWHERE), np.ones(len(rep)))
