"""Getting a segment for a viewer: from the store, by the plan's ways, or from the origin."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import partial
from urllib.parse import quote

from dash_server.holdings import Directory
from dash_server.keys import cache_key
from dash_server.planned import Planned, PlannedTrack
from dash_server.store import Content, Store
from dash_server.transcoders import TranscodeError, Transcoders
from dash_server.upstream import ORIGIN_WAIT_S, Delivery, Upstream, UpstreamError
from telcocdn.formats.cache_status import Served
from telcocdn.formats.mpd import Track
from telcocdn.formats.site_plan import SitePlan, SiteWay
from telcocdn.model.delivery import ORIGIN, pick_way

TRANSCODE_HEADER = "Telcocdn-Transcode-From"

_MAX_HOLDERS_TRIED = 3
_HIT = Served("local", forwarded=False)

log = logging.getLogger(__name__)

_Attempt = Callable[[], Awaitable[Delivery]]


class Cache:
    def __init__(
        self, store: Store, origin_url: str, cores: float, peer_headers: dict[str, str]
    ) -> None:
        self.store = store
        self.upstream = Upstream(origin_url)
        self.transcoders = Transcoders(cores)
        self.directory = Directory(peer_headers)
        self.planned = Planned(SitePlan(site="telcocdn"))
        self.upcoming: Planned | None = None
        """The plan that is being prepared."""
        self._peer_headers = peer_headers
        self._under_way: dict[tuple[str, str], asyncio.Future[Delivery]] = {}

    async def close(self) -> None:
        for task in self._under_way.values():
            task.cancel()
        await asyncio.gather(*self._under_way.values(), return_exceptions=True)
        await self.directory.close()
        await self.transcoders.close()
        await self.upstream.close()

    def held(self, key: str, *, refresh: bool = True) -> Delivery | None:
        content = self.planned.manifests.get(key) or self.planned.inits.get(key)
        content = content or self.store.get(key, refresh=refresh)
        return Delivery(content, _HIT) if content else None

    async def deliver(self, key: str) -> Delivery:
        if held := self.held(key):
            return held
        return await self._once("viewer", key, partial(self._miss, key, self._attempts(key)))

    def keeps(self, key: str) -> bool:
        """Say whether the plan in force or the next one stores an object here."""
        return self.planned.is_stored(key) or bool(self.upcoming and self.upcoming.is_stored(key))

    async def planned_copy(self, key: str) -> Delivery:
        """Get what this site keeps. The old plan's ways may transcode, and so are not taken."""
        if self.planned.is_stored(key):
            got = await self.deliver(key)
            # A shared fetch may have begun under the old plan, and kept nothing.
            again = got.served.collapsed and key not in self.store
            return await self.deliver(key) if again else got
        cooperative = bool(self.upcoming and self.upcoming.plan.cooperative)
        fetch = partial(self._miss, key, self._from_holders(key) if cooperative else ())
        return self.held(key, refresh=False) or await self._once("fill", key, fetch)

    async def transcode_for_peer(self, key: str, master_source: str) -> Delivery:
        if not (found := self.planned.find(key)):
            raise TranscodeError("the plan does not have this segment")
        return await self._once("peer", key, partial(self._transcode, *found, master_source))

    async def _once(self, purpose: str, key: str, work: _Attempt) -> Delivery:
        """Let simultaneous requests share one fetch, which outlives any one of them."""
        task = self._under_way.get((purpose, key))
        if task:
            content, served = await asyncio.shield(task)
            return Delivery(content, served._replace(collapsed=True))

        def finish(done: asyncio.Future[Delivery]) -> None:
            del self._under_way[purpose, key]
            if not done.cancelled():
                done.exception()  # Every viewer may have left; that is no unhandled error.

        task = self._under_way[purpose, key] = asyncio.ensure_future(work())
        task.add_done_callback(finish)
        return await asyncio.shield(task)

    async def _miss(self, key: str, attempts: Iterable[tuple[_Attempt, bool]]) -> Delivery:
        fallback = False
        for attempt, worth_keeping in attempts:
            try:
                (content, served), keep = await attempt(), worth_keeping
                break
            except (UpstreamError, TranscodeError) as error:
                log.debug("falling back for %s: %s", key, error)
                fallback = True
        else:
            (content, served), keep = await self.upstream.from_origin(key), True
        if key in self.planned.inits:
            self.planned.inits[key] = content
        elif keep:
            self.store.put(key, content, pinned=self.keeps(key))
        return Delivery(content, served._replace(fallback=fallback))

    def _attempts(self, key: str) -> Iterator[tuple[_Attempt, bool]]:
        """Yield what to try ahead of the origin, and whether to keep what it brings.

        What a planned way brings would crowd out what no site stores. Nor may a transcoded segment
        be kept, as peers expect the origin's bytes under its key.
        """
        if (found := self.planned.find(key)) and (ways := found[0].ways):
            first = pick_way([way.share for way in ways], found[1])
            if _is_origin(ways[first]):
                return
            for way in ways[first:] + ways[:first]:
                if not _is_origin(way):
                    yield partial(self._follow, way, key, *found), False
        if self.planned.plan.cooperative:
            yield from self._from_holders(key)

    def _from_holders(self, key: str) -> Iterator[tuple[_Attempt, bool]]:
        for peer in self.directory.holders(key)[:_MAX_HOLDERS_TRIED]:
            yield partial(self.upstream.from_peer, peer, key), True

    async def _follow(
        self, way: SiteWay, key: str, planned: PlannedTrack, position: int
    ) -> Delivery:
        plan = self.planned.plan
        if not way.transcode_at:
            return await self._from_home(way.source, key)
        if way.transcode_at == plan.site:
            return await self._transcode(planned, position, way.source)
        headers = self._peer_headers | {TRANSCODE_HEADER: quote(way.source)}
        content, served = await self.upstream.from_peer(
            way.transcode_at, key, headers, plan.max_transcode_latency_s
        )
        return Delivery(content, served._replace(source="transcoded"))

    async def _transcode(self, planned: PlannedTrack, position: int, source: str) -> Delivery:
        track, master, cpu_s = planned.track, planned.master, planned.cpu_s
        if cpu_s is None:
            raise TranscodeError("the plan does not have this site transcode it")
        if (
            len(track) != len(master)
            or abs(track.time_s(position) - master.time_s(position)) > 1e-3
        ):
            raise TranscodeError("the segments are not aligned with the master's")
        limit_s = self.planned.plan.max_transcode_latency_s
        with self.transcoders.admitted(cpu_s, limit_s):
            inits = await self._init(master), await self._init(track)
            content, got = await self._master(cache_key(master.url(position)), source)
            started = time.monotonic()
            job = inits[0], content.body, inits[1], track.bitrate_bps
            body = await self.transcoders.run(job, cpu_s, limit_s)
        served = Served("transcoded", got.forwarded, transcode_s=time.monotonic() - started)
        return Delivery(Content(body, content.content_type), served)

    async def _init(self, track: Track) -> bytes:
        if not track.init_url:
            raise TranscodeError("the representation has no init segment")
        return (await self.deliver(cache_key(track.init_url))).content.body

    async def _master(self, key: str, source: str) -> Delivery:
        if held := self.held(key, refresh=False):
            return held
        if self.planned.is_stored(key):
            return await self.deliver(key)
        if source == ORIGIN:
            return await self._once("master", key, partial(self.upstream.from_origin, key))
        return await self._once("master", key, partial(self._from_home, source, key))

    async def _from_home(self, peer: str, key: str) -> Delivery:
        """A home that has to ask the origin first is slow, but not down."""
        extra_s = ORIGIN_WAIT_S * self.directory.lacks(peer, key)
        return await self.upstream.from_home(peer, key, extra_s)


def _is_origin(way: SiteWay) -> bool:
    return way.source == ORIGIN and not way.transcode_at
