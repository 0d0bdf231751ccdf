"""One cache's part in priced caching: it counts viewings, and chooses what no plan did."""

import asyncio
import math
import mmap
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import count

import numpy as np
from numpy.typing import NDArray

from dash_server.holdings.announcer import HoldingsAnnouncer
from dash_server.plan.index import PlanIndex
from dash_server.plan.state import neighbours
from dash_server.priced.exchange import FIRST_PEER, HERE, PINNED, Exchange
from dash_server.priced.learnt import LearntFile, learnt_from, restore
from dash_server.priced.policy import PricedPolicy
from dash_server.priced.segments import Numbering, Segment
from dash_server.priced.way import HOLDERS_TRIED, Step, Way
from dash_server.storage.store import Store
from telcocdn.eviction.lru import Lru
from telcocdn.eviction.policy import EvictionPolicy
from telcocdn.model.delivery import ORIGIN, name_seed, real_time_limit_s
from telcocdn.pricing.demand import SEND_EVERY_S, Demand, note_request
from telcocdn.pricing.queue import Queues, storage_price
from telcocdn.pricing.sources import (
    MAKERS_TRIED,
    beats_origin,
    beats_peer,
    keeper,
    master_comes_in_time,
    master_pays,
    note_transcode,
    spare_time_s,
)
from telcocdn.pricing.worth import Market, holds

_SAVE_EVERY_S = 600.0
_VIEWERS = 20_000
_REMEMBERED_REQUESTS = 2000
_LEAST_OTHERS_SHARE = 0.01

_generations = count()


class PricedSite:
    """The state of priced caching under the plans that share one catalog and one set of peers.

    Any thread may make one, and it counts for nothing until `follow`. It is in no cycle of
    references once the store's areas have other policies.
    """

    def __init__(
        self,
        index: PlanIndex,
        numbering: Numbering,
        store: Store,
        announcer: HoldingsAnnouncer,
        clock: Callable[[], float],
        before: "PricedSite | None",
    ) -> None:
        plan, layout, owners = index.plan, numbering.layout, len(numbering.owners)
        self.numbering, self._store, self._clock, self._announcer = (
            numbering,
            store,
            clock,
            announcer,
        )
        self._peers = [each for each in neighbours(plan) if not each.is_sibling]
        self._sites = [plan.site, plan.site, *(peer.site for peer in self._peers)]
        # Counts are saved with their times, and so need the wall clock's origin.
        self._epoch_s: float = before._epoch_s if before else time.time() - clock()
        self.now_s: Callable[[], float] = partial(_since, self._epoch_s, clock)
        demand = Demand.unknown(layout, 1, _VIEWERS)
        market = Market.open(layout, demand, [*map(name_seed, self._sites)], owners, 1)
        # A peer's column lies in one piece, so that it takes memory only where the peer holds any.
        self.market = market._replace(held=_untouched(market.held.shape[::-1]).T)
        self.market.planned[:, PINNED] = True
        self.queues = Queues.empty(layout, owners, 1)
        self.exchange = Exchange(numbering, self.market, self._peers, self.now_s)
        self._largest_bytes = float(layout.reps["size"].max(initial=1))
        self._requests = self._other_requests = 0.0
        self._sent_s = self._saved_s = clock()
        self._file: LearntFile = before._file if before else LearntFile(store.folder)
        self._before, self._is_in_force = before, False
        if not before:
            self._file.load(demand, numbering)

    def is_like(self, index: PlanIndex, numbering: Numbering) -> bool:
        """Say whether a new plan changes nothing here but the prices and the planned copies."""
        peers = [each for each in neighbours(index.plan) if not each.is_sibling]
        is_same = (index.plan.site, peers) == (self._sites[HERE], self._peers)
        return is_same and numbering.is_like(self.numbering)

    def follow(self, index: PlanIndex, numbering: Numbering) -> "PricedSite":
        """Take a plan that comes into force: the first, or one that `is_like` it."""
        if not self._is_in_force:
            self.serials = self._store.slots.column(f"segment {next(_generations)}", "I")
            """By slot, a segment's serial number plus 1, or 0 for any other piece."""
            self._store.on_change.append(self.note_stored)
        if before := self._before:
            learnt = learnt_from(before.market.demand, before.numbering)
            restore(learnt, self.market.demand, numbering)
        self.numbering, self._before, self._is_in_force = numbering, None, True
        if lines := self.exchange.carry_on(numbering):
            self._announcer.send(lines)
        self._take_prices(index)
        return self

    def retire(self, *, is_last: bool) -> None:
        """Stop following the store. What was learnt is saved if no other takes it over."""
        self._store.on_change.remove(self.note_stored)
        if is_last:
            asyncio.get_running_loop().run_in_executor(None, self._saver())

    def note_stored(self, slot: int, name: str | None) -> None:
        """Note a piece that the store holds, or with no name, one that it drops."""
        serial = self.serials[slot]
        if name is None:
            self.serials[slot] = 0
        elif not serial and (segment := self.numbering.segment(name)):
            serial = self.serials[slot] = self.numbering.serial(segment) + 1
        else:
            return
        if serial:
            self._announcer.send_page(self.exchange.note_stored(serial - 1, name is not None))

    def _take_prices(self, index: PlanIndex) -> None:
        assert index.plan.prices
        self._index, prices = index, index.plan.prices
        link = [0, 0, *(prices.byte_from[name] for name in (*self._sites[FIRST_PEER:], ORIGIN))]
        core = np.array([prices.core_second.get(name, math.inf) for name in self._sites])
        core[PINNED] = math.inf
        centrality = np.array([prices.centrality.get(name, 0.0) for name in self._sites])
        self.market.set_prices(np.array([link]), core, centrality)

    def policy(self, tenant: str | None, capacity_bytes: float) -> EvictionPolicy[int]:
        """Make the eviction policy for a tenant's area."""
        if tenant not in self.numbering.owners:  # It belongs to the next plan.
            return Lru(capacity_bytes)
        return PricedPolicy(self, self._store, self.numbering.owners.index(tenant), capacity_bytes)

    @property
    def others_share(self) -> float:
        """The share of the latest requests that were for none of the plan's segments."""
        return max(self._other_requests / max(self._requests, 1), _LEAST_OTHERS_SHARE)

    def count(self, hits: Mapping[str, int]) -> None:
        """Count viewers' requests, given by piece. For a slice, give those for its first byte."""
        found = [(self.numbering.segment(name), name, times) for name, times in hits.items()]
        others = sum(
            n for segment, name, n in found if not (segment or name in self._index.resident)
        )
        requests = others + sum(times for segment, _, times in found if segment)
        left = math.exp(-requests / _REMEMBERED_REQUESTS)
        self._requests = self._requests * left + requests
        self._other_requests = self._other_requests * left + others
        # A viewer may have asked for several segments of a video, and did so in their order.
        ordered = sorted((each.position, each.rep, times) for each, _, times in found if each)
        market, now_s = self.market, self.now_s()
        for position, rep, times in ordered:
            for _ in range(times):
                if note_request(market.demand, market.layout, HERE, rep, position, now_s):
                    self._announcer.send(self.exchange.news())

    def ways(self, name: str, origin_s_per_byte: float) -> Iterator[Way]:
        """Yield what to try for a piece ahead of the origin. The caller stops when one works."""
        if not (segment := self.numbering.segment(name)):
            return
        market, (rep, position), here = self.market, segment, self._sites[HERE]
        about, prices = market.layout.reps[rep], market.link_price[HERE]
        master = int(about["master"])
        is_here = any(holds(market, own, master, position) for own in (HERE, PINNED))
        limit_s = real_time_limit_s(self._index.plan.max_transcode_latency_s, about["segment_s"])

        holders = self.exchange.columns_with(rep, position)
        if cheap := [holder for holder in holders if prices[holder] < prices[-1]]:
            if is_here and beats_peer(market, HERE, rep, position, prices[cheap[0]]):
                yield Way(Step.TRANSCODE, here, spare_time_s(market, rep, limit_s))
            yield from (Way(Step.FETCH, self._sites[holder]) for holder in cheap[:HOLDERS_TRIED])
        if master != rep:
            masters = [HERE] * is_here + self.exchange.columns_with(master, position)
            yield from self._transcodes(segment, masters, limit_s, origin_s_per_byte)
        if not holders and (at := keeper(market, HERE, rep, position, self.now_s())) != HERE:
            yield Way(Step.RELAY, self._sites[at])

    def _transcodes(
        self, segment: Segment, masters: list[int], limit_s: float, origin_s_per_byte: float
    ) -> Iterator[Way]:
        """Yield the sites that hold the master, and then this one, which would fetch it."""
        market, rep = self.market, segment.rep
        makers = [at for at in masters if beats_origin(market, HERE, rep, at, at)][:MAKERS_TRIED]
        if not masters:
            makes = master_pays(market, HERE, *segment, self._index.plan.history_s, self.now_s())
            makes = makes and master_comes_in_time(market, rep, origin_s_per_byte, limit_s)
        else:
            makes = masters[0] != HERE and beats_origin(market, HERE, rep, masters[0], HERE)
        makers += [HERE] * makes
        refused = False
        try:
            yield from (Way(Step.TRANSCODE, self._sites[maker], limit_s) for maker in makers)
            refused = True
        finally:
            if masters and makers:
                note_transcode(market, HERE, refused)

    def send_news(self) -> None:
        """Price the areas' storage, and send the peers their batch."""
        self._sent_s = self._clock()
        for owner, tenant in enumerate(self.numbering.owners):
            is_full = self._store.areas.free_bytes(tenant) < 2 * self._largest_bytes
            self.market.storage_price[owner, HERE] = storage_price(
                self.queues, HERE, owner, is_full
            )
        if lines := self.exchange.news():
            self._announcer.send(lines)

    def tick(self) -> None:
        """Send the news, and now and then save what has been learnt."""
        if self._clock() >= self._sent_s + SEND_EVERY_S:
            self.send_news()
        if self._clock() >= self._saved_s + _SAVE_EVERY_S:
            self._saved_s = self._clock()
            asyncio.get_running_loop().run_in_executor(None, self._saver())

    async def save(self) -> None:
        await asyncio.to_thread(self._saver())

    def _saver(self) -> Callable[[], None]:
        return partial(self._file.save, learnt_from(self.market.demand, self.numbering))


def _since(epoch_s: float, clock: Callable[[], float]) -> float:
    return epoch_s + clock()


def _untouched(shape: tuple[int, ...]) -> NDArray[np.uint32]:
    """Return zeros that take memory page by page. NumPy's own would come in pages of 2 MiB."""
    size = math.prod(shape)
    memory = mmap.mmap(-1, 4 * size + 4, mmap.MAP_PRIVATE)
    with suppress(OSError):
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory, np.uint32, size).reshape(shape)
