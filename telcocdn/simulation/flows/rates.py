"""Weighted max-min fair rates for the flows on all busy paths, by progressive filling."""

import math

from telcocdn.jit import lean, wide
from telcocdn.simulation.flows.queues import (
    GOODPUT,
    clear_queues,
    queue_up,
    queued_frames,
    round_trip,
)
from telcocdn.simulation.flows.state import Flows

_ACKS = 0.034
"""The bytes that go the other way for each byte of video: two acknowledgements to three packets."""
_LEAST_ROOM = 0.1
"""The part of a link that acknowledgements for the other direction cannot take."""
_HOSTS_S = 1e-3
"""The least round trip, which keeps a path without delay from taking all."""


@lean
def set_rates(flows: Flows) -> None:
    """Fill the link whose share is least, fix its paths' rates, and go on with the rest."""
    links, paths, hops, routes = flows.links, flows.paths, flows.hops, flows.routes
    count = _list_links(flows)
    clear_queues(flows)
    while count:
        at, full, least = 0, -1, math.inf
        while at < count:
            link = links[flows.busy_links[at]]
            if not link.flows:
                count -= 1
                flows.busy_links[at] = flows.busy_links[count]
                continue
            if link.room < least * link.weight:
                full, least = flows.busy_links[at], link.room / link.weight
            at += 1
        if not count:
            break
        queue_up(flows, full)
        hop = wide(links[full].hops)
        while hop >= 0:
            number, hop = wide(hops[hop].path), wide(hops[hop].next)
            path = paths[number]
            if not path.rate:
                path.rate = least * path.weight
                for crossed in range(routes.first_arc[number], routes.first_arc[number + 1]):
                    link = links[routes.arcs[crossed]]
                    link.room -= path.rate * path.flows
                    link.weight -= path.weight * path.flows
                    link.flows -= path.flows
                    link.frames -= path.frames


@lean
def _list_links(flows: Flows) -> int:
    """Give each link that has flows its room and the list of its paths. Return their number."""
    routes, arcs, count = flows.routes, flows.traffic.arcs, 0
    for at in range(flows.control[0].busy_paths):
        number = flows.busy_paths[at]
        path = flows.paths[number]
        path.rate, path.weight = 0.0, 1 / (round_trip(flows, number)[0] + _HOSTS_S)
        path.frames = queued_frames(flows, number)
        for hop in range(routes.first_arc[number], routes.first_arc[number + 1]):
            arc = routes.arcs[hop]
            link = flows.links[arc]
            if not link.flows:
                flows.busy_links[count], link.hops, link.weight, link.frames = arc, -1, 0.0, 0.0
                count += 1
                room = arcs[arc].capacity - arcs[arc].background
                back = max(0.0, arcs[link.reverse].last_bytes) if link.reverse >= 0 else 0.0
                room = max(room - _ACKS * back, _LEAST_ROOM * room)
                # For each packet that is lost, about one crosses the link twice.
                link.room = GOODPUT * room * (1 - link.loss)
            link.flows += path.flows
            link.frames += path.frames
            link.weight += path.weight * path.flows
            flows.hops[hop].next, link.hops = link.hops, hop
    return count
