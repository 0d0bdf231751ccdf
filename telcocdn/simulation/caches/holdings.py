"""Who holds a segment, in a planned copy or an area, and what a new plan's copies take of it."""

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Bools, Ints
from telcocdn.pricing.sources import is_inside
from telcocdn.pricing.worth import holds as holds_priced
from telcocdn.simulation.accounts.origin import Ledger, has_entered, note_entry, note_loss
from telcocdn.simulation.areas import find, remove
from telcocdn.simulation.caches.copies import ABSENT, ON_DEMAND, WHOLE, Bytes, has, mark
from telcocdn.simulation.caches.in_flight import is_known
from telcocdn.simulation.priced.store import Priced
from telcocdn.simulation.world import World


@lean
def holds(world: World, priced: Priced | None, site: int, rep: int, position: int) -> bool:
    if priced is not None:
        return holds_priced(priced.market, site, rep, position)
    key = world.segments.first_key[rep] + position
    return has(world.policy.copies, site, rep, key) or find(world.areas, site, key) != 0


@lean
def nearest_holder(
    world: World, priced: Priced | None, site: int, rep: int, position: int, now_s: float
) -> tuple[int, bool]:
    """Return the nearest peer that is known to have the segment, or else the origin.

    Also say whether a peer was passed over because it has yet to announce the segment.
    """
    peers, unheard = world.policy.peers, False
    if priced is not None:  # noqa: SIM102 - Numba drops only a plain test for None.
        if not is_inside(priced.market, rep, position):
            return len(peers), unheard
    for rank in range(peers.shape[1]):
        peer: int = peers[site, rank]
        if holds(world, priced, peer, rep, position):
            if has_announced(world, peer, rep, position, now_s):
                return peer, unheard
            unheard = True
    return len(peers), unheard


@lean
def has_announced(world: World, site: int, rep: int, position: int, now_s: float) -> bool:
    key = world.segments.first_key[rep] + position
    return is_known(world.in_flight, key * world.routes.sites + site, now_s)


@compiled
def note_losses(world: World, priced: Priced | None, out: Bools) -> None:
    """Tell the ledger which segments are held only by the sites that are going `out`."""
    for rep, count in enumerate(world.segments.count_of):
        for position in range(count):
            key, lost, kept = world.segments.first_key[rep] + position, False, False
            for site in range(len(out) if has_entered(world.ledger, key) else 0):
                if holds(world, priced, site, rep, position):
                    lost, kept = lost or out[site], kept or not out[site]
            if lost and not kept:
                note_loss(world.ledger, key)


@compiled
def change_copies(
    world: World, priced: Priced | None, nearest: Ints, after: Bytes, cooperative: bool
) -> Ints:
    """Make the new copies, and return the bytes that this moves, by sender and receiver.

    A pushed copy takes each segment that it lacks from the nearest peer that had it, or else from
    the origin, which is the last sender. Under a cooperative plan the origin sends a segment once,
    for all its new copies, and a copy on demand starts with what the peers had.
    """
    copies, segments = world.policy.copies, world.segments
    before, sites = copies.kind, after.shape[1]
    moved = np.zeros((sites + 1, sites), np.int64)
    had, areas_are_empty = np.zeros(sites, np.bool_), priced is None and not world.areas.used.any()
    for rep, count in enumerate(segments.count_of):
        gaining = [at for at in range(sites) if ABSENT != after[rep, at] != before[rep, at]]
        # Where every site holds all of a representation or nothing, its segments move as one.
        together = count if areas_are_empty and ON_DEMAND not in before[rep] else 1
        for position in range(0, count if len(gaining) else 0, together):
            key, size = segments.first_key[rep] + position, segments.size[rep] * together
            for site in range(sites):
                had[site] = holds(world, priced, site, rep, position)
            inside = bool(had.any())
            for site in gaining:
                takes = not had[site] and (after[rep, site] == WHOLE or (inside and cooperative))
                for each in range(key, key + together * (after[rep, site] == ON_DEMAND)):
                    mark(copies, site, each, had[site] or takes)
                if takes and inside:
                    moved[_first_with(nearest, site, had), site] += size
                elif takes:
                    moved[sites, site] += size
                    _note_entries(world.ledger, key, together)
                    inside = had[site] = cooperative
                remove(world.areas, site, key)
    return moved


@lean
def _note_entries(ledger: Ledger, first: int, count: int) -> None:
    for key in range(first, first + count):
        note_entry(ledger, key)


@lean
def _first_with(nearest: Ints, site: int, had: Bools) -> int:
    for rank in range(nearest.shape[1]):
        peer: int = nearest[site, rank]
        if had[peer]:
            return peer
    return len(had)
