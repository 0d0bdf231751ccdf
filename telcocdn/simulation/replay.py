"""The request loops: the timed run, and the warm-up that comes before it."""

from typing import Any

import numpy as np

from telcocdn.jit import compiled, lean, wide
from telcocdn.model.arrays import Ints, Records
from telcocdn.simulation.areas import prefetch_entry
from telcocdn.simulation.caches.copies import NOW
from telcocdn.simulation.caches.delivery import deliver
from telcocdn.simulation.caches.transfers import TRANSCODED
from telcocdn.simulation.legs import are_flows
from telcocdn.simulation.native import FAILED, PendingError, call
from telcocdn.simulation.playback import arrive, leave, receive
from telcocdn.simulation.priced.store import Priced, count_request, prefetch_segment, tell_peers
from telcocdn.simulation.requests import REQUEST
from telcocdn.simulation.traffic import advance, load_arcs, note_no_room
from telcocdn.simulation.world import Tally, World

_LOOK_AHEAD = 8


@compiled
def serve(world: World, priced: Priced | None, requests: Records) -> None:
    """Serve a batch of requests, and count what they cost links, transcoders and viewers.

    Under the flow model, `requests` is the one record into which it writes each request. Both
    models share this loop because the delivery decision takes most of a minute to compile.
    """
    _serve(world, priced, requests)


@lean
def _serve(world: World, priced: Priced | None, requests: Records) -> None:
    totals, model, flows = world.tally.totals[0], world.legs.model[0], are_flows(world.legs)
    at, second, interval, caching = -1, -1, 0, world.areas.used.any()
    while True:
        at = _ask_flows(model) if flows else at + 1
        if at == len(requests):
            break
        request = requests[at]
        if at + 3 * _LOOK_AHEAD < len(requests):
            if priced is not None:
                prefetch_segment(priced, requests, at + _LOOK_AHEAD)
            elif caching:
                _look_ahead(world, requests, at)
        if int(request.time_s) != second:
            second = int(request.time_s)
            interval = second // world.tally.interval_s
            advance(world.traffic, world.routes, second)
            if priced is not None:
                tell_peers(priced, request.time_s)
        if flows and model.collapsed:
            if priced is not None:
                site, rep = wide(request.site), wide(request.representation)
                count_request(priced, site, rep, wide(request.position), request.time_s)
            continue
        point, before = world.tally.series[interval], totals.interdomain
        world.policy.copies.clock[NOW] = world.areas.clock[0] = request.time_s
        source, download_s = deliver(world, priced, requests, at)
        if not flows:
            point.interdomain += totals.interdomain - before
            _replay_download(world, requests, at, interval, source, download_s)
    # The next batch may have other routes.
    load_arcs(world.traffic, world.routes)


@lean
def _ask_flows(model: Any) -> int:
    """Return 0 if the flow model has written a request, and 1 if it has none."""
    answer = call(model.next_request, (model.state,))
    if answer == FAILED:
        raise PendingError
    return answer


@lean
def _replay_download(
    world: World, requests: Records, at: int, interval: int, source: int, download_s: float
) -> None:
    request, playback, point = requests[at], world.playback, world.tally.series[interval]
    viewer, rep = wide(request.viewer), wide(request.representation)
    world.tally.bytes_by_source[world.tally.owner[rep], source] += world.segments.size[rep]
    if download_s > playback.segment_s and source != TRANSCODED:
        note_no_room(world.traffic)
    if not request.asked:
        arrive(playback, viewer, rep, request.time_s)
    position = wide(request.position)
    elapsed_s, integral = receive(playback, viewer, rep, position, source, download_s)
    point.time_s += elapsed_s
    point.level += integral
    if not request.left:
        leave(playback, viewer)


@lean
def _look_ahead(world: World, requests: Records, at: int) -> None:
    """With many viewers, the areas would spend most of their time waiting for memory."""
    for step in range(3):
        coming = requests[at + (3 - step) * _LOOK_AHEAD]
        key = world.segments.first_key[coming.representation] + coming.position
        homes = world.policy.homes
        site = homes[key >> world.segments.page_bits] if len(homes) else coming.site
        prefetch_entry(world.areas, site, key, step)


def warm_up(world: World, sessions: Ints) -> int:
    """Play the past into the caches, and return the bytes that came from the origin.

    A session is a row of site, representation, first segment and number of segments.
    """
    tally = Tally.empty(world.tally.owner, 0, world.tally.interval_s)
    ledger = world.ledger._replace(bytes_by_cause=np.zeros_like(world.ledger.bytes_by_cause))
    past = world._replace(tally=tally, ledger=ledger, timed=False)
    _warm_up(past, sessions, np.zeros(1, REQUEST))
    return int(tally.totals["interdomain"][0])


@compiled
def _warm_up(world: World, sessions: Ints, scratch: Records) -> None:
    _play_sessions(world, sessions, scratch)


@lean
def _play_sessions(world: World, sessions: Ints, scratch: Records) -> None:
    request = scratch[0]
    for row in range(len(sessions)):
        request.site, request.representation = sessions[row, 0], sessions[row, 1]
        for position in range(sessions[row, 2], sessions[row, 2] + sessions[row, 3]):
            request.position = position
            deliver(world, None, scratch, np.int64(0))  # type: ignore[arg-type]
