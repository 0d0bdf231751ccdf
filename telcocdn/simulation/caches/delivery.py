"""The simulator's delivery decision: where a site gets a segment. Replay and warm-up both use it.

It models `dash_server.delivery.resolver`, and a property test holds the two to the same source for
every request. In a pool, every segment comes through its home. Otherwise the sources are tried in
this order:

1. The site's own planned copy or area.
2. The plan's ways, starting with the one whose turn it is. If that is the origin, skip to 6.
3. Under a cooperative plan, the nearest peer that is known to hold the segment.
4. Under prices, a transcode from a master, or a fetch through a site with cheaper storage.
5. The site's parent, which in turn asks its own.
6. The origin.

From 3 on, every site that the segment passes may keep it: in its copy on demand, or else in its
area. Under prices that also goes for 2. A home that lacks the segment starts at 3 and skips 4.
"""

import numpy as np

from telcocdn.jit import lean, wide
from telcocdn.model.arrays import Records
from telcocdn.model.plan import NOWHERE
from telcocdn.simulation.accounts.origin import has_entered
from telcocdn.simulation.areas import refresh
from telcocdn.simulation.caches.copies import ABSENT, NOW, has, mark
from telcocdn.simulation.caches.holdings import holds, nearest_holder
from telcocdn.simulation.caches.in_flight import expect
from telcocdn.simulation.caches.policy import planned_ways
from telcocdn.simulation.caches.pool import from_pool
from telcocdn.simulation.caches.transcoding import REFUSED
from telcocdn.simulation.caches.transfers import (
    LOCAL,
    ORIGIN,
    PEER,
    TRANSCODED,
    from_origin,
    keep_in_area,
    queue_next_transcode,
    queue_transcode,
    transfer,
)
from telcocdn.simulation.playback import lag_s
from telcocdn.simulation.priced.choice import choose_way
from telcocdn.simulation.priced.store import Priced, count_request, offer
from telcocdn.simulation.world import World


@lean
def deliver(world: World, priced: Priced | None, requests: Records, at: int) -> tuple[int, float]:
    """Serve one request. Return its source, as an index into `SOURCES`, and the time it takes."""
    policy, request, origin = world.policy, requests[at], world.routes.sites
    site, rep, position = wide(request.site), wide(request.representation), wide(request.position)
    if priced is None:
        if len(policy.homes):
            return from_pool(world, requests, at)
    else:
        count_request(priced, site, rep, position, request.time_s)
    if _is_hit(world, priced, site, rep, position):
        return LOCAL, 0.0

    now_s = request.time_s + lag_s(world.playback, request.viewer, request.asked)
    home, maker, taken_s, refused = _planned_way(world, requests, at)
    to_origin = home == origin and maker == NOWHERE
    if priced is not None:  # noqa: SIM102 - Numba drops only a plain test for None.
        if home == NOWHERE and policy.copies.kind[rep, site] == ABSENT:
            home, maker, taken_s, all_refused = choose_way(world, priced, requests, at, now_s)
            refused |= all_refused
    world.tally.totals[0].fallbacks += refused
    master = world.segments.master[rep]
    # A transcoder that refuses is to blame only if it would not have had to fetch the master.
    failed = refused and has_entered(world.ledger, world.segments.first_key[master] + position)
    receiver, wanted = (site, rep) if maker == NOWHERE else (maker, master)
    if home == NOWHERE or to_origin or policy.copies.kind[wanted, receiver] != ABSENT:
        home = receiver

    source = home
    if maker == NOWHERE or not holds(world, priced, maker, master, position):
        size, key = world.segments.size[wanted], world.segments.first_key[wanted] + position
        failed &= maker == NOWHERE
        if home == origin:
            taken_s += from_origin(world, receiver, key, size, np.bool_(priced is not None), failed)  # type: ignore[arg-type]
        elif home == receiver or not holds(world, priced, home, wanted, position):
            source, fetch_s = _fetch_and_keep(
                world, priced, home, wanted, position, now_s, to_origin, failed
            )
            taken_s += fetch_s
        if home not in (origin, receiver):
            taken_s += transfer(world, home, receiver, key, size)
        if priced is not None:  # noqa: SIM102
            if home != receiver:
                _keep(world, priced, receiver, wanted, position, now_s + taken_s)
    if maker not in (NOWHERE, site):
        made = world.segments.first_key[rep] + position
        taken_s += transfer(world, maker, site, made, world.segments.size[rep])
    if priced is not None:  # noqa: SIM102
        if maker != NOWHERE:
            _keep(world, priced, site, rep, position, now_s + taken_s)
    return TRANSCODED if maker != NOWHERE else ORIGIN if source == origin else PEER, taken_s


@lean
def _planned_way(world: World, requests: Records, at: int) -> tuple[int, int, float, bool]:
    """Return the source and the transcoding site of the first way that works, or NOWHERE.

    Also return how long that site takes to transcode, and whether any site refused to.
    """
    policy, request, refused = world.policy, requests[at], False
    site, rep = wide(request.site), wide(request.representation)
    first, count, picked = planned_ways(policy, site, rep, request.position)
    for turn in range(0 if policy.copies.kind[rep, site] else count):
        way = first + (picked + turn) % count
        maker = policy.transcode_at[way]
        if maker != NOWHERE:
            taken_s = queue_transcode(world, maker, requests, at, world.transcoders.limit_s)
            if taken_s != REFUSED:
                following, made_s = wide(request.position) + 1, request.time_s + taken_s
                queue_next_transcode(world, wide(maker), rep, following, made_s)
                return policy.source[way], maker, taken_s, refused
            refused = True
        elif policy.source[way] != world.routes.sites or not turn:
            return policy.source[way], maker, 0.0, refused
    return NOWHERE, NOWHERE, 0.0, refused


@lean
def _is_hit(world: World, priced: Priced | None, site: int, rep: int, position: int) -> bool:
    """Say whether a site holds a segment. For an eviction policy, this counts as a request."""
    if priced is not None:
        return holds(world, priced, site, rep, position)
    key = world.segments.first_key[rep] + position
    return has(world.policy.copies, site, rep, key) or refresh(world.areas, site, key, 1.0)


@lean
def _fetch_and_keep(
    world: World,
    priced: Priced | None,
    site: int,
    rep: int,
    position: int,
    now_s: float,
    to_origin: bool,
    peer_failed: bool,
) -> tuple[int, float]:
    """Get a segment from a peer, the parents or the origin. Return who had it, and the time."""
    policy, origin, size = world.policy, world.routes.sites, world.segments.size[rep]
    key, taken_s, has_place = world.segments.first_key[rep] + position, 0.0, False
    while True:
        source = origin if to_origin else policy.parent[site]
        is_parent = source != origin
        if not (is_parent or to_origin):
            source, unheard = nearest_holder(world, priced, site, rep, position, now_s)
            peer_failed |= unheard
        if source == origin:
            has_place = has_place or _has_place(world, site, rep)
            taken_s += from_origin(world, site, key, size, has_place, peer_failed)
        else:
            has_place = has_place or (is_parent and _has_place(world, site, rep))
            taken_s += transfer(world, source, site, key, size)
        _keep(world, priced, site, rep, position, now_s + taken_s)
        if not is_parent or _is_hit(world, priced, source, rep, position):
            return source, taken_s
        site = source


@lean
def _keep(
    world: World, priced: Priced | None, site: int, rep: int, position: int, arrival_s: float
) -> None:
    """Offer a segment to a site's copy or area. Its peers hear of it a moment after it arrives."""
    copies, key = world.policy.copies, world.segments.first_key[rep] + position
    if copies.kind[rep, site]:
        mark(copies, site, key, True)
    if priced is not None:
        if not offer(priced, site, rep, position, copies.clock[NOW]):
            return
    elif not copies.kind[rep, site]:
        keep_in_area(world, site, key, world.segments.size[rep], 1.0)
    if world.timed and world.policy.peers.size:
        expect(world.in_flight, key * world.routes.sites + site, arrival_s)


@lean
def _has_place(world: World, site: int, rep: int) -> bool:
    """Say whether a site has a copy or an area that could hold a segment of the representation."""
    area = world.tally.owner[rep] * world.areas.directory.shape[1] + site
    fits = world.segments.size[rep] <= world.areas.capacity[area]
    return bool(fits or world.policy.copies.kind[rep, site] != ABSENT)
