"""A synthetic traffic matrix for forward caching, in place of the paper's private data.

docs/forward-caching.md describes it.
"""

import numpy as np

from telcocdn.model.topology import Topology
from telcocdn.model.traffic import Flows, air_miles

_TOTAL_BPS = 100e9
_CDN_BYTES, _CDNS = 0.08, 3
_CACHEABLE = 0.325
_DISK_BYTES_PER_BPS = 1.5e12 / (45e12 * 8 / (7 * 86400))


def synthetic_traffic(topology: Topology, seed: int, sources: int = 300) -> Flows:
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
    cacheable = rng.beta(2, 2 / _CACHEABLE - 2, sources)
    cacheable = np.minimum(cacheable * _CACHEABLE / (cacheable @ volume), 1)
    sign = rng.choice([1.0, 0.0, -1.0], sources, p=[0.1, 0.8, 0.1])

    source_of, egress = np.divmod(np.arange(sources * sites), sites)
    rate_bps = _TOTAL_BPS * np.outer(volume, size / size.sum()).ravel()
    return Flows(
        [f"cdn{n + 1}" if n < _CDNS else f"source{n + 1 - _CDNS}" for n in range(sources)],
        ingress.ravel(),
        egress,
        source_of,
        rate_bps,
        rate_bps * (1 - cacheable[source_of]),
        rate_bps * _DISK_BYTES_PER_BPS,
        sign[source_of],
        miles[ingress.ravel(), egress],
    )
