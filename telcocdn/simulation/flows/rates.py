"""Max-min fair rates for the flows on all busy paths, by progressive filling."""

import math

from telcocdn.jit import lean, wide
from telcocdn.simulation.flows.state import Flows
from telcocdn.simulation.flows.tcp import GOODPUT

_LEAST_ROOM = 0.1
"""The part of a link that acknowledgements for the other direction cannot take."""


@lean
def round_trip(flows: Flows, number: int) -> tuple[float, float]:
    """Return a path's round-trip time with the queues both ways, and the chance of a loss."""
    routes, links = flows.routes, flows.links
    time_s, loss = flows.paths[number].round_trip_s, 0.0
    for hop in range(routes.first_arc[number], routes.first_arc[number + 1]):
        link = links[routes.arcs[hop]]
        time_s += link.queue_s
        loss += link.loss
        if link.reverse >= 0:
            time_s += links[link.reverse].queue_s
            loss += flows.tune[11] * links[link.reverse].loss
    return time_s, loss


@lean
def likely_rate(flows: Flows, number: int) -> float:
    rate: float = flows.paths[number].narrowest
    for hop in range(flows.routes.first_arc[number], flows.routes.first_arc[number + 1]):
        link = flows.links[flows.routes.arcs[hop]]
        rate = min(rate, link.share) if link.queue_s else rate
    return rate


@lean
def set_rates(flows: Flows) -> None:
    """Fill the link whose share is least, fix its paths' rates, and go on with the rest."""
    links, paths, hops, routes = flows.links, flows.paths, flows.hops, flows.routes
    count, control = _list_links(flows), flows.control[0]
    for at in range(control.full_links):
        links[flows.full_links[at]].queue_s = links[flows.full_links[at]].loss = 0.0
    control.full_links = 0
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
        _queue_up(flows, full)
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


@lean
def _queue_up(flows: Flows, arc: int) -> None:
    link, control, capacity = flows.links[arc], flows.control[0], flows.traffic.arcs[arc].capacity
    flows.full_links[control.full_links] = arc
    control.full_links += 1
    buffer = max(0.2 * capacity, 32 * 1514) / 1514
    link.share = GOODPUT * capacity / (link.flows + 1)
    wanted = link.flows * flows.tune[1]
    link.queue_s = min(wanted, flows.tune[7] * buffer) * 1514 / capacity
    link.loss = min(0.3, 0.75 * (link.flows / buffer) ** 2) if wanted > buffer else 0.0


@lean
def _list_links(flows: Flows) -> int:
    """Give each link that has flows its room and the list of its paths. Return their number."""
    routes, arcs, count = flows.routes, flows.traffic.arcs, 0
    for at in range(flows.control[0].busy_paths):
        number = flows.busy_paths[at]
        path = flows.paths[number]
        path.rate, path.weight = 0.0, (round_trip(flows, number)[0] + 1e-3) ** -flows.tune[2]
        for hop in range(routes.first_arc[number], routes.first_arc[number + 1]):
            arc = routes.arcs[hop]
            link = flows.links[arc]
            if not link.flows:
                flows.busy_links[count], link.hops, link.weight = arc, -1, 0.0
                count += 1
                room = arcs[arc].capacity - arcs[arc].background
                acks = (
                    flows.tune[0] * max(0.0, arcs[link.reverse].last_bytes)
                    if link.reverse >= 0
                    else 0.0
                )
                link.room = (
                    GOODPUT * max(room - acks, _LEAST_ROOM * room) * (1 - flows.tune[4] * link.loss)
                )
            link.flows += path.flows
            link.weight += path.weight * path.flows
            flows.hops[hop].next, link.hops = link.hops, hop
    return count
