"""The eviction policy of a priced area."""

import math
from collections import OrderedDict
from typing import TYPE_CHECKING

from dash_server.priced.exchange import HERE
from telcocdn.eviction.policy import EvictionPolicy
from telcocdn.pricing.layout import page_of
from telcocdn.pricing.queue import admits, enter, leave, victim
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

    def admit(self, key: str, size: int, weight: float, full: bool) -> bool:
        site = self._site
        if not (segment := site.numbering.segment(key)):
            return True
        value = worth(site.market, HERE, *segment, site.now_s())
        self._admitted = key, value
        if not full or self._others_must_go():
            return True
        return admits(site.market, site.queues, HERE, self._owner, value, site.now_s())

    def insert(self, key: str, size: int) -> None:
        site = self._site
        if not (segment := site.numbering.segment(key)):
            self._others[key] = size
            self._others_bytes += size
            return
        page, (admitted, value) = page_of(site.market.layout, *segment), self._admitted
        if (
            key != admitted
        ):  # Of all that a new plan finds in the store, one in each page is valued.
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
        if segment := site.numbering.segment(key):
            leave(site.market, site.queues, HERE, *segment)
            site.exchange.note_evictable(page_of(site.market.layout, *segment))
        else:
            self._others_bytes -= self._others.pop(key)

    def _others_must_go(self) -> bool:
        site = self._site
        has_segments = site.queues.areas[self._owner, HERE]["size"]
        allowed_bytes = site.others_share * self.capacity_bytes if has_segments else 0
        return bool(self._others_bytes > allowed_bytes)
