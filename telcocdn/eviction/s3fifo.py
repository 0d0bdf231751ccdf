"""S3-FIFO: a small queue filters out one-hit wonders before they reach the main queue.

The parameters and the treatment of a cache that is still filling are libCacheSim's defaults.
"""

from collections import OrderedDict

from telcocdn.eviction.history import Ghosts
from telcocdn.eviction.policy import DEFAULT_HALF_LIFE_S, EvictionPolicy, Key

SMALL_SHARE, GHOST_SHARE = 0.1, 0.9
HITS_TO_PROMOTE, MAX_HITS = 2, 3

_HIT_BITS = MAX_HITS.bit_length()


class S3Fifo(EvictionPolicy[Key]):
    """The two queues, oldest first. A value packs a segment's size and hits into one integer."""

    def __init__(self, capacity_bytes: float, half_life_s: float = DEFAULT_HALF_LIFE_S) -> None:
        super().__init__(capacity_bytes, half_life_s)
        self._small: OrderedDict[Key, int] = OrderedDict()
        self._main: OrderedDict[Key, int] = OrderedDict()
        self._small_bytes = self._held_bytes = 0
        self._ghosts, self._has_evicted = Ghosts(), False
        self._returning: tuple[Key, ...] = ()
        """The newcomer, if it was a ghost."""

    @property
    def _small_limit(self) -> int:
        return int(self.capacity_bytes * SMALL_SHARE)

    def admit(self, key: Key, size: int, weight: float, full: bool) -> bool:
        self._returning = (key,) if self._ghosts.pop(key) else ()
        return size < self._small_limit

    def insert(self, key: Key, size: int) -> None:
        overflows = not self._has_evicted and self._small_bytes >= self._small_limit
        if key in self._returning or overflows:
            self._main[key] = size << _HIT_BITS
        else:
            self._small[key] = size << _HIT_BITS
            self._small_bytes += size
        self._held_bytes += size
        self._returning = ()

    def hit(self, key: Key, weight: float) -> None:
        queue = self._small if key in self._small else self._main
        if queue[key] & MAX_HITS < MAX_HITS:
            queue[key] += 1

    def victim(self) -> Key:
        self._has_evicted = True
        if self._held_bytes - self._small_bytes <= self.capacity_bytes - self._small_limit:
            while self._small:
                key, packed = next(iter(self._small.items()))
                size = packed >> _HIT_BITS
                if packed & MAX_HITS < HITS_TO_PROMOTE:
                    self._ghosts.add(key, size)
                    self._ghosts.trim(self.capacity_bytes * GHOST_SHARE)
                    return key
                del self._small[key]
                self._small_bytes -= size
                self._main[key] = size << _HIT_BITS
        while self._main[key := next(iter(self._main))] & MAX_HITS:
            self._main[key] -= 1
            self._main.move_to_end(key)
        return key

    def remove(self, key: Key) -> None:
        if key in self._small:
            size = self._small.pop(key) >> _HIT_BITS
            self._small_bytes -= size
        else:
            size = self._main.pop(key) >> _HIT_BITS
        self._held_bytes -= size
