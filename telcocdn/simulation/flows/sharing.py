"""The sending of transfers as fluid flows, whose rates change when one starts or ends.

All flows on a path have one rate, so a path keeps one count of what each has been served. When
changes come faster than one in a `step_s`, they are taken together.
"""

import math

from telcocdn.jit import lean, wide
from telcocdn.model.delivery import PEER_BACKOFF_S, PEER_FETCH_S, PEER_SILENCE_S
from telcocdn.simulation.flows.fetches import fall_back, finish_next, part_done, path_of, schedule
from telcocdn.simulation.flows.heaps import meld, pop, push, soonest_s, without_root
from telcocdn.simulation.flows.queues import PAYLOAD_BYTES
from telcocdn.simulation.flows.rates import set_rates
from telcocdn.simulation.flows.state import Flows
from telcocdn.simulation.flows.tcp import RESPONSE_HEADER_BYTES, release, silence_s
from telcocdn.simulation.traffic import advance

_STEPS_AT_ONCE = 50
_ROUNDING_S = 1e-7


@lean
def share(flows: Flows, pausing: bool) -> None:
    """Send what is due until now, start and finish fetches, and share out the links anew.

    A pause takes all flows off their paths, so that the routes may change.
    """
    control = flows.control[0]
    now_s, since_s = control.now_s, control.shared_s
    new_second, at = int(now_s) != int(since_s), 0
    while at < control.busy_paths:
        number = flows.busy_paths[at]
        path = flows.paths[number]
        _send(flows, number, since_s)
        if pausing or (new_second and _may_time_out(flows, number)):
            _take_off(flows, number, new_second)
        if new_second or not path.flows:
            _count_bytes(flows, number, int(since_s))
        if path.flows:
            at += 1
        else:
            control.busy_paths -= 1
            flows.busy_paths[at] = flows.busy_paths[control.busy_paths]
    if new_second:
        advance(flows.traffic, flows.routes, int(now_s))
    control.shared_s = now_s
    control.allowed_s = max(control.allowed_s, now_s - _STEPS_AT_ONCE * control.step_s)
    control.allowed_s = min(control.allowed_s, now_s) + control.step_s

    # A timer that falls between two steps goes with the nearer one.
    horizon_s = -math.inf if pausing else max(now_s, (now_s + control.allowed_s) / 2)
    while control.finished or soonest_s(flows.timers, control.timers) <= horizon_s:
        if control.finished:
            finish_next(flows)
        else:
            _take_timer(flows)
    set_rates(flows)
    control.due_s = _next_change_s(flows)


@lean
def _count_bytes(flows: Flows, number: int, second: int) -> None:
    """Add what a path has carried in that second to its links, and to the origin's series."""
    path, routes, tally = flows.paths[number], flows.routes, flows.tally
    for hop in range(routes.first_arc[number], routes.first_arc[number + 1]):
        flows.traffic.arcs[routes.arcs[hop]].bytes += path.bytes
    if path.pair >= routes.sites * routes.sites:
        tally.series[second // tally.interval_s].interdomain += path.bytes
    path.bytes = 0.0


@lean
def _send(flows: Flows, number: int, at_s: float) -> None:
    """Serve a path's flows from a time until now. They share the rate of one that ends."""
    path, fetches, now_s = flows.paths[number], flows.fetches, flows.control[0].now_s
    total = path.rate * path.flows
    while path.flows:
        first = wide(path.first_done)
        needed = max(0.0, fetches[first].tag - path.served) * path.flows
        if at_s + needed / total > now_s + _ROUNDING_S:
            sent = max(0.0, now_s - at_s) * total
            path.served += sent / path.flows
            path.bytes += sent
            return
        at_s += needed / total
        path.served = max(path.served, fetches[first].tag)
        path.tags -= fetches[first].tag
        path.bytes += needed - RESPONSE_HEADER_BYTES
        path.first_done = without_root(fetches, first)
        path.flows -= 1
        _end_transfer(flows, first, number, at_s)


@lean
def _end_transfer(flows: Flows, number: int, path: int, at_s: float) -> None:
    """Add the time that the transfer lost to silences, unless one made its site give up."""
    fetch = flows.fetches[number]
    silent_s = silence_s(flows, path, fetch.size)
    if fetch.src != flows.routes.sites and silent_s >= PEER_SILENCE_S + fetch.extra_s:
        _time_out(flows, number, at_s + PEER_SILENCE_S + fetch.extra_s)
    else:
        release(flows, path, at_s)
        part_done(flows, number, at_s + silent_s)


@lean
def _time_out(flows: Flows, number: int, at_s: float) -> None:
    fetch = flows.fetches[number]
    flows.pairs[fetch.src * flows.routes.sites + fetch.dst].shunned_until_s = at_s + PEER_BACKOFF_S
    fall_back(flows, number)
    schedule(flows, number, at_s)


@lean
def _may_time_out(flows: Flows, number: int) -> bool:
    path, sites = flows.paths[number], flows.routes.sites
    is_from_peer = path.pair < sites * sites
    return bool(is_from_peer and flows.control[0].now_s - path.busy_since_s >= PEER_SILENCE_S)


@lean
def _take_off(flows: Flows, number: int, timing_out: bool) -> None:
    """Put a path's flows back among the timers, or send them to the origin if the peer is late."""
    path, control = flows.paths[number], flows.control[0]
    timing_out = timing_out and _may_time_out(flows, number)
    silent = path.rate * PEER_SILENCE_S < PAYLOAD_BYTES
    while path.flows:
        first = wide(path.first_done)
        fetch = flows.fetches[first]
        path.first_done = without_root(flows.fetches, first)
        path.flows -= 1
        fetch.left = fetch.tag - path.served
        allowed_s = fetch.extra_s + (PEER_SILENCE_S if silent else PEER_FETCH_S)
        if timing_out and control.now_s - fetch.asked_s >= allowed_s:
            _time_out(flows, first, control.now_s)
        else:
            control.timers = push(flows.timers, control.timers, control.now_s, first)


@lean
def _take_timer(flows: Flows) -> None:
    control, number = flows.control[0], flows.timers[0].item
    control.timers, fetch = pop(flows.timers, control.timers), flows.fetches[number]
    if fetch.src == fetch.dst:
        part_done(flows, number, fetch.start_s)
        return
    taken = path_of(flows, number)
    path = flows.paths[taken]
    if not path.flows:
        flows.busy_paths[control.busy_paths] = taken
        control.busy_paths += 1
        path.served, path.tags, path.busy_since_s = 0.0, 0.0, control.now_s
    path.busy_since_s = min(path.busy_since_s, fetch.start_s)
    fetch.tag, fetch.child = path.served + fetch.left, 0
    path.first_done = meld(flows.fetches, wide(path.first_done), number)
    path.flows += 1
    path.tags += fetch.tag


@lean
def _next_change_s(flows: Flows) -> float:
    control = flows.control[0]
    change_s = soonest_s(flows.timers, control.timers)
    for at in range(control.busy_paths if change_s > control.allowed_s else 0):
        path = flows.paths[flows.busy_paths[at]]
        left = flows.fetches[path.first_done].tag - path.served
        change_s = min(change_s, control.now_s + left / path.rate)
    change_s = max(change_s, control.allowed_s, control.now_s)
    # Links count their bytes by the second.
    return min(change_s, math.floor(control.now_s) + 1.0) if control.busy_paths else change_s
