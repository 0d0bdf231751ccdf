"""Aged LFU: evict the segment with the fewest requests, each of which fades with a half-life.

A score is the logarithm of a count in which later requests weigh exponentially more. That orders
segments as fading every count would, touches only the requested one, and never overflows.
"""

import math
from array import array

from telcocdn.eviction.history import Scores
from telcocdn.eviction.policy import DEFAULT_HALF_LIFE_S, Key, SlottedPolicy
from telcocdn.eviction.slots import Slots


def with_request(score: float, weight: float, half_lives: float) -> float:
    """Return a score after one more request. Minus infinity stands for no requests."""
    if weight <= 0:
        return score
    added = half_lives * math.log(2.0) + (0.0 if weight == 1 else math.log(weight))
    if score == -math.inf:
        return added
    return max(score, added) + math.log(1.0 + math.exp(-abs(score - added)))


class Lfu(SlottedPolicy[Key]):
    """A binary heap of the held segments' slots, by score and then by arrival."""

    def __init__(self, capacity_bytes: float, half_life_s: float = DEFAULT_HALF_LIFE_S) -> None:
        super().__init__(capacity_bytes, half_life_s)
        self._not_held, self._heap, self._inserted = Scores(capacity_bytes), array("I"), 0

    def _take_columns(self, slots: Slots) -> None:
        self._scores: array[float] = slots.column("lfu.score", "d")
        self._arrivals: array[int] = slots.column("lfu.arrival", "I")
        self._positions = slots.column("lfu.position", "I")

    def admit(self, key: Key, size: int, weight: float, full: bool) -> bool:
        score = with_request(self._not_held.pop(key), weight, self.now_s / self.half_life_s)
        self._not_held.put(key, score)
        return not (full and self._heap and score < self._scores[self._heap[0]])

    def insert(self, key: Key, size: int) -> None:
        # Arrivals only break ties, so little is lost when their numbers start again.
        self._inserted = self._inserted + 1 & 0xFFFFFFFF
        self._heap.append(slot := self._enter(key))
        self._scores[slot], self._arrivals[slot] = self._not_held.pop(key), self._inserted
        self._settle(len(self._heap) - 1, slot)

    def hit(self, key: Key, weight: float) -> None:
        slot, half_lives = self._slot_of(key), self.now_s / self.half_life_s
        self._scores[slot] = with_request(self._scores[slot], weight, half_lives)
        self._settle(self._positions[slot], slot)

    def victim(self) -> Key:
        return self._key_in(self._heap[0])

    def remove(self, key: Key) -> None:
        slot, last = self._leave(key), self._heap.pop()
        self._not_held.put(key, self._scores[slot])
        if last != slot:
            self._settle(self._positions[slot], last)

    def resize(self, capacity_bytes: float) -> None:
        super().resize(capacity_bytes)
        self._not_held.grow(capacity_bytes)

    def _settle(self, at: int, slot: int) -> None:
        """Put a slot into the heap, starting from a position that is vacant."""
        heap, positions, is_lower = self._heap, self._positions, self._is_lower
        while at and is_lower(slot, other := heap[parent := (at - 1) // 2]):
            heap[at], positions[other], at = other, at, parent
        while (child := 2 * at + 1) < len(heap):
            child += child + 1 < len(heap) and is_lower(heap[child + 1], heap[child])
            if is_lower(slot, other := heap[child]):
                break
            heap[at], positions[other], at = other, at, child
        heap[at], positions[slot] = slot, at

    def _is_lower(self, slot: int, other: int) -> bool:
        ours, theirs = self._scores[slot], self._scores[other]
        return ours < theirs or (ours == theirs and self._arrivals[slot] < self._arrivals[other])
