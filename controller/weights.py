"""Rounding path shares to bucket weights that a select group reproduces exactly.

Open vSwitch spreads a group over as many hash slots as its smallest weight needs, and at least 16.
Weights are exact only if they count whole slots.
"""

from collections.abc import Sequence

_COARSE, _FINE = 16, 64


def bucket_weights(shares: Sequence[float]) -> list[tuple[int, int]]:
    """Return a path's index and a weight for each bucket. A negligible path gets no bucket."""
    total = sum(shares)
    exact = [share / total * _FINE for share in shares]
    slots = [int(amount) for amount in exact]
    by_remainder = sorted(range(len(exact)), key=lambda path: slots[path] - exact[path])
    for path in by_remainder[: _FINE - sum(slots)]:
        slots[path] += 1
    buckets = [(path, count) for path, count in enumerate(slots) if count]
    step = _FINE // _COARSE
    if all(count % step == 0 for _, count in buckets):
        return [(path, count // step) for path, count in buckets]
    if min(count for _, count in buckets) > 1:
        # A bucket of one slot makes the switch use all 64.
        path, count = buckets[0]
        buckets[:1] = [(path, count - 1), (path, 1)]
    return buckets
