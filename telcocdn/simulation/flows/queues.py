"""The queues of full links, and the round trips and losses that they give paths.

Queues have no history: each follows from the flows that its link limits at the moment.
"""

from telcocdn.jit import lean
from telcocdn.model.wire import FRAME_BYTES, queue_bytes
from telcocdn.simulation.flows.state import Flows

PAYLOAD_BYTES = 1444
GOODPUT = PAYLOAD_BYTES / FRAME_BYTES

_queue_bytes = lean(queue_bytes)
_WINDOW_FRAMES = 20
"""What a flow keeps in a queue that has room."""
_MEAN_FILL = 0.85
"""Of a queue that overflows, as CUBIC backs off to 70% of its window."""
_LOSS_AT_ONE_FRAME, _MOST_LOSS = 0.75, 0.3
"""TCP's loss rate falls with the square of its window (Mathis et al.)."""


@lean
def clear_queues(flows: Flows) -> None:
    control = flows.control[0]
    for at in range(control.full_links):
        link = flows.links[flows.full_links[at]]
        link.queue_s = link.loss = 0.0
    control.full_links = 0


@lean
def queued_frames(flows: Flows, number: int) -> float:
    """Return what a path's flows keep in a queue that has room: no more than they have left."""
    path = flows.paths[number]
    left_bytes = path.tags - path.flows * path.served
    return float(min(path.flows * _WINDOW_FRAMES, left_bytes / PAYLOAD_BYTES))


@lean
def queue_up(flows: Flows, arc: int) -> None:
    """Give a link the queue of the flows that have no rate yet."""
    link, control, capacity = flows.links[arc], flows.control[0], flows.traffic.arcs[arc].capacity
    flows.full_links[control.full_links] = arc
    control.full_links += 1
    frames, wanted = _queue_bytes(capacity) / FRAME_BYTES, max(0.0, link.frames)
    link.queue_s = min(wanted, _MEAN_FILL * frames) * FRAME_BYTES / capacity
    link.share = GOODPUT * capacity / (link.flows + 1)
    if wanted > frames:
        per_frame = link.flows / frames
        link.loss = min(_MOST_LOSS, _LOSS_AT_ONE_FRAME * (per_frame * per_frame))


@lean
def round_trip(flows: Flows, path: int) -> tuple[float, float]:
    """Return a path's round-trip time and its chance of a loss, with the queues both ways."""
    routes, links = flows.routes, flows.links
    time_s, loss = flows.paths[path].round_trip_s, 0.0
    for hop in range(routes.first_arc[path], routes.first_arc[path + 1]):
        link = links[routes.arcs[hop]]
        time_s += link.queue_s
        loss += link.loss
        if link.reverse >= 0:
            time_s += links[link.reverse].queue_s
            loss += links[link.reverse].loss
    return time_s, min(loss, 2 * _MOST_LOSS)


@lean
def likely_rate(flows: Flows, path: int) -> float:
    """Return about the rate that one more flow would get on a path."""
    rate: float = flows.paths[path].narrowest
    for hop in range(flows.routes.first_arc[path], flows.routes.first_arc[path + 1]):
        link = flows.links[flows.routes.arcs[hop]]
        rate = min(rate, link.share) if link.queue_s else rate
    return rate
