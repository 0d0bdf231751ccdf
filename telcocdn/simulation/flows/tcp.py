"""What the flow model takes from TCP and HTTP: their headers, and slow start."""

from telcocdn.jit import lean

PAYLOAD_BYTES, _FRAME_BYTES, _ACK_BYTES = 1444, 1514, 70
GOODPUT = PAYLOAD_BYTES / _FRAME_BYTES
ACKS = _ACK_BYTES / (2 * PAYLOAD_BYTES)
"""The bytes that go the other way for each byte of video."""
RESPONSE_HEADER_BYTES = 400

_INITIAL_WINDOW_BYTES = 10 * PAYLOAD_BYTES
_LEAST_TIMEOUT_S = 0.2


@lean
def slow_start_s(size: float, round_trip_s: float, bytes_per_s: float, idle_s: float) -> float:
    """Return the time that a response loses while the window of an idle connection grows."""
    window, lost_s = float(_INITIAL_WINDOW_BYTES), 0.0
    if idle_s > _LEAST_TIMEOUT_S + round_trip_s:
        while window < min(size, round_trip_s * bytes_per_s):
            lost_s += round_trip_s - window / bytes_per_s
            size -= window
            window *= 2
    return lost_s
