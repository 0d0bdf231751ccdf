"""The set of a cache's pieces in 3 bytes each, and the lines in which it travels.

A piece's fingerprint is 34 bits of its digest: 10 choose a shard, which holds the other 24 in
order. Unlike a Bloom filter, the set can forget a piece and needs no size in advance. Of the pieces
that a cache with 2 million lacks, it claims one in 8,600, which costs a request in vain.
"""

from array import array
from base64 import b64decode, b64encode
from bisect import bisect_left
from collections.abc import Iterable, Iterator

SHARDS = 1024

_CHANGES_IN_A_LINE = 1000


class Fingerprints:
    """A multiset, so that two pieces with one fingerprint can leave one by one."""

    def __init__(self) -> None:
        self._shards: dict[int, tuple[array[int], bytearray]] = {}

    def __contains__(self, digest: int) -> bool:
        return self._find(digest) >= 0

    def add(self, digest: int) -> None:
        if not (shard := self._shards.get(digest % SHARDS)):
            shard = self._shards[digest % SHARDS] = array("H"), bytearray()
        at = bisect_left(shard[0], high := digest >> 18 & 0xFFFF)
        shard[0].insert(at, high)
        shard[1].insert(at, digest >> 10 & 0xFF)

    def discard(self, digest: int) -> None:
        if (at := self._find(digest)) >= 0:
            highs, lows = self._shards[digest % SHARDS]
            del highs[at], lows[at]

    def clear(self) -> None:
        self._shards.clear()

    def shard_line(self, number: int) -> bytes:
        """Return the line that gives a subscriber one shard, or nothing if that is empty."""
        highs, lows = self._shards.get(number) or (array("H"), bytearray())
        data = number.to_bytes(2, "little") + highs.tobytes() + lows
        return b"=s%b\n" % b64encode(data) if lows else b""

    def take_line(self, line: bytes) -> None:
        """Take in a shard or a batch of changes. Raise ValueError if the line is damaged."""
        data = b64decode(line[2:].rstrip(), validate=True)
        if line[1:2] == b"d":
            for change in array("Q", data):
                (self.add if change & 1 else self.discard)(change >> 1)
            return
        count, rest = divmod(len(data) - 2, 3)
        if rest or (number := int.from_bytes(data[:2], "little")) >= SHARDS:
            raise ValueError("not a shard")
        middle = 2 + 2 * count
        self._shards[number] = array("H", data[2:middle]), bytearray(data[middle:])

    def _find(self, digest: int) -> int:
        if shard := self._shards.get(digest % SHARDS):
            (highs, lows), high = shard, digest >> 18 & 0xFFFF
            at = bisect_left(highs, high)
            while at < len(highs) and highs[at] == high:
                if lows[at] == digest >> 10 & 0xFF:
                    return at
                at += 1
        return -1


def change_lines(changes: Iterable[int]) -> Iterator[bytes]:
    """Yield the lines for changes, each being twice a digest, plus 1 if the piece has come."""
    packed = array("Q", changes)
    for at in range(0, len(packed), _CHANGES_IN_A_LINE):
        yield b"=d%b\n" % b64encode(packed[at : at + _CHANGES_IN_A_LINE].tobytes())
