"""Aged LFU, compiled: a score for every key that was asked for, and a lazy heap of held pages.

A page's node names the entry that was its lowest when the page was last scanned. A hit only raises
a score, so a node is never too high, and is corrected when it reaches the top. Entries are in no
ring: their links hold the order of their arrival, which breaks ties.
"""

import math
from collections.abc import Sequence

from telcocdn.eviction.lfu import with_request
from telcocdn.jit import lean, prefetch
from telcocdn.simulation.areas.handlers import HIT, INSERT, REMOVE, handler
from telcocdn.simulation.areas.state import (
    ARRIVALS,
    COUNTED,
    NEWER,
    OLDER,
    Areas,
    allot,
    entry_in,
    release,
)

_HALF_BITS = 30
_ENTRIES_PER_LINE = 8
_Node = tuple[float, int, int, int]
"""A score, an arrival, an entry, and where in `scores` its counter is."""

_with_request = lean(with_request)


@lean
def _count(areas: Areas, site: int, number: int, offset: int, weight: float) -> int:
    """Count a request for a key of a page, and return where its counter is."""
    if not areas.counted[number, site]:
        areas.spare[COUNTED] += 1
        areas.counted[number, site] = page = areas.spare[COUNTED]
        for each in range(page << areas.page_bits, page + 1 << areas.page_bits):
            areas.scores[each] = -math.inf
    counter = entry_in(areas, areas.counted[number, site], offset)
    half_lives = areas.clock[0] / areas.half_life_s
    areas.scores[counter] = _with_request(areas.scores[counter], weight, half_lives)
    return counter


@lean
def _node(areas: Areas, at: int) -> _Node:
    node = areas.heap[at]
    return node.score, node.arrival, node.entry, node.counter


@lean
def _is_lower(one: _Node, other: _Node) -> bool:
    return one[0] < other[0] or (one[0] == other[0] and one[1] < other[1])


@lean
def _set(areas: Areas, at: int, node: _Node) -> None:
    place = areas.heap[at]
    place.score, place.arrival, place.entry, place.counter = node
    areas.nodes[node[2] >> areas.page_bits] = at


@lean
def _settle(areas: Areas, area: int, at: int, node: _Node) -> None:
    """Put a node into an area's heap, starting from a position that is vacant."""
    start, end = areas.books[area].heap_start, areas.books[area].heap_end
    while at > start:
        parent = (start + at - 1) >> 1
        if not _is_lower(node, _node(areas, parent)):
            break
        _set(areas, at, _node(areas, parent))
        at = parent
    while 2 * at + 1 - start < end:
        child = 2 * at + 1 - start
        if child + 1 < end:
            child += _is_lower(_node(areas, child + 1), _node(areas, child))
        if _is_lower(node, _node(areas, child)):
            break
        _set(areas, at, _node(areas, child))
        at = child
    _set(areas, at, node)


@lean
def _rescan(areas: Areas, area: int, at: int) -> None:
    """Bring a node up to date with its page, or take it out if the page is empty."""
    _, _, known, counter = _node(areas, at)
    first, lowest = known >> areas.page_bits << areas.page_bits, (math.inf, 0, 0, 0)
    for entry in range(first, first + (1 << areas.page_bits)):
        score = areas.scores[counter + entry - known]
        if areas.links[entry, OLDER] and score <= lowest[0]:
            arrival = areas.links[entry, OLDER] - 1 << _HALF_BITS | areas.links[entry, NEWER]
            if score < lowest[0] or arrival < lowest[1]:
                lowest = score, arrival, entry, counter + entry - known
    if not lowest[2]:
        areas.books[area].heap_end -= 1
        if at == areas.books[area].heap_end:
            return
        lowest = _node(areas, areas.books[area].heap_end)
    _settle(areas, area, at, lowest)


@lean
def _drop(areas: Areas, area: int, site: int, entry: int) -> None:
    areas.used[area] -= release(areas, site, entry)
    at = areas.nodes[entry >> areas.page_bits]
    if areas.heap[at].entry == entry:
        _rescan(areas, area, at)


@lean
def _prefetch_page(areas: Areas, at: int) -> None:
    """Start to load what the next scan of a node's page reads."""
    _, _, entry, counter = _node(areas, at)
    for offset in range(0, 1 << areas.page_bits, _ENTRIES_PER_LINE):
        prefetch(areas.links, 2 * entry_in(areas, entry >> areas.page_bits, offset))
        prefetch(areas.scores, entry_in(areas, counter >> areas.page_bits, offset))
    prefetch(areas.pages, entry >> areas.page_bits)


@lean
def _add(areas: Areas, area: int, site: int, key: int, size: int, counter: int) -> None:
    entry, arrival = allot(areas, site, key, size), areas.spare[ARRIVALS]
    areas.spare[ARRIVALS] += 1
    areas.used[area] += size
    areas.links[entry, OLDER] = (arrival >> _HALF_BITS) + 1
    areas.links[entry, NEWER] = arrival & (1 << _HALF_BITS) - 1
    node, page = (areas.scores[counter], arrival, entry, counter), entry >> areas.page_bits
    if areas.pages[page].held == 1:
        areas.books[area].heap_end += 1
        _settle(areas, area, areas.books[area].heap_end - 1, node)
    elif _is_lower(node, _node(areas, areas.nodes[page])):
        _settle(areas, area, areas.nodes[page], node)


@handler
def handle(
    at: Sequence[Areas], event: int, area: int, site: int, subject: int, size: int, weight: float
) -> int:
    areas = at[0]
    if event == REMOVE:
        _drop(areas, area, site, subject)
        return 0
    counter, worth = 0, math.inf
    if event in (HIT, INSERT):
        number = subject >> areas.page_bits
        number = areas.pages[number].number if event == HIT else number
        counter = _count(areas, site, number, subject, weight)
        if event == HIT:
            return 0
        worth = areas.scores[counter]
    top = areas.books[area].heap_start
    while areas.used[area] + size > areas.capacity[area]:
        score, _, victim, its_counter = _node(areas, top)
        if worth < score:
            return 0
        if score < areas.scores[its_counter]:
            _rescan(areas, area, top)
        else:
            _drop(areas, area, site, victim)
            _prefetch_page(areas, top)
            # Only the first victim can keep a newcomer out, so that none is evicted in vain.
            worth = math.inf
    if event == INSERT:
        _add(areas, area, site, subject, size, counter)
    return 0
