"""The time that TCP adds to a transfer: handshakes, slow start and retransmission time-outs."""

import numpy as np

from telcocdn.jit import lean, wide
from telcocdn.model.wire import REQUESTS_PER_SPLIT_CONNECTION
from telcocdn.simulation.flows.queues import PAYLOAD_BYTES, likely_rate, round_trip
from telcocdn.simulation.flows.state import Flows

RESPONSE_HEADER_BYTES = 400

_INITIAL_WINDOW_BYTES = 10.0 * PAYLOAD_BYTES
_KEEP_ALIVE_S = 15.0
_LEAST_TIMEOUT_S, _TIMEOUT_ROUND_TRIPS = 0.2, 1.5
_EXPOSED_PACKETS = 32
"""The most packets of a transfer whose loss too few others follow to bring to light."""
# These are unsigned, as the compiler may assume that signed integers never overflow.
_MULTIPLIER, _INCREMENT = np.uint64(6364136223846793005), np.uint64(1442695040888963407)


@lean
def draw(flows: Flows, most: int) -> float:
    """Return a random number from 0 to `most`, 1 or 2, by Knuth's linear congruential generator."""
    control = flows.control[0]
    bits = wide(np.uint64(control.random) * _MULTIPLIER + _INCREMENT)
    control.random = bits & (2**63 - 1)
    return float(bits >> 10 & ((most << 53) - 1)) / 2.0**53


@lean
def request_s(flows: Flows, path: int, size: float, now_s: float) -> float:
    """Take a connection, and return the time that a response loses before it flows in full."""
    pair, time_s = flows.pairs[flows.paths[path].pair], round_trip(flows, path)[0]
    idle_s, lost_s = now_s - pair.idle_since_s, time_s
    if pair.connections and idle_s < _KEEP_ALIVE_S:
        # Connections take turns, so each has been idle for longer than the pair.
        is_warm = idle_s * pair.connections <= _LEAST_TIMEOUT_S + time_s
        pair.connections -= 1
        if is_warm:
            return lost_s
    else:
        pair.connections, lost_s = 0, 2 * time_s
    window, rate = _INITIAL_WINDOW_BYTES, likely_rate(flows, path)
    while window < min(size, time_s * rate):
        lost_s += time_s - window / rate
        size -= window
        window *= 2
    return lost_s


@lean
def release(flows: Flows, path: int, now_s: float) -> None:
    """Keep a connection for the next request, unless it is one of those that a split renews."""
    number = flows.paths[path].pair
    pair = flows.pairs[number]
    is_split = flows.routes.paths[number, 1] - flows.routes.paths[number, 0] > 1
    pair.idle_since_s, pair.requests = now_s, (pair.requests + 1) % REQUESTS_PER_SPLIT_CONNECTION
    pair.connections += not is_split or pair.requests != 0


@lean
def silence_s(flows: Flows, path: int, size: float) -> float:
    """Draw the time that a transfer spends in time-outs, each twice as long as the one before."""
    time_s, loss = round_trip(flows, path)
    silent_s, timeout_s = 0.0, _LEAST_TIMEOUT_S + _TIMEOUT_ROUND_TRIPS * time_s
    if loss:
        chance = 1 - (1 - loss) ** min(size / PAYLOAD_BYTES, _EXPOSED_PACKETS)
        timed_out = draw(flows, 1) < chance
        while timed_out:
            silent_s, timeout_s = silent_s + timeout_s, 2 * timeout_s
            # A time-out repeats half as often as a packet is lost.
            timed_out = draw(flows, 2) < min(loss, 0.4)
    return silent_s
