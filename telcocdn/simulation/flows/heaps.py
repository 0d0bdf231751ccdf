"""The flow model's two priority queues: a binary heap of timers, and a pairing heap of flows."""

import math

from telcocdn.jit import lean
from telcocdn.model.arrays import Records


@lean
def soonest_s(heap: Records, size: int) -> float:
    return float(heap[0].at_s) if size else math.inf


@lean
def push(heap: Records, size: int, at_s: float, item: int) -> int:
    """Add a timer, and return the new size."""
    at = size
    while at and heap[(at - 1) >> 1].at_s > at_s:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at].at_s, heap[at].item = at_s, item
    return size + 1


@lean
def pop(heap: Records, size: int) -> int:
    """Remove the soonest timer, and return the new size."""
    size -= 1
    at = 0
    # The gap sinks to the bottom without comparisons that a processor could not foresee.
    while 2 * at + 2 < size:
        child = 2 * at + 1 + (heap[2 * at + 2].at_s < heap[2 * at + 1].at_s)
        heap[at], at = heap[child], child
    if 2 * at + 1 < size:
        heap[at], at = heap[2 * at + 1], 2 * at + 1
    push(heap, at, heap[size].at_s, heap[size].item)
    return size


@lean
def meld(fetches: Records, one: int, other: int) -> int:
    """Join two heaps of fetches, and return the root: the one with the least `tag`."""
    if not one or not other:
        return one + other
    if fetches[other].tag < fetches[one].tag:
        one, other = other, one
    fetches[other].sibling, fetches[one].child = fetches[one].child, other
    return one


@lean
def without_root(fetches: Records, root: int) -> int:
    pairs, one = 0, int(fetches[root].child)
    while one:
        other = int(fetches[one].sibling)
        following = int(fetches[other].sibling) if other else 0
        joined = meld(fetches, one, other)
        fetches[joined].sibling, pairs, one = pairs, joined, following
    root = 0
    while pairs:
        following = int(fetches[pairs].sibling)
        root, pairs = meld(fetches, root, pairs), following
    return root
