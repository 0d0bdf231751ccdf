"""Aged LFU: evict the segment with the fewest requests, each of which fades with a half-life.

A score is the logarithm of a count in which later requests weigh exponentially more. That orders
segments as fading every count would, touches only the requested one, and never overflows.
"""

import math
from array import array

from telcocdn.eviction.history import Scores
from telcocdn.eviction.policy import DEFAULT_HALF_LIFE_S, EvictionPolicy, Key


def with_request(score: float, weight: float, half_lives: float) -> float:
    """Return a score after one more request. Minus infinity stands for no requests."""
    if weight <= 0:
        return score
    added = half_lives * math.log(2.0) + (0.0 if weight == 1 else math.log(weight))
    if score == -math.inf:
        return added
    return max(score, added) + math.log(1.0 + math.exp(-abs(score - added)))


class Lfu(EvictionPolicy[Key]):
    """A binary heap of the held segments, by score and then by arrival, in parallel arrays."""

    def __init__(self, capacity_bytes: float, half_life_s: float = DEFAULT_HALF_LIFE_S) -> None:
        super().__init__(capacity_bytes, half_life_s)
        self._not_held = Scores(capacity_bytes)
        self._keys: list[Key] = []
        self._scores, self._arrivals, self._inserted = array("d"), array("q"), 0
        self._position: dict[Key, int] = {}

    def admit(self, key: Key, size: int, weight: float, full: bool) -> bool:
        score = with_request(self._not_held.pop(key), weight, self.now_s / self.half_life_s)
        self._not_held.put(key, score)
        return not (full and self._keys and score < self._scores[0])

    def insert(self, key: Key, size: int) -> None:
        self._inserted += 1
        self._keys.append(key)
        self._scores.append(score := self._not_held.pop(key))
        self._arrivals.append(self._inserted)
        self._settle(len(self._keys) - 1, key, score, self._inserted)

    def hit(self, key: Key, weight: float) -> None:
        at = self._position[key]
        score = with_request(self._scores[at], weight, self.now_s / self.half_life_s)
        # The stored key, because the caller's equal one would be a second object to keep.
        self._settle(at, self._keys[at], score, self._arrivals[at])

    def victim(self) -> Key:
        return self._keys[0]

    def remove(self, key: Key) -> None:
        at = self._position.pop(key)
        self._not_held.put(key, self._scores[at])
        last = self._keys.pop(), self._scores.pop(), self._arrivals.pop()
        if at < len(self._keys):
            self._settle(at, *last)

    def resize(self, capacity_bytes: float) -> None:
        super().resize(capacity_bytes)
        self._not_held.grow(capacity_bytes)

    def _settle(self, at: int, key: Key, score: float, arrival: int) -> None:
        """Put a segment into the heap, starting from a position that is vacant."""
        rank, length = (score, arrival), len(self._keys)
        while at and rank < self._rank(parent := (at - 1) // 2):
            self._set(at, self._keys[parent], *self._rank(parent))
            at = parent
        while (child := 2 * at + 1) < length:
            child += child + 1 < length and self._rank(child + 1) < self._rank(child)
            if rank < self._rank(child):
                break
            self._set(at, self._keys[child], *self._rank(child))
            at = child
        self._set(at, key, score, arrival)

    def _rank(self, at: int) -> tuple[float, int]:
        return self._scores[at], self._arrivals[at]

    def _set(self, at: int, key: Key, score: float, arrival: int) -> None:
        self._keys[at], self._scores[at], self._arrivals[at] = key, score, arrival
        self._position[key] = at
