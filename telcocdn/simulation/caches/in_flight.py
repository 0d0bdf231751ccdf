"""The table of recent fetches, which says when peers learn of each segment.

Until then they cannot ask for them, so two sites may take one segment from the origin.
"""

import numpy as np

from telcocdn.jit import lean
from telcocdn.model.arrays import Records
from telcocdn.model.delivery import ANNOUNCE_EVERY_S
from telcocdn.model.scenario import Scenario

_WAYS = 4


def empty_in_flight(scenario: Scenario) -> Records:
    """Return a hash table whose entries expire, with room for several seconds of requests."""
    viewers = (scenario.demand_bps / scenario.catalog.bitrate_bps).sum()
    buckets = 1 << int(np.clip(2 * viewers / scenario.catalog.segment_s, 1e3, 2e6)).bit_length()
    return np.zeros((buckets, _WAYS), [("copy", "i8"), ("known_s", "f8")])


@lean
def expect(table: Records, copy: int, arrival_s: float) -> None:
    """Note a site's copy of a segment, in the place of the entry that matters least."""
    bucket, way = _bucket(table, copy), 0
    for other in range(_WAYS):
        if table[bucket, other]["copy"] == copy:
            way = other
            break
        if table[bucket, other].known_s < table[bucket, way].known_s:
            way = other
    table[bucket, way]["copy"] = copy
    table[bucket, way].known_s = arrival_s + ANNOUNCE_EVERY_S / 2


@lean
def announce(table: Records, copy: int, arrival_s: float) -> None:
    """Correct the time of an arrival, if the table has it."""
    bucket = _bucket(table, copy)
    for way in range(_WAYS):
        if table[bucket, way]["copy"] == copy:
            table[bucket, way].known_s = arrival_s + ANNOUNCE_EVERY_S / 2


@lean
def is_known(table: Records, copy: int, now_s: float) -> bool:
    bucket = _bucket(table, copy)
    for way in range(_WAYS):
        if table[bucket, way]["copy"] == copy:
            return bool(table[bucket, way].known_s <= now_s)
    return True


@lean
def _bucket(table: Records, copy: int) -> int:
    return (copy * 0x2545F491) >> 16 & (len(table) - 1)
