"""Holding times: the pieces that a plan keeps for a set time, in the order of their storing."""

import math
from collections.abc import Callable

from dash_server.storage.store import Store
from telcocdn.eviction.slots import SlotQueue

_MOST_AT_ONCE = 1000


class _Timed:
    """The columns, which exist only while some piece has a holding time."""

    def __init__(self, store: Store) -> None:
        self.queue = SlotQueue(store.slots, "timed")
        self.since_s = store.slots.column("timed.since", "d")
        self.is_in = store.slots.column("timed.is_in", "B")


class HoldingTimes:
    """The queue of the pieces that have a holding time."""

    def __init__(self, store: Store, clock: Callable[[], float]) -> None:
        self._store, self._clock = store, clock
        self._timed: _Timed | None = None
        store.on_change.append(lambda slot, name: self.set(slot, False))

    def set(self, slot: int, is_timed: bool) -> None:
        """Start a piece's time unless it runs already, or stop it."""
        if not (timed := self._timed):
            if not is_timed:
                return
            timed = self._timed = _Timed(self._store)
        if is_timed and not timed.is_in[slot]:
            timed.queue.append(slot)
            timed.since_s[slot] = self._clock()
        elif timed.is_in[slot] and not is_timed:
            timed.queue.remove(slot)
        timed.is_in[slot] = is_timed

    def expire(self, holding_s: float | None) -> None:
        """Drop the pieces whose time has passed, or the first of them if they are many."""
        if not (timed := self._timed):
            return
        since_s = self._clock() - (holding_s or math.inf)
        for _ in range(_MOST_AT_ONCE):
            if not (slot := timed.queue.oldest) or timed.since_s[slot] > since_s:
                break
            self._store.areas.remove(slot)
        if not (holding_s or timed.queue.oldest):
            self._timed = None
