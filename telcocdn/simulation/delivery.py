"""The simulator's delivery decision: where a site gets a segment. Replay and warm-up both use it.

It models `dash_server.delivery.resolver`, and a property test holds the two to the same source for
every request. The sources are tried in this order:

1. The site's own planned copy or LRU area.
2. The plan's ways, starting with the one whose turn it is. If that is the origin, skip to 5. What a
   home sends or a transcoder makes is not kept.
3. Under a cooperative plan, the nearest peer that is known to hold the segment.
4. The site's parent, which in turn asks its own.
5. The origin.

From 3 on, every site that the segment passes keeps it: in its copy on demand, or else in its LRU
area. A home that lacks the segment also starts at 3.
"""

from typing import Any

import numpy as np

from telcocdn.jit import lean
from telcocdn.model.arrays import Records
from telcocdn.model.delivery import SOURCES, Source
from telcocdn.model.plan import NOWHERE
from telcocdn.simulation.accounts.origin import count_fetch, has_entered
from telcocdn.simulation.copies import ABSENT, has, mark
from telcocdn.simulation.in_flight import expect
from telcocdn.simulation.lru import insert, refresh
from telcocdn.simulation.playback import lag_s
from telcocdn.simulation.policy import holds, nearest_holder, planned_ways
from telcocdn.simulation.traffic import send, send_untimed
from telcocdn.simulation.transcoding import REFUSED, transcode
from telcocdn.simulation.world import World

_LOCAL, _PEER = SOURCES.index(Source.LOCAL), SOURCES.index(Source.PEER)
_TRANSCODED, _ORIGIN = SOURCES.index(Source.TRANSCODED), SOURCES.index(Source.ORIGIN)
_wide: Any = np.int64
# For a literal False, Numba would compile the function that takes it a second time.
_NO: Any = np.False_


@lean
def deliver(world: World, requests: Records, at: int) -> tuple[int, float]:
    """Serve one request. Return its source, as an index into `SOURCES`, and the time it takes."""
    policy, request = world.policy, requests[at]
    # With one type of integer, what follows is compiled once and not twice.
    site, rep, origin = _wide(request.site), _wide(request.representation), world.routes.sites
    key = world.segments.first_key[rep] + request.position
    if _is_hit(world, site, rep, key):
        return _LOCAL, 0.0
    first, count, picked = planned_ways(policy, site, rep, request.position)
    now_s = request.time_s + lag_s(world.playback, request.viewer, request.asked)
    home, refused, made_s, to_origin = NOWHERE, False, REFUSED, False
    for turn in range(0 if policy.copies.kind[rep, site] else count):
        way = first + (picked + turn) % count
        if policy.transcode_at[way] != NOWHERE:
            made_s = _transcode(world, way, requests, at, now_s)
            if made_s != REFUSED:
                break
            refused = True
        elif policy.source[way] != origin:
            home = policy.source[way]
            break
        elif not turn:
            to_origin = True
            break
    world.tally.totals[0].fallbacks += refused
    if made_s != REFUSED:
        return _TRANSCODED, made_s
    # A transcoder that refuses is to blame only if it would not have had to fetch the master.
    failed = refused and has_entered(
        world.ledger, world.segments.first_key[world.segments.master[rep]] + request.position
    )
    if home != NOWHERE:
        source, taken_s = _from_home(world, home, site, rep, key, now_s, failed)
    else:
        source, taken_s = _fetch_and_keep(world, site, rep, key, now_s, to_origin, failed)
    return _ORIGIN if source == origin else _PEER, taken_s


@lean
def _is_hit(world: World, site: int, rep: int, key: int) -> bool:
    """Say whether a site holds a segment. In the LRU area, this counts as a use."""
    return has(world.policy.copies, site, rep, key) or refresh(world.lru, site, key)


@lean
def _fetch_and_keep(
    world: World, site: int, rep: int, key: int, now_s: float, to_origin: bool, peer_failed: bool
) -> tuple[int, float]:
    """Get a segment from a peer, the parents or the origin. Return who had it, and the time."""
    policy, origin, size = world.policy, world.routes.sites, world.segments.size[rep]
    taken_s, has_place = 0.0, False
    while True:
        source = origin if to_origin else policy.parent[site]
        is_parent = source != origin
        if not (is_parent or to_origin):
            source, unheard = nearest_holder(
                policy, world.lru, world.in_flight, site, rep, key, now_s
            )
            peer_failed |= unheard
        has_place = has_place or _has_place(world, site, rep)
        if source == origin:
            taken_s += _from_origin(world, site, key, size, has_place, peer_failed)
        else:
            taken_s += _transfer(world, source, site, size)
        if policy.copies.kind[rep, site]:
            mark(policy.copies, site, key, True)
        else:
            insert(world.lru, site, key, size)
        if world.timed and policy.peers.size:
            expect(world.in_flight, key * origin + site, now_s + taken_s)
        if not is_parent or _is_hit(world, source, rep, key):
            return source, taken_s
        site = source


@lean
def _from_home(
    world: World, home: int, site: int, rep: int, key: int, now_s: float, peer_failed: bool
) -> tuple[int, float]:
    """Get a segment from a planned copy or the origin. Return who had it, and the time."""
    source, taken_s, size = home, 0.0, world.segments.size[rep]
    if home == world.routes.sites:
        return home, _from_origin(world, site, key, size, _NO, peer_failed)
    if not has(world.policy.copies, home, rep, key):
        source, taken_s = _fetch_and_keep(world, home, rep, key, now_s, _NO, peer_failed)
    if home != site:
        taken_s += _transfer(world, home, site, size)
    return source, taken_s


@lean
def _transcode(world: World, way: int, requests: Records, at: int, now_s: float) -> float:
    """Return the time until the viewer's site has the transcoded segment, or REFUSED."""
    segments, request = world.segments, requests[at]
    maker, rep = world.policy.transcode_at[way], _wide(request.representation)
    taken_s = 0.0
    if world.timed:
        viewer, asked, cpu_s = request.viewer, request.asked, segments.cpu_s[rep]
        taken_s = transcode(world.transcoders, maker, viewer, asked, request.time_s, cpu_s)
    if taken_s == REFUSED:
        return REFUSED
    master = segments.master[rep]
    key = segments.first_key[master] + request.position
    if not holds(world.policy, world.lru, maker, master, key):
        home = maker if world.policy.copies.kind[master, maker] else world.policy.source[way]
        taken_s += _from_home(world, home, maker, master, key, now_s, _NO)[1]
    if maker != request.site:
        taken_s += _transfer(world, maker, _wide(request.site), segments.size[rep])
    return taken_s


@lean
def _has_place(world: World, site: int, rep: int) -> bool:
    """Say whether a site has a copy or an area that could hold a segment of the representation."""
    area = world.tally.owner[rep] * world.routes.sites + site
    fits = world.segments.size[rep] <= world.lru.capacity[area]
    return bool(fits or world.policy.copies.kind[rep, site] != ABSENT)


@lean
def _from_origin(
    world: World, site: int, key: int, size: int, has_place: bool, peer_failed: bool
) -> float:
    """Fetch a segment from the origin, and return the time. `count_fetch` explains the flags."""
    world.tally.totals[0].interdomain += size
    count_fetch(world.ledger, key, size, has_place, peer_failed)
    return _transfer(world, world.routes.sites, site, size)


@lean
def _transfer(world: World, source: int, site: int, size: int) -> float:
    if world.timed:
        return send(world.traffic, world.routes, source, site, size)
    send_untimed(world.traffic, source, site, size)
    return 0.0
