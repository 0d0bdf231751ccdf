"""Rounding path shares to bucket weights that a select group reproduces exactly."""

from collections.abc import Sequence

from telcocdn.model.weights import COARSE_SLOTS, FINE_SLOTS, whole_slots


def bucket_weights(shares: Sequence[float]) -> list[tuple[int, int]]:
    """Return a path's index and a weight for each bucket. A negligible path gets no bucket."""
    buckets = [(path, count) for path, count in enumerate(whole_slots(shares, FINE_SLOTS)) if count]
    step = FINE_SLOTS // COARSE_SLOTS
    if all(count % step == 0 for _, count in buckets):
        return [(path, count // step) for path, count in buckets]
    if min(count for _, count in buckets) > 1:
        # A bucket of one slot makes the switch use all 64.
        path, count = buckets[0]
        buckets[:1] = [(path, count - 1), (path, 1)]
    return buckets
