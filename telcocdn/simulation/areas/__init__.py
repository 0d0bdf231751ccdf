"""The simulator's eviction areas, one for each site and owner of videos, under any policy.

The built-in policies are compiled twins of those in `telcocdn.eviction`. Change both together: a
property test compares them.
"""

import numpy as np

from telcocdn.eviction.policy import DEFAULT_HALF_LIFE_S
from telcocdn.jit import compiled, lean, prefetch
from telcocdn.model.arrays import Floats, Ints
from telcocdn.simulation.areas.handlers import HIT, INSERT, REMOVE, RESIZE, tell_policy
from telcocdn.simulation.areas.lru import add, drop, hit, shrink
from telcocdn.simulation.areas.state import (
    GHOST,
    LFU,
    LRU,
    NEWER,
    OLDER,
    S3FIFO,
    Areas,
    entry_in,
    entry_of,
    reserve,
)

__all__ = [
    "Areas",
    "await_key",
    "count_hits",
    "find",
    "insert",
    "land_key",
    "prefetch_entry",
    "refresh",
    "remove",
    "reserve",
    "set_capacities",
]


@lean
def find(areas: Areas, site: int, key: int) -> int:
    """Return the key's entry if the site holds it, or 0."""
    entry = entry_of(areas, site, key)
    return 0 if areas.policy == S3FIFO and areas.marks[entry] == GHOST else entry


@lean
def refresh(areas: Areas, site: int, key: int, weight: float) -> bool:
    """Count a request if the site holds the key, and say whether it does."""
    entry = find(areas, site, key)
    if entry:
        area = _area(areas, site, key)
        if areas.policy == LRU:
            hit(areas, area, entry)
        else:
            tell_policy(areas, HIT, area, site, entry, 0, weight)
    return entry != 0


@lean
def insert(areas: Areas, site: int, key: int, size: int, weight: float) -> None:
    """Count a request for a key that the site lacks, and add the key if the policy admits it.

    The policy does not hear of a key that is larger than its whole area.
    """
    area = _area(areas, site, key)
    if size > areas.capacity[area]:
        return
    if areas.policy == LRU:
        add(areas, area, site, key, size)
    else:
        tell_policy(areas, INSERT, area, site, key, size, weight)


@lean
def await_key(areas: Areas, site: int, key: int, size: int) -> int:
    """Let the next insertion evict nothing until `land_key`. Return its area, or else -1."""
    area = _area(areas, site, key)
    if areas.policy != LRU or size > areas.capacity[area]:
        return -1
    areas.arriving[area] += size
    return area


@lean
def land_key(areas: Areas, area: int, key: int, size: int) -> None:
    """Make an awaited key the newest, and evict for it, unless the areas have since changed."""
    if 0 <= area < len(areas.arriving) and areas.arriving[area] >= size:
        site = area % areas.directory.shape[1]
        entry = entry_of(areas, site, key)
        if entry:
            hit(areas, area, entry)
        areas.arriving[area] -= size
        shrink(areas, area, site, areas.capacity[area] + areas.arriving[area])


@lean
def remove(areas: Areas, site: int, key: int) -> None:
    entry = find(areas, site, key)
    if entry:
        area = _area(areas, site, key)
        if areas.policy == LRU:
            drop(areas, area, site, entry)
        else:
            tell_policy(areas, REMOVE, area, site, entry, 0, 0.0)


@compiled
def set_capacities(areas: Areas, capacity: Ints) -> None:
    """Give each area its capacity, and evict what no longer fits."""
    _set_capacities(areas, capacity)


@lean
def _set_capacities(areas: Areas, capacity: Ints) -> None:
    for area in range(len(areas.capacity)):
        areas.capacity[area], site = capacity[area], area % areas.directory.shape[1]
        if areas.policy == LRU:
            shrink(areas, area, site, capacity[area])
        else:
            tell_policy(areas, RESIZE, area, site, 0, 0, 0.0)


@lean
def prefetch_entry(areas: Areas, site: int, key: int, step: int) -> None:
    """Start to load what a coming key needs: its page, its entry, or what its policy changes.

    Each of the three steps reads what the one before has loaded.
    """
    number = key >> areas.page_bits
    if step == 0:
        prefetch(areas.directory, number * areas.directory.shape[1] + site)
        if areas.policy == LFU:
            prefetch(areas.counted, number * areas.directory.shape[1] + site)
        return
    entry = entry_in(areas, areas.directory[number, site], key)
    if step == 1:
        prefetch(areas.links, 2 * entry)
    elif areas.policy == LRU:
        prefetch(areas.links, 2 * areas.links[entry, OLDER])
        prefetch(areas.links, 2 * areas.links[entry, NEWER])
    elif areas.policy == LFU:
        prefetch(areas.scores, entry_in(areas, areas.counted[number, site], key))
        prefetch(areas.pages, entry >> areas.page_bits)
    else:
        prefetch(areas.marks, entry)


@lean
def _area(areas: Areas, site: int, key: int) -> int:
    owner = areas.owner[key >> areas.page_bits] if len(areas.owner) else 0
    area: int = owner * areas.directory.shape[1] + site
    return area


def count_hits(
    objects: Ints,
    sizes: Ints,
    capacity_bytes: int,
    policy: str = "lru",
    half_life_s: float = DEFAULT_HALF_LIFE_S,
    times_s: Floats | None = None,
) -> int:
    """Replay a trace on one cache. An object keeps the size with which it was inserted.

    Without `times_s`, no time passes.
    """
    if objects.min() < 0 or objects.max() > 4 * len(objects):
        objects = np.unique(objects, return_inverse=True)[1]
    areas = Areas.empty(1, int(objects.max()) + 1, 0, None, policy, half_life_s)
    set_capacities(areas, np.array([capacity_bytes], np.int64))
    reserve(areas, len(areas.directory))
    times_s = np.zeros(len(objects)) if times_s is None else np.ascontiguousarray(times_s, float)
    return _count_hits(areas, np.ascontiguousarray(objects), np.ascontiguousarray(sizes), times_s)


@compiled
def _count_hits(areas: Areas, keys: Ints, sizes: Ints, times_s: Floats) -> int:
    return _replay_trace(areas, keys, sizes, times_s)


@lean
def _replay_trace(areas: Areas, keys: Ints, sizes: Ints, times_s: Floats) -> int:
    hits = 0
    for at in range(len(keys)):
        areas.clock[0] = times_s[at]
        if refresh(areas, 0, keys[at], 1.0):
            hits += 1
        else:
            insert(areas, 0, keys[at], sizes[at], 1.0)
    return hits
