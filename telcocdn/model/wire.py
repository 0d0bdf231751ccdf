"""The frames, queues and connections of the testbed, which the simulator's flow model follows."""

FRAME_BYTES = 1514
REQUESTS_PER_SPLIT_CONNECTION = 4
"""A select group picks a path for each connection, so one that is kept alive would never split."""

_QUEUE_S, _LEAST_QUEUE_FRAMES = 0.2, 32


def queue_bytes(bytes_per_s: float) -> float:
    """Return the size of the queue of a link with this capacity."""
    return max(bytes_per_s * _QUEUE_S, _LEAST_QUEUE_FRAMES * FRAME_BYTES)
