"""The eviction policy of a priced area."""

import math
from collections import OrderedDict
from typing import TYPE_CHECKING

import numpy as np

from dash_server.priced.exchange import HERE
from dash_server.priced.segments import Segment
from telcocdn.eviction.policy import EvictionPolicy
from telcocdn.pricing.layout import page_of
from telcocdn.pricing.queue import admits, enter, leave, victim, withdraw
from telcocdn.pricing.worth import worth

if TYPE_CHECKING:
    from dash_server.priced.site import PricedSite


class PricedPolicy(EvictionPolicy[str]):
    """The policy that keeps the plan's segments by their worth.

    Other objects, such as a video that the catalog lacks, are kept in LRU order. They may take the
    same share of the area as they have lately had of the requests.
    """

    def __init__(self, site: "PricedSite", owner: int, capacity_bytes: float) -> None:
        super().__init__(capacity_bytes)
        self._site, self._owner = site, owner
        self._others: OrderedDict[str, int] = OrderedDict()
        self._others_bytes = 0
        self._admitted = "", math.inf
        self._empty_queue()

    def admit(self, key: str, size: int, weight: float, full: bool) -> bool:
        site = self._site
        if not (segment := self._segment(key)):
            return True
        value = worth(site.market, HERE, *segment, site.now_s())
        self._admitted = key, value
        if not full or self._others_must_go():
            return True
        return admits(site.market, site.queues, HERE, self._owner, value, site.now_s())

    def insert(self, key: str, size: int) -> None:
        site = self._site
        if not (segment := self._segment(key)):
            self._others[key] = size
            self._others_bytes += size
            return
        page, (admitted, value) = page_of(site.market.layout, *segment), self._admitted
        # Of all that a new plan finds in the store, one in each page is valued.
        if key != admitted:
            is_queued = site.queues.slots[page, HERE]
            value = math.inf if is_queued else worth(site.market, HERE, *segment, site.now_s())
        enter(site.market, site.queues, HERE, *segment, value)
        site.exchange.note_evictable(page)

    def hit(self, key: str, weight: float) -> None:
        if key in self._others:
            self._others.move_to_end(key)

    def victim(self) -> str:
        site = self._site
        if self._others_must_go():
            return next(iter(self._others))
        return site.numbering.name(
            *victim(site.market, site.queues, HERE, self._owner, site.now_s())
        )

    def remove(self, key: str) -> None:
        site = self._site
        if segment := self._segment(key):
            leave(site.market, site.queues, HERE, *segment)
            site.exchange.note_evictable(page_of(site.market.layout, *segment))
        else:
            self._others_bytes -= self._others.pop(key)

    def _segment(self, key: str) -> Segment | None:
        """Return a piece's number, unless a video of another tenant shares it and has that."""
        segment, reps = self._site.numbering.segment(key), self._site.market.layout.reps
        return segment if segment and reps[segment.rep]["owner"] == self._owner else None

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
