"""LRU: evict the segment whose last request is the oldest."""

from collections import OrderedDict

from telcocdn.eviction.policy import DEFAULT_HALF_LIFE_S, EvictionPolicy, Key


class Lru(EvictionPolicy[Key]):
    """One queue, least recently used first."""

    def __init__(self, capacity_bytes: float, half_life_s: float = DEFAULT_HALF_LIFE_S) -> None:
        super().__init__(capacity_bytes, half_life_s)
        self._queue: OrderedDict[Key, None] = OrderedDict()

    def insert(self, key: Key, size: int) -> None:
        self._queue[key] = None

    def hit(self, key: Key, weight: float) -> None:
        self._queue.move_to_end(key)

    def victim(self) -> Key:
        return next(iter(self._queue))

    def remove(self, key: Key) -> None:
        del self._queue[key]
