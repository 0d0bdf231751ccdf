"""A synthetic traffic matrix for forward caching, in place of the paper's private data.

docs/forward-caching.md describes it.
"""

from typing import NamedTuple

import numpy as np

from telcocdn.model.topology import Topology
from telcocdn.model.traffic import Flows, air_miles

_TOTAL_BPS = 100e9
_CDN_BYTES, _CDNS = 0.08, 3
_MEASURED_BPS = 45e12 * 8 / (7 * 86400)


class Cache(NamedTuple):
    """What a cache serves of the paper's week of traffic, and the disk space that it needs."""

    cacheable: float
    disk_bytes: float


TTL_CACHE = Cache(0.325, 1.5e12)
"""It obeys every directive and TTL. The size is that of the paper's largest LRU cache."""
GREEDY_CACHE = Cache(0.679, 17.4e12)
"""It ignores all directives and evicts nothing."""


def synthetic_traffic(
    topology: Topology, seed: int, sources: int = 300, cache: Cache = TTL_CACHE
) -> Flows:
    rng, sites, miles = np.random.default_rng([seed, 8]), topology.origin, air_miles(topology)
    size = rng.lognormal(0, 0.8, sites)
    volume = 1 / np.arange(1.0, sources - _CDNS + 1)
    volume = np.append([_CDN_BYTES / _CDNS] * _CDNS, volume / volume.sum() * (1 - _CDN_BYTES))
    borders = [link.b for link in topology.ingress]
    ingress = np.empty((sources, sites), np.int64)
    for source in range(sources):
        if source < _CDNS:
            present = rng.choice(sites, (sites + 1) // 2, replace=False)
        else:
            present = rng.choice(borders, rng.integers(len(borders)) + 1, replace=False)
        ingress[source] = present[miles[present].argmin(axis=0)]
    share = rng.beta(2, 2 / cache.cacheable - 2, sources)
    share = np.minimum(share * cache.cacheable / (share @ volume), 1)
    sign = rng.choice([1.0, 0.0, -1.0], sources, p=[0.1, 0.8, 0.1])

    source_of, egress = np.divmod(np.arange(sources * sites), sites)
    rate_bps = _TOTAL_BPS * np.outer(volume, size / size.sum()).ravel()
    return Flows(
        [f"cdn{n + 1}" if n < _CDNS else f"source{n + 1 - _CDNS}" for n in range(sources)],
        ingress.ravel(),
        egress,
        source_of,
        rate_bps,
        rate_bps * (1 - share[source_of]),
        rate_bps * (cache.disk_bytes / _MEASURED_BPS),
        sign[source_of],
        miles[ingress.ravel(), egress],
    )
