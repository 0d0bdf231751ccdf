"""The delivery decision: where a cache gets a piece that a viewer, a peer or a fill asks for.

The sources are tried in this order:

1. The store. A stale copy is revalidated with the origin.
2. The plan's ways, starting with the one whose turn it is. If that is the origin, skip to 5.
3. Under a cooperative plan, the nearest peers that hold the piece.
4. The site's parent.
5. The origin.

`telcocdn.simulation.delivery` is the simulator's model of this, and a property test holds the two
to the same source for every request.
"""

import logging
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
from dash_server.plan.state import PlanState
from dash_server.storage.admission import Admission
from dash_server.storage.objects import SLICE_BYTES, Content, Delivery, Piece
from dash_server.storage.purge import Matcher, Purger
from dash_server.storage.store import Store
from dash_server.transcoding.pool import TranscodeError, TranscoderPool
from dash_server.transcoding.scheduler import Job, TranscodeScheduler
from telcocdn.formats.http.cache_status import Served
from telcocdn.formats.site_plan import SiteWay
from telcocdn.model.delivery import ORIGIN, Source, pick_way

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
        hops = len(self._plans.plan.parents)
        return self._get(FetchKey(piece, Purpose.VIEWER, hops), self._attempts(piece))

    def relay(self, piece: Piece, hops: int, *, no_store: bool) -> Pending:
        """Get a piece for a child, through at most that many more caches.

        A fetch waits only for others with fewer hops left, so none can wait in a circle.
        """
        if no_store and not self._plans.is_pushed(piece):
            purpose = Purpose.PASS_THROUGH
        else:
            purpose = Purpose.RELAY if self._plans.ways(piece) else Purpose.VIEWER
        return self._get(FetchKey(piece, purpose, hops), self._from_parent(piece, hops, no_store))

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
        wanted = key.purpose is not Purpose.PASS_THROUGH and (admit or self._plans.pins(piece.key))
        if wanted and not inflight.purged:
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

        What a planned way brings is not kept, as it would crowd out what no site stores.
        """
        ways = self._plans.ways(piece)
        if ways and _is_origin(ways[0]):
            return
        for way in ways:
            if not (_is_origin(way) or (way.transcode_at and piece.span)):
                yield _Attempt(partial(self._follow, way, piece), admit=False)
        if self._plans.plan.cooperative:
            yield from self._from_holders(piece)
        yield from self._from_parent(piece, len(self._plans.plan.parents))

    def _from_parent(self, piece: Piece, hops: int, no_store: bool = False) -> Iterator[_Attempt]:
        """Yield the request to the parent, if there is one.

        Parents are asked not to store a pushed copy. Its fill would evict their viewers' segments,
        and leave them with whatever their children happened to fetch last.
        """
        if hops and (parents := self._plans.plan.parents):
            headers = self._peer_headers | {RELAY_HEADER: str(hops - 1)}
            if no_store or self._plans.is_pushed(piece):
                headers["Cache-Control"] = "only-if-cached, no-store"
            ask = partial(self._upstream.from_peer, headers=headers, extra_s=ORIGIN_WAIT_S)
            yield _Attempt(partial(ask, parents[0], piece), admit=True)

    def _from_holders(self, piece: Piece) -> Iterator[_Attempt]:
        for peer in self.holders(piece)[:_MAX_HOLDERS_TRIED]:
            yield _Attempt(partial(self._upstream.from_peer, peer, piece), admit=True)

    async def _follow(self, way: SiteWay, piece: Piece, inflight: InflightFetch) -> Delivery:
        plan = self._plans.plan
        if not way.transcode_at:
            return await self._from_home(way.source, piece, inflight)
        if way.transcode_at == plan.site:
            return await self._transcode(piece.key, way.source)
        headers = self._peer_headers | {TRANSCODE_HEADER: quote(way.source)}
        limit_s = plan.max_transcode_latency_s
        return await self._upstream.from_peer(way.transcode_at, piece, inflight, headers, limit_s)

    async def _from_home(self, peer: str, piece: Piece, inflight: InflightFetch) -> Delivery:
        """Fetch from a home, with a longer time-out if it must first ask the origin."""
        extra_s = ORIGIN_WAIT_S * self._directory.lacks(peer, piece.name)
        return await self._upstream.from_peer(peer, piece, inflight, {HOME_HEADER: "?1"}, extra_s)

    async def _from_lead(self, peer: str, piece: Piece, inflight: InflightFetch) -> Delivery:
        return await self._upstream.from_peer(peer, piece, None, {HOME_HEADER: "?1"}, ORIGIN_WAIT_S)

    async def _transcode(self, key: str, source: str) -> Delivery:
        plan, found = self._plans.plan, self._plans.current.find(key)
        planned, position = found or (None, 0)
        if not planned or planned.cpu_s is None or not planned.master:
            raise TranscodeError("the plan does not have this site transcode it")
        job = Job(planned.track, planned.master, position, planned.cpu_s, source)
        got = await self.scheduler.make(job, plan.max_transcode_latency_s)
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
        if source is None or self._plans.current.is_stored(key):
            return await finished(self.deliver(piece))
        if source == ORIGIN or self._purger.is_quarantined(key):
            return await finished(self._get(FetchKey(piece, Purpose.MASTER), ()))
        # For work that nobody has asked for, a home must not fetch what it lacks.
        fetch = partial(self._upstream.from_peer if ahead else self._from_home, source, piece)
        fetch_key = FetchKey(piece, Purpose.MASTER_AHEAD if ahead else Purpose.MASTER, peer=source)
        return self.fresh(piece) or await finished(self._fetches.join(fetch_key, fetch))

    def _master_at_hand(self, key: str, source: str) -> bool:
        """Say whether a master's segment may be inside the network, to transcode ahead."""
        if key in self._store or self._plans.current.is_stored(key):
            return key in self._store
        return source != ORIGIN and not self._directory.lacks(source, key)


def _is_origin(way: SiteWay) -> bool:
    return way.source == ORIGIN and not way.transcode_at
