"""The plan loader: it prepares the next plan, switches to it, and releases the old copies."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

from dash_server.delivery.messages import UpstreamError
from dash_server.pacing import give_way, release_slowly
from dash_server.plan.fill import MAX_PROBLEMS, Fill, Progress, for_each
from dash_server.plan.index import PlanIndex
from dash_server.plan.manifests import GONE, Manifests
from telcocdn.errors import InputError
from telcocdn.formats.site_plan import FillState, SitePlan, SiteVideo

if TYPE_CHECKING:
    from dash_server.cache import Cache
    from dash_server.priced.site import PricedSite

_RELEASE_WAIT_S = 2.0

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
        self.manifests = Manifests(cache.from_origin, lambda: cache.upstream.providers)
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
        """Read the manifests that have been forgotten, and fill the gaps."""
        self._plans.abandon_upcoming()
        if self._ordered:
            self.load(self._ordered)

    def note_manifest(self, key: str, is_new: bool) -> None:
        """Forget a manifest that the origin has changed or removed, and load a new one."""
        self.manifests.forget(key)
        if is_new:
            self.reload()

    async def release(self) -> None:
        """Drop the next plan, and all that the one in force does not keep. That may take longer."""
        self.next_progress = None
        await _stop([self._preparing])
        given_up = self._plans.abandon_upcoming()
        await self._follow_plans(linger=False)
        with suppress(TimeoutError):
            async with asyncio.timeout(_RELEASE_WAIT_S):
                await self._cache.arranger.settled()
        if given_up and given_up.plan.tenants:
            self.reload()  # Its smaller quotas may have pushed copies out.

    async def close(self) -> None:
        await _stop([self._loading, self._preparing])
        await self.manifests.rest()
        if self._plans.priced:
            await self._plans.priced.save()

    async def _prepare(
        self, plan: SitePlan, progress: Progress, loading: asyncio.Task[None] | None
    ) -> None:
        if loading:
            await asyncio.wait([loading])
        if index := await self._read(plan, progress):
            self._plans.prepare(index)
            await self._follow_plans(linger=True)
            await self._fill(index, progress)

    async def _load(self, plan: SitePlan, progress: Progress) -> None:
        cache, plans = self._cache, self._plans
        if not (index := await self._read(plan, progress)):
            return
        priced, before = await self._price(index), plans.priced
        old_parts = [part for old in plans.both() for part in old.parts()]
        plans.activate(index)
        plans.priced = priced() if priced else None
        if before and before is not plans.priced:
            before.retire(is_last=not priced)
        self.manifests.keep_only(index.videos)
        cache.rename(plan.site)
        cache.meter.history_s = plan.history_s
        cache.meter.advance(time.time())
        await self._follow_plans(linger=plan.cooperative or plan.linger)
        await cache.store.opened.wait()
        for key in index.documents():  # Viewers must get the plan's, which may steer them.
            await give_way()
            cache.store.withdraw([key])
        del before, priced
        await cache.arranger.settled()
        await release_slowly(old_parts)
        await self._fill(index, progress)

    async def _fill(self, index: PlanIndex, progress: Progress) -> None:
        await self._cache.arranger.settled()
        if self._plans.priced:
            self._plans.priced.send_news()
        await Fill(self._cache, index, progress).run()

    async def _read(self, plan: SitePlan, progress: Progress) -> PlanIndex | None:
        index, remarks = PlanIndex(plan), list[str]()

        async def read(video: SiteVideo) -> None:
            await give_way()
            if len(progress.problems) >= MAX_PROBLEMS:
                return
            try:
                key = self._plans.key_of(video.tenant, video.manifest)
                loaded = await self.manifests.load(key, video)
                remarks.extend(index.add(video, key, loaded, self._plans.both()))
            except UpstreamError as error:
                # A video that was taken off the origin must not hold up the others.
                gone = error.status in GONE
                (remarks.append if gone else progress.report)(f"{video.manifest}: {error}")
            except InputError as error:
                progress.report(str(error))

        for channel in plan.channels:
            try:
                self._plans.key_of(channel.tenant, channel.folder)
            except InputError as error:
                progress.report(str(error))
        await for_each(plan.videos, read)
        await self.manifests.rest()
        has_copies = any(video.stored for video in plan.videos)
        is_for_videos = plan.videos and (has_copies or not plan.channels)
        failed = progress.problems or (is_for_videos and not index.videos)
        for remark in remarks:
            progress.report(remark)
        if failed:
            # Following half a plan would evict what the other half needs.
            progress.state = FillState.FAILED
            return None
        # Beside planned copies, a site seldom chooses to transcode, and its workers can wait.
        if any(
            (each.cpu_s is not None or (not has_copies and each.optional_cpu_s is not None))
            and each.master is not None
            for each in index.tracks
        ):
            await self._cache.pool.start()
        return index

    async def _price(self, index: PlanIndex) -> "Callable[[], PricedSite] | None":
        """Do the long part of following a plan's prices, and return the call that ends it."""
        if not index.plan.prices:
            return None
        await asyncio.to_thread(import_module, "dash_server.priced.site")
        from dash_server.priced.segments import Numbering
        from dash_server.priced.site import PricedSite

        cache, before, numbering = self._cache, self._plans.priced, await Numbering.of(index)
        if not (before and before.is_like(index, numbering)):
            parts = index, numbering, cache.store, cache.announcer, self._clock, before
            before = await asyncio.to_thread(PricedSite, *parts)
        return partial(before.follow, index, numbering)

    async def _follow_plans(self, *, linger: bool) -> None:
        cache, plans = self._cache, self._plans
        cache.upstream.set_peers(plans.peers(), plans.plan.servers, plans.plan.split_sources)
        exchange = plans.priced.exchange if plans.priced else None
        cache.announcer.use(exchange)
        cache.arranger.follow_plans(linger=linger)
        await cache.directory.follow(plans.neighbours(), exchange)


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
