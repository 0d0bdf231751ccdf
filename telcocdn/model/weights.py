"""Rounding of path shares to weights that an OpenFlow select group reproduces exactly.

Open vSwitch spreads a group over as many hash slots as its smallest weight needs, and at least 16.
Weights are exact only if they count whole slots.
"""

from collections.abc import Sequence

COARSE_SLOTS, FINE_SLOTS = 16, 64


def whole_slots(shares: Sequence[float], slots: int) -> list[int]:
    """Deal out the slots in proportion to the shares, by the largest remainder."""
    total = sum(shares)
    exact = [share / total * slots for share in shares]
    counts = [int(amount) for amount in exact]
    by_remainder = sorted(range(len(exact)), key=lambda path: counts[path] - exact[path])
    for path in by_remainder[: slots - sum(counts)]:
        counts[path] += 1
    return counts
