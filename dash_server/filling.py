"""Fetching the copies that a plan gives this site, from peers or the origin."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from typing import TypeVar

from dash_server.delivery import Cache
from dash_server.pace import Pace
from dash_server.planned import Planned, PlannedTrack
from dash_server.upstream import ORIGIN_WAIT_S, UpstreamError

MAX_PROBLEMS = 20

_PARALLEL_FETCHES = 8
_POLL_S, _HEARING_S, _LEAD_PATIENCE_S = 0.1, 2.0, 10.0

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass
class Progress:
    id: str = ""
    state: str = "unplanned"
    """Then `filling`, and `ready` or `failed`."""
    segments: int = 0
    segments_done: int = 0
    problems: list[str] = field(default_factory=list)

    def report(self, problem: str) -> None:
        if len(self.problems) < MAX_PROBLEMS:
            log.warning("%s", problem)
            self.problems.append(problem)


class Fill:
    """Ahead of its plan's turn, a fill takes only the room that the plan in force leaves."""

    def __init__(self, cache: Cache, planned: Planned, progress: Progress) -> None:
        self._cache, self._planned, self._progress = cache, planned, progress
        self._ahead = planned is not cache.planned
        self._pace, self._started_s = Pace(planned.plan), time.monotonic()
        self._outages = 0

    async def run(self) -> None:
        """An origin that is down fails the fill, so that the old copies stay. A 404 does not."""
        planned = self._planned
        self._progress.segments = sum(len(each.track) for each in planned.tracks if each.stored)
        await for_each(planned.needed_inits(), self._fetch_init)
        while self._cache.directory.unheard and time.monotonic() < self._started_s + _HEARING_S:
            await asyncio.sleep(_POLL_S)
        wanted = takewhile(lambda _: self._outages < MAX_PROBLEMS, planned.stored_keys())
        await for_each(wanted, self._fetch)
        self._progress.state = "failed" if self._outages else "ready"

    def _report(self, key: str, error: UpstreamError) -> None:
        self._outages += error.status >= 500
        self._progress.report(f"{key}: {error}")

    async def _fetch_init(self, key: str) -> None:
        try:
            if not self._planned.inits[key]:
                self._planned.inits[key] = (await self._cache.upstream.from_origin(key)).content
        except UpstreamError as error:
            self._report(key, error)

    async def _fetch(self, segment: tuple[str, PlannedTrack, int]) -> None:
        (key, planned, position), cache = segment, self._cache
        expected = planned.track.bitrate_bps * planned.track.duration_s(position) / 8
        fits = not self._ahead or cache.store.pinned_bytes + expected <= cache.store.capacity_bytes
        # A copy on demand takes only what peers hold.
        wanted = not planned.on_demand or cache.directory.holders(key)
        if key not in cache.store and fits and wanted:
            await self._pace.admit(expected)
            try:
                self._pace.correct(await self._copy(key, planned.fill_from) - expected)
                if key not in cache.store and not self._ahead:
                    self._progress.report(f"{key}: no room in the store")
            except UpstreamError as error:
                self._report(key, error)
        self._progress.segments_done += 1
        await asyncio.sleep(0)  # Viewers must get their turn.

    async def _copy(self, key: str, lead: str | None) -> int:
        cache = self._cache
        while lead and key not in cache.store and not cache.directory.holders(key):
            with suppress(UpstreamError):
                content, _ = await cache.upstream.from_home(lead, key, ORIGIN_WAIT_S)
                cache.store.put(key, content, pinned=True)
                return len(content.body)
            # The peer may not have its plan yet.
            if time.monotonic() > self._started_s + _LEAD_PATIENCE_S:
                break
            await asyncio.sleep(_POLL_S)
        return len((await cache.planned_copy(key)).content.body)


async def for_each(items: Iterable[T], work: Callable[[T], Awaitable[None]]) -> None:
    remaining = iter(items)

    async def take_turns() -> None:
        for item in remaining:
            await work(item)

    async with asyncio.TaskGroup() as group:
        for _ in range(_PARALLEL_FETCHES):
            group.create_task(take_turns())
