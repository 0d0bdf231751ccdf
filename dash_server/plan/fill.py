"""The fill: fetching the copies that a plan stores at this site, at a set rate and set hours."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile
from typing import TYPE_CHECKING, TypeVar

from dash_server.delivery.inflight import finished
from dash_server.delivery.upstream_response import UpstreamError
from dash_server.plan.index import PlanIndex, PlannedTrack
from dash_server.storage.objects import SLICE_BYTES, Content, Piece
from telcocdn.formats.dash.track_finder import track_keys
from telcocdn.formats.site_plan import FillState, SitePlan

if TYPE_CHECKING:
    from dash_server.cache import Cache

MAX_PROBLEMS = 20

_PARALLEL_FETCHES = 8
_POLL_S, _PEER_WAIT_S, _LEAD_TIMEOUT_S = 0.1, 2.0, 10.0
_DAY_S = 86400
_WINDOW_POLL_S = 60.0

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass
class Progress:
    """How far a cache is with one plan, as its status reports it."""

    id: str = ""
    state: FillState = FillState.UNPLANNED
    segments: int = 0
    segments_done: int = 0
    problems: list[str] = field(default_factory=list)

    def report(self, problem: str) -> None:
        if len(self.problems) < MAX_PROBLEMS:
            log.warning("%s", problem)
            self.problems.append(problem)


class Fill:
    """The fetching of one plan's copies.

    Until its plan is in force, a fill takes only the room that the plan in force leaves.
    """

    def __init__(self, cache: "Cache", index: PlanIndex, progress: Progress) -> None:
        self._cache, self._resolver, self._store = cache, cache.resolver, cache.store
        self._index, self._progress = index, progress
        self._ahead = index is not cache.plans.current
        self._pacer, self._started_s = FillPacer(index.plan), time.monotonic()
        self._outages = 0

    async def run(self) -> None:
        """Fetch every copy. A 404 is only reported, but an origin that is down fails the fill."""
        stored = [each for each in self._index.tracks if each.stored]
        self._progress.segments = sum(each.track.files for each in stored)
        await for_each(self._index.needed_inits(), self._fetch_init)
        while self._cache.directory.unheard and time.monotonic() < self._started_s + _PEER_WAIT_S:
            await asyncio.sleep(_POLL_S)
        files = ((each, *found) for each in stored for found in track_keys(each.track))
        await for_each(takewhile(lambda _: self._outages < MAX_PROBLEMS, files), self._fetch_file)
        others = takewhile(
            lambda _: not self._cache.upstream.origin_error, self._index.other_inits()
        )
        await for_each(others, partial(self._fetch_init, needed=False))
        self._progress.state = FillState.FAILED if self._outages else FillState.READY

    def _report(self, key: str, error: UpstreamError) -> None:
        self._outages += error.status >= 500
        self._progress.report(f"{key}: {error}")

    async def _fetch_init(self, key: str, *, needed: bool = True) -> None:
        try:
            if not self._index.resident[key]:
                content, _ = await self._cache.upstream.from_origin(Piece(key))
                if content.metadata.may_be_stored and content.name(key) == key:
                    self._index.set_resident(key, content)
        except UpstreamError as error:
            if needed:
                self._report(key, error)

    async def _fetch_file(self, file: tuple[PlannedTrack, str, int]) -> None:
        (planned, key, position), track = file, file[0].track
        first = Piece.slice_at(key, 0)
        sliced = track.in_files or first.name in self._store
        expected = SLICE_BYTES if sliced else track.bitrate_bps * track.duration_s(position) / 8
        try:
            await self._fetch(planned, first if sliced else Piece(key), expected)
            start = first.name in self._store and self._cache.admission.lookup(first)
            size = (start.metadata.size or 0) if start else 0
            for offset in range(SLICE_BYTES, size, SLICE_BYTES):
                piece = Piece.slice_at(key, offset)
                if not await self._fetch(planned, piece, min(SLICE_BYTES, size - offset)):
                    break
        except UpstreamError as error:
            self._report(key, error)
        self._progress.segments_done += 1

    async def _fetch(self, planned: PlannedTrack, piece: Piece, expected: float) -> bool:
        """Say whether it is worth going on with the file."""
        store = self._store
        await asyncio.sleep(0)  # Viewers must get their turn.
        fits = not self._ahead or expected <= store.areas.room_bytes(piece.name, pinned=True)
        # A copy on demand takes only what peers hold.
        if (
            store.covers(piece)
            or not fits
            or (planned.on_demand and not self._resolver.holders(piece))
        ):
            return fits
        await self._pacer.admit(expected)
        content = await self._copy(piece, planned.fill_from)
        self._pacer.correct(len(content.body) - expected)
        kept = (content.name(piece.key) or "") in store
        if not content.metadata.may_be_stored:
            self._progress.report(f"{piece.key}: the origin forbids storing it")
        elif not (kept or self._ahead):
            self._progress.report(f"{piece.key}: no room in the store")
        return kept

    async def _copy(self, piece: Piece, lead: str | None) -> Content:
        resolver = self._resolver
        while lead and not self._store.covers(piece) and not resolver.holders(piece):
            with suppress(UpstreamError):
                content, _ = await finished(resolver.planned_copy(piece, lead))
                if not content.metadata.transcoded:
                    return content
            # The peer may not have its plan yet.
            if time.monotonic() > self._started_s + _LEAD_TIMEOUT_S:
                break
            await asyncio.sleep(_POLL_S)
        content, _ = await finished(resolver.planned_copy(piece))
        if content.metadata.transcoded:  # It was shared with a viewer of the old plan.
            content, _ = await finished(resolver.planned_copy(piece))
        return content


async def for_each(items: Iterable[T], work: Callable[[T], Awaitable[None]]) -> None:
    remaining = iter(items)

    async def take_turns() -> None:
        for item in remaining:
            await work(item)

    async with asyncio.TaskGroup() as group:
        for _ in range(_PARALLEL_FETCHES):
            group.create_task(take_turns())


def closed_for_s(window: tuple[float, float] | None, time_of_day_s: float) -> float:
    """Return how long it is until the window opens. It may span midnight."""
    if not window:
        return 0.0
    since_s, length_s = (time_of_day_s - window[0]) % _DAY_S, (window[1] - window[0]) % _DAY_S
    return 0.0 if since_s < length_s else _DAY_S - since_s


class FillPacer:
    """The rate limit and the daily time window of a fill."""

    def __init__(self, plan: SitePlan) -> None:
        self._rate_bps, self._window = plan.fill_bps, plan.fill_window
        self._free_at_s = 0.0

    async def admit(self, size_bytes: float) -> None:
        """Wait for the turn of a fetch of about this size."""
        while wait_s := closed_for_s(self._window, _time_of_day_s()):
            await asyncio.sleep(min(wait_s, _WINDOW_POLL_S))  # The clock may be put forward.
        turn_s = self._free_at_s = max(self._free_at_s, time.monotonic())
        self.correct(size_bytes)
        await asyncio.sleep(turn_s - time.monotonic())

    def correct(self, more_bytes: float) -> None:
        if self._rate_bps:
            self._free_at_s += more_bytes * 8 / self._rate_bps


def _time_of_day_s() -> float:
    now = time.localtime()
    return now.tm_hour * 3600 + now.tm_min * 60 + now.tm_sec
