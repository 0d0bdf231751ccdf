"""The flow model's event loop, which runs from one request to the next."""

import math
from collections.abc import Sequence

from telcocdn.jit import always_compiled, lean, wide
from telcocdn.simulation.flows.agenda import next_request_s, take_request
from telcocdn.simulation.flows.fetches import start_fetches, under_way
from telcocdn.simulation.flows.players import go_on, start_next
from telcocdn.simulation.flows.sharing import share
from telcocdn.simulation.flows.state import Flows
from telcocdn.simulation.native import FAILED, store

_REQUEST, _NO_REQUEST = 0, 1


def next_request(pointer: Sequence[Flows]) -> int:
    """Act on the legs of the last request, and run until a player makes another.

    There is none if the time is up, or if Python must bring sessions or make room.
    """
    flows = pointer[0]
    control, request = flows.control[0], flows.request[0]
    if control.asking:
        key = flows.tracks[request.representation].first_key + request.position
        start_fetches(flows, control.asking, wide(request.site), key)
        control.asking = 0
    while True:
        while control.ready:
            if go_on(flows) == FAILED:
                return FAILED
        arriving = control.session < len(flows.sessions)
        is_short = not control.requests_left or control.spare_fetches < len(flows.chain)
        if is_short or (control.more_sessions and not arriving):
            return _NO_REQUEST
        arrival_s = flows.sessions[control.session].start_s if arriving else math.inf
        now_s = min(next_request_s(flows), arrival_s, control.due_s)
        pausing = now_s >= control.until_s
        if pausing and not control.busy_paths:
            return _NO_REQUEST
        control.now_s = min(now_s, control.until_s)
        if pausing or control.due_s == now_s:
            share(flows, pausing)
        elif arrival_s == now_s:
            start_next(flows)
        else:
            _write_request(flows)
            return _REQUEST


@lean
def _write_request(flows: Flows) -> None:
    control, request, number = flows.control[0], flows.request[0], take_request(flows)
    control.asking = number
    control.requests_left -= 1
    player = flows.players[number]
    request.time_s, request.site = control.now_s, flows.cache_of[player.site]
    request.representation, request.position, request.viewer = player.rep, player.position, number
    key = flows.tracks[player.rep].first_key + player.position
    flows.legs.model[0].collapsed = under_way(flows, wide(request.site), key) != 0


@always_compiled
def store_flows(address: int, flows: Flows) -> int:
    return store(address, flows)
