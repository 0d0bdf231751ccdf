"""A plan as the tables that each request consults."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from telcocdn.jit import lean
from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.delivery import pick_way
from telcocdn.model.plan import Plan
from telcocdn.simulation.caches.copies import Copies

_pick_way: Callable[..., int] = lean(pick_way)


class Policy(NamedTuple):
    """The plan in force, as arrays: copies, ways, cooperating peers and parents."""

    copies: Copies
    first_way: Ints
    """Indexed by `representation * sites + site`, with one more entry to end the last."""
    source: Ints
    transcode_at: Ints
    share: Floats
    peers: Ints
    """For each site, the others that it asks, nearest first."""
    parent: Ints
    """For each site, another or the origin."""
    homes: Ints
    """In a pool, the home of each page. Otherwise it is empty."""
    pool_transcodes: bool

    @classmethod
    def of(cls, plan: Plan, copies: Copies, nearest: Ints, homes: Ints) -> "Policy":
        ways, sites = plan.ways, len(plan.stored)
        cells = ways.representation * sites + ways.site
        order = np.argsort(cells, kind="stable")
        if plan.prices:
            price = np.take_along_axis(plan.prices.link.T, nearest, axis=1)
            nearest = np.take_along_axis(nearest, np.argsort(price, axis=1, kind="stable"), axis=1)
        return cls(
            copies,
            np.searchsorted(cells[order], np.arange(plan.stored.size + 1)),
            ways.source[order].astype(np.int64),
            ways.transcode_at[order].astype(np.int64),
            ways.share[order].astype(float),
            nearest if plan.cooperative else np.zeros((sites, 0), np.int64),
            np.array([plan.parents.get(site, sites) for site in range(sites)], dtype=np.int64),
            homes,
            bool(plan.pool and plan.pool.transcoding),
        )


@lean
def planned_ways(policy: Policy, site: int, rep: int, position: int) -> tuple[int, int, int]:
    """Return the first of a site's ways, their number, and which of them this segment takes."""
    cell = rep * len(policy.peers) + site
    first, end = policy.first_way[cell], policy.first_way[cell + 1]
    picked = _pick_way(policy.share[first:end], position) if end - first > 1 else 0
    return first, end - first, picked
