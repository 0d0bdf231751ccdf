"""Serving requests as the caches do, and counting what that costs."""

from typing import Any, NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Ints, Records
from telcocdn.model.delivery import SOURCES
from telcocdn.model.plan import NOWHERE
from telcocdn.simulation.copies import NOW, has, mark
from telcocdn.simulation.in_flight import expect
from telcocdn.simulation.lru import Lru, insert, prefetch_entry, refresh
from telcocdn.simulation.playback import Playback, arrive, lag_s, leave, receive
from telcocdn.simulation.policy import Policy, ask_parents, holds, nearest_holder, planned_ways
from telcocdn.simulation.routes import RouteTable
from telcocdn.simulation.segments import Segments
from telcocdn.simulation.traffic import Traffic, advance, load_arcs, send
from telcocdn.simulation.transcoding import REFUSED, Transcoders, transcode

_LOCAL, _PEER, _TRANSCODED, _ORIGIN = map(SOURCES.index, ("local", "peer", "transcoded", "origin"))
_LEAD = 8
_wide: Any = np.int64


class Tally(NamedTuple):
    owner: Ints
    """By representation."""
    bytes_by_source: Ints
    """By owner and source."""
    totals: Records
    series: Records
    """One record for each interval."""
    interval_s: int

    @classmethod
    def empty(cls, owner: Ints, intervals: int, interval_s: int) -> "Tally":
        totals = np.zeros(1, [(name, "i8") for name in ("segments", "fallbacks", "interdomain")])
        series = np.zeros(intervals, [(name, "f8") for name in ("interdomain", "level", "time_s")])
        by_source = np.zeros((owner.max() + 1, len(SOURCES)), np.int64)
        return cls(owner, by_source, totals, series, interval_s)


class World(NamedTuple):
    segments: Segments
    policy: Policy
    routes: RouteTable
    lru: Lru
    in_flight: Records
    transcoders: Transcoders
    traffic: Traffic
    playback: Playback
    tally: Tally


@compiled
def replay(world: World, requests: Records) -> None:
    _replay(world, requests)


@lean
def _replay(world: World, requests: Records) -> None:
    segments, playback, totals = world.segments, world.playback, world.tally.totals[0]
    second, interval, caching = -1, 0, world.lru.capacity.any()
    for at in range(len(requests)):
        request = requests[at]
        if caching and at + 3 * _LEAD < len(requests):
            _look_ahead(world, requests, at)
        if int(request.time_s) != second:
            second = int(request.time_s)
            interval = second // world.tally.interval_s
            advance(world.traffic, world.routes, second)
        point, before = world.tally.series[interval], totals.interdomain
        world.policy.copies.clock[NOW] = request.time_s
        kind, download_s = _serve(world, requests, at)
        owner = world.tally.owner[request.representation]
        world.tally.bytes_by_source[owner, kind] += segments.size[request.representation]
        point.interdomain += totals.interdomain - before
        if request.asked:
            elapsed_s, integral = receive(playback, request.viewer, download_s)
            point.time_s += elapsed_s
            point.level += integral
        else:
            arrive(
                playback, request.viewer, download_s, segments.bitrate_bps[request.representation]
            )
            point.time_s += download_s
        if not request.left:
            leave(playback, request.viewer)
    totals.segments += len(requests)
    # The next batch may have other routes.
    load_arcs(world.traffic, world.routes)


@lean
def _look_ahead(world: World, requests: Records, at: int) -> None:
    """With many viewers, the LRU caches would spend most of their time waiting for memory."""
    for step in range(3):
        coming = requests[at + (3 - step) * _LEAD]
        key = world.segments.first_key[coming.representation] + coming.position
        prefetch_entry(world.lru, coming.site, key, step)


@lean
def _serve(world: World, requests: Records, at: int) -> tuple[int, float]:
    """Return how a request is served, and how long that takes."""
    policy, lru, request = world.policy, world.lru, requests[at]
    # With one type of integer, what follows is compiled once and not twice.
    site, rep, origin = _wide(request.site), _wide(request.representation), world.routes.sites
    key, size = world.segments.first_key[rep] + request.position, world.segments.size[rep]
    if has(policy.copies, site, rep, key) or refresh(lru, site, key):
        return _LOCAL, 0.0
    first, count, picked = planned_ways(policy, site, rep, request.position)
    now_s = request.time_s + lag_s(world.playback, request.viewer, request.asked)
    home = site if policy.copies.kind[rep, site] else NOWHERE
    refused, made_s, to_origin = False, REFUSED, False
    for turn in range(count if home == NOWHERE else 0):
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
    if home != NOWHERE:
        source, download_s = _from_home(world, home, site, rep, key, now_s)
    elif policy.parent[site] != origin and not to_origin:
        source, download_s = _from_parents(world, site, rep, key)
        insert(lru, site, key, size)
    else:
        source = origin
        if not to_origin:
            source = nearest_holder(policy, lru, world.in_flight, site, rep, key, now_s)
        download_s = _fetch(world, source, site, size)
        insert(lru, site, key, size)
        if policy.peers.size:
            expect(world.in_flight, key * origin + site, now_s + download_s)
    return _ORIGIN if source == origin else _PEER, download_s


@lean
def _from_parents(world: World, site: int, rep: int, key: int) -> tuple[int, float]:
    """Get a segment hop by hop. Return its source and time."""
    size, taken_s = world.segments.size[rep], 0.0
    source = ask_parents(world.policy, world.lru, site, rep, key, size)
    while site != source:
        taken_s += _fetch(world, world.policy.parent[site], site, size)
        site = world.policy.parent[site]
    return source, taken_s


@lean
def _from_home(
    world: World, home: int, site: int, rep: int, key: int, now_s: float
) -> tuple[int, float]:
    """Get a segment from a planned copy, which may have to fetch it. Return its source and time."""
    policy, sites, size = world.policy, world.routes.sites, world.segments.size[rep]
    source, taken_s = home, 0.0
    if home != sites and not has(policy.copies, home, rep, key):
        if policy.parent[home] != sites:
            source, taken_s = _from_parents(world, home, rep, key)
        else:
            source = nearest_holder(policy, world.lru, world.in_flight, home, rep, key, now_s)
            taken_s = _fetch(world, source, home, size)
        mark(policy.copies, home, key, True)
        expect(world.in_flight, key * sites + home, now_s + taken_s)
    return source, taken_s + (_fetch(world, home, site, size) if home != site else 0.0)


@lean
def _transcode(world: World, way: int, requests: Records, at: int, now_s: float) -> float:
    segments, request = world.segments, requests[at]
    maker, rep = world.policy.transcode_at[way], _wide(request.representation)
    taken_s = transcode(
        world.transcoders, maker, request.viewer, request.asked, request.time_s, segments.cpu_s[rep]
    )
    if taken_s == REFUSED:
        return REFUSED
    master = segments.master[rep]
    key = segments.first_key[master] + request.position
    if not holds(world.policy, world.lru, maker, master, key):
        home = maker if world.policy.copies.kind[master, maker] else world.policy.source[way]
        taken_s += _from_home(world, home, maker, master, key, now_s)[1]
    if maker != request.site:
        taken_s += _fetch(world, maker, _wide(request.site), segments.size[rep])
    return taken_s


@lean
def _fetch(world: World, source: int, site: int, size: int) -> float:
    if source == world.routes.sites:
        world.tally.totals[0].interdomain += size
    return send(world.traffic, world.routes, source, site, size)
