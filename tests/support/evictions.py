"""Seeded traces for eviction policies, and the plainest cache that can run a policy's class."""

import random

import numpy as np

from telcocdn.eviction.policy import Eviction, SlottedPolicy

SEEDED_CAPACITIES = {1: [25, 200, 1000], 2: [4_000, 20_000, 100_000]}
"""By seed. The objects of seed 1 have size 1, and those of seed 2 have sizes from 1 to 300."""


def seeded_trace(seed):
    """Return the objects and sizes of 10,000 Zipf requests, whose favourites change halfway."""
    rng = random.Random(seed)
    size_of = np.array([1 if seed == 1 else 1 + int(300 * rng.random()) for _ in range(3000)])
    ranks = rng.choices(range(3000), [1 / (rank + 5) for rank in range(3000)], k=10_000)
    objects = np.array([(rank + at // 5000 * 50) % 3000 for at, rank in enumerate(ranks)])
    return objects, size_of[objects]


class PlainCache:
    def __init__(self, name, capacity, **options):
        self.policy, self.held = Eviction(name, **options)(None, capacity), {}
        self.free = capacity

    def request(self, key, size=1, weight=1.0, now_s=0.0):
        """Say whether the request is a hit."""
        self.policy.now_s = now_s
        if key in self.held:
            self.policy.hit(key, weight)
            return True
        fits = size <= self.policy.capacity_bytes
        if fits and self.policy.admit(key, size, weight, size > self.free):
            self._make_room(size)
            self._insert(key, size)
        return False

    def _insert(self, key, size):
        self.policy.insert(key, size)
        self.held[key], self.free = size, self.free - size

    def remove(self, key):
        if key in self.held:
            self.policy.remove(key)
            self.free += self.held.pop(key)

    def resize(self, capacity):
        self.free += capacity - self.policy.capacity_bytes
        self.policy.resize(capacity)
        self._make_room(0)

    def _make_room(self, size):
        while self.free < size:
            self.remove(self.policy.victim())


class SlottedCache(PlainCache):
    """The same for 64-bit keys, which it keeps in a table as a real cache does."""

    def __init__(self, name, capacity, slots, **options):
        super().__init__(name, capacity, **options)
        self.slots = slots
        if isinstance(self.policy, SlottedPolicy):
            self.policy.use(slots)

    def _insert(self, key, size):
        self.slots.add(key)
        super()._insert(key, size)

    def remove(self, key):
        super().remove(key)
        if slot := self.slots.find(key):
            self.slots.remove(slot)
