"""Max-min fair rates for the flows on all busy paths, by progressive filling."""

import math

from telcocdn.jit import lean, wide
from telcocdn.simulation.flows.state import Flows
from telcocdn.simulation.flows.tcp import ACKS, GOODPUT

_LEAST_ROOM = 0.1
"""The part of a link that acknowledgements for the other direction cannot take."""


@lean
def set_rates(flows: Flows) -> None:
    """Fill the link whose equal share is least, fix its paths' rates, and go on with the rest."""
    links, paths, hops, routes = flows.links, flows.paths, flows.hops, flows.routes
    count = _list_links(flows)
    while count:
        at, full, least = 0, -1, math.inf
        while at < count:
            link = links[flows.busy_links[at]]
            if not link.flows:
                count -= 1
                flows.busy_links[at] = flows.busy_links[count]
                continue
            if link.room < least * link.flows:
                full, least = flows.busy_links[at], link.room / link.flows
            at += 1
        hop = wide(links[full].hops) if count else -1
        while hop >= 0:
            number, hop = wide(hops[hop].path), wide(hops[hop].next)
            path = paths[number]
            if not path.rate:
                path.rate = least
                for crossed in range(routes.first_arc[number], routes.first_arc[number + 1]):
                    link = links[routes.arcs[crossed]]
                    link.room -= least * path.flows
                    link.flows -= path.flows


@lean
def _list_links(flows: Flows) -> int:
    """Give each link that has flows its room and the list of its paths. Return their number."""
    routes, arcs, count = flows.routes, flows.traffic.arcs, 0
    for at in range(flows.control[0].busy_paths):
        number = flows.busy_paths[at]
        flows.paths[number].rate = 0.0
        for hop in range(routes.first_arc[number], routes.first_arc[number + 1]):
            arc = routes.arcs[hop]
            link = flows.links[arc]
            if not link.flows:
                flows.busy_links[count], link.hops = arc, -1
                count += 1
                room = arcs[arc].capacity - arcs[arc].background
                acks = ACKS * max(0.0, arcs[link.reverse].last_bytes) if link.reverse >= 0 else 0.0
                link.room = GOODPUT * max(room - acks, _LEAST_ROOM * room)
            link.flows += flows.paths[number].flows
            flows.hops[hop].next, link.hops = link.hops, hop
    return count
