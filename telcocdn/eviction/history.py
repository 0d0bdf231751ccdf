"""What policies remember of segments that they do not hold, in arrays indexed by a key's hash.

There are many times more of these segments than of held ones, so none gets a Python object.
"""

import math
from array import array
from collections import deque
from collections.abc import Hashable

from telcocdn.eviction.policy import MAX_STEPS

_WAYS = 8
_MIN_SLOTS, _MAX_SLOTS = 2**16, 2**28
_STORED_BYTES_PER_SLOT = 2**17
_GROWTH_SLOTS = 2**12
_TAG_BYTES = _SIZE_BYTES = 5
_GHOST_BYTES = _TAG_BYTES + _SIZE_BYTES
_GHOSTS_PER_BUCKET, _MAX_BUCKETS = 128, 2**16
_GHOSTS_PER_BLOCK = 2**12
_GAPS_PER_GHOST = 3
_MASK = 2**64 - 1


def _digest(key: Hashable) -> int:
    """Return 64 well-mixed bits. An integer's own hash is the integer."""
    mixed = hash(key) * 0x9E3779B97F4A7C15 & _MASK
    mixed = (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93 & _MASK
    return mixed ^ mixed >> 32


def _bucket(digest: int, buckets: int) -> int:
    """Choose among buckets that are added one by one, each taking half of an older one's keys."""
    bit = 1 << buckets.bit_length()
    return bucket if (bucket := digest & bit - 1) < buckets else bucket - bit // 2


def _twin(bucket: int) -> int:
    """Return the bucket from which a new one takes its keys."""
    return bucket - (1 << bucket.bit_length() - 1)


class Scores:
    """A set-associative table of scores, sized for a store. A full set forgets its lowest."""

    def __init__(self, capacity_bytes: float) -> None:
        self._tags = array("I", [0]) * _MIN_SLOTS
        self._scores = array("d", [-math.inf]) * _MIN_SLOTS
        self.grow(capacity_bytes)

    def grow(self, capacity_bytes: float) -> None:
        """Set the size to which the table grows, a little with each score that it takes."""
        self._wanted = min(capacity_bytes / _STORED_BYTES_PER_SLOT, _MAX_SLOTS)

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
        if len(self._tags) < self._wanted:
            # A copy of a set leaves every score in the set that one more bit of its hash selects.
            twins = slice(first := _twin(len(self._tags)), first + _GROWTH_SLOTS)
            self._tags += self._tags[twins]
            self._scores += self._scores[twins]
        start, tag = self._place(key)
        scores = self._scores[start : start + _WAYS]
        slot = start + scores.index(min(scores))
        self._tags[slot], self._scores[slot] = tag, score

    def _place(self, key: Hashable) -> tuple[int, int]:
        digest = _digest(key)
        return _bucket(digest, len(self._tags) // _WAYS) * _WAYS, digest >> 32 or 1


class Ghosts:
    """A FIFO queue of evicted keys and their sizes, in 12 bytes each.

    A bucket lists its ghosts from old to new, each as a tag from its hash and a size. The queue
    has only the tags' first two bytes, which name a bucket. A ghost that returns leaves a gap of
    size zero until its turn comes.
    """

    def __init__(self) -> None:
        self._buckets, self._queue = [bytearray()], deque[bytearray]()
        self._bytes = self._ghosts = self._gaps = 0

    def add(self, key: Hashable, size: int) -> None:
        tag, size = self._tag(key), min(size, 256**_SIZE_BYTES - 1)
        if not size:
            return
        self._bucket_of(tag).extend(tag + size.to_bytes(_SIZE_BYTES))
        if not self._queue or len(self._queue[-1]) == 2 * _GHOSTS_PER_BLOCK:
            self._queue.append(bytearray())
        self._queue[-1] += tag[:2]
        self._bytes += size
        self._ghosts += 1
        if len(self._buckets) < min((self._ghosts + self._gaps) / _GHOSTS_PER_BUCKET, _MAX_BUCKETS):
            self._split()

    def pop(self, key: Hashable) -> bool:
        """Forget a key, and say whether it was a ghost."""
        bucket = self._bucket_of(tag := self._tag(key))
        at = bucket.rfind(tag)
        while at >= 0:
            if not at % _GHOST_BYTES and self._clear(bucket, at):
                return True
            at = bucket.rfind(tag, 0, at + _TAG_BYTES - 1)
        return False

    def trim(self, limit_bytes: float) -> None:
        """Forget the oldest, until the sizes of the others add up to no more than a limit.

        They also go if they keep too many gaps in the queue. A long job is left to later calls.
        """
        for _ in range(MAX_STEPS):
            most_gaps = MAX_STEPS + _GAPS_PER_GHOST * self._ghosts
            if self._bytes <= limit_bytes and self._gaps <= most_gaps:
                return
            self._clear(bucket := self._bucket_of(block := self._queue[0]), 0)
            del bucket[:_GHOST_BYTES], block[:2]
            self._gaps -= 1
            if not block:
                self._queue.popleft()

    @staticmethod
    def _tag(key: Hashable) -> bytes:
        return _digest(key).to_bytes(8)[:_TAG_BYTES]

    def _bucket_of(self, tag: bytes | bytearray) -> bytearray:
        return self._buckets[_bucket(tag[0] << 8 | tag[1], len(self._buckets))]

    def _clear(self, bucket: bytearray, at: int) -> bool:
        """Turn a ghost into a gap, unless it is one."""
        field = slice(at + _TAG_BYTES, at + _GHOST_BYTES)
        if size := int.from_bytes(bucket[field]):
            bucket[field] = bytes(_SIZE_BYTES)
            self._bytes -= size
            self._ghosts, self._gaps = self._ghosts - 1, self._gaps + 1
        return size > 0

    def _split(self) -> None:
        twin = _twin(len(self._buckets))
        both, self._buckets[twin] = self._buckets[twin], bytearray()
        self._buckets.append(bytearray())
        for at in range(0, len(both), _GHOST_BYTES):
            ghost = both[at : at + _GHOST_BYTES]
            self._bucket_of(ghost).extend(ghost)
