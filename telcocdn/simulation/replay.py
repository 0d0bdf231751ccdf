"""Serving requests as the caches do, and counting what that costs."""

from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Ints, Records
from telcocdn.model.delivery import SOURCES
from telcocdn.model.plan import NOWHERE
from telcocdn.simulation.in_flight import expect
from telcocdn.simulation.lru import Lru, foresee, insert, refresh
from telcocdn.simulation.playback import Playback, arrive, lag_s, leave, receive
from telcocdn.simulation.policy import Policy, holds, nearest_holder, planned_ways
from telcocdn.simulation.routes import RouteTable
from telcocdn.simulation.segments import Segments
from telcocdn.simulation.traffic import Traffic, advance, load_arcs, send
from telcocdn.simulation.transcoding import REFUSED, Transcoders, transcode

_LOCAL, _PEER, _TRANSCODED, _ORIGIN = map(SOURCES.index, ("local", "peer", "transcoded", "origin"))
_LEAD = 8


class Tally(NamedTuple):
    bytes_by_source: Ints
    totals: Records
    series: Records
    """One record for each interval."""
    interval_s: int

    @classmethod
    def empty(cls, intervals: int, interval_s: int) -> "Tally":
        totals = np.zeros(1, [(name, "i8") for name in ("segments", "fallbacks", "interdomain")])
        series = np.zeros(intervals, [(name, "f8") for name in ("interdomain", "level", "time_s")])
        return cls(np.zeros(len(SOURCES), np.int64), totals, series, interval_s)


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
        kind, download_s = _serve(world, requests, at)
        world.tally.bytes_by_source[kind] += segments.size[request.representation]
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
        foresee(world.lru, coming.site, key, step)


@lean
def _serve(world: World, requests: Records, at: int) -> tuple[int, float]:
    """Return how a request is served, and how long that takes."""
    policy, lru, request = world.policy, world.lru, requests[at]
    site, rep, origin = request.site, request.representation, world.routes.sites
    key, size = world.segments.first_key[rep] + request.position, world.segments.size[rep]
    if policy.stored[rep, site] or refresh(lru, site, key):
        return _LOCAL, 0.0
    first, count, picked = planned_ways(policy, site, rep, request.position)
    now_s = request.time_s + lag_s(world.playback, request.viewer, request.asked)
    source = origin
    if not count:
        source = nearest_holder(policy, lru, world.in_flight, site, rep, key, now_s)
    refused, made_s = False, REFUSED
    for turn in range(count):
        way = first + (picked + turn) % count
        if policy.transcode_at[way] != NOWHERE:
            made_s = _transcode(world, way, requests, at)
            if made_s != REFUSED:
                break
            refused = True
        elif policy.source[way] != origin or not turn:
            source = policy.source[way]
            break
    world.tally.totals[0].fallbacks += refused
    if made_s != REFUSED:
        return _TRANSCODED, made_s
    download_s = _fetch(world, source, site, size)
    insert(lru, site, key, size)
    if policy.peers.size:
        expect(world.in_flight, key * origin + site, now_s + download_s)
    return _ORIGIN if source == origin else _PEER, download_s


@lean
def _transcode(world: World, way: int, requests: Records, at: int) -> float:
    segments, request = world.segments, requests[at]
    maker, rep = world.policy.transcode_at[way], request.representation
    taken_s = transcode(
        world.transcoders, maker, request.viewer, request.asked, request.time_s, segments.cpu_s[rep]
    )
    if taken_s == REFUSED:
        return REFUSED
    master = segments.master[rep]
    key = segments.first_key[master] + request.position
    if not holds(world.policy, world.lru, maker, master, key):
        taken_s += _fetch(world, world.policy.source[way], maker, segments.size[master])
    if maker != request.site:
        taken_s += _fetch(world, maker, request.site, segments.size[rep])
    return taken_s


@lean
def _fetch(world: World, source: int, site: int, size: int) -> float:
    if source == world.routes.sites:
        world.tally.totals[0].interdomain += size
    return send(world.traffic, world.routes, source, site, size)


@compiled
def warm_up(world: World, sessions: Ints) -> int:
    """Play past sessions into the LRU caches, and return the bytes that came from the origin.

    A session is a row of site, representation, first segment and number of segments.
    """
    return _warm_up(world, sessions)


@lean
def _warm_up(world: World, sessions: Ints) -> int:
    segments, policy, lru = world.segments, world.policy, world.lru
    origin, fill = len(policy.peers), 0
    for row in range(len(sessions)):
        site, rep, start = sessions[row, 0], sessions[row, 1], sessions[row, 2]
        for position in range(start, start + sessions[row, 3]):
            key = segments.first_key[rep] + position
            if policy.stored[rep, site] or refresh(lru, site, key):
                continue
            first, count, picked = planned_ways(policy, site, rep, position)
            way = first + picked
            if count:
                source = policy.source[way]
            else:
                source = nearest_holder(policy, lru, world.in_flight, site, rep, key, 0.0)
            transcoded = count > 0 and policy.transcode_at[way] != NOWHERE
            if source == origin:
                fill += segments.size[segments.master[rep] if transcoded else rep]
            if not transcoded:
                insert(lru, site, key, segments.size[rep])
    return fill
