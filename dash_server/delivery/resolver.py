"""The delivery decision: where a cache gets a piece that a viewer, a peer or a fill asks for.

The sources are tried in this order:

1. The store. A stale copy is revalidated with the origin.
2. The plan's ways, starting with the one whose turn it is. If that is the origin, skip to 6.
3. Under a cooperative plan, the nearest peers that hold the piece.
4. Under prices, a transcode from a master, or a site with cheaper storage. In a pool, the piece's
   home, or at the home a transcode from its master.
5. The site's parent.
6. The origin.

`telcocdn.simulation.delivery` is the simulator's model of this, and a property test holds the two
to the same source for every request.
"""

import logging
import math
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple
from urllib.parse import quote

from dash_server.delivery.hit_path import HIT, TRANSCODE_HEADER
from dash_server.delivery.inflight import (
    FetchKey,
    InflightFetch,
    InflightFetches,
    Pending,
    Purpose,
    finished,
)
from dash_server.delivery.peer_directory import PeerDirectory
from dash_server.delivery.upstream import HOME_HEADER, ORIGIN_WAIT_S, RELAY_HEADER, Upstream
from dash_server.delivery.upstream_response import UpstreamError
from dash_server.plan.homes import home_of
from dash_server.plan.state import PlanState
from dash_server.priced.way import Step, Way
from dash_server.storage.admission import Admission
from dash_server.storage.objects import SLICE_BYTES, Content, Delivery, Piece
from dash_server.storage.purge import Matcher, Purger
from dash_server.storage.store import Store
from dash_server.transcoding.pool import TranscodeError, TranscoderPool
from dash_server.transcoding.scheduler import Job, TranscodeScheduler
from telcocdn.formats.http.cache_status import Served
from telcocdn.formats.site_plan import SiteWay
from telcocdn.model.delivery import ORIGIN, Source, pick_way, real_time_limit_s

_MAX_HOLDERS_TRIED = 3

log = logging.getLogger(__name__)


class _Attempt(NamedTuple):
    fetch: Callable[[InflightFetch], Awaitable[Delivery]]
    admit: bool
    """Whether to store what it brings, even if no plan pins it."""


class Resolver:
    """The part of a cache that gets pieces, from the store or from the first source that works."""

    def __init__(
        self,
        plans: PlanState,
        store: Store,
        admission: Admission,
        purger: Purger,
        upstream: Upstream,
        directory: PeerDirectory,
        pool: TranscoderPool,
        peer_headers: dict[str, str],
    ) -> None:
        self._plans, self._store, self._admission, self._purger = plans, store, admission, purger
        self._upstream, self._directory, self._peer_headers = upstream, directory, peer_headers
        self._fetches = InflightFetches()
        self.scheduler = TranscodeScheduler(pool, self._transcoding_input, self._master_at_hand)

    async def close(self) -> None:
        await self._fetches.close()
        await self.scheduler.close()

    def piece(self, key: str, asked: tuple[int, int | None] | None) -> Piece:
        """Return the piece that holds the start of a range."""
        index, (first, last) = self._plans.current, asked or (0, None)
        if found := index.find(key):
            sliced = found[0].track.in_files
        else:
            in_slices = Piece.slice_at(key, 0).name in self._store
            sliced = key not in index.resident and (in_slices or (first, last) != (0, None))
        if not sliced and first < SLICE_BYTES:
            return Piece(key)
        whole = Piece.slice_at(key, max(first, 0))
        if whole.span and first >= 0 and not self._would_keep(whole):
            # The rest of the slice would come in vain.
            end = whole.span[1]
            return Piece(key, (first, end if last is None else min(last, end)))
        return whole

    def _would_keep(self, piece: Piece) -> bool:
        if (ways := self._plans.ways(piece)) and not _is_origin(ways[0]):
            return False
        return self._admission.would_admit_slice(piece)

    def fresh(self, piece: Piece) -> Delivery | None:
        content = self._admission.lookup(piece)
        is_fresh = content and content.metadata.is_fresh(time.time())
        return Delivery(content, HIT) if content and is_fresh else None

    def deliver(self, piece: Piece) -> Pending:
        """Get a piece for a viewer."""
        plans = self._plans
        # The way may lead through a home, or through a site with cheaper storage.
        hops = len(plans.plan.parents) + bool(plans.priced or not plans.is_home(piece.name))
        return self._get(FetchKey(piece, Purpose.VIEWER, hops), self._attempts(piece))

    def relay(self, piece: Piece, hops: int, *, no_store: bool) -> Pending:
        """Get a piece for a child or as its keeper, through at most that many more caches.

        A fetch waits only for others with fewer hops left, so none can wait in a circle.
        """
        if no_store and not self._plans.is_pushed(piece):
            purpose = Purpose.PASS_THROUGH
        else:
            purpose = Purpose.RELAY if self._plans.ways(piece) else Purpose.VIEWER
        plan, attempts = self._plans.plan, self._from_parent(piece, hops, no_store)
        if plan.pool or plan.prices:
            attempts = self._at_home(piece) if plan.pool else self._from_holders(piece)
        return self._get(FetchKey(piece, purpose, hops), attempts)

    def planned_copy(self, piece: Piece, lead: str | None = None) -> Pending:
        """Get what this site stores. The old plan's ways may transcode, and so are not taken."""
        piece = Piece.slice_at(piece.key, piece.span[0]) if piece.span else piece
        if lead:
            attempt = _Attempt(partial(self._from_lead, lead, piece), admit=True)
            return self._get(FetchKey(piece, Purpose.FILL_FROM_LEAD), [attempt])
        if self._plans.current.is_stored(piece.key):
            return self.deliver(piece)
        cooperative = self._plans.upcoming and self._plans.upcoming.plan.cooperative
        attempts = self._from_holders(piece) if cooperative else ()
        return self._get(FetchKey(piece, Purpose.FILL), attempts)

    def transcode_for_peer(self, key: str, master_source: str) -> Pending:
        async def transcode(inflight: InflightFetch) -> Delivery:
            return await self._transcode(key, master_source)

        return self._fetches.join(FetchKey(Piece(key), Purpose.TRANSCODE_FOR_PEER), transcode)

    def purge(self, matches: Matcher) -> int:
        """Drop the matching objects, and see to it that no fetch under way stores one."""
        self._fetches.disown(matches)
        self.scheduler.forget()
        return self._purger.purge(matches)

    def holders(self, piece: Piece) -> list[str]:
        names = {piece.key, piece.name}
        return list({peer: None for name in names for peer in self._directory.holders(name)})

    def _get(self, key: FetchKey, attempts: Iterable[_Attempt]) -> Pending:
        piece = key.piece
        if not (held := self._admission.lookup(piece)):
            return self._fetches.join(key, partial(self._miss, key, attempts))
        if held.metadata.is_fresh(time.time()):
            return Delivery(held, HIT)
        whole = Piece(piece.key) if len(held.body) == held.metadata.size else None
        piece = whole or Piece.slice_at(piece.key, held.offset)
        revalidate = partial(self._revalidate, piece, held)
        return self._fetches.join(FetchKey(piece, Purpose.REVALIDATE), revalidate)

    async def _miss(
        self, key: FetchKey, attempts: Iterable[_Attempt], inflight: InflightFetch
    ) -> Delivery:
        piece = key.piece
        for attempt in () if self._purger.is_quarantined(piece.key) else attempts:
            try:
                got, admit = await attempt.fetch(inflight), attempt.admit
                break
            except (UpstreamError, TranscodeError) as error:
                if key.purpose is Purpose.FILL_FROM_LEAD:
                    raise
                log.debug("falling back for %s: %s", piece.name, error)
                inflight.fallback = True
        else:
            got = await self._upstream.from_origin(piece, inflight)
            admit = key.purpose is not Purpose.MASTER
        wanted = admit or self._plans.priced or self._plans.pins(piece.key)
        if wanted and key.purpose is not Purpose.PASS_THROUGH and not inflight.purged:
            self._admission.admit(piece.key, got.content)
        return got

    async def _revalidate(self, piece: Piece, held: Content, inflight: InflightFetch) -> Delivery:
        inflight.stale = True
        try:
            got = await self._upstream.from_origin(piece, inflight, held)
        except UpstreamError as error:
            if error.status < 500 and error.status != 429:
                self._admission.invalidate(piece.key, held.metadata.size)
            elif held.metadata.may_be_served_stale and not inflight.purged:
                return Delivery(held, Served(Source.LOCAL))
            raise
        # A copy that must be confirmed every time is not worth writing again.
        metadata = got.content.metadata
        again = got.served.source is Source.LOCAL and metadata.lifetime_s == 0
        if not (inflight.purged or (again and metadata.may_be_stored)):
            self._admission.admit(piece.key, got.content)
        return got

    def _attempts(self, piece: Piece) -> Iterator[_Attempt]:
        """Yield what to try ahead of the origin.

        Without prices, what a planned way brings is not kept, lest it crowd out what none stores.
        """
        ways = self._plans.ways(piece)
        if ways and _is_origin(ways[0]):
            return
        for way in ways:
            if not (_is_origin(way) or (way.transcode_at and piece.span)):
                yield _Attempt(partial(self._follow, way, piece), admit=False)
        priced = self._plans.priced
        if priced and priced.numbering.segment(piece.name) and not self._plans.pins(piece.key):
            yield from (self._priced(way, piece) for way in priced.ways(piece.name))
        elif self._plans.plan.cooperative:
            yield from self._from_holders(piece)
        if (pool := self._plans.plan.pool) and self._plans.is_home(piece.name):
            yield from self._at_home(piece)
        elif pool:
            home = home_of(self._plans.current, piece.name)
            yield _Attempt(self._through(home, piece), admit=pool.front > 0)
        yield from self._from_parent(piece, len(self._plans.plan.parents))

    def _priced(self, way: Way, piece: Piece) -> _Attempt:
        if way.step is Step.FETCH:
            return _Attempt(partial(self._upstream.from_peer, way.site, piece), admit=True)
        if way.step is Step.RELAY:
            return _Attempt(self._through(way.site, piece), admit=True)
        return _Attempt(partial(self._transcode_at, way.site, way.site, piece, way.limit_s), True)

    def _at_home(self, piece: Piece) -> Iterator[_Attempt]:
        """Yield a transcode if the master is here. That counts as part of a request for it."""

        async def transcode(inflight: InflightFetch) -> Delivery:
            got = await self._transcode(piece.key, self._plans.plan.site)
            if master and (found := self._plans.current.find(piece.key)) and found[0].master:
                share = found[0].track.bitrate_bps / max(found[0].master.bitrate_bps, 1)
                self._store.areas.refresh(master, share)
            return got

        if master := not piece.span and self._admission.held_master(piece.key):
            yield _Attempt(transcode, admit=True)

    def _through(
        self, peer: str, piece: Piece, hops: int = 0, no_store: bool = False
    ) -> Callable[[InflightFetch], Awaitable[Delivery]]:
        """Return a request that a peer passes on, through at most that many more, and may keep."""
        headers = self._peer_headers | {RELAY_HEADER: str(hops)}
        if no_store:
            headers["Cache-Control"] = "only-if-cached, no-store"
        return partial(
            self._upstream.from_peer, peer, piece, headers=headers, extra_s=ORIGIN_WAIT_S
        )

    def _from_parent(self, piece: Piece, hops: int, no_store: bool = False) -> Iterator[_Attempt]:
        """Yield the request to the parent, if there is one.

        Parents are asked not to store a pushed copy. Its fill would evict their viewers' segments,
        and leave them with whatever their children happened to fetch last.
        """
        if hops and (parents := self._plans.plan.parents):
            no_store = no_store or self._plans.is_pushed(piece)
            yield _Attempt(self._through(parents[0], piece, hops - 1, no_store), admit=True)

    def _from_holders(self, piece: Piece) -> Iterator[_Attempt]:
        for peer in self.holders(piece)[:_MAX_HOLDERS_TRIED]:
            yield _Attempt(partial(self._upstream.from_peer, peer, piece), admit=True)

    async def _follow(self, way: SiteWay, piece: Piece, inflight: InflightFetch) -> Delivery:
        plan = self._plans.plan
        if not way.transcode_at:
            return await self._from_home(way.source, piece, inflight)
        limit_s = plan.max_transcode_latency_s
        return await self._transcode_at(way.transcode_at, way.source, piece, limit_s, inflight)

    async def _transcode_at(
        self, maker: str, source: str, piece: Piece, limit_s: float, inflight: InflightFetch
    ) -> Delivery:
        if maker == self._plans.plan.site:
            return await self._transcode(piece.key, source, limit_s)
        headers = self._peer_headers | {TRANSCODE_HEADER: quote(source)}
        return await self._upstream.from_peer(maker, piece, inflight, headers, limit_s)

    async def _from_home(self, peer: str, piece: Piece, inflight: InflightFetch) -> Delivery:
        """Fetch from a home, with a longer time-out if it must first ask the origin."""
        extra_s = ORIGIN_WAIT_S * self._directory.lacks(peer, piece.name)
        return await self._upstream.from_peer(peer, piece, inflight, {HOME_HEADER: "?1"}, extra_s)

    async def _from_lead(self, peer: str, piece: Piece, inflight: InflightFetch) -> Delivery:
        return await self._upstream.from_peer(peer, piece, None, {HOME_HEADER: "?1"}, ORIGIN_WAIT_S)

    async def _transcode(self, key: str, source: str, limit_s: float = math.inf) -> Delivery:
        plan, found = self._plans.plan, self._plans.current.find(key)
        planned, position = found or (None, 0)
        if not planned or not planned.master or planned.any_cpu_s is None:
            raise TranscodeError("the plan does not have this site transcode it")
        job = Job(planned.track, planned.master, position, planned.any_cpu_s, source)
        limit_s = min(limit_s, plan.max_transcode_latency_s)
        if planned.cpu_s is None and plan.prices:
            limit_s = real_time_limit_s(limit_s, planned.track.length_s / len(planned.track))
        got = await self.scheduler.make(job, limit_s)
        if planned.cpu_s is None:
            return got
        # Without ways of its own, the site transcodes for peers, whose turns it does not know.
        ways = planned.ways
        turn = ways and ways[pick_way([way.share for way in ways], position + 1)]
        if position + 1 < len(planned.track) and (not turn or turn.transcode_at == plan.site):
            following = job._replace(position=position + 1, source=turn.source if turn else source)
            self.scheduler.prepare(following, plan.max_transcode_latency_s)
        return got

    async def _transcoding_input(self, key: str, source: str | None, ahead: bool) -> Delivery:
        """Get a master's segment from its source, or else an init segment."""
        piece = Piece(key)
        if source is None or source == self._plans.plan.site or self._plans.current.is_stored(key):
            return await finished(self.deliver(piece))
        if source == ORIGIN or self._purger.is_quarantined(key):
            return await finished(self._get(FetchKey(piece, Purpose.MASTER), ()))
        # For work that nobody has asked for, a home must not fetch what it lacks.
        fetch = partial(self._upstream.from_peer if ahead else self._from_home, source, piece)
        fetch_key = FetchKey(piece, Purpose.MASTER_AHEAD if ahead else Purpose.MASTER, peer=source)

        async def fetch_and_offer(inflight: InflightFetch) -> Delivery:
            got = await fetch(inflight)
            if self._plans.priced and not inflight.purged:
                self._admission.admit(key, got.content)
            return got

        return self.fresh(piece) or await finished(self._fetches.join(fetch_key, fetch_and_offer))

    def _master_at_hand(self, key: str, source: str) -> bool:
        """Say whether a master's segment may be inside the network, to transcode ahead."""
        if key in self._store or self._plans.current.is_stored(key):
            return key in self._store
        return source != ORIGIN and not self._directory.lacks(source, key)


def _is_origin(way: SiteWay) -> bool:
    return way.source == ORIGIN and not way.transcode_at
