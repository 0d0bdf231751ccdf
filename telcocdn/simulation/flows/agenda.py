"""The players' next requests, in order of time.

A player whose segment came at once asks again one segment's time later. Most requests are therefore
made in the order in which they were timed, and wait in a plain queue. The others go to a heap.
"""

import math

from telcocdn.jit import lean
from telcocdn.simulation.flows.heaps import pop, push, soonest_s
from telcocdn.simulation.flows.state import Flows


@lean
def add_request(flows: Flows, at_s: float, player: int) -> None:
    control = flows.control[0]
    on_the_beat = abs(at_s - control.now_s - flows.playback.segment_s) < 1e-6
    if on_the_beat and at_s >= control.last_queued_s:
        tail = control.queue_head + control.queued
        timer = flows.queue[tail - len(flows.queue) if tail >= len(flows.queue) else tail]
        timer.at_s, timer.item, control.last_queued_s = at_s, player, at_s
        control.queued += 1
    else:
        control.waking = push(flows.waking, control.waking, at_s, player)


@lean
def next_request_s(flows: Flows) -> float:
    control = flows.control[0]
    queued_s = flows.queue[control.queue_head].at_s if control.queued else math.inf
    return float(min(queued_s, soonest_s(flows.waking, control.waking)))


@lean
def take_request(flows: Flows) -> int:
    """Remove the request that is due now, and return its player."""
    control = flows.control[0]
    if soonest_s(flows.waking, control.waking) <= control.now_s:
        player = flows.waking[0].item
        control.waking = pop(flows.waking, control.waking)
        return int(player)
    player = flows.queue[control.queue_head].item
    control.queue_head = control.queue_head + 1 if control.queue_head + 1 < len(flows.queue) else 0
    control.queued -= 1
    return int(player)
