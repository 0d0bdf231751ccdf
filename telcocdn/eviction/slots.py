"""A compact table of 64-bit keys, and queues through it. No key gets a Python object.

A dict takes over 100 bytes for each key, and stops its thread while it doubles. This table takes
16, and grows by one bucket at a time (Litwin's linear hashing).
"""

from array import array
from typing import Any
from weakref import WeakValueDictionary

_GROWTH = 256


class Slots:
    """Numbers for well-mixed keys, counted from 1. A number is used again once its key has left."""

    def __init__(self) -> None:
        self._columns: WeakValueDictionary[str, array[Any]] = WeakValueDictionary()
        self._allotted, self._used, self._free, self._count = 1, 1, 0, 0
        self.keys, self._chain = self.column("keys", "Q"), self.column("chain", "I")
        self._buckets, self._mask = array("I", [0]), 1

    def __len__(self) -> int:
        return self._count

    @property
    def end(self) -> int:
        """One more than the highest slot that has been used."""
        return self._used

    def column(self, name: str, typecode: str) -> "array[Any]":
        """Return an array with an item for each slot, which grows with the table.

        All who ask for a name share its array, which is freed when none of them holds it. A slot
        that is used again has the values that its last key left.
        """
        if (column := self._columns.get(name)) is None:
            column = self._columns[name] = array(typecode, [0]) * self._allotted
        return column

    def find(self, key: int) -> int:
        """Return a key's slot, or 0."""
        buckets, keys, bucket = self._buckets, self.keys, key & self._mask
        slot = buckets[bucket if bucket < len(buckets) else bucket & self._mask >> 1]
        while slot and keys[slot] != key:
            slot = self._chain[slot]
        return slot

    def add(self, key: int) -> int:
        """Give a slot to a key that has none."""
        if slot := self._free:
            self._free = self._chain[slot]
        else:
            slot, self._used = self._used, self._used + 1
            if slot == self._allotted:
                self._allotted += _GROWTH
                for column in [*self._columns.values()]:
                    column.frombytes(bytes(_GROWTH * column.itemsize))
            self._split()
        bucket = self._bucket(key)
        self.keys[slot], self._chain[slot], self._buckets[bucket] = key, self._buckets[bucket], slot
        self._count += 1
        return slot

    def remove(self, slot: int) -> None:
        chain, bucket = self._chain, self._bucket(self.keys[slot])
        if (before := self._buckets[bucket]) == slot:
            self._buckets[bucket] = chain[slot]
        else:
            while chain[before] != slot:
                before = chain[before]
            chain[before] = chain[slot]
        self.keys[slot], chain[slot], self._free = 0, self._free, slot
        self._count -= 1

    def _bucket(self, key: int) -> int:
        bucket = key & self._mask
        return bucket if bucket < len(self._buckets) else bucket & self._mask >> 1

    def _split(self) -> None:
        """Add a bucket, and move to it the keys of its twin that have one more bit set."""
        buckets, chain, keys = self._buckets, self._chain, self.keys
        if (new := len(buckets)) > self._mask:
            self._mask = 2 * self._mask + 1
        bit = self._mask + 1 >> 1
        slot, stay, move = buckets[new - bit], 0, 0
        while slot:
            following = chain[slot]
            if keys[slot] & bit:
                chain[slot], move = move, slot
            else:
                chain[slot], stay = stay, slot
            slot = following
        buckets[new - bit] = stay
        buckets.append(move)


class SlotQueue:
    """A doubly linked list of slots. Queues of one `family` share their links.

    A slot is therefore in at most one queue of a family. 0 stands for no slot.
    """

    def __init__(self, slots: Slots, family: str) -> None:
        self.older: array[int] = slots.column(f"{family}.older", "I")
        self.newer: array[int] = slots.column(f"{family}.newer", "I")
        self.oldest = self.newest = 0

    def append(self, slot: int) -> None:
        self.older[slot], self.newer[slot] = self.newest, 0
        if self.newest:
            self.newer[self.newest] = slot
        else:
            self.oldest = slot
        self.newest = slot

    def prepend(self, slot: int) -> None:
        self.older[slot], self.newer[slot] = 0, self.oldest
        if self.oldest:
            self.older[self.oldest] = slot
        else:
            self.newest = slot
        self.oldest = slot

    def remove(self, slot: int) -> None:
        older, newer = self.older[slot], self.newer[slot]
        if older:
            self.newer[older] = newer
        else:
            self.oldest = newer
        if newer:
            self.older[newer] = older
        else:
            self.newest = older
