"""An exact LRU cache for each site and owner of videos, as doubly linked lists in one array.

Viewers ask for consecutive segments, so entries are allotted a page of neighbours at a time. That
keeps the directory small, and the entries that are used together in the same line of memory.
"""

from typing import NamedTuple

import numpy as np

from telcocdn.errors import RunError
from telcocdn.jit import compiled, lean, prefetch
from telcocdn.model.arrays import Ints, Ints32, Records

MAX_ENTRIES = 2**30

_PAGE = np.dtype([("number", "i4"), ("held", "i4"), ("size", "i8")])
_OLDER, _NEWER = 0, 1
_FREED, _UNTOUCHED = 0, 1


class Lru(NamedTuple):
    """The LRU areas of all sites and tenants."""

    page_bits: int
    directory: Ints32
    """By a key's page number and site, the page that holds it, or 0."""
    links: Ints32
    """Each entry's neighbours in age, or 0 if it is empty. Entry `area + 1` closes the ring."""
    pages: Records
    """A freed page's `number` is the next freed page."""
    spare: Ints
    """The last page that was freed, and the first that was never used."""
    capacity: Ints
    """By area, which is numbered `owner * sites + site`."""
    used: Ints
    owner: Ints32
    """By page number. It is empty if there is one owner."""

    @classmethod
    def empty(
        cls, sites: int, page_numbers: int, page_bits: int, owner: Ints | None = None
    ) -> "Lru":
        owners = np.zeros(0, np.int32) if owner is None else owner.astype(np.int32)
        areas = sites * (int(owners.max(initial=0)) + 1)
        rings = (areas >> page_bits) + 1
        links = np.zeros((rings << page_bits, 2), np.int32)
        links[1 : areas + 1] = np.arange(1, areas + 1)[:, None]
        directory = np.zeros((page_numbers, sites), np.int32)
        capacity, used = np.zeros(areas, np.int64), np.zeros(areas, np.int64)
        pages, spare = np.zeros(rings, _PAGE), np.array([0, rings])
        return cls(page_bits, directory, links, pages, spare, capacity, used, owners)


def reserve(lru: Lru, insertions: int) -> None:
    """Make room for that many insertions, which compiled code cannot do for itself."""
    pages = int(lru.spare[_UNTOUCHED]) + insertions
    if pages > len(lru.pages):
        if pages << lru.page_bits > MAX_ENTRIES:
            raise RunError(f"the LRU caches have grown past the limit of {MAX_ENTRIES:,} segments")
        # Growing in place needs no second copy.
        lru.links.resize((pages << lru.page_bits, 2), refcheck=False)
        lru.pages.resize(pages, refcheck=False)


@lean
def find(lru: Lru, site: int, key: int) -> int:
    """Return the key's entry, or 0."""
    page = lru.directory[key >> lru.page_bits, site]
    entry = _entry(lru, page, key)
    return entry if page and lru.links[entry, _OLDER] else 0


@lean
def prefetch_entry(lru: Lru, site: int, key: int, step: int) -> None:
    """Start to load what a coming key needs: its page, its entry, or that entry's neighbours.

    Each of the three steps reads what the one before has loaded.
    """
    if step == 0:
        prefetch(lru.directory, (key >> lru.page_bits) * lru.directory.shape[1] + site)
        return
    entry = _entry(lru, lru.directory[key >> lru.page_bits, site], key)
    if step == 1:
        prefetch(lru.links, 2 * entry)
    else:
        prefetch(lru.links, 2 * lru.links[entry, _OLDER])
        prefetch(lru.links, 2 * lru.links[entry, _NEWER])


@lean
def _entry(lru: Lru, page: int, key: int) -> int:
    return page << lru.page_bits | key & ((1 << lru.page_bits) - 1)


@lean
def _area(lru: Lru, site: int, key: int) -> int:
    owner = lru.owner[key >> lru.page_bits] if len(lru.owner) else 0
    area: int = owner * lru.directory.shape[1] + site
    return area


@lean
def refresh(lru: Lru, site: int, key: int) -> bool:
    """Make the key the newest if the site holds it, and say whether it does."""
    entry = find(lru, site, key)
    if entry:
        _unlink(lru, entry)
        _link_as_newest(lru, _area(lru, site, key), entry)
    return entry != 0


@lean
def insert(lru: Lru, site: int, key: int, size: int) -> None:
    """Add a key that the site lacks, unless it is larger than the whole cache."""
    area = _area(lru, site, key)
    if size > lru.capacity[area]:
        return
    _shrink(lru, site, area, lru.capacity[area] - size)
    number = key >> lru.page_bits
    page = lru.directory[number, site]
    if not page:
        page = lru.spare[_FREED]
        if page:
            lru.spare[_FREED] = lru.pages[page].number
        else:
            page = lru.spare[_UNTOUCHED]
            lru.spare[_UNTOUCHED] += 1
        lru.directory[number, site] = page
        lru.pages[page]["number"], lru.pages[page]["size"] = number, size
    lru.pages[page].held += 1
    lru.used[area] += size
    _link_as_newest(lru, area, _entry(lru, page, key))


@compiled
def set_capacities(lru: Lru, capacity: Ints) -> None:
    for area in range(len(lru.capacity)):
        lru.capacity[area] = capacity[area]
        _shrink(lru, area % lru.directory.shape[1], area, capacity[area])


def count_hits(objects: Ints, sizes: Ints, capacity_bytes: int) -> int:
    """Replay a trace on one cache. An object keeps the size with which it was inserted."""
    if objects.min() < 0 or objects.max() > 4 * len(objects):
        objects = np.unique(objects, return_inverse=True)[1]
    lru = Lru.empty(1, int(objects.max()) + 1, page_bits=0)
    lru.capacity[0] = capacity_bytes
    reserve(lru, len(lru.directory))
    return _count_hits(lru, np.ascontiguousarray(objects), np.ascontiguousarray(sizes))


@compiled
def _count_hits(lru: Lru, keys: Ints, sizes: Ints) -> int:
    hits = 0
    for at in range(len(keys)):
        if refresh(lru, 0, keys[at]):
            hits += 1
        else:
            insert(lru, 0, keys[at], sizes[at])
    return hits


@lean
def _shrink(lru: Lru, site: int, area: int, size: int) -> None:
    while lru.used[area] > size:
        _drop(lru, site, area, lru.links[area + 1, _NEWER])
        following = lru.links[area + 1, _NEWER]
        prefetch(lru.links, 2 * lru.links[following, _NEWER])
        prefetch(lru.pages, following >> lru.page_bits)


@lean
def remove(lru: Lru, site: int, key: int) -> None:
    entry = find(lru, site, key)
    if entry:
        _drop(lru, site, _area(lru, site, key), entry)


@lean
def _drop(lru: Lru, site: int, area: int, entry: int) -> None:
    _unlink(lru, entry)
    lru.links[entry, _OLDER] = 0
    page = lru.pages[entry >> lru.page_bits]
    lru.used[area] -= page["size"]
    page.held -= 1
    if not page.held:
        lru.directory[page.number, site] = 0
        page.number, lru.spare[_FREED] = lru.spare[_FREED], entry >> lru.page_bits


@lean
def _unlink(lru: Lru, entry: int) -> None:
    older, newer = lru.links[entry, _OLDER], lru.links[entry, _NEWER]
    lru.links[older, _NEWER], lru.links[newer, _OLDER] = newer, older


@lean
def _link_as_newest(lru: Lru, area: int, entry: int) -> None:
    newest = lru.links[area + 1, _OLDER]
    lru.links[entry, _OLDER], lru.links[entry, _NEWER] = newest, area + 1
    lru.links[newest, _NEWER] = lru.links[area + 1, _OLDER] = entry
