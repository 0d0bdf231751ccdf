"""Eviction: the accounts of a store's space, and the order in which pieces give it up.

Each tenant has an area with three queues. Pinned pieces are those that the plan stores. Lingering
pieces are those that an earlier plan stored, and go first. An eviction policy orders all others.
Their queue is called the LRU queue, after the default policy.
"""

import logging
import math
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from telcocdn.eviction.lru import Lru
from telcocdn.eviction.policy import EvictionPolicy, checked_victim
from telcocdn.plugins import describe_failure

PolicyFactory = Callable[[str | None, float], EvictionPolicy[Any]]
"""From a tenant, or None, and a capacity in bytes to the policy of that tenant's area."""

_Answer = TypeVar("_Answer")

log = logging.getLogger(__name__)


class Limits(NamedTuple):
    """The bytes that an area may hold in all, and in its LRU queue."""

    total_bytes: float
    lru_bytes: float


class LruQueue:
    """Pieces' names and sizes, least recently used first."""

    def __init__(self) -> None:
        self.sizes: OrderedDict[str, int] = OrderedDict()
        self.bytes = 0

    def add(self, name: str, size: int) -> None:
        self.sizes[name] = size
        self.bytes += size

    def pop(self, name: str) -> int:
        self.bytes -= (size := self.sizes.pop(name, 0))
        return size

    def refresh(self, name: str) -> None:
        if name in self.sizes:
            self.sizes.move_to_end(name)

    def victim(self) -> str:
        return next(iter(self.sizes))


class PolicyQueue(LruQueue):
    """A queue whose victims a policy chooses. Without one, or once it has failed, LRU does."""

    def __init__(self, clock: Callable[[], float]) -> None:
        super().__init__()
        self._clock = clock
        self._policy: EvictionPolicy[str] | None = None

    def start(self, make: PolicyFactory, tenant: str | None, capacity_bytes: float) -> None:
        """Hand the pieces to a new policy, least recently used first."""
        try:
            policy = make(tenant, capacity_bytes)
        except Exception as error:
            self._give_up(error)
            return
        # The queue is in LRU order already, and a second copy would double its memory.
        if type(policy) is not Lru:
            self._policy = policy
            self._ask(lambda policy: self._catch_up(policy, {}))

    def take_over(self, before: "PolicyQueue", capacity_bytes: float) -> bool:
        """Continue with an earlier queue's policy, and say whether it had one."""
        self._policy = before._policy
        self._ask(lambda policy: policy.resize(capacity_bytes))
        self._ask(lambda policy: self._catch_up(policy, before.sizes))
        return before._policy is not None

    def admit(self, name: str, size: int, weight: float, full: bool) -> bool:
        return self._ask(lambda policy: bool(policy.admit(name, size, weight, full))) is not False

    def add(self, name: str, size: int) -> None:
        super().add(name, size)
        if self._policy is not None:
            self._ask(lambda policy: policy.insert(name, size))

    def pop(self, name: str) -> int:
        if self._policy is not None and name in self.sizes:
            self._ask(lambda policy: policy.remove(name))
        return super().pop(name)

    def refresh(self, name: str, weight: float = 1) -> None:
        super().refresh(name)
        if self._policy is not None and weight and name in self.sizes:
            self._ask(lambda policy: policy.hit(name, weight))

    def victim(self) -> str:
        return self._ask(lambda policy: checked_victim(policy, self.sizes)) or super().victim()

    def _catch_up(self, policy: EvictionPolicy[str], known: Mapping[str, int]) -> None:
        for name in known:
            if name not in self.sizes:
                policy.remove(name)
        for name, size in self.sizes.items():
            if name not in known:
                policy.insert(name, size)

    def _ask(self, question: Callable[[EvictionPolicy[str]], _Answer]) -> _Answer | None:
        if self._policy is None:
            return None
        try:
            self._policy.now_s = self._clock()
            return question(self._policy)
        except Exception as error:
            self._give_up(error)
            return None

    def _give_up(self, error: Exception) -> None:
        self._policy, why = None, describe_failure(error)
        log.error("the eviction policy failed, so LRU evicts until the next plan:\n%s", why)


class Area:
    """The part of a store that holds one tenant's pieces, or those that have no tenant."""

    def __init__(self, limits: Limits, clock: Callable[[], float]) -> None:
        self.limits, self.peak_bytes = limits, 0
        self.pinned, self.lru, self.lingering = LruQueue(), PolicyQueue(clock), LruQueue()

    @property
    def held_bytes(self) -> int:
        return self.pinned.bytes + self.lru.bytes + self.lingering.bytes

    def pieces(self) -> list[tuple[str, int]]:
        queues = self.lingering, self.pinned, self.lru
        return [piece for queue in queues for piece in queue.sizes.items()]


class Areas:
    """The areas of one store. It calls `on_removal` for each piece that has to go."""

    def __init__(
        self,
        capacity_bytes: float,
        on_removal: Callable[[str], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._capacity_bytes, self._on_removal, self._clock = capacity_bytes, on_removal, clock
        self._areas: dict[str | None, Area] = {None: Area(Limits(math.inf, capacity_bytes), clock)}
        self._policy_id: Hashable = None
        self._tenant_of: Callable[[str], str | None] = lambda name: None
        self._where: dict[str, Area] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._where

    def __iter__(self) -> Iterator[str]:
        return iter([name for area in self._areas.values() for name, _ in area.pieces()])

    @property
    def pinned_bytes(self) -> int:
        return sum(area.pinned.bytes for area in self._areas.values())

    @property
    def lru_bytes(self) -> int:
        return sum(area.lru.bytes for area in self._areas.values())

    @property
    def lingering_bytes(self) -> int:
        return sum(area.lingering.bytes for area in self._areas.values())

    @property
    def tenants(self) -> dict[str, Area]:
        return {name: area for name, area in self._areas.items() if name}

    def refresh(self, name: str, weight: float = 1) -> None:
        """Count a hit. Only LRU sees one of weight 0, which is for a request already counted."""
        if area := self._where.get(name):
            area.lru.refresh(name, weight)

    def admit(self, name: str, size: int, weight: float = 1) -> bool:
        """Count a request for an unpinned piece that is not held, and say whether to keep it."""
        area = self._area_for(name)
        full = (
            area.lru.bytes + size > self._room_bytes(area, pinned=False)
            or self.pinned_bytes + self.lru_bytes + size > self._capacity_bytes
        )
        return area.lru.admit(name, size, weight, full)

    def free_bytes(self, tenant: str | None) -> float:
        """Return how much more an area can take unpinned without evicting."""
        area = self._areas.get(tenant, self._areas[None])
        return self._room_bytes(area, pinned=False) - area.lru.bytes

    def room_bytes(self, name: str, *, pinned: bool) -> float:
        """Return how large a piece of this name may be."""
        return self._room_bytes(self._area_for(name), pinned)

    def make_room(self, name: str, size: int, *, pinned: bool) -> None:
        """Evict until a piece fits its LRU queue, its tenant's limit and the store."""
        area = self._area_for(name)
        if not pinned:
            self._evict([area.lru], area.lru.bytes + size - area.limits.lru_bytes)
        self._evict([area.lingering, area.lru], area.held_bytes + size - area.limits.total_bytes)
        areas = [area, *self._areas.values()]
        excess = sum(each.held_bytes for each in areas[1:]) + size - self._capacity_bytes
        self._evict([*(each.lingering for each in areas), *(each.lru for each in areas)], excess)

    def free(self, name: str, size: int) -> None:
        """Evict that many bytes from the LRU queue to which a piece would belong."""
        self._evict([self._area_for(name).lru], size)

    def add(self, name: str, size: int, *, pinned: bool) -> None:
        area = self._place(name, size, pinned)
        area.peak_bytes = max(area.peak_bytes, area.held_bytes)

    def restore(self, pieces: Iterable[tuple[str, int]]) -> None:
        """Take over what a restarted cache finds on its disk, oldest first, as far as it fits."""
        for name, size in pieces:
            self._place(name, size, pinned=False)
        lru = self._areas[None].lru
        self._evict([lru], lru.bytes - self._capacity_bytes)

    def remove(self, name: str) -> None:
        area = self._where.pop(name)
        for queue in area.pinned, area.lru, area.lingering:
            queue.pop(name)
        self._on_removal(name)

    def arrange(
        self,
        is_pinned: Callable[[str], bool],
        limits: Mapping[str | None, Limits],
        tenant_of: Callable[[str], str | None] = lambda name: None,
        *,
        linger: bool = False,
        stays: Callable[[str], bool] = lambda name: False,
        policy: PolicyFactory | None = None,
        policy_id: Hashable = None,
    ) -> None:
        """Follow a new plan. What it does not pin stays only as long as the LRU area has room.

        With `linger` it stays until its room is needed, so that peers can fill from it. If a
        tenant's pinned pieces pass its limit, those for which `stays` holds go last.

        `policy` makes each area's eviction policy, by default LRU. The areas keep their policies,
        with all that these have learnt, while `policy_id` stays equal. It defaults to `policy`.
        """
        before, self._tenant_of = self._areas, tenant_of
        self._areas = {key: Area(each, self._clock) for key, each in limits.items()}
        for name, size in (piece for area in before.values() for piece in area.pieces()):
            self._place(name, size, is_pinned(name))
        self._set_policies(before, policy, policy if policy_id is None else policy_id)
        for area in self._areas.values():
            while linger and area.lru.bytes > area.limits.lru_bytes:
                name = area.lru.victim()
                area.lingering.add(name, area.lru.pop(name))
            self._evict([area.lru], area.lru.bytes - self._room_bytes(area, pinned=False))
            if area.held_bytes > area.limits.total_bytes:
                for name in [*filter(stays, area.pinned.sizes)]:
                    area.pinned.refresh(name)
                excess = area.held_bytes - area.limits.total_bytes
                self._evict([area.lingering, area.lru, area.pinned], excess)
        for key, area in self._areas.items():
            area.peak_bytes = max(area.held_bytes, before.get(key, area).peak_bytes)

    def _set_policies(
        self, before: Mapping[str | None, Area], make: PolicyFactory | None, identity: Hashable
    ) -> None:
        is_same, self._policy_id = identity == self._policy_id, identity
        if make is None:
            return
        for tenant, area in self._areas.items():
            capacity_bytes = min(self._capacity_bytes, *area.limits)
            earlier = before.get(tenant) if is_same else None
            if not (earlier and area.lru.take_over(earlier.lru, capacity_bytes)):
                area.lru.start(make, tenant, capacity_bytes)

    def _area_for(self, name: str) -> Area:
        return self._areas.get(self._tenant_of(name), self._areas[None])

    def _room_bytes(self, area: Area, pinned: bool) -> float:
        unpinned = area.limits.total_bytes - area.pinned.bytes
        room = min(self._capacity_bytes - self.pinned_bytes, unpinned)
        return room if pinned else min(room, area.limits.lru_bytes)

    def _place(self, name: str, size: int, pinned: bool) -> Area:
        area = self._where[name] = self._area_for(name)
        (area.pinned if pinned else area.lru).add(name, size)
        return area

    def _evict(self, queues: Iterable[LruQueue], excess_bytes: float) -> None:
        for queue in queues:
            while queue.sizes and excess_bytes > 0:
                excess_bytes -= queue.sizes[victim := queue.victim()]
                self.remove(victim)
