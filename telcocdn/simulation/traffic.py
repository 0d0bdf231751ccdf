"""The load on each link in each second, and how long a download takes under it.

In a replay, viewers' bytes count in the second of their request, and a link that they fill ends the
replay. The flow model adds bytes as it sends them. Fill and migration wait in a backlog on each
link, which drains evenly, within the capacity that viewers leave, and slows no download.
"""

import math
from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.metrics.links import billing_intervals
from telcocdn.model.arrays import Floats, Ints, Records
from telcocdn.model.topology import Topology
from telcocdn.simulation.routes import RouteTable

_RANK = 95
_SECOND, _BUSY, _DRAINING, _DUE, _NO_ROOM = range(5)
_MOST_BACKGROUND = 0.99


class Traffic(NamedTuple):
    """The load on links in the current second, and its totals and peaks so far."""

    pairs: Records
    """What was sent in this second, and the time that a download takes."""
    busy: Ints
    """The pairs that have sent something."""
    arcs: Records
    peaks: Floats
    """For each arc, a min-heap of the bytes of its busiest seconds: enough for the percentile."""
    counts: Ints
    segment_s: float
    seconds: int
    """How many count for the percentile. After them viewers only leave, which may take hours."""
    untimed: Ints
    """By sender and receiver, the bytes of fill, migration and warm-up that await their routes."""
    ingress: Floats
    """The bytes on all ingress links, by billing interval."""
    billing_interval_s: int

    @classmethod
    def idle(cls, topology: Topology, segment_s: float, duration_s: float) -> "Traffic":
        pair = ["bytes", "transfers", "round_trip_s", "s_per_byte"]
        pairs = np.zeros((topology.origin + 1) * topology.origin, [(name, "f8") for name in pair])
        arc = ["bytes", "transfers", "total", "peak", "capacity", "delay_s", "s_per_byte"]
        arc += ["ingress", "backlog", "moved"]  # `moved` is the part of `total` that was backlog.
        arc += [
            "background",
            "background_total",
            "fill",
            "last_bytes",
        ]  # `fill` came before the run.
        arcs = np.zeros(len(topology.arcs.tail), [(name, "f8") for name in arc])
        arcs["capacity"], arcs["delay_s"] = topology.arcs.capacity_bps / 8, topology.arcs.delay_s
        arcs["s_per_byte"] = 1 / arcs["capacity"]
        arcs["ingress"] = topology.arcs.tail == topology.origin
        seconds = math.ceil(duration_s)
        peaks = np.zeros((len(arcs), seconds - math.ceil(seconds * _RANK / 100) + 1))
        busy, counts = np.zeros(len(pairs), np.int64), np.zeros(5, np.int64)
        untimed = np.zeros((topology.origin + 1, topology.origin), np.int64)
        intervals, interval_s = billing_intervals(duration_s)
        billing = np.zeros(intervals), interval_s
        return cls(pairs, busy, arcs, peaks, counts, float(segment_s), seconds, untimed, *billing)


def set_background(traffic: Traffic, background_bps: Floats) -> None:
    """Set each arc's other traffic. What a failure reroutes past a link's capacity is lost."""
    arcs = traffic.arcs
    arcs["background"] = np.minimum(background_bps / 8, _MOST_BACKGROUND * arcs["capacity"])
    arcs["s_per_byte"] = 1 / (arcs["capacity"] - arcs["background"])
    traffic.counts[_DRAINING] |= background_bps.any()


def has_had_room(traffic: Traffic) -> bool:
    return not traffic.counts[_NO_ROOM]


@lean
def note_no_room(traffic: Traffic) -> None:
    traffic.counts[_NO_ROOM] = 1


def start_backlog(traffic: Traffic, routes: RouteTable, span_s: float) -> None:
    """Route the untimed bytes, to be sent within a span from now. With none, they were sent."""
    _route_untimed(traffic, routes)
    traffic.counts[_DUE] = traffic.counts[_SECOND] + math.ceil(span_s)
    traffic.counts[_DRAINING] = traffic.arcs["backlog"].any() or traffic.arcs["background"].any()
    if not span_s:
        traffic.arcs["fill"] += traffic.arcs["backlog"]
        close_backlog(traffic)


def close_backlog(traffic: Traffic, which: Ints | slice = slice(None)) -> None:
    """Count what these arcs have yet to send in their totals, but in no second."""
    for name in ("total", "moved"):
        traffic.arcs[name][which] += traffic.arcs["backlog"][which]
    traffic.arcs["backlog"][which] = 0


def utilization(traffic: Traffic, routes: RouteTable, end_s: float) -> Floats:
    """End the run, and return the 95th percentile of each arc's use."""
    wait_until(traffic, routes, max(int(traffic.counts[_SECOND]) + 1, math.ceil(end_s)))
    close_backlog(traffic)
    used: Floats = traffic.peaks[:, 0] / traffic.arcs["capacity"]
    return used


@compiled
def wait_until(traffic: Traffic, routes: RouteTable, second: int) -> None:
    advance(traffic, routes, second)


@compiled
def _route_untimed(traffic: Traffic, routes: RouteTable) -> None:
    for number, size in enumerate(traffic.untimed.ravel()):
        for path in range(routes.paths[number, 0], routes.paths[number, 1]):
            for hop in range(routes.first_arc[path], routes.first_arc[path + 1]):
                traffic.arcs[routes.arcs[hop]].backlog += size * routes.share[path]
    traffic.untimed[:] = 0


@lean
def s_per_byte(traffic: Traffic, routes: RouteTable, src: int, dst: int) -> float:
    """Return how long a byte would take under the last second's load."""
    number = src * routes.sites + dst
    _estimate(traffic, routes, number)
    pace: float = traffic.pairs[number].s_per_byte
    return pace


@lean
def send_untimed(traffic: Traffic, src: int, dst: int, size: int) -> None:
    """Count a transfer that no viewer waits for. It takes effect with `start_backlog`."""
    traffic.untimed[src, dst] += size


@lean
def send(traffic: Traffic, routes: RouteTable, src: int, dst: int, size: int) -> float:
    """Count a transfer, and return how long it takes under the last second's load."""
    number = src * routes.sites + dst
    pair = traffic.pairs[number]
    if not pair.transfers:
        traffic.busy[traffic.counts[_BUSY]] = number
        traffic.counts[_BUSY] += 1
        _estimate(traffic, routes, number)
    pair.bytes += size
    pair.transfers += 1
    taken_s: float = pair.round_trip_s + size * pair.s_per_byte
    return taken_s


@lean
def advance(traffic: Traffic, routes: RouteTable, second: int) -> None:
    while traffic.counts[_SECOND] < second:
        load_arcs(traffic, routes)
        # A second without requests is skipped, unless it has a backlog or background traffic.
        _end_second(traffic, traffic.counts[_SECOND] + 1 if traffic.counts[_DRAINING] else second)


@lean
def _end_second(traffic: Traffic, following: int) -> None:
    now = traffic.counts[_SECOND]
    pace, ingress, draining = 1 / max(1, traffic.counts[_DUE] - now), 0.0, False
    for number in range(len(traffic.arcs)):
        arc = traffic.arcs[number]
        load, room = arc.bytes + arc.background, arc.capacity - arc.background
        arc.background_total += arc.background
        draining |= arc.background > 0
        if arc.bytes > room:
            note_no_room(traffic)
        if arc.backlog:
            moved = min(arc.backlog * pace, max(0.0, arc.capacity - load))
            arc.backlog -= moved
            arc.moved += moved
            load += moved
            draining |= arc.backlog > 0
        arc.total += load
        arc.peak = max(arc.peak, load)
        ingress += load * arc.ingress
        if load > traffic.peaks[number, 0] and now < traffic.seconds:
            _replace_least(traffic.peaks[number], load)
        # A download gets what the others leave, or on a full link an equal share with each viewer.
        share = max(1 - arc.bytes / room, 1 / max(1, arc.transfers * traffic.segment_s))
        arc.s_per_byte = 1 / room / (share if following == now + 1 else 1)
        arc.last_bytes = arc.bytes if following == now + 1 else 0
        arc.bytes = arc.transfers = 0
    if now // traffic.billing_interval_s < len(traffic.ingress):
        traffic.ingress[now // traffic.billing_interval_s] += ingress
    traffic.counts[_SECOND], traffic.counts[_DRAINING] = following, draining


@lean
def load_arcs(traffic: Traffic, routes: RouteTable) -> None:
    """Move what the pairs have sent onto their paths."""
    for at in range(traffic.counts[_BUSY]):
        number = traffic.busy[at]
        pair = traffic.pairs[number]
        for path in range(routes.paths[number, 0], routes.paths[number, 1]):
            for hop in range(routes.first_arc[path], routes.first_arc[path + 1]):
                traffic.arcs[routes.arcs[hop]].bytes += pair.bytes * routes.share[path]
                traffic.arcs[routes.arcs[hop]].transfers += pair.transfers * routes.share[path]
        pair.bytes = pair.transfers = 0
    traffic.counts[_BUSY] = 0


@lean
def _estimate(traffic: Traffic, routes: RouteTable, number: int) -> None:
    pair = traffic.pairs[number]
    pair.round_trip_s = pair.s_per_byte = 0
    for path in range(routes.paths[number, 0], routes.paths[number, 1]):
        slowest = 0.0
        for hop in range(routes.first_arc[path], routes.first_arc[path + 1]):
            arc = traffic.arcs[routes.arcs[hop]]
            slowest = max(slowest, arc.s_per_byte)
            pair.round_trip_s += 2 * arc.delay_s * routes.share[path]
        pair.s_per_byte += slowest * routes.share[path]


@lean
def _replace_least(heap: Floats, value: float) -> None:
    at = 0
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        if child + 1 < len(heap) and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= value:
            break
        heap[at], at = heap[child], child
    heap[at] = value
