"""The fill: fetching the copies that a plan stores at this site, at a set rate and set hours."""

import asyncio
import errno
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import filterfalse, takewhile
from typing import TYPE_CHECKING, TypeVar

from dash_server.delivery.messages import Ask, Role, UpstreamError
from dash_server.pacing import give_way
from dash_server.plan.index import LoadedTrack, PlanIndex, PlannedTrack
from dash_server.storage.objects import SLICE_BYTES, Body, Content, Piece, stored_name
from telcocdn.formats.manifests.track_finder import track_keys
from telcocdn.formats.site_plan import FillState, SitePlan

if TYPE_CHECKING:
    from dash_server.cache import Cache

MAX_PROBLEMS = 20

_PARALLEL_FETCHES = 8
_POLL_S, _PEER_WAIT_S, _LEAD_TIMEOUT_S = 0.1, 2.0, 10.0
_DAY_S = 86400
_WRITE_TRIES = 8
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
    """Those that are stored, or that the plan leaves for later or to another server."""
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
        self._gaps: set[LoadedTrack] = set()

    async def run(self) -> None:
        """Fetch every copy. A 404 is only reported, but a failing origin or disk fails the fill."""
        cache, plan, progress = self._cache, self._index.plan, self._progress
        state, wanted = (self._store.lost_copies, plan.server, plan.servers), []
        has_peers = bool(cache.plans.neighbours())
        for each in self._index.tracks:
            if each.stored:
                await give_way()
                progress.segments += each.track.files
                # A copy on demand takes only what peers hold.
                if each.loaded.filled_at == state or (each.on_demand and not has_peers):
                    progress.segments_done += each.track.files
                else:
                    wanted.append(each)
        await for_each(self._index.needed_inits(), self._fetch_init)
        while cache.directory.unheard and time.monotonic() < self._started_s + _PEER_WAIT_S:
            await asyncio.sleep(_POLL_S)
        await for_each(self._files(wanted), self._fetch_file)
        for each in wanted if self._outages < MAX_PROBLEMS else ():
            each.loaded.filled_at = None if each.loaded in self._gaps else state
        others = filterfalse(cache.upstream.is_cut_off, self._index.other_inits())
        await for_each(others, partial(self._fetch_init, needed=False))
        progress.state = FillState.FAILED if self._outages else FillState.READY

    def _files(self, tracks: list[PlannedTrack]) -> Iterator[tuple[PlannedTrack, str, int]]:
        files = ((each, *found) for each in tracks for found in track_keys(each.track))
        return takewhile(lambda _: self._outages < MAX_PROBLEMS, files)

    def _report(self, key: str, error: UpstreamError) -> None:
        self._outages += error.status >= 500
        self._progress.report(f"{key}: {error}")

    async def _fetch_init(self, key: str, *, needed: bool = True) -> None:
        await give_way()
        try:
            if not self._index.resident[key]:
                body, metadata, _ = await self._cache.from_origin(key)
                if metadata.may_be_stored and body.size == metadata.size:
                    self._index.set_resident(key, Content(Body(bytes(body)), metadata))
        except UpstreamError as error:
            if needed:
                self._report(key, error)

    async def _fetch_file(self, file: tuple[PlannedTrack, str, int]) -> None:
        await give_way()
        planned, key, _ = file
        try:
            is_others = self._index.plan.server and not self._index.is_stored(key)
            if not (is_others or key in self._store or await self._fetch_pieces(*file)):
                self._gaps.add(planned.loaded)
            self._progress.segments_done += 1
        except UpstreamError as error:
            self._gaps.add(planned.loaded)
            self._report(key, error)

    async def _fetch_pieces(self, planned: PlannedTrack, key: str, position: int) -> bool:
        """Say whether all of a file is stored. Raise UpstreamError if it should be and is not."""
        track, first = planned.track, Piece.slice_at(key, 0)
        sliced = track.in_files or first.name in self._store
        expected = SLICE_BYTES if sliced else track.bitrate_bps * track.duration_s(position) / 8
        is_whole = await self._fetch(planned, first if sliced else Piece(key), expected)
        start = first.name in self._store and await self._cache.admission.file_of(first.name)
        size = (start.metadata.size or 0) if start else 0
        for offset in range(SLICE_BYTES, size, SLICE_BYTES):
            await give_way()
            piece = Piece.slice_at(key, offset)
            is_whole &= await self._fetch(planned, piece, min(SLICE_BYTES, size - offset))
        return is_whole

    async def _fetch(self, planned: PlannedTrack, piece: Piece, expected: float) -> bool:
        """Say whether a piece is stored. It need not be if the plan leaves it for later."""
        store, areas = self._store, self._store.areas
        if self._is_held(piece):
            return True
        area = areas.area(self._cache.plans.area_of(piece.name))
        if (self._ahead and expected > areas.room_bytes(area, pinned=True)) or (
            planned.on_demand and not self._resolver.holders(piece)
        ):
            return False
        refusal = None
        for _ in range(_WRITE_TRIES):
            await self._pacer.admit(expected)
            await self._cache.arranger.settled()
            failures, content = store.failed_writes, await self._copy(piece, planned.fill_from)
            self._pacer.correct(content.length - expected)
            if not content.metadata.may_be_stored:
                raise UpstreamError(403, "the origin forbids storing it")
            name = stored_name(piece.key, content.metadata.size, content.offset, content.length)
            refusal = await store.written(name or "")
            if name and name in store:
                return True
            refusal = refusal or (store.last_refusal if store.failed_writes > failures else None)
            # The disk was full and there is room now, or the plans have just changed.
            if refusal.errno != errno.EAGAIN if refusal else areas.is_settled:
                break
        if refusal or len(store.failed_disks) == len(store.disks):
            cause = refusal.strerror if refusal else "every disk has failed"
            raise UpstreamError(507, f"cannot be written to the store: {cause}")
        if self._ahead or self._cache.purger.is_quarantined(piece.key):
            return False
        raise UpstreamError(413, "no room in the store")

    def _is_held(self, piece: Piece) -> bool:
        return piece.key in self._store or (bool(piece.span) and piece.name in self._store)

    async def _copy(self, piece: Piece, lead: str | None) -> Content:
        fetch, ask = self._cache.fetcher.delivery, Ask(piece.key, Role.FILL, piece=piece)
        while lead and not self._is_held(piece) and not self._resolver.holders(piece):
            with suppress(UpstreamError):
                content, _ = await fetch(ask._replace(source=lead))
                if not content.metadata.transcoded:
                    return content
            # The peer may not have its plan yet.
            if time.monotonic() > self._started_s + _LEAD_TIMEOUT_S:
                break
            await asyncio.sleep(_POLL_S)
        content, _ = await fetch(ask)
        if content.metadata.transcoded:  # It was shared with a viewer of the old plan.
            content, _ = await fetch(ask)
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
        if self._rate_bps:
            await asyncio.sleep(turn_s - time.monotonic())

    def correct(self, more_bytes: float) -> None:
        if self._rate_bps:
            self._free_at_s += more_bytes * 8 / self._rate_bps


def _time_of_day_s() -> float:
    now = time.localtime()
    return now.tm_hour * 3600 + now.tm_min * 60 + now.tm_sec
