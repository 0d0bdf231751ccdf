"""Placement of WAN accelerators or extra caches for sites too far from their source.

This is section 4 of Kuribayashi's paper.
"""

import numpy as np

from telcocdn.model.arrays import Bools
from telcocdn.model.leases import Room
from telcocdn.planners.vcache.costs import Costs, Terms


def out_of_reach(costs: Costs, terms: Terms) -> Bools:
    """Return, by node and site, whether one TCP window per round trip is below the throughput."""
    return 2 * costs.delay_s * (terms.throughput or 0) > 8 * terms.window


def bring_within_reach(
    costs: Costs, terms: Terms, cached: Bools, room: Room
) -> tuple[Bools, Bools]:
    """Add caches in place. Return the nodes with accelerators, and the sites with new servers.

    The farthest site decides first, since its cache may bring others within reach.
    """
    sites, slow = cached.shape[1], out_of_reach(costs, terms)
    accelerated, opened = np.zeros(sites + 1, bool), np.zeros(sites, bool)
    while slow.any():
        sources, every = costs.sources(cached), np.arange(sites)
        far = slow[sources, every] & (costs.requests > 0)
        far &= ~(accelerated[sources] & accelerated[:-1])
        if not far.any():
            break
        site = int((costs.delay_s[sources, every] * far).max(axis=0).argmax())
        reps = np.flatnonzero(far[:, site])
        ends, sizes = np.append(np.unique(sources[reps, site]), site), costs.size_bytes[reps]

        local = costs.first_delivery()[reps, site] + costs.holding
        extra = sizes @ (local - costs.network(cached)[reps, site])
        new_server = not cached[:, site].any()
        leased = np.bincount(room.owner[reps], sizes, len(room.unspent))
        fits = sizes.sum() <= room.free[site] and (leased <= room.unspent).all()
        accelerators = terms.accelerator_price * np.count_nonzero(~accelerated[ends])
        if fits and extra + terms.server_price * new_server <= accelerators:
            cached[reps, site], opened[site] = True, opened[site] | new_server
            room.free[site] -= sizes.sum()
            room.unspent[:] -= leased
        else:
            accelerated[ends] = True
    # Caches added later may have made some accelerators unnecessary.
    sources = costs.sources(cached)
    rep, asker = np.nonzero(slow[sources, np.arange(sites)] & (costs.requests > 0))
    return np.isin(np.arange(sites + 1), [asker, sources[rep, asker]]), opened
