"""Taking on a plan: read the manifests, make room, and fill from peers or the origin."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from dash_server.delivery import Cache
from dash_server.keys import cache_key
from dash_server.planned import Planned, PlannedTrack
from dash_server.upstream import ORIGIN_WAIT_S, UpstreamError
from telcocdn.errors import InputError
from telcocdn.formats.site_plan import SitePlan, SiteVideo

_PARALLEL_FETCHES = 8
_MAX_PROBLEMS = 20
_POLL_S, _HEARING_S, _LEAD_PATIENCE_S = 0.1, 2.0, 10.0

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass
class Progress:
    state: str = "unplanned"
    """Then `filling`, and `ready` or `failed`."""
    segments: int = 0
    segments_done: int = 0
    problems: list[str] = field(default_factory=list)

    def report(self, problem: str) -> None:
        if len(self.problems) < _MAX_PROBLEMS:
            log.warning("%s", problem)
            self.problems.append(problem)


class Loader:
    """Viewers are served throughout. A newer plan interrupts the one being loaded."""

    def __init__(self, cache: Cache) -> None:
        self.progress = Progress()
        self._cache = cache
        self._task: asyncio.Task[None] | None = None

    def load(self, plan: SitePlan) -> None:
        self.progress = Progress("filling")
        self._task = asyncio.create_task(self._replace(self._task, plan, self.progress))

    async def close(self) -> None:
        await _stop(self._task)

    async def _replace(
        self, previous: asyncio.Task[None] | None, plan: SitePlan, progress: Progress
    ) -> None:
        await _stop(previous)
        planned = await self._read_manifests(plan, progress)
        if progress.problems:
            # Following half a plan would evict what the other half needs.
            progress.state = "failed"
            return
        await self._switch_to(planned)
        await self._fill(planned, progress)
        progress.state = "ready"

    async def _read_manifests(self, plan: SitePlan, progress: Progress) -> Planned:
        planned = Planned(plan)

        async def read(video: SiteVideo) -> None:
            if len(progress.problems) >= _MAX_PROBLEMS:
                return
            try:
                fetched = await self._cache.upstream.from_origin(cache_key(video.manifest))
                planned.add(video, fetched.content)
            except UpstreamError as error:
                progress.report(f"{video.manifest}: {error}")
            except InputError as error:
                progress.report(str(error))

        await _for_each(plan.videos, read)
        return planned

    async def _switch_to(self, planned: Planned) -> None:
        cache, plan = self._cache, planned.plan
        if any(track.cpu_s is not None for track in planned.tracks):
            await cache.transcoders.start()
        await cache.directory.follow(plan.peers if plan.cooperative else [])
        cache.upstream.set_peers({peer.name: peer.url for peer in plan.peers}, plan.split_sources)
        cache.planned = planned
        cache.store.arrange(planned.is_stored, plan.lru_bytes, linger=plan.cooperative)

    async def _fill(self, planned: Planned, progress: Progress) -> None:
        cache, started_s = self._cache, time.monotonic()
        progress.segments = sum(len(each.track) for each in planned.tracks if each.stored)

        async def fetch_init(key: str) -> None:
            try:
                planned.inits[key] = (await cache.upstream.from_origin(key)).content
            except UpstreamError as error:
                progress.report(f"{key}: {error}")

        async def fetch(segment: tuple[str, PlannedTrack]) -> None:
            key, track = segment
            try:
                if key not in cache.store and not await self._load(key, track, started_s):
                    progress.report(f"{key}: no room in the store")
            except UpstreamError as error:
                progress.report(f"{key}: {error}")
            progress.segments_done += 1

        await _for_each(planned.needed_inits(), fetch_init)
        while cache.directory.unheard and time.monotonic() < started_s + _HEARING_S:
            await asyncio.sleep(_POLL_S)
        await _for_each(planned.stored_keys(), fetch)

    async def _load(self, key: str, track: PlannedTrack, started_s: float) -> bool:
        """Return False if the segment does not fit. A copy on demand takes only what peers hold."""
        cache = self._cache
        while track.fill_from and not cache.directory.holders(key):
            with suppress(UpstreamError):
                content, _ = await cache.upstream.from_home(track.fill_from, key, ORIGIN_WAIT_S)
                return cache.store.put(key, content, pinned=True)
            # The peer may not have its plan yet.
            if time.monotonic() > started_s + _LEAD_PATIENCE_S:
                break
            await asyncio.sleep(_POLL_S)
        if track.on_demand and not cache.directory.holders(key):
            await asyncio.sleep(0)  # Viewers must get their turn.
            return True
        await cache.deliver(key)
        return key in cache.store


async def _for_each(items: Iterable[T], work: Callable[[T], Awaitable[None]]) -> None:
    remaining = iter(items)

    async def take_turns() -> None:
        for item in remaining:
            await work(item)

    async with asyncio.TaskGroup() as group:
        for _ in range(_PARALLEL_FETCHES):
            group.create_task(take_turns())


async def _stop(task: asyncio.Task[None] | None) -> None:
    if task:
        task.cancel()
        await asyncio.wait([task])
