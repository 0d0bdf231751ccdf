"""Changing plans in steps: prepare the next, switch to it, and release what it does not keep."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial

from dash_server.delivery import Cache
from dash_server.filling import MAX_PROBLEMS, Fill, Progress, for_each
from dash_server.keys import cache_key
from dash_server.meter import Meter
from dash_server.planned import Planned
from dash_server.upstream import UpstreamError
from telcocdn.errors import InputError
from telcocdn.formats.site_plan import SitePlan, SiteVideo


class Loader:
    """Viewers are served throughout. A newer plan interrupts the one being loaded."""

    def __init__(self, cache: Cache, meter: Meter) -> None:
        self.progress = Progress()
        self.next_progress: Progress | None = None
        self._cache, self._meter = cache, meter
        self._loading: asyncio.Task[None] | None = None
        self._preparing: asyncio.Task[None] | None = None

    def prepare(self, plan: SitePlan) -> None:
        self.next_progress = Progress(plan.id, "filling")
        work = partial(self._prepare, plan, self.next_progress, self._loading)
        self._preparing = _in_place_of([self._preparing], work)

    def load(self, plan: SitePlan) -> None:
        self.progress, self.next_progress = Progress(plan.id, "filling"), None
        work = partial(self._load, plan, self.progress)
        self._loading = _in_place_of([self._loading, self._preparing], work)

    async def release(self) -> None:
        """Drop the next plan, and all that the one in force does not keep."""
        self.next_progress = None
        await _stop([self._preparing])
        self._cache.upcoming = None
        await self._arrange(linger=False)

    async def close(self) -> None:
        await _stop([self._loading, self._preparing])

    async def _prepare(
        self, plan: SitePlan, progress: Progress, loading: asyncio.Task[None] | None
    ) -> None:
        if loading:
            await asyncio.wait([loading])
        if planned := await self._read(plan, progress):
            self._cache.upcoming = planned
            await self._arrange(linger=True)
            await Fill(self._cache, planned, progress).run()

    async def _load(self, plan: SitePlan, progress: Progress) -> None:
        cache = self._cache
        prepared = cache.upcoming if cache.upcoming and cache.upcoming.plan == plan else None
        if planned := prepared or await self._read(plan, progress):
            cache.planned, cache.upcoming = planned, None
            self._meter.history_s = plan.history_s
            self._meter.advance(time.time())
            await self._arrange(linger=plan.cooperative or plan.linger)
            await Fill(cache, planned, progress).run()

    async def _read(self, plan: SitePlan, progress: Progress) -> Planned | None:
        planned = Planned(plan)

        async def read(video: SiteVideo) -> None:
            if len(progress.problems) >= MAX_PROBLEMS:
                return
            try:
                fetched = await self._cache.upstream.from_origin(cache_key(video.manifest))
                planned.add(video, fetched.content)
            except UpstreamError as error:
                progress.report(f"{video.manifest}: {error}")
            except InputError as error:
                progress.report(str(error))

        await for_each(plan.videos, read)
        if progress.problems:
            # Following half a plan would evict what the other half needs.
            progress.state = "failed"
            return None
        if any(track.cpu_s is not None for track in planned.tracks):
            await self._cache.transcoders.start()
        return planned

    async def _arrange(self, *, linger: bool) -> None:
        cache, plan = self._cache, self._cache.planned.plan
        plans = [plan, *([cache.upcoming.plan] if cache.upcoming else [])]
        urls = {peer.name: peer.url for each in plans for peer in each.peers}
        cache.upstream.set_peers(urls, plan.split_sources)
        cache.store.arrange(cache.keeps, plan.lru_bytes, linger=linger)
        await cache.directory.follow(next((p.peers for p in plans if p.cooperative), []))


def _in_place_of(
    tasks: list[asyncio.Task[None] | None], work: Callable[[], Awaitable[None]]
) -> asyncio.Task[None]:
    async def replace() -> None:
        await _stop(tasks)
        await work()

    for task in filter(None, tasks):
        task.cancel()
    return asyncio.create_task(replace())


async def _stop(tasks: list[asyncio.Task[None] | None]) -> None:
    while tasks:
        if task := tasks.pop():
            task.cancel()
            await asyncio.wait([task])
