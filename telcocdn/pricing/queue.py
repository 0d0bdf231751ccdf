"""The eviction queue: a heap of the pages that a site holds, with the least worth on top.

Worth changes all the time, so the heap knows only what each page was worth when last looked at.
The top is looked at again before it goes, which catches a rise. A hand that moves over all pages
catches a fall. No step takes longer in a larger store, but for the depth of the heap.
"""

from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Ints, Records
from telcocdn.pricing.layout import Layout, bit_of, last_position, page_of
from telcocdn.pricing.worth import Market, least_segments, worth

_COUNTERS = "start", "size", "hand", "offers", "looks", "seen_page", "seen_bits"
_PAGES_TO_A_STEP = 64
_LOOKS_IN_A_PRICE = 256
_LOOK_HOLDS_S = 1.0
_MOST_LOOKS = 16
_SKIM = 8
"""At least one in this many offers moves the hand."""


class Queues(NamedTuple):
    """The heaps of each site's areas. An area holds one owner's segments."""

    entries: Records
    """By site. Each area has a stretch with room for all its owner's pages."""
    slots: Ints
    """By page and site, its place in the heap, counted from 1, or else 0."""
    areas: Records
    """By owner and site."""

    @classmethod
    def empty(cls, layout: Layout, owners: int, sites: int) -> "Queues":
        pages = np.bincount(layout.reps["owner"][layout.rep_of_page], minlength=owners)
        areas = np.zeros(
            (owners, sites),
            [*((name, "i8") for name in _COUNTERS), ("price", "f8"), ("seen_s", "f8")],
        )
        areas["start"] = (np.cumsum(pages) - pages)[:, None]
        entries = np.zeros((sites, pages.sum() + 1), [("worth", "f8"), ("page", "i8")])
        return cls(entries, np.zeros((pages.sum(), sites), np.int64), areas)


def enter(market: Market, queues: Queues, site: int, rep: int, position: int, value: float) -> None:
    """Note that a site holds a segment of that worth, which it may evict."""
    page, owner = page_of(market.layout, rep, position), int(market.layout.reps[rep]["owner"])
    market.held[page, site] = int(market.held[page, site]) | bit_of(position)
    area, slot = queues.areas[owner, site], int(queues.slots[page, site])
    if not slot:
        area["size"] += 1
        _settle(queues, site, owner, int(area["size"]), page, value)
    elif value < queues.entries[site, area["start"] + slot]["worth"]:
        _settle(queues, site, owner, slot, page, value)


def leave(market: Market, queues: Queues, site: int, rep: int, position: int) -> None:
    """Note that a site no longer holds a segment."""
    page, owner = page_of(market.layout, rep, position), int(market.layout.reps[rep]["owner"])
    market.held[page, site] = int(market.held[page, site]) & ~bit_of(position)
    if not market.held[page, site]:
        withdraw(queues, site, owner, page)


def withdraw(queues: Queues, site: int, owner: int, page: int) -> None:
    """Take a page out of the heap, if it is there."""
    area, slot = queues.areas[owner, site], int(queues.slots[page, site])
    if slot:
        last = queues.entries[site, area["start"] + area["size"]]
        area["size"] -= 1
        queues.slots[page, site] = 0
        if slot <= area["size"]:
            _settle(queues, site, owner, slot, int(last["page"]), float(last["worth"]))


def storage_price(queues: Queues, site: int, owner: int, is_full: bool) -> float:
    """Return the worth that a segment has lately needed to get into an area."""
    area = queues.areas[owner, site]
    if not is_full:
        return 0.0
    return float(area["price"]) if area["looks"] else _least_known(queues, site, owner)


def _least_known(queues: Queues, site: int, owner: int) -> float:
    """Return the worth of the top when it was last looked at. An empty area has none to evict."""
    area = queues.areas[owner, site]
    return float(queues.entries[site, area["start"] + 1]["worth"]) if area["size"] else np.inf


def admits(
    market: Market, queues: Queues, site: int, owner: int, value: float, now_s: float
) -> bool:
    """Say whether a full area gives up what it would miss least for a segment of that worth.

    To beat the top is not enough. That may be one small segment, and a large newcomer would push
    out better ones behind it. So the area's price is the worth of a page a little way down.
    """
    area = queues.areas[owner, site]
    size, start = int(area["size"]), int(area["start"])
    area["offers"] += 1
    if not size:
        return False
    if not area["looks"] or not area["offers"] % min(_SKIM, 1 + size // _PAGES_TO_A_STEP):
        area["hand"] = area["hand"] % size + 1
        for slot in (int(area["hand"]), 1):
            _look_at(market, queues, site, owner, slot, now_s)
        depth = max(1, size // _PAGES_TO_A_STEP)
        sample = queues.entries[site, start + depth + int(area["hand"]) % depth]["worth"]
        area["looks"] = min(area["looks"] + 1, _LOOKS_IN_A_PRICE, depth * depth)
        area["price"] += (sample - area["price"]) / area["looks"]
    return bool(value > area["price"])


def victim(market: Market, queues: Queues, site: int, owner: int, now_s: float) -> tuple[int, int]:
    """Return the representation and position of the next segment to go. The area has one."""
    area, page, bits = queues.areas[owner, site], 0, 0
    for look in range(_MOST_LOOKS + 1):
        page = int(queues.entries[site, area["start"] + 1]["page"])
        bits = int(market.held[page, site])
        # The top stands if it was looked at a moment ago, as it mostly was for the last victim.
        is_known = page == area["seen_page"] and now_s <= area["seen_s"] + _LOOK_HOLDS_S
        if is_known and bits & int(area["seen_bits"]):
            bits &= int(area["seen_bits"])
            break
        if look < _MOST_LOOKS:
            _look_at(market, queues, site, owner, 1, now_s)
    return int(market.layout.rep_of_page[page]), last_position(market.layout, page, bits)


def _look_at(
    market: Market, queues: Queues, site: int, owner: int, slot: int, now_s: float
) -> None:
    """Value the page in a slot afresh, by the segments that would be missed least."""
    area = queues.areas[owner, site]
    page = int(queues.entries[site, area["start"] + slot]["page"])
    rep, bits = int(market.layout.rep_of_page[page]), least_segments(market, site, page)
    value = worth(market, site, rep, last_position(market.layout, page, bits), now_s)
    area["seen_page"], area["seen_bits"], area["seen_s"] = page, bits, now_s
    _settle(queues, site, owner, slot, page, value)


def _settle(queues: Queues, site: int, owner: int, slot: int, page: int, value: float) -> None:
    """Put a page in the heap, starting from a slot that is free for it."""
    area, entries = queues.areas[owner, site], queues.entries
    start, size = int(area["start"]), int(area["size"])
    while True:
        other = slot >> 1
        if not other or entries[site, start + other]["worth"] <= value:
            other = 2 * slot
            if other < size:
                left, right = entries[site, start + other], entries[site, start + other + 1]
                other += int(right["worth"] < left["worth"])
            if other > size or entries[site, start + other]["worth"] >= value:
                break
        entries[site, start + slot] = entries[site, start + other]
        queues.slots[entries[site, start + slot]["page"], site] = slot
        slot = other
    entries[site, start + slot]["worth"], entries[site, start + slot]["page"] = value, page
    queues.slots[page, site] = slot
