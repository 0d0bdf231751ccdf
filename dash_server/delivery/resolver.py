"""Getting a piece: from the store, by the plan's ways, or from the origin."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Iterator
from functools import partial
from typing import Any
from urllib.parse import quote

from dash_server.delivery.hit_path import HIT, TRANSCODE_HEADER
from dash_server.delivery.inflight import InflightFetch, Pending, Waiter, finished
from dash_server.delivery.peer_directory import PeerDirectory
from dash_server.delivery.upstream import HOME_HEADER, ORIGIN_WAIT_S, RELAY_HEADER, Upstream
from dash_server.delivery.upstream_response import UpstreamError
from dash_server.storage.admission import Admission
from dash_server.storage.objects import SLICE_BYTES, Content, Delivery, Piece
from dash_server.transcoding.pool import TranscodeError
from dash_server.transcoding.scheduler import Job, TranscodeScheduler
from telcocdn.formats.http.cache_status import Served
from telcocdn.formats.site_plan import SiteWay
from telcocdn.model.delivery import ORIGIN, pick_way

_MAX_HOLDERS_TRIED = 3

log = logging.getLogger(__name__)

_Attempt = tuple[Callable[[InflightFetch], Awaitable[Delivery]], bool]
"""A way to get a piece, and whether to keep what it brings."""


class Resolver:
    def __init__(
        self, admission: Admission, origin_url: str, cores: float, peer_headers: dict[str, str]
    ) -> None:
        self.admission, self.upstream = admission, Upstream(origin_url)
        self.scheduler = TranscodeScheduler(cores, self._transcoding_input, self._master_at_hand)
        self.directory = PeerDirectory(peer_headers)
        self._peer_headers = peer_headers
        self._inflight: dict[tuple[str, Piece], InflightFetch] = {}

    async def close(self) -> None:
        tasks = [inflight.task for inflight in self._inflight.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self.directory.close()
        await self.scheduler.close()
        await self.upstream.close()

    def piece(self, key: str, asked: tuple[int, int | None] | None) -> Piece:
        """Return the piece that holds the start of a range."""
        planned, (first, last) = self.admission.planned, asked or (0, None)
        if found := planned.find(key):
            sliced = found[0].track.in_files
        else:
            in_slices = Piece.slice_at(key, 0).name in self.admission.store
            sliced = key not in planned.resident and (in_slices or (first, last) != (0, None))
        if not sliced and first < SLICE_BYTES:
            return Piece(key)
        whole = Piece.slice_at(key, max(first, 0))
        if whole.span and first >= 0 and not self._would_keep(whole):
            # The rest of the slice would come in vain.
            end = whole.span[1]
            return Piece(key, (first, end if last is None else min(last, end)))
        return whole

    def _would_keep(self, piece: Piece) -> bool:
        if (ways := self._ways(piece)) and not _is_origin(ways[0]):
            return False
        room_bytes = self.admission.store.room_bytes(piece.name, pinned=False)
        return self.admission.keeps(piece.key) or room_bytes >= SLICE_BYTES

    def fresh(self, piece: Piece) -> Delivery | None:
        content = self.admission.held(piece)
        return (
            Delivery(content, HIT) if content and content.metadata.is_fresh(time.time()) else None
        )

    def deliver(self, piece: Piece) -> Pending:
        hops = len(self.admission.planned.plan.parents)
        return self._get(f"viewer, {hops} up", piece, self._attempts(piece))

    def relay(self, piece: Piece, hops: int) -> Pending:
        """Get a piece for a child, through at most that many more caches.

        A transfer waits only for others with fewer hops left, so none can wait in a circle.
        """
        purpose = "relay" if self._ways(piece) else "viewer"
        return self._get(f"{purpose}, {hops} up", piece, self._from_parent(piece, hops))

    def planned_copy(self, piece: Piece, lead: str | None = None) -> Pending:
        """Get what this site keeps. The old plan's ways may transcode, and so are not taken."""
        admission = self.admission
        piece = Piece.slice_at(piece.key, piece.span[0]) if piece.span else piece
        if lead:
            return self._get("lead", piece, [(partial(self._from_lead, lead, piece), True)])
        if admission.planned.is_stored(piece.key):
            return self.deliver(piece)
        cooperative = admission.upcoming and admission.upcoming.plan.cooperative
        return self._get("fill", piece, self._from_holders(piece) if cooperative else ())

    def transcode_for_peer(self, key: str, master_source: str) -> Pending:
        async def make(inflight: InflightFetch) -> Delivery:
            return await self._make(key, master_source)

        return self._once("peer", Piece(key), make)

    def purge(self, matches: Callable[[str], bool]) -> int:
        for purpose, piece in [each for each in self._inflight if matches(each[1].key)]:
            self._inflight.pop((purpose, piece)).purged = True
        self.scheduler.forget()
        return self.admission.purge(matches)

    def holders(self, piece: Piece) -> list[str]:
        names = {piece.key, piece.name}
        return list({peer: None for name in names for peer in self.directory.holders(name)})

    def _get(self, purpose: str, piece: Piece, attempts: Iterable[_Attempt]) -> Pending:
        if not (held := self.admission.held(piece)):
            return self._once(purpose, piece, partial(self._miss, purpose, piece, attempts))
        if held.metadata.is_fresh(time.time()):
            return Delivery(held, HIT)
        whole = Piece(piece.key) if len(held.body) == held.metadata.size else None
        piece = whole or Piece.slice_at(piece.key, held.offset)
        return self._once("stale", piece, partial(self._revalidate, piece, held))

    def _once(
        self,
        purpose: str,
        piece: Piece,
        work: Callable[[InflightFetch], Coroutine[Any, Any, Delivery]],
    ) -> Waiter:
        if (shared := self._inflight.get((purpose, piece))) and not shared.task.done():
            return Waiter(shared, collapsed=True)

        def finish(task: object) -> None:
            if self._inflight.get((purpose, piece)) is inflight:
                del self._inflight[purpose, piece]

        inflight = self._inflight[purpose, piece] = InflightFetch(work)
        inflight.task.add_done_callback(finish)
        return Waiter(inflight, collapsed=False)

    async def _miss(
        self, purpose: str, piece: Piece, attempts: Iterable[_Attempt], inflight: InflightFetch
    ) -> Delivery:
        trusted = not self.admission.distrusts_peers(piece.key)
        for attempt, worth_keeping in attempts if trusted else ():
            try:
                got, keep = await attempt(inflight), worth_keeping
                break
            except (UpstreamError, TranscodeError) as error:
                if purpose == "lead":
                    raise
                log.debug("falling back for %s: %s", piece.name, error)
                inflight.fallback = True
        else:
            got, keep = await self.upstream.from_origin(piece, inflight), purpose != "master"
        if (keep or self.admission.keeps(piece.key)) and not inflight.purged:
            self.admission.keep(piece.key, got.content)
        return got

    async def _revalidate(self, piece: Piece, held: Content, inflight: InflightFetch) -> Delivery:
        inflight.stale = True
        try:
            got = await self.upstream.from_origin(piece, inflight, held)
        except UpstreamError as error:
            if error.status < 500 and error.status != 429:
                self.admission.forget(piece.key, held.metadata.size)
            elif held.metadata.may_be_served_stale and not inflight.purged:
                return Delivery(held, Served("local"))
            raise
        # A copy that must be confirmed every time is not worth writing again.
        again = got.served.source == "local" and got.content.metadata.lifetime_s == 0
        if not (inflight.purged or (again and got.content.metadata.may_be_stored)):
            self.admission.keep(piece.key, got.content)
        return got

    def _ways(self, piece: Piece) -> list[SiteWay]:
        """Return the plan's ways for a piece, starting with the one whose turn it is."""
        if not (found := self.admission.planned.find(piece.key)) or not (ways := found[0].ways):
            return []
        position = found[1] + (piece.span[0] // SLICE_BYTES if piece.span else 0)
        first = pick_way([way.share for way in ways], position)
        return ways[first:] + ways[:first]

    def _attempts(self, piece: Piece) -> Iterator[_Attempt]:
        """Yield what to try ahead of the origin.

        What a planned way brings is not kept, as it would crowd out what no site stores.
        """
        ways = self._ways(piece)
        if ways and _is_origin(ways[0]):
            return
        for way in ways:
            if not (_is_origin(way) or (way.transcode_at and piece.span)):
                yield partial(self._follow, way, piece), False
        if self.admission.planned.plan.cooperative:
            yield from self._from_holders(piece)
        yield from self._from_parent(piece, len(self.admission.planned.plan.parents))

    def _from_parent(self, piece: Piece, hops: int) -> Iterator[_Attempt]:
        if hops and (parents := self.admission.planned.plan.parents):
            headers = self._peer_headers | {RELAY_HEADER: str(hops - 1)}
            ask = partial(self.upstream.from_peer, headers=headers, extra_s=ORIGIN_WAIT_S)
            yield partial(ask, parents[0], piece), True

    def _from_holders(self, piece: Piece) -> Iterator[_Attempt]:
        for peer in self.holders(piece)[:_MAX_HOLDERS_TRIED]:
            yield partial(self.upstream.from_peer, peer, piece), True

    async def _follow(self, way: SiteWay, piece: Piece, inflight: InflightFetch) -> Delivery:
        plan = self.admission.planned.plan
        if not way.transcode_at:
            return await self._from_home(way.source, piece, inflight)
        if way.transcode_at == plan.site:
            return await self._make(piece.key, way.source)
        headers = self._peer_headers | {TRANSCODE_HEADER: quote(way.source)}
        limit_s = plan.max_transcode_latency_s
        return await self.upstream.from_peer(way.transcode_at, piece, inflight, headers, limit_s)

    async def _from_home(self, peer: str, piece: Piece, inflight: InflightFetch) -> Delivery:
        """A home fetches what it lacks. It is slow then, but not down."""
        extra_s = ORIGIN_WAIT_S * self.directory.lacks(peer, piece.name)
        return await self.upstream.from_peer(peer, piece, inflight, {HOME_HEADER: "?1"}, extra_s)

    async def _from_lead(self, peer: str, piece: Piece, inflight: InflightFetch) -> Delivery:
        return await self.upstream.from_peer(peer, piece, None, {HOME_HEADER: "?1"}, ORIGIN_WAIT_S)

    async def _make(self, key: str, source: str) -> Delivery:
        plan, found = self.admission.planned.plan, self.admission.planned.find(key)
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

    async def _transcoding_input(self, key: str, source: str | None) -> Delivery:
        """Get a master's segment from its source, or else an init segment."""
        piece = Piece(key)
        if source is None or self.admission.planned.is_stored(key):
            return await finished(self.deliver(piece))
        if source == ORIGIN or self.admission.distrusts_peers(key):
            return await finished(self._get("master", piece, ()))
        fetch = partial(self._from_home, source, piece)
        return self.fresh(piece) or await finished(self._once(f"master of {source}", piece, fetch))

    def _master_at_hand(self, key: str, source: str) -> bool:
        """Work that nobody has asked for must cost no inter-domain traffic."""
        if key in self.admission.store or self.admission.planned.is_stored(key):
            return key in self.admission.store
        return source != ORIGIN and not self.directory.lacks(source, key)


def _is_origin(way: SiteWay) -> bool:
    return way.source == ORIGIN and not way.transcode_at
