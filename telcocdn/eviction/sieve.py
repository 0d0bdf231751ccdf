"""SIEVE: a hand sweeps from old to new, and evicts what had no hit since it last passed."""

from telcocdn.eviction.policy import MAX_STEPS, Key, SlottedPolicy
from telcocdn.eviction.slots import SlotQueue, Slots


class Sieve(SlottedPolicy[Key]):
    """One queue in order of arrival. A hand that is at no slot starts from the oldest."""

    def _take_columns(self, slots: Slots) -> None:
        self._queue, self._had_hit = SlotQueue(slots, "sieve"), slots.column("sieve.hit", "B")
        self._hand = 0

    def insert(self, key: Key, size: int) -> None:
        self._queue.append(slot := self._enter(key))
        self._had_hit[slot] = False

    def hit(self, key: Key, weight: float) -> None:
        self._had_hit[self._slot_of(key)] = True

    def victim(self) -> Key:
        queue, had_hit = self._queue, self._had_hit
        hand = self._hand or queue.oldest
        for _ in range(MAX_STEPS):
            if not had_hit[hand]:
                break
            had_hit[hand] = False
            hand = queue.newer[hand] or queue.oldest
        self._hand = hand
        return self._key_in(hand)

    def remove(self, key: Key) -> None:
        if (slot := self._leave(key)) == self._hand:
            self._hand = self._queue.newer[slot]
        self._queue.remove(slot)
