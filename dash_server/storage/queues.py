"""The queues of an area, and the guard around the eviction policy that orders one of them."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from telcocdn.eviction.lru import Lru
from telcocdn.eviction.policy import EvictionPolicy, SlottedPolicy, checked_victim
from telcocdn.eviction.slots import SlotQueue, Slots
from telcocdn.plugins import describe_failure

PolicyFactory = Callable[[str | None, float], EvictionPolicy[Any]]
"""From a tenant, or None, and a capacity in bytes to the policy of that tenant's area."""

_Answer = TypeVar("_Answer")

log = logging.getLogger(__name__)


class Queue(SlotQueue):
    """Pieces in the order of their arrival, and the sum of their sizes."""

    policy: EvictionPolicy[int] | None = None

    def __init__(self, slots: Slots, number: int, *, pins: bool = False) -> None:
        super().__init__(slots, "area")
        self.number, self.pins, self.bytes = number, pins, 0
        self._sizes = slots.column("size", "I")

    def add(self, slot: int, as_oldest: bool = False) -> None:
        (self.prepend if as_oldest else self.append)(slot)
        self.bytes += self._sizes[slot]

    def pop(self, slot: int) -> None:
        self.remove(slot)
        self.bytes -= self._sizes[slot]

    def refresh(self, slot: int, weight: float) -> None:
        pass

    def victim(self) -> int:
        return self.oldest


class PolicyQueue(Queue):
    """A queue whose victims a policy chooses. Without one, or once it has failed, LRU does.

    The policy knows a piece by its digest.
    """

    def __init__(self, slots: Slots, number: int, clock: Callable[[], float]) -> None:
        super().__init__(slots, number)
        self._slots, self._where, self._clock = slots, slots.column("queue", "H"), clock

    def __contains__(self, digest: object) -> bool:
        return isinstance(digest, int) and self._where[self._slots.find(digest)] == self.number

    def start(self, make: PolicyFactory, tenant: str | None, capacity_bytes: float) -> bool:
        """Give the empty queue a policy, and say whether that is another than LRU."""
        try:
            policy = make(tenant, capacity_bytes)
            if isinstance(policy, SlottedPolicy):
                policy.use(self._slots)
        except Exception as error:
            self._give_up(error)
            return False
        self.policy = None if type(policy) is Lru else policy
        return self.policy is not None

    def resize(self, capacity_bytes: float) -> bool:
        """Tell the policy of a new capacity, and say whether there was one to tell."""
        had_one = self.policy is not None
        self._ask(lambda policy: policy.resize(capacity_bytes))
        return had_one

    def admit(self, digest: int, size: int, weight: float, full: bool) -> bool:
        return self._ask(lambda policy: bool(policy.admit(digest, size, weight, full))) is not False

    def add(self, slot: int, as_oldest: bool = False) -> None:
        super().add(slot, as_oldest)
        if self.policy is not None:
            self._ask(lambda policy: policy.insert(self._slots.keys[slot], self._sizes[slot]))

    def pop(self, slot: int) -> None:
        if self.policy is not None:
            self._ask(lambda policy: policy.remove(self._slots.keys[slot]))
        super().pop(slot)

    def refresh(self, slot: int, weight: float) -> None:
        if slot != self.newest:
            self.remove(slot)
            self.append(slot)
        if self.policy is not None and weight:
            self._ask(lambda policy: policy.hit(self._slots.keys[slot], weight))

    def victim(self) -> int:
        if self.policy is None:
            return self.oldest
        return (
            self._ask(lambda policy: self._slots.find(checked_victim(policy, self))) or self.oldest
        )

    def _ask(self, question: Callable[[EvictionPolicy[int]], _Answer]) -> _Answer | None:
        if self.policy is None:
            return None
        try:
            self.policy.now_s = self._clock()
            return question(self.policy)
        except Exception as error:
            self._give_up(error)
            return None

    def _give_up(self, error: Exception) -> None:
        self.policy, why = None, describe_failure(error)
        log.error("the eviction policy failed, so LRU evicts until the next plan:\n%s", why)
