"""The plan loader: it prepares the next plan, switches to it, and releases the old copies."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING

from dash_server.delivery.upstream_response import UpstreamError
from dash_server.plan.fill import MAX_PROBLEMS, Fill, Progress, for_each
from dash_server.plan.index import PlanIndex
from dash_server.storage.objects import Piece
from telcocdn.errors import InputError
from telcocdn.formats.dash.mpd import read_manifest
from telcocdn.formats.http.cache_keys import cache_key
from telcocdn.formats.site_plan import FillState, SitePlan, SiteVideo

if TYPE_CHECKING:
    from dash_server.cache import Cache
    from dash_server.priced.segments import Numbering

_LONG_MANIFEST_BYTES = 50_000

log = logging.getLogger(__name__)


class PlanLoader:
    """The background work of a plan change. A newer plan interrupts the one being loaded.

    The cache serves viewers throughout.
    """

    def __init__(self, cache: "Cache", clock: Callable[[], float]) -> None:
        self._clock = clock
        self.progress = Progress()
        self.next_progress: Progress | None = None
        self._cache, self._plans = cache, cache.plans
        self._ordered: SitePlan | None = None
        """The last plan that the controller sent. It is in force unless it failed to load."""
        self._loading: asyncio.Task[None] | None = None
        self._preparing: asyncio.Task[None] | None = None

    def prepare(self, plan: SitePlan) -> None:
        self.next_progress = Progress(plan.id, FillState.FILLING)
        work = partial(self._prepare, plan, self.next_progress, self._loading)
        self._preparing = _in_place_of([self._preparing], work, self.next_progress)

    def load(self, plan: SitePlan) -> None:
        self.progress, self.next_progress = Progress(plan.id, FillState.FILLING), None
        self._ordered = plan
        work = partial(self._load, plan, self.progress)
        self._loading = _in_place_of([self._loading, self._preparing], work, self.progress)

    def reload(self) -> None:
        """Read the manifests again and fill the gaps, as a video may have changed."""
        self._plans.abandon_upcoming()
        if self._ordered:
            self.load(self._ordered)

    async def release(self) -> None:
        """Drop the next plan, and all that the one in force does not keep."""
        self.next_progress = None
        await _stop([self._preparing])
        given_up = self._plans.abandon_upcoming()
        await self._follow_plans(linger=False)
        if given_up and given_up.plan.tenants:
            self.reload()  # Its smaller quotas may have pushed copies out.

    async def close(self) -> None:
        await _stop([self._loading, self._preparing])
        if self._plans.priced:
            self._plans.priced.close()

    async def _prepare(
        self, plan: SitePlan, progress: Progress, loading: asyncio.Task[None] | None
    ) -> None:
        if loading:
            await asyncio.wait([loading])
        if index := await self._read(plan, progress):
            self._plans.prepare(index)
            await self._follow_plans(linger=True)
            await Fill(self._cache, index, progress).run()

    async def _load(self, plan: SitePlan, progress: Progress) -> None:
        cache, upcoming = self._cache, self._plans.upcoming
        prepared = upcoming if upcoming and upcoming.plan == plan else None
        if index := prepared or await self._read(plan, progress):
            numbering = _numbering(index) if plan.prices else None
            self._plans.activate(index)
            cache.rename(plan.site)
            # Viewers must get the plan's manifests, which may steer them.
            if stored := [key for key in index.manifests if key in cache.store]:
                cache.store.withdraw(stored)
            self._follow_prices(index, numbering)
            cache.meter.history_s = plan.history_s
            cache.meter.advance(time.time())
            await self._follow_plans(linger=plan.cooperative or plan.linger)
            await Fill(cache, index, progress).run()

    async def _read(self, plan: SitePlan, progress: Progress) -> PlanIndex | None:
        index, remarks = PlanIndex(plan), list[str]()

        async def read(video: SiteVideo) -> None:
            if len(progress.problems) >= MAX_PROBLEMS:
                return
            try:
                key = cache_key(video.manifest)
                manifest, _ = await self._cache.upstream.from_origin(Piece(key))
                parse = partial(read_manifest, manifest.body, key)
                long = len(manifest.body) > _LONG_MANIFEST_BYTES
                tracks = await asyncio.to_thread(parse) if long else parse()
                remarks.extend(index.add(video, manifest, tracks))
            except UpstreamError as error:
                # A video that was taken off the origin must not hold up the others.
                gone = error.status in (404, 410)
                (remarks.append if gone else progress.report)(f"{video.manifest}: {error}")
            except InputError as error:
                progress.report(str(error))

        await for_each(plan.videos, read)
        failed = progress.problems or (plan.videos and not index.manifests)
        for remark in remarks:
            progress.report(remark)
        if failed:
            # Following half a plan would evict what the other half needs.
            progress.state = FillState.FAILED
            return None
        index.keep_inits(self._plans.current)
        # Beside planned copies, a site seldom chooses to transcode, and its workers can wait.
        chooses = not any(video.stored for video in plan.videos)
        if any(
            each.master
            and (each.cpu_s is not None or (chooses and each.optional_cpu_s is not None))
            for each in index.tracks
        ):
            await self._cache.pool.start()
        return index

    def _follow_prices(self, index: PlanIndex, numbering: "Numbering | None") -> None:
        cache, before = self._cache, self._plans.priced
        if numbering:
            from dash_server.priced.site import PricedSite

            send = cache.announcer.send
            if not (before and before.carry_on(index, numbering)):
                self._plans.priced = PricedSite(
                    index, numbering, cache.store, self._clock, send, before
                )
        elif before:
            before.close()
            self._plans.priced = None

    async def _follow_plans(self, *, linger: bool) -> None:
        self._cache.upstream.set_peers(self._plans.peer_urls(), self._plans.plan.split_sources)
        exchange = self._plans.priced.exchange if self._plans.priced else None
        self._cache.announcer.use(exchange)
        self._cache.admission.follow_plans(linger=linger)
        if self._plans.priced:
            self._plans.priced.send_news()
        await self._cache.directory.follow(self._plans.cooperating_peers(), exchange)


def _numbering(index: PlanIndex) -> "Numbering":
    from dash_server.priced.segments import Numbering

    return Numbering(index)


def _in_place_of(
    tasks: list[asyncio.Task[None] | None], work: Callable[[], Awaitable[None]], progress: Progress
) -> asyncio.Task[None]:
    async def replace() -> None:
        await _stop(tasks)
        try:
            await work()
        except Exception as error:  # The controller would otherwise wait for this plan for ever.
            log.exception("a plan could not be loaded")
            progress.report(f"internal error: {error!r:.200}")
            progress.state = FillState.FAILED

    for task in filter(None, tasks):
        task.cancel()
    return asyncio.create_task(replace())


async def _stop(tasks: list[asyncio.Task[None] | None]) -> None:
    while tasks:
        if task := tasks.pop():
            task.cancel()
            await asyncio.wait([task])
