"""Changing plans in steps: prepare the next, switch to it, and release what it does not keep."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial

from dash_server.delivery.resolver import Resolver
from dash_server.delivery.upstream_response import UpstreamError
from dash_server.plan.fill import MAX_PROBLEMS, Fill, Progress, for_each
from dash_server.plan.index import PlanIndex
from dash_server.storage.objects import Piece
from dash_server.telemetry.demand import DemandMeter
from telcocdn.errors import InputError
from telcocdn.formats.dash.mpd import read_manifest
from telcocdn.formats.http.cache_keys import cache_key
from telcocdn.formats.site_plan import SitePlan, SiteVideo

_LONG_MANIFEST_BYTES = 50_000


class PlanLoader:
    """Viewers are served throughout. A newer plan interrupts the one being loaded."""

    def __init__(
        self, resolver: Resolver, meter: DemandMeter, rename: Callable[[str], None]
    ) -> None:
        self.progress = Progress()
        self.next_progress: Progress | None = None
        self._resolver, self._admission, self._meter, self._rename = (
            resolver,
            resolver.admission,
            meter,
            rename,
        )
        self._plan: SitePlan | None = None
        resolver.admission.on_new_manifest = self.reload
        self._loading: asyncio.Task[None] | None = None
        self._preparing: asyncio.Task[None] | None = None

    def prepare(self, plan: SitePlan) -> None:
        self.next_progress = Progress(plan.id, "filling")
        work = partial(self._prepare, plan, self.next_progress, self._loading)
        self._preparing = _in_place_of([self._preparing], work)

    def load(self, plan: SitePlan) -> None:
        self.progress, self.next_progress = Progress(plan.id, "filling"), None
        self._plan = plan
        work = partial(self._load, plan, self.progress)
        self._loading = _in_place_of([self._loading, self._preparing], work)

    def reload(self) -> None:
        """Read the manifests again and fill the gaps, as a video may have changed."""
        self._admission.upcoming = None
        if self._plan:
            self.load(self._plan)

    async def release(self) -> None:
        """Drop the next plan, and all that the one in force does not keep."""
        self.next_progress = None
        await _stop([self._preparing])
        given_up, self._admission.upcoming = self._admission.upcoming, None
        await self._arrange(linger=False)
        if given_up and given_up.plan.tenants:
            self.reload()  # Its smaller quotas may have pushed copies out.

    async def close(self) -> None:
        await _stop([self._loading, self._preparing])

    async def _prepare(
        self, plan: SitePlan, progress: Progress, loading: asyncio.Task[None] | None
    ) -> None:
        if loading:
            await asyncio.wait([loading])
        if planned := await self._read(plan, progress):
            self._admission.upcoming = planned
            await self._arrange(linger=True)
            await Fill(self._resolver, planned, progress).run()

    async def _load(self, plan: SitePlan, progress: Progress) -> None:
        admission = self._admission
        prepared = (
            admission.upcoming if admission.upcoming and admission.upcoming.plan == plan else None
        )
        if planned := prepared or await self._read(plan, progress):
            admission.planned, admission.upcoming = planned, None
            self._rename(plan.site)
            # Viewers must get the plan's manifests, which may steer them.
            if stored := [key for key in planned.manifests if key in admission.store]:
                admission.store.withdraw(stored)
            self._meter.history_s = plan.history_s
            self._meter.advance(time.time())
            await self._arrange(linger=plan.cooperative or plan.linger)
            await Fill(self._resolver, planned, progress).run()

    async def _read(self, plan: SitePlan, progress: Progress) -> PlanIndex | None:
        planned, remarks = PlanIndex(plan), list[str]()

        async def read(video: SiteVideo) -> None:
            if len(progress.problems) >= MAX_PROBLEMS:
                return
            try:
                key = cache_key(video.manifest)
                manifest, _ = await self._resolver.upstream.from_origin(Piece(key))
                parse = partial(read_manifest, manifest.body, key)
                long = len(manifest.body) > _LONG_MANIFEST_BYTES
                tracks = await asyncio.to_thread(parse) if long else parse()
                remarks.extend(planned.add(video, manifest, tracks))
            except UpstreamError as error:
                # A video that was taken off the origin must not hold up the others.
                gone = error.status in (404, 410)
                (remarks.append if gone else progress.report)(f"{video.manifest}: {error}")
            except InputError as error:
                progress.report(str(error))

        await for_each(plan.videos, read)
        failed = progress.problems or (plan.videos and not planned.manifests)
        for remark in remarks:
            progress.report(remark)
        if failed:
            # Following half a plan would evict what the other half needs.
            progress.state = "failed"
            return None
        if any(track.master and track.cpu_s is not None for track in planned.tracks):
            await self._resolver.scheduler.pool.start()
        return planned

    async def _arrange(self, *, linger: bool) -> None:
        resolver, admission, plan = self._resolver, self._admission, self._admission.planned.plan
        plans = [plan, *([admission.upcoming.plan] if admission.upcoming else [])]
        urls = {peer.name: peer.url for each in plans for peer in each.peers}
        resolver.upstream.set_peers(urls, plan.split_sources)
        admission.arrange(linger=linger)
        await resolver.directory.follow(next((p.peers for p in plans if p.cooperative), []))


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
