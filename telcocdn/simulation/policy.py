"""A plan as the tables that each request consults."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Bools, Floats, Ints, Records
from telcocdn.model.delivery import pick_way
from telcocdn.model.plan import Plan
from telcocdn.simulation.accounts.origin import Ledger, has_entered, note_loss
from telcocdn.simulation.copies import Copies, has
from telcocdn.simulation.in_flight import is_known
from telcocdn.simulation.lru import Lru, find
from telcocdn.simulation.segments import Segments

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

    @classmethod
    def of(cls, plan: Plan, copies: Copies, nearest: Ints) -> "Policy":
        ways, sites = plan.ways, len(plan.stored)
        cells = ways.representation * sites + ways.site
        order = np.argsort(cells, kind="stable")
        return cls(
            copies,
            np.searchsorted(cells[order], np.arange(plan.stored.size + 1)),
            ways.source[order].astype(np.int64),
            ways.transcode_at[order].astype(np.int64),
            ways.share[order].astype(float),
            nearest if plan.cooperative else np.zeros((sites, 0), np.int64),
            np.array([plan.parents.get(site, sites) for site in range(sites)], dtype=np.int64),
        )


@lean
def holds(policy: Policy, lru: Lru, site: int, rep: int, key: int) -> bool:
    return has(policy.copies, site, rep, key) or find(lru, site, key) != 0


@lean
def planned_ways(policy: Policy, site: int, rep: int, position: int) -> tuple[int, int, int]:
    """Return the first of a site's ways, their number, and which of them this segment takes."""
    cell = rep * len(policy.peers) + site
    first, end = policy.first_way[cell], policy.first_way[cell + 1]
    picked = _pick_way(policy.share[first:end], position) if end - first > 1 else 0
    return first, end - first, picked


@lean
def nearest_holder(
    policy: Policy, lru: Lru, in_flight: Records, site: int, rep: int, key: int, now_s: float
) -> tuple[int, bool]:
    """Return the nearest peer that is known to have the segment, or else the origin.

    Also say whether a peer was passed over because it has yet to announce the segment.
    """
    sites, unheard = len(policy.peers), False
    for rank in range(policy.peers.shape[1]):
        peer: int = policy.peers[site, rank]
        if holds(policy, lru, peer, rep, key):
            if is_known(in_flight, key * sites + peer, now_s):
                return peer, unheard
            unheard = True
    return sites, unheard


@compiled
def note_losses(
    policy: Policy, lru: Lru, ledger: Ledger, segments: Segments, counts: Ints, out: Bools
) -> None:
    """Tell the ledger which segments are held only by the sites that are going `out`."""
    for rep in range(len(counts)):
        for key in range(segments.first_key[rep], segments.first_key[rep] + counts[rep]):
            lost = kept = False
            for site in range(len(out) if has_entered(ledger, key) else 0):
                if holds(policy, lru, site, rep, key):
                    lost, kept = lost or out[site], kept or not out[site]
            if lost and not kept:
                note_loss(ledger, key)
