"""S3-FIFO: a small queue filters out one-hit wonders before they reach the main queue.

The parameters and the treatment of a cache that is still filling are libCacheSim's defaults.
"""

from array import array

from telcocdn.eviction.history import Ghosts
from telcocdn.eviction.policy import DEFAULT_HALF_LIFE_S, MAX_STEPS, Key, SlottedPolicy
from telcocdn.eviction.slots import SlotQueue, Slots

SMALL_SHARE, GHOST_SHARE = 0.1, 0.9
HITS_TO_PROMOTE, MAX_HITS = 2, 3

_IN_SMALL = MAX_HITS + 1
_FLAG_BITS = _IN_SMALL.bit_length()


class S3Fifo(SlottedPolicy[Key]):
    """The two queues, oldest first.

    A segment's state packs its hits, its queue, and the bits of its size above the lowest 32.
    """

    def __init__(self, capacity_bytes: float, half_life_s: float = DEFAULT_HALF_LIFE_S) -> None:
        super().__init__(capacity_bytes, half_life_s)
        self._small_bytes = self._held_bytes = 0
        self._ghosts, self._has_evicted = Ghosts(), False
        self._returning: tuple[Key, ...] = ()
        """The newcomer, if it was a ghost."""

    def _take_columns(self, slots: Slots) -> None:
        self._small, self._main = SlotQueue(slots, "s3fifo"), SlotQueue(slots, "s3fifo")
        self._states: array[int] = slots.column("s3fifo.state", "H")
        self._sizes: array[int] = slots.column("s3fifo.size", "I")

    @property
    def _small_limit(self) -> int:
        return int(self.capacity_bytes * SMALL_SHARE)

    def admit(self, key: Key, size: int, weight: float, full: bool) -> bool:
        self._returning = (key,) if self._ghosts.pop(key) else ()
        return size < self._small_limit

    def insert(self, key: Key, size: int) -> None:
        slot = self._enter(key)
        self._states[slot], self._sizes[slot] = size >> 32 << _FLAG_BITS, size & 0xFFFFFFFF
        overflows = not self._has_evicted and self._small_bytes >= self._small_limit
        if key in self._returning or overflows:
            self._main.append(slot)
        else:
            self._small.append(slot)
            self._states[slot] |= _IN_SMALL
            self._small_bytes += size
        self._held_bytes += size
        self._returning = ()

    def hit(self, key: Key, weight: float) -> None:
        if self._states[slot := self._slot_of(key)] & MAX_HITS < MAX_HITS:
            self._states[slot] += 1

    def victim(self) -> Key:
        self._has_evicted = True
        fits = self._held_bytes - self._small_bytes <= self.capacity_bytes - self._small_limit
        return self._key_in((fits and self._small_victim()) or self._main_victim())

    def remove(self, key: Key) -> None:
        size = self._size(slot := self._leave(key))
        if self._states[slot] & _IN_SMALL:
            self._small.remove(slot)
            self._small_bytes -= size
        else:
            self._main.remove(slot)
        self._held_bytes -= size

    def _size(self, slot: int) -> int:
        return self._states[slot] >> _FLAG_BITS << 32 | self._sizes[slot]

    def _small_victim(self) -> int:
        """Promote segments up to one that becomes a ghost. Return its slot, or 0 if none does."""
        for _ in range(MAX_STEPS):
            if not (slot := self._small.oldest):
                break
            if self._states[slot] & MAX_HITS < HITS_TO_PROMOTE:
                self._ghosts.add(self._key_in(slot), self._size(slot))
                self._ghosts.trim(self.capacity_bytes * GHOST_SHARE)
                return slot
            self._small.remove(slot)
            self._small_bytes -= self._size(slot)
            self._states[slot] &= ~(_IN_SMALL | MAX_HITS)
            self._main.append(slot)
        return 0

    def _main_victim(self) -> int:
        main, states = self._main, self._states
        for _ in range(MAX_STEPS):
            if not states[slot := main.oldest] & MAX_HITS:
                break
            states[slot] -= 1
            main.remove(slot)
            main.append(slot)
        return main.oldest
