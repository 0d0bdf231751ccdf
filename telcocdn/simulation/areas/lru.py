"""LRU, compiled: a ring for each area. It alone is inlined into the replay loop."""

from telcocdn.jit import lean, prefetch
from telcocdn.simulation.areas.state import NEWER, Areas, allot, link_as_newest, release, unlink


@lean
def hit(areas: Areas, area: int, entry: int) -> None:
    unlink(areas, entry)
    link_as_newest(areas, area + 1, entry)


@lean
def add(areas: Areas, area: int, site: int, key: int, size: int) -> None:
    shrink(areas, area, site, areas.capacity[area] + areas.arriving[area] - size)
    areas.used[area] += size
    link_as_newest(areas, area + 1, allot(areas, site, key, size))


@lean
def shrink(areas: Areas, area: int, site: int, size: int) -> None:
    while areas.used[area] > size:
        drop(areas, area, site, areas.links[area + 1, NEWER])
        following = areas.links[area + 1, NEWER]
        prefetch(areas.links, 2 * areas.links[following, NEWER])
        prefetch(areas.pages, following >> areas.page_bits)


@lean
def drop(areas: Areas, area: int, site: int, entry: int) -> None:
    unlink(areas, entry)
    areas.used[area] -= release(areas, site, entry)
