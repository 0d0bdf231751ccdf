"""S3-FIFO, compiled: three rings for each area. A ghost keeps its entry, but is not found."""

from collections.abc import Sequence

from telcocdn.eviction.s3fifo import GHOST_SHARE, HITS_TO_PROMOTE, MAX_HITS, SMALL_SHARE
from telcocdn.jit import lean
from telcocdn.simulation.areas.handlers import HIT, INSERT, REMOVE, handler
from telcocdn.simulation.areas.lru import drop
from telcocdn.simulation.areas.state import (
    GHOST,
    NEWER,
    Areas,
    allot,
    entry_of,
    link_as_newest,
    release,
    size_of,
    unlink,
)

_IN_SMALL = MAX_HITS + 1
"""A mark is an entry's hits, plus this while it is in the small queue."""


@lean
def _rings(areas: Areas, area: int) -> tuple[int, int, int]:
    """Return the entries that close the main, the small and the ghost queue."""
    return area + 1, area + 1 + len(areas.used), area + 1 + 2 * len(areas.used)


@lean
def _move(areas: Areas, entry: int, ring: int, mark: int) -> None:
    unlink(areas, entry)
    link_as_newest(areas, ring, entry)
    areas.marks[entry] = mark


@lean
def _forget(areas: Areas, area: int, site: int, ghost: int) -> None:
    unlink(areas, ghost)
    areas.books[area].ghost_bytes -= release(areas, site, ghost)


@lean
def _evict(areas: Areas, area: int, site: int, small_limit: int) -> None:
    books = areas.books[area]
    main, small, ghosts = _rings(areas, area)
    books.has_evicted = 1
    if areas.used[area] - books.small_bytes <= areas.capacity[area] - small_limit:
        while books.small_bytes:
            entry = areas.links[small, NEWER]
            size = size_of(areas, entry)
            books.small_bytes -= size
            if areas.marks[entry] & MAX_HITS < HITS_TO_PROMOTE:
                _move(areas, entry, ghosts, GHOST)
                areas.used[area] -= size
                books.ghost_bytes += size
                while books.ghost_bytes > areas.capacity[area] * GHOST_SHARE:
                    _forget(areas, area, site, areas.links[ghosts, NEWER])
                return
            _move(areas, entry, main, 0)
    oldest = areas.links[main, NEWER]
    while areas.marks[oldest]:
        _move(areas, oldest, main, areas.marks[oldest] - 1)
        oldest = areas.links[main, NEWER]
    drop(areas, area, site, oldest)


@handler
def handle(
    at: Sequence[Areas], event: int, area: int, site: int, subject: int, size: int, weight: float
) -> int:
    areas = at[0]
    books = areas.books[area]
    if event == HIT:
        if areas.marks[subject] & MAX_HITS < MAX_HITS:
            areas.marks[subject] += 1
        return 0
    if event == REMOVE:
        if areas.marks[subject] & _IN_SMALL:
            books.small_bytes -= size_of(areas, subject)
        drop(areas, area, site, subject)
        return 0
    small_limit, ghost = int(areas.capacity[area] * SMALL_SHARE), 0
    if event == INSERT:
        ghost = entry_of(areas, site, subject)
        if ghost:
            _forget(areas, area, site, ghost)
        if size >= small_limit:
            return 0
    while areas.used[area] + size > areas.capacity[area]:
        _evict(areas, area, site, small_limit)
    if event == INSERT:
        entry = allot(areas, site, subject, size)
        main, small, _ = _rings(areas, area)
        to_main = ghost != 0 or (not books.has_evicted and books.small_bytes >= small_limit)
        link_as_newest(areas, main if to_main else small, entry)
        areas.marks[entry] = 0 if to_main else _IN_SMALL
        books.small_bytes += 0 if to_main else size
        areas.used[area] += size
    return 0
