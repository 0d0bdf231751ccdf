"""What policies remember of segments that they do not hold, in arrays indexed by a key's hash.

There are many times more of these segments than of held ones, so none gets a Python object.
"""

import math
from array import array
from collections.abc import Hashable

_WAYS = 8
_MIN_SLOTS, _MAX_SLOTS = 2**16, 2**28
_STORED_BYTES_PER_SLOT = 2**17
_MIN_GHOSTS = 64
_MASK = 2**64 - 1


def _digest(key: Hashable) -> int:
    """Return 64 well-mixed bits. An integer's own hash is the integer."""
    mixed = hash(key) * 0x9E3779B97F4A7C15 & _MASK
    mixed = (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93 & _MASK
    return mixed ^ mixed >> 32


class Scores:
    """A set-associative table of scores, sized for a store. A full set forgets its lowest."""

    def __init__(self, capacity_bytes: float) -> None:
        self._tags = array("I", [0]) * _MIN_SLOTS
        self._scores = array("d", [-math.inf]) * _MIN_SLOTS
        self.grow(capacity_bytes)

    def grow(self, capacity_bytes: float) -> None:
        # Repeating the table leaves every score in the set that one more bit of its hash selects.
        while len(self._tags) < min(capacity_bytes / _STORED_BYTES_PER_SLOT, _MAX_SLOTS):
            self._tags *= 2
            self._scores *= 2

    def pop(self, key: Hashable) -> float:
        """Forget a key, and return its score, or minus infinity."""
        start, tag = self._place(key)
        if tag not in (tags := self._tags[start : start + _WAYS]):
            return -math.inf
        slot = start + tags.index(tag)
        score, self._scores[slot], self._tags[slot] = self._scores[slot], -math.inf, 0
        return score

    def put(self, key: Hashable, score: float) -> None:
        """Remember the score of a key that is not in the table."""
        start, tag = self._place(key)
        scores = self._scores[start : start + _WAYS]
        slot = start + scores.index(min(scores))
        self._tags[slot], self._scores[slot] = tag, score

    def _place(self, key: Hashable) -> tuple[int, int]:
        digest = _digest(key)
        return digest * _WAYS % len(self._tags), digest >> 32 or 1


class Ghosts:
    """A FIFO queue of evicted keys and their sizes, as a ring with hash chains through it.

    Ghosts are numbered as they arrive, and a chain runs from newer to older. One that leaves need
    not be unlinked: a search stops at the first number that is below the oldest.
    """

    def __init__(self) -> None:
        self._clear(_MIN_GHOSTS)

    def _clear(self, slots: int) -> None:
        self._digests, self._sizes = array("Q", [0]) * slots, array("q", [0]) * slots
        self._chains, self._older = array("q", [0]) * slots, array("q", [0]) * slots
        self._slots, self._oldest, self._next, self._bytes = slots, 1, 1, 0

    def add(self, key: Hashable, size: int) -> None:
        if self._next - self._oldest == self._slots:
            self._rebuild()
        self._append(_digest(key), size)

    def pop(self, key: Hashable) -> bool:
        """Forget a key, and say whether it was a ghost."""
        digest = _digest(key)
        number = self._chains[digest % self._slots]
        while number >= self._oldest:
            slot = number % self._slots
            if self._digests[slot] == digest and self._sizes[slot]:
                self._bytes -= self._sizes[slot]
                self._sizes[slot] = 0
                return True
            number = self._older[slot]
        return False

    def trim(self, limit_bytes: float) -> None:
        """Forget the oldest, until the sizes of the others add up to no more than a limit."""
        while self._bytes > limit_bytes:
            self._bytes -= self._sizes[self._oldest % self._slots]
            self._oldest += 1

    def _append(self, digest: int, size: int) -> None:
        slot, chain = self._next % self._slots, digest % self._slots
        self._digests[slot], self._sizes[slot] = digest, size
        self._older[slot], self._chains[chain] = self._chains[chain], self._next
        self._next += 1
        self._bytes += size

    def _rebuild(self) -> None:
        """Move a full ring's ghosts to one with twice the room that they need."""
        digests, sizes, numbers = self._digests, self._sizes, range(self._oldest, self._next)
        self._clear(max(_MIN_GHOSTS, 2 * (len(sizes) - sizes.count(0))))
        for number in numbers:
            if size := sizes[slot := number % len(sizes)]:
                self._append(digests[slot], size)
