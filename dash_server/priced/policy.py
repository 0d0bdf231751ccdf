"""The eviction policy of a priced area."""

import math
from typing import TYPE_CHECKING

import numpy as np

from dash_server.priced.exchange import HERE
from dash_server.priced.segments import Segment
from dash_server.storage.files import digest_of
from dash_server.storage.store import Candidate, Store
from telcocdn.eviction.policy import EvictionPolicy
from telcocdn.eviction.slots import SlotQueue
from telcocdn.pricing.layout import PAGE_BITS, bit_of
from telcocdn.pricing.queue import admits, enter, victim, withdraw
from telcocdn.pricing.worth import worth

if TYPE_CHECKING:
    from dash_server.priced.site import PricedSite


class PricedPolicy(EvictionPolicy[int]):
    """The policy that keeps the plan's segments by their worth.

    Other objects, such as a video that the catalog lacks, are kept in LRU order. They may take the
    same share of the area as they have lately had of the requests.
    """

    def __init__(self, site: "PricedSite", store: Store, owner: int, capacity_bytes: float) -> None:
        super().__init__(capacity_bytes)
        self._site, self._owner, self._store = site, owner, store
        self._tenant, self._others = site.numbering.owners[owner], SlotQueue(store.slots, "others")
        self._others_bytes = 0
        self._admitted = -1, math.inf
        self._empty_queue()

    def admit(self, key: int, size: int, weight: float, full: bool) -> bool:
        site = self._site
        assert isinstance(key, Candidate)
        if not (segment := self._own(site.numbering.segment(key.name))):
            return True
        value = worth(site.market, HERE, *segment, site.now_s())
        self._admitted = int(key), value
        if not full or self._others_must_go():
            return True
        return admits(site.market, site.queues, HERE, self._owner, value, site.now_s())

    def insert(self, key: int, size: int) -> None:
        site, slot = self._site, self._store.slots.find(key)
        if not (segment := self._segment(slot)):
            self._others.append(slot)
            self._others_bytes += size
            return
        page, (admitted, value) = site.numbering.serial(segment) >> PAGE_BITS, self._admitted
        # Of all that a new plan finds in the store, one in each page is valued.
        if key != admitted and site.exchange.evictable[page]:
            site.exchange.evictable[page] |= bit_of(segment.position)
        else:
            value = value if key == admitted else worth(site.market, HERE, *segment, site.now_s())
            enter(site.market, site.queues, HERE, *segment, value)
        site.exchange.note_evictable(page)

    def hit(self, key: int, weight: float) -> None:
        if not self._segment(slot := self._store.slots.find(key)):
            self._others.remove(slot)
            self._others.append(slot)

    def victim(self) -> int:
        site = self._site
        if self._others_must_go():
            return int(self._store.slots.keys[self._others.oldest])
        segment = victim(site.market, site.queues, HERE, self._owner, site.now_s())
        return digest_of(site.numbering.name(*segment))

    def remove(self, key: int) -> None:
        site, slot = self._site, self._store.slots.find(key)
        if not (segment := self._segment(slot)):
            self._others.remove(slot)
            self._others_bytes -= self._store.areas.sizes[slot]
            return
        page = site.numbering.serial(segment) >> PAGE_BITS
        site.exchange.evictable[page] &= ~bit_of(segment.position)
        if not site.exchange.evictable[page]:
            withdraw(site.queues, HERE, self._owner, page)
        site.exchange.note_evictable(page)

    def _segment(self, slot: int) -> Segment | None:
        serial = self._site.serials[slot]
        return self._own(self._site.numbering.at(serial - 1)) if serial else None

    def _own(self, segment: Segment | None) -> Segment | None:
        """Return a segment, unless a video of another tenant shares it and has its number."""
        tracks = self._site.numbering.tracks
        return segment if segment and tracks[segment.rep].tenant == self._tenant else None

    def _empty_queue(self) -> None:
        """Drop what a policy that failed has left in the area's queue, which outlives it."""
        site, layout = self._site, self._site.market.layout
        pages = np.flatnonzero(site.market.held[:, HERE])
        for page in pages[layout.reps["owner"][layout.rep_of_page[pages]] == self._owner].tolist():
            site.market.held[page, HERE] = 0
            withdraw(site.queues, HERE, self._owner, page)
            site.exchange.note_evictable(page)

    def _others_must_go(self) -> bool:
        site = self._site
        has_segments = site.queues.areas[self._owner, HERE]["size"]
        allowed_bytes = site.others_share * self.capacity_bytes if has_segments else 0
        return bool(self._others_bytes > allowed_bytes)
