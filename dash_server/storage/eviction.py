"""Eviction: the accounts of a store's space, and the order in which pieces give it up.

Each tenant has an area with three queues. Pinned pieces are those that the plan stores. Lingering
pieces are those that an earlier plan stored, and go first. An eviction policy orders all others.
Their queue is called the LRU queue, after the default policy.

A piece is a slot in a table of digests. A new plan moves pieces one by one, while the cache serves.
"""

import math
import time
from array import array
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from itertools import count
from typing import NamedTuple

from dash_server.storage.queues import PolicyFactory, PolicyQueue, Queue
from telcocdn.eviction.slots import Slots


class Limits(NamedTuple):
    """The bytes that an area may hold in all, and in its LRU queue."""

    total_bytes: float
    lru_bytes: float


class Area:
    """The part of a store that holds one tenant's pieces, or those that have no tenant."""

    def __init__(self, limits: Limits, pinned: Queue, lru: PolicyQueue, lingering: Queue) -> None:
        self.limits, self.peak_bytes = limits, 0
        self.pinned, self.lru, self.lingering = pinned, lru, lingering
        self.waiting: list[Queue] = []
        """During a change of plan, the pieces that have yet to join the LRU queue, oldest first."""
        self.arrivals: Queue | None = None
        """The one of those that takes what was pinned, or was another area's."""

    @property
    def unpinned_bytes(self) -> int:
        return self.lru.bytes + (sum(queue.bytes for queue in self.waiting) if self.waiting else 0)

    @property
    def held_bytes(self) -> int:
        return self.pinned.bytes + self.unpinned_bytes + self.lingering.bytes

    def has_unpinned(self, queue: Queue) -> bool:
        return queue is self.lru or queue is self.lingering or queue in self.waiting


class Areas:
    """The areas of one store. It calls `on_removal` with each slot that is about to be freed."""

    def __init__(
        self,
        capacity_bytes: float,
        on_removal: Callable[[int], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.capacity_bytes, self._on_removal, self._clock = capacity_bytes, on_removal, clock
        self.slots = Slots()
        self.sizes: array[int] = self.slots.column("size", "I")
        self._where: array[int] = self.slots.column("queue", "H")
        self.is_settled = True
        """False during a change of plan. Nothing is then evicted for a newcomer, since the plan
        may pin what would go."""
        self._queues: dict[int, Queue] = {}
        self._areas: dict[str | None, Area] = {}
        self._areas[None] = self._new_area(Limits(math.inf, capacity_bytes))
        self._leaving: set[str | None] = set()
        self._policy_id: Hashable = None

    @property
    def pinned_bytes(self) -> int:
        return sum([area.pinned.bytes for area in self._areas.values()])

    @property
    def lru_bytes(self) -> int:
        return sum([area.unpinned_bytes for area in self._areas.values()])

    @property
    def lingering_bytes(self) -> int:
        return sum([area.lingering.bytes for area in self._areas.values()])

    @property
    def held_bytes(self) -> int:
        return sum([queue.bytes for queue in self._queues.values()])

    @property
    def tenants(self) -> dict[str, Area]:
        return {name: each for name, each in self._areas.items() if name}

    def area(self, tenant: str | None) -> Area:
        return self._areas.get(tenant) or self._areas[None]

    def is_in(self, slot: int, queue: Queue) -> bool:
        return self._where[slot] == queue.number

    def is_pinned(self, slot: int) -> bool:
        return self._queues[self._where[slot]].pins

    def has_policy(self, slot: int) -> bool:
        return self._queues[self._where[slot]].policy is not None

    def refresh(self, slot: int, weight: float = 1) -> None:
        """Count a hit. Only LRU sees one of weight 0, which is for a request already counted."""
        if slot:
            self._queues[self._where[slot]].refresh(slot, weight)

    def admit(self, digest: int, size: int, area: Area, weight: float = 1) -> bool:
        """Count a request for an unpinned piece that is not held, and say whether to keep it."""
        return area.lru.policy is None or area.lru.admit(
            digest,
            size,
            weight,
            area.lru.bytes + size > self.room_bytes(area, pinned=False)
            or self.pinned_bytes + self.lru_bytes + size > self.capacity_bytes,
        )

    def free_bytes(self, tenant: str | None) -> float:
        """Return how much more an area can take unpinned without evicting."""
        return self._allowed_bytes(area := self.area(tenant), False) - area.unpinned_bytes

    def room_bytes(self, area: Area, *, pinned: bool) -> float:
        """Return how large a newcomer may be."""
        room = self._allowed_bytes(area, pinned)
        if self.is_settled:
            return room
        free = min(self.capacity_bytes - self.held_bytes, area.limits.total_bytes - area.held_bytes)
        return min(room - (0 if pinned else area.unpinned_bytes), free)

    def make_room(self, size: int, area: Area, *, pinned: bool) -> None:
        """Evict until a piece fits its LRU queue, its tenant's limit and the store."""
        if not pinned:
            self._evict([area.lru], area.lru.bytes + size - area.limits.lru_bytes)
        self._evict([area.lingering, area.lru], area.held_bytes + size - area.limits.total_bytes)
        if (excess := self.held_bytes + size - self.capacity_bytes) > 0:
            self._evict(self._evictable(area), excess)

    def retire_oldest(self, size: int, area: Area) -> None:
        """Drop an area's oldest pinned pieces until a newcomer fits, if it ever can."""
        if size <= area.limits.total_bytes:
            self._evict([area.pinned], size - self._allowed_bytes(area, True))

    def free(self, size: int, area: Area, *, pinned: bool) -> bool:
        """Evict that many bytes for a newcomer that the disk refused, and say if any went."""
        before = len(self.slots)
        if self.is_settled:
            self._evict(self._evictable(area) if pinned else [area.lingering, area.lru], size)
        return len(self.slots) < before

    def add(self, slot: int, size: int, area: Area, *, pinned: bool) -> None:
        """Take in a piece to which `slots` has just given a slot."""
        self.sizes[slot] = size
        self._join(slot, area.pinned if pinned else area.lru)
        area.peak_bytes = max(area.peak_bytes, area.held_bytes)

    def restore(self, digest: int, size: int) -> int:
        """Take over a piece that a restarted cache has on its disk, and return its slot."""
        self.sizes[slot := self.slots.add(digest)] = size
        area = self._areas[None]
        self._join(slot, area.arrivals or self._arrivals(area))
        return slot

    def remove(self, slot: int) -> None:
        self._queues[self._where[slot]].pop(slot)
        self._on_removal(slot)
        self._where[slot] = 0
        self.slots.remove(slot)

    def holds(self, slot: int) -> bool:
        return bool(self._where[slot])

    def set_limits(
        self,
        limits: Mapping[str | None, Limits],
        policy: PolicyFactory | None = None,
        policy_id: Hashable = None,
    ) -> None:
        """Begin a change of plan. `place` for each piece that it concerns, and `settle`, follow.

        `policy` makes each area's eviction policy, by default LRU. The areas keep their policies,
        with all that these have learnt, while `policy_id` stays equal. It defaults to `policy`.
        """
        identity = policy if policy_id is None else policy_id
        is_same, self._policy_id, self.is_settled = identity == self._policy_id, identity, False
        self._leaving = self._areas.keys() - limits.keys()
        for tenant in self._leaving:
            self._areas[tenant].limits = Limits(0, 0)
        for tenant, each in limits.items():
            area = self._areas[tenant] = self._areas.get(tenant) or self._new_area(each)
            area.limits, capacity_bytes = each, min(self.capacity_bytes, *each)
            if is_same and area.lru.resize(capacity_bytes):
                continue
            area.lru.policy = None
            fresh = PolicyQueue(self.slots, self._number(), self._clock)
            if policy and fresh.start(policy, tenant, capacity_bytes):
                area.waiting.append(area.lru)
                area.lru = self._queues[fresh.number] = fresh

    def place(self, slot: int, area: Area, *, pinned: bool) -> None:
        """Move a piece to where a new plan has it."""
        queue = self._queues[self._where[slot]]
        if not (queue is area.pinned if pinned else area.has_unpinned(queue)):
            self._move(slot, area.pinned if pinned else area.arrivals or self._arrivals(area))

    def settle(self, *, linger: bool) -> Iterator[None]:
        """Keep what is unpinned only as far as the LRU queues have room, in small steps.

        With `linger` it stays until its room is needed, so that peers can fill from it.
        """
        for area in [*self._areas.values()]:
            yield from self._rank(area)
            lru, lingering = area.lru, area.lingering
            while (slot := lingering.newest) and (
                lru.bytes + self.sizes[slot] <= area.limits.lru_bytes
            ):
                self._move(slot, lru, as_oldest=True)
                yield
            while linger and lru.bytes > area.limits.lru_bytes:
                self._move(lru.victim(), lingering)
                yield
            while not linger and lingering.oldest:
                self.remove(lingering.oldest)
                yield
            while lru.oldest and lru.bytes > self._allowed_bytes(area, False):
                self.remove(lru.victim())
                yield
            for queue in lingering, lru:
                while queue.oldest and area.held_bytes > area.limits.total_bytes:
                    self.remove(queue.victim())
                    yield
        for queue in self._evictable(self._areas[None]):
            while queue.oldest and self.held_bytes > self.capacity_bytes:
                self.remove(queue.victim())
                yield

    def overfull(self) -> list[Area]:
        """Return the areas that pin more than their limit."""
        return [
            each for each in self._areas.values() if each.pinned.bytes > each.limits.total_bytes
        ]

    def finish_change(self) -> None:
        for tenant, area in [*self._areas.items()]:
            area.peak_bytes = max(area.peak_bytes, area.held_bytes)
            if tenant in self._leaving and not area.held_bytes:
                del self._areas[tenant]
                for queue in area.pinned, area.lru, area.lingering, *area.waiting:
                    del self._queues[queue.number]
        self.is_settled = True

    def _rank(self, area: Area) -> Iterator[None]:
        """Hand the waiting pieces to the area's policy. They count as older than what it has."""
        as_oldest = bool(area.lru.oldest)
        while area.waiting:
            queue = area.waiting[-1 if as_oldest else 0]
            if not queue.oldest:
                area.waiting.remove(self._queues.pop(queue.number))
                area.arrivals = None if queue is area.arrivals else area.arrivals
            elif not area.limits.lru_bytes:
                self._move(queue.oldest, area.lingering)
                yield
            else:
                slot = queue.newest if as_oldest else queue.oldest
                self._move(slot, area.lru, as_oldest=as_oldest)
                yield

    def _arrivals(self, area: Area) -> Queue:
        area.arrivals = self._new_queue()
        area.waiting.insert(0, area.arrivals)
        return area.arrivals

    def _number(self) -> int:
        return next(number for number in count(1) if number not in self._queues)

    def _new_queue(self, *, pins: bool = False) -> Queue:
        queue = Queue(self.slots, self._number(), pins=pins)
        self._queues[queue.number] = queue
        return queue

    def _new_area(self, limits: Limits) -> Area:
        lru = PolicyQueue(self.slots, self._number(), self._clock)
        self._queues[lru.number] = lru
        return Area(limits, self._new_queue(pins=True), lru, self._new_queue())

    def _allowed_bytes(self, area: Area, pinned: bool) -> float:
        unpinned = area.limits.total_bytes - area.pinned.bytes
        room = min(self.capacity_bytes - self.pinned_bytes, unpinned)
        return room if pinned else min(room, area.limits.lru_bytes)

    def _evictable(self, first: Area) -> list[Queue]:
        areas = [first, *self._areas.values()]
        return [*(each.lingering for each in areas), *(each.lru for each in areas)]

    def _join(self, slot: int, queue: Queue, *, as_oldest: bool = False) -> None:
        self._where[slot] = queue.number
        queue.add(slot, as_oldest)

    def _move(self, slot: int, queue: Queue, *, as_oldest: bool = False) -> None:
        self._queues[self._where[slot]].pop(slot)
        self._join(slot, queue, as_oldest=as_oldest)

    def _evict(self, queues: Iterable[Queue], excess_bytes: float) -> None:
        for queue in queues:
            while queue.oldest and excess_bytes > 0:
                excess_bytes -= self.sizes[victim := queue.victim()]
                self.remove(victim)
