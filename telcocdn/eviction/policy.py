"""The interface of an eviction policy, and how one is registered and found by name."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Hashable
from itertools import count
from typing import Any, Generic, NamedTuple, TypeVar

from telcocdn.errors import InputError, RunError
from telcocdn.eviction.slots import Slots
from telcocdn.plugins import load_plugin, register

DEFAULT_HALF_LIFE_S = 7 * 86400.0
MAX_STEPS = 8192
"""The most segments that a built-in policy passes over in one call, so that no call takes long."""

Key = TypeVar("Key", bound=Hashable)
_Class = TypeVar("_Class", bound=type)


class EvictionPolicy(ABC, Generic[Key]):
    """The order in which the segments of one area of a cache give up their space.

    The cache counts the bytes. On a miss it calls `admit`, then `victim` and `remove` until the
    newcomer fits, and then `insert`. It keeps `now_s` up to date, from an arbitrary start.
    """

    def __init__(self, capacity_bytes: float, half_life_s: float = DEFAULT_HALF_LIFE_S) -> None:
        self.capacity_bytes, self.half_life_s, self.now_s = capacity_bytes, half_life_s, 0.0

    def admit(self, key: Key, size: int, weight: float, full: bool) -> bool:
        """Count a request for a segment that is not held, and say whether to keep the segment.

        `full` says that keeping it would evict another.
        """
        return True

    @abstractmethod
    def insert(self, key: Key, size: int) -> None:
        """Start to hold a segment. One that a cache already had on disk comes without `admit`."""

    @abstractmethod
    def hit(self, key: Key, weight: float) -> None:
        """Count a request for a segment that is held."""

    @abstractmethod
    def victim(self) -> Key:
        """Choose the held segment to evict. The next call is `remove` for that segment."""

    @abstractmethod
    def remove(self, key: Key) -> None:
        """Stop holding a segment: a victim, or one that was purged, replaced or pinned."""

    def resize(self, capacity_bytes: float) -> None:
        """Take a new capacity. The cache then evicts what no longer fits."""
        self.capacity_bytes = capacity_bytes


class SlottedPolicy(EvictionPolicy[Key]):
    """A policy that keeps what it knows of each key in the columns of a table.

    The table is the cache's, after `use`. Otherwise the policy has its own, for any hashable keys.
    """

    def __init__(self, capacity_bytes: float, half_life_s: float = DEFAULT_HALF_LIFE_S) -> None:
        super().__init__(capacity_bytes, half_life_s)
        self._own: _OwnSlots | None = _OwnSlots()
        self._slot_of: Callable[[Any], int] = self._own.numbers.__getitem__
        self._key_in: Callable[[int], Key] = self._own.keys.__getitem__
        self._take_columns(self._own.slots)

    def use(self, slots: Slots) -> None:
        """Work in a cache's table, which holds each key from before `insert` until after `remove`.

        Call this before any request. Policies that share a table share its columns, and may find
        in them what an earlier policy left.
        """
        keys: Any = slots.keys
        self._own, self._slot_of, self._key_in = None, slots.find, keys.__getitem__
        self._take_columns(slots)

    @abstractmethod
    def _take_columns(self, slots: Slots) -> None:
        """Start with no keys, in this table."""

    def _enter(self, key: Key) -> int:
        """Return the slot of a key that is being inserted."""
        return self._own.add(key) if self._own else self._slot_of(key)

    def _leave(self, key: Key) -> int:
        """Return the slot of a key being removed. Its values last until another enters."""
        return self._own.remove(key) if self._own else self._slot_of(key)


class _OwnSlots:
    """Slots for keys of any type. The table sees only serial numbers."""

    def __init__(self) -> None:
        self.slots, self._serials = Slots(), count()
        self.numbers: dict[Any, int] = {}
        self.keys: dict[int, Any] = {}

    def add(self, key: Hashable) -> int:
        slot = self.numbers[key] = self.slots.add(next(self._serials))
        self.keys[slot] = key
        return slot

    def remove(self, key: Hashable) -> int:
        self.slots.remove(slot := self.numbers.pop(key))
        del self.keys[slot]
        return slot


def eviction_policy(policy: _Class) -> _Class:
    """Register a subclass of `EvictionPolicy` under its name in lower case."""
    if not (isinstance(policy, type) and issubclass(policy, EvictionPolicy)):
        raise InputError("put @eviction_policy on a subclass of telcocdn.EvictionPolicy")
    if missing := ", ".join(sorted(policy.__abstractmethods__)):
        raise InputError(f"the eviction policy {policy.__name__} must define {missing}")
    register("eviction", policy.__name__.lower(), policy)
    return policy


class Eviction(NamedTuple):
    """A policy's name and half-life. Calling it makes the policy for one area."""

    name: str = "lru"
    half_life_s: float = DEFAULT_HALF_LIFE_S

    def __call__(self, tenant: str | None, capacity_bytes: float) -> EvictionPolicy[Hashable]:
        make = load_plugin("eviction", self.name)
        policy: EvictionPolicy[Hashable] = make(capacity_bytes, self.half_life_s)
        return policy


def checked_victim(policy: EvictionPolicy[Key], held: Container[Key]) -> Key:
    """Ask a policy for a victim, and raise RunError unless the area holds it."""
    victim = policy.victim()
    if not isinstance(victim, Hashable) or victim not in held:
        raise RunError(f"victim() returned {victim!r}, which the cache does not hold")
    return victim
