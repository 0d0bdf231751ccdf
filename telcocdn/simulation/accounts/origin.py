"""The ledger of fetches from the origin, which puts each down to one cause."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from telcocdn.jit import lean
from telcocdn.metrics.causes import CAUSES
from telcocdn.model.arrays import Ints
from telcocdn.simulation.segments import Segments

_FIRST_SIGHT, _EVICTED = CAUSES.index("first_sight"), CAUSES.index("evicted")
_NOT_CACHEABLE, _PEER_FAILED = CAUSES.index("not_cacheable"), CAUSES.index("peer_failed")


class Ledger(NamedTuple):
    """Two bits of history for each key, and the bytes that requests took from the origin."""

    entered: NDArray[np.uint8]
    """Set once the origin has sent the segment."""
    lost: NDArray[np.uint8]
    """Set from the failure of the segment's last holder until the origin sends it again."""
    bytes_by_cause: Ints
    """In the order of `CAUSES`. Fill is counted by plan, and not here."""

    @classmethod
    def empty(cls, segments: Segments) -> "Ledger":
        entered, lost = np.zeros((2, (segments.pages << segments.page_bits >> 3) + 1), np.uint8)
        return cls(entered, lost, np.zeros(len(CAUSES), np.int64))


@lean
def count_fetch(ledger: Ledger, key: int, size: int, has_place: bool, peer_failed: bool) -> None:
    """Count a segment that the origin sends for a request.

    `has_place` says that a site on its way could hold it, whether or not the site chooses to.
    `peer_failed` says that a site held it or could have made it, and did not deliver.
    """
    if peer_failed or ledger.lost[key >> 3] >> (key & 7) & 1:
        cause = _PEER_FAILED
    elif not has_entered(ledger, key):
        cause = _FIRST_SIGHT
    else:
        cause = _EVICTED if has_place else _NOT_CACHEABLE
    ledger.bytes_by_cause[cause] += size
    note_entry(ledger, key)


@lean
def has_entered(ledger: Ledger, key: int) -> bool:
    return bool(ledger.entered[key >> 3] >> (key & 7) & 1)


@lean
def note_entry(ledger: Ledger, key: int) -> None:
    ledger.entered[key >> 3] |= 1 << (key & 7)
    ledger.lost[key >> 3] &= ~(1 << (key & 7))


@lean
def note_loss(ledger: Ledger, key: int) -> None:
    ledger.lost[key >> 3] |= 1 << (key & 7)
