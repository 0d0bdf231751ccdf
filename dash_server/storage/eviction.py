"""The accounts of a store: what each tenant has in it, and in which order it would go."""

from collections import OrderedDict
from typing import NamedTuple


class Limits(NamedTuple):
    total_bytes: float
    lru_bytes: float


class LruQueue:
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

    def oldest(self) -> str:
        return next(iter(self.sizes))


class Area:
    """The pieces of one tenant, or those of none."""

    def __init__(self, limits: Limits) -> None:
        self.limits, self.peak_bytes = limits, 0
        self.pinned, self.lru, self.lingering = LruQueue(), LruQueue(), LruQueue()

    @property
    def held_bytes(self) -> int:
        return self.pinned.bytes + self.lru.bytes + self.lingering.bytes

    def pieces(self) -> list[tuple[str, int]]:
        queues = self.lingering, self.pinned, self.lru
        return [piece for queue in queues for piece in queue.sizes.items()]
