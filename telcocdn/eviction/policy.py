"""The interface of an eviction policy, and how one is registered and found by name."""

from abc import ABC, abstractmethod
from collections.abc import Container, Hashable
from typing import Generic, NamedTuple, TypeVar

from telcocdn.errors import InputError, RunError
from telcocdn.plugins import load_plugin, register

DEFAULT_HALF_LIFE_S = 7 * 86400.0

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
