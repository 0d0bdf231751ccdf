"""The planned copies: which segments they hold.

A copy that is stored on demand has a bit for each segment, which is set once it has arrived.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from telcocdn.jit import lean
from telcocdn.model.arrays import Floats
from telcocdn.model.plan import Plan
from telcocdn.simulation.segments import Segments

ABSENT, ON_DEMAND, WHOLE = 0, 1, 2
NOW, _HOLDING = 0, 1

Bytes = NDArray[np.uint8]


class Copies(NamedTuple):
    """The planned copies at all sites, and the segments that copies on demand have so far."""

    kind: Bytes
    """Indexed by representation and site."""
    arrived: Bytes
    """Indexed by site and by a key's byte."""
    arrived_s: Floats
    """Indexed by site and key. It is empty until a plan has a holding time."""
    clock: Floats
    """The time of the request at hand, and the holding time."""

    @classmethod
    def none(cls, segments: Segments, sites: int) -> "Copies":
        # Untouched pages of zeros take no memory.
        arrived = np.zeros((sites, (segments.pages << segments.page_bits >> 3) + 1), np.uint8)
        clock = np.array([0, np.inf])
        return cls(
            np.zeros((len(segments.size), sites), np.uint8), arrived, np.zeros((0, 0)), clock
        )

    def at(self, now_s: float, holding_s: float | None) -> "Copies":
        self.clock[:] = now_s, holding_s or np.inf
        if holding_s and not self.arrived_s.size:
            return self._replace(arrived_s=np.zeros((len(self.arrived), 8 * self.arrived.shape[1])))
        return self


def kinds(plan: Plan) -> Bytes:
    return np.ascontiguousarray((plan.stored.astype(np.uint8) + plan.pushed).T)


@lean
def has(copies: Copies, site: int, rep: int, key: int) -> bool:
    kind = copies.kind[rep, site]
    if kind != ON_DEMAND or not copies.arrived[site, key >> 3] >> (key & 7) & 1:
        return bool(kind == WHOLE)
    timed = len(copies.arrived_s) > 0
    return bool(
        not timed or copies.clock[NOW] < copies.arrived_s[site, key] + copies.clock[_HOLDING]
    )


@lean
def mark(copies: Copies, site: int, key: int, arrived: bool) -> None:
    others = copies.arrived[site, key >> 3] & ~(1 << (key & 7))
    copies.arrived[site, key >> 3] = others | int(arrived) << (key & 7)
    if arrived and len(copies.arrived_s):
        copies.arrived_s[site, key] = copies.clock[NOW]
