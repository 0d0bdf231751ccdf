"""The arrays of all sites' eviction areas, and the pages and rings that the policies share.

Viewers ask for consecutive segments, so entries are allotted a page of neighbours at a time. That
keeps the directory small, and the entries that are used together in the same line of memory.
"""

from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from telcocdn.compiling import require_machine_code
from telcocdn.errors import InputError, RunError
from telcocdn.eviction.policy import DEFAULT_HALF_LIFE_S
from telcocdn.jit import lean
from telcocdn.model.arrays import Floats, Ints, Ints32, Records

MAX_ENTRIES = 2**30

LRU, SIEVE, S3FIFO, LFU, PLUGIN = range(5)
OLDER, NEWER = 0, 1
FREED, UNTOUCHED, COUNTED, ARRIVALS = range(4)
GHOST = 255
"""The mark of an entry that S3-FIFO remembers but does not hold."""

_MODULES = "lru", "sieve", "s3fifo", "lfu", "plugin"
_PAGE = np.dtype([("number", "i4"), ("held", "i4"), ("size", "i8")])
_NODE = np.dtype([("score", "f8"), ("arrival", "i8"), ("entry", "i8"), ("counter", "i8")])
_BOOKS = ("hand", "small_bytes", "ghost_bytes", "has_evicted", "heap_start", "heap_end")


class Areas(NamedTuple):
    """The areas of all sites and tenants. Arrays that their policy does not use are empty."""

    page_bits: int
    directory: Ints32
    """By a key's page number and site, the page that holds it, or 0."""
    links: Ints32
    """Each entry's neighbours in age, or 0 if it is empty. Entry `area + 1` closes the ring."""
    pages: Records
    """All keys of a page have one size. A freed page's `number` is the next freed page."""
    spare: Ints
    """The last page that was freed, the first never used, LFU's last page, and its insertions."""
    capacity: Ints
    """By area, which is numbered `owner * sites + site`."""
    used: Ints
    arriving: Ints
    """The part of `used` that is still on its way to an LRU area, and so displaces nothing yet."""
    owner: Ints32
    """By page number. It is empty if there is one owner."""
    clock: Floats
    """The time of the present request in seconds, which the caller sets."""
    policy: int
    half_life_s: float
    handler: int
    """The address of the policy's machine code, unless it is LRU."""
    callback: int
    """The address through which a plug-in's Python class is called."""
    books: Records
    """By area, the few numbers that its policy keeps."""
    marks: NDArray[np.uint8]
    """By entry, its hits under SIEVE, and its hits and queue under S3-FIFO."""
    counted: Ints32
    """By a key's page number and site, LFU's page of `scores`, or 0. These are never freed."""
    scores: Floats
    heap: Records
    """LFU's heaps, one after another. A node stands for a page, by its lowest entry."""
    nodes: Ints
    """By page, its place in `heap`."""

    @classmethod
    def empty(
        cls,
        sites: int,
        page_numbers: int,
        page_bits: int,
        owner: Ints | None = None,
        policy: str = "lru",
        half_life_s: float = DEFAULT_HALF_LIFE_S,
    ) -> "Areas":
        """Return areas with no capacity yet, under a built-in or plug-in policy."""
        if not half_life_s > 0:
            raise InputError("an eviction policy's half-life must be more than zero")
        kind = _MODULES.index(policy) if policy in _MODULES else PLUGIN
        owners = np.zeros(0, np.int32) if owner is None else owner.astype(np.int32)
        count = sites * (int(owners.max(initial=0)) + 1)
        rings = count * (3 if kind == S3FIFO else 1)
        pages = (rings >> page_bits) + 1
        links = np.zeros((pages << page_bits, 2), np.int32)
        links[1 : rings + 1] = np.arange(1, rings + 1)[:, None]
        books = np.zeros(count, [(name, "i8") for name in _BOOKS])
        longest = np.repeat(np.bincount(owners) if len(owners) else page_numbers, sites)
        books["heap_start"] = books["heap_end"] = np.cumsum(longest) - longest
        counted_numbers = page_numbers if kind == LFU else 0
        areas = cls(
            page_bits=page_bits,
            directory=np.zeros((page_numbers, sites), np.int32),
            links=links,
            pages=np.zeros(pages, _PAGE),
            spare=np.array([0, pages, 0, 0]),
            capacity=np.zeros(count, np.int64),
            used=np.zeros(count, np.int64),
            arriving=np.zeros(count, np.int64),
            owner=owners,
            clock=np.zeros(1),
            policy=kind,
            half_life_s=float(half_life_s),
            handler=0,
            callback=0,
            books=books,
            marks=np.zeros(0, np.uint8),
            counted=np.zeros((counted_numbers, sites), np.int32),
            scores=np.zeros(0),
            heap=np.zeros(counted_numbers * sites, _NODE),
            nodes=np.zeros(0, np.int64),
        )
        reserve(areas, 0)
        if kind == LRU:
            return areas
        require_machine_code()  # Python could not pass the policy a pointer to the areas.
        # Importing a policy's module compiles it, so a run pays only for the one that it uses.
        module = import_module(f"{__package__}.{_MODULES[kind]}")
        callback = module.connect(areas, policy) if kind == PLUGIN else 0
        return areas._replace(handler=module.handle.address, callback=callback)


def reserve(areas: Areas, insertions: int) -> None:
    """Make room for that many insertions, which compiled code cannot do for itself."""
    bits, pages = areas.page_bits, int(areas.spare[UNTOUCHED]) + insertions
    wanted: list[tuple[NDArray[Any], int]] = [(areas.links, pages << bits), (areas.pages, pages)]
    if areas.policy in (SIEVE, S3FIFO):
        wanted.append((areas.marks, pages << bits))
    elif areas.policy == LFU:
        counted = min(int(areas.spare[COUNTED]) + insertions, areas.counted.size) + 1
        wanted += (areas.scores, counted << bits), (areas.nodes, pages)
    for array, length in wanted:
        if length > MAX_ENTRIES:
            raise RunError(f"the caches have grown past the limit of {MAX_ENTRIES:,} segments")
        if length > len(array):
            # Growing in place needs no second copy.
            array.resize((length, *array.shape[1:]), refcheck=False)


@lean
def entry_in(areas: Areas, page: int, key: int) -> int:
    return page << areas.page_bits | key & ((1 << areas.page_bits) - 1)


@lean
def entry_of(areas: Areas, site: int, key: int) -> int:
    """Return the key's entry, which may be a ghost, or 0."""
    page = areas.directory[key >> areas.page_bits, site]
    entry = entry_in(areas, page, key)
    return entry if page and areas.links[entry, OLDER] else 0


@lean
def size_of(areas: Areas, entry: int) -> int:
    size: int = areas.pages[entry >> areas.page_bits]["size"]
    return size


@lean
def allot(areas: Areas, site: int, key: int, size: int) -> int:
    """Return an entry for a key that has none. The caller must link it."""
    number = key >> areas.page_bits
    page = areas.directory[number, site]
    if not page:
        page = areas.spare[FREED]
        if page:
            areas.spare[FREED] = areas.pages[page].number
        else:
            page = areas.spare[UNTOUCHED]
            areas.spare[UNTOUCHED] += 1
        areas.directory[number, site] = page
        areas.pages[page]["number"], areas.pages[page]["size"] = number, size
    areas.pages[page].held += 1
    return entry_in(areas, page, key)


@lean
def release(areas: Areas, site: int, entry: int) -> int:
    """Empty an entry that is in no ring, and return its size."""
    areas.links[entry, OLDER] = 0
    page = areas.pages[entry >> areas.page_bits]
    page.held -= 1
    if not page.held:
        areas.directory[page.number, site] = 0
        page.number, areas.spare[FREED] = areas.spare[FREED], entry >> areas.page_bits
    size: int = page["size"]
    return size


@lean
def unlink(areas: Areas, entry: int) -> None:
    older, newer = areas.links[entry, OLDER], areas.links[entry, NEWER]
    areas.links[older, NEWER], areas.links[newer, OLDER] = newer, older


@lean
def link_as_newest(areas: Areas, ring: int, entry: int) -> None:
    newest = areas.links[ring, OLDER]
    areas.links[entry, OLDER], areas.links[entry, NEWER] = newest, ring
    areas.links[newest, NEWER] = areas.links[ring, OLDER] = entry
