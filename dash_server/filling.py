"""Fetching the copies that a plan gives this site, from peers or the origin."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from typing import TypeVar

from dash_server.content import Content
from dash_server.delivery import Cache
from dash_server.pace import Pace
from dash_server.pieces import SLICE_BYTES, Piece
from dash_server.planned import Planned, PlannedTrack
from dash_server.receiving import UpstreamError
from dash_server.transfer import finished
from telcocdn.formats.track_finder import track_keys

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
        self._keeper, self._ahead = cache.keeper, planned is not cache.keeper.planned
        self._pace, self._started_s = Pace(planned.plan), time.monotonic()
        self._outages = 0

    async def run(self) -> None:
        """An origin that is down fails the fill, so that the old copies stay. A 404 does not."""
        stored = [each for each in self._planned.tracks if each.stored]
        self._progress.segments = sum(each.track.files for each in stored)
        await for_each(self._planned.needed_inits(), self._fetch_init)
        while self._cache.directory.unheard and time.monotonic() < self._started_s + _HEARING_S:
            await asyncio.sleep(_POLL_S)
        files = ((each, *found) for each in stored for found in track_keys(each.track))
        await for_each(takewhile(lambda _: self._outages < MAX_PROBLEMS, files), self._fetch_file)
        self._progress.state = "failed" if self._outages else "ready"

    def _report(self, key: str, error: UpstreamError) -> None:
        self._outages += error.status >= 500
        self._progress.report(f"{key}: {error}")

    async def _fetch_init(self, key: str) -> None:
        try:
            if not self._planned.resident[key]:
                content, _ = await self._cache.upstream.from_origin(Piece(key))
                if content.facts.may_be_stored and content.name(key) == key:
                    self._planned.resident[key] = content
        except UpstreamError as error:
            self._report(key, error)

    async def _fetch_file(self, file: tuple[PlannedTrack, str, int]) -> None:
        (planned, key, position), track = file, file[0].track
        first = Piece.slice_at(key, 0)
        sliced = track.in_files or first.name in self._keeper.store
        expected = SLICE_BYTES if sliced else track.bitrate_bps * track.duration_s(position) / 8
        try:
            await self._fetch(planned, first if sliced else Piece(key), expected)
            start = first.name in self._keeper.store and self._keeper.held(first)
            size = (start.facts.size or 0) if start else 0
            for offset in range(SLICE_BYTES, size, SLICE_BYTES):
                piece = Piece.slice_at(key, offset)
                if not await self._fetch(planned, piece, min(SLICE_BYTES, size - offset)):
                    break
        except UpstreamError as error:
            self._report(key, error)
        self._progress.segments_done += 1

    async def _fetch(self, planned: PlannedTrack, piece: Piece, expected: float) -> bool:
        """Say whether it is worth going on with the file."""
        keeper, store = self._keeper, self._keeper.store
        await asyncio.sleep(0)  # Viewers must get their turn.
        fits = not self._ahead or expected <= store.room_bytes(piece.name, pinned=True)
        # A copy on demand takes only what peers hold.
        if keeper.has(piece) or not fits or (planned.on_demand and not self._cache.holders(piece)):
            return fits
        await self._pace.admit(expected)
        content = await self._copy(piece, planned.fill_from)
        self._pace.correct(len(content.body) - expected)
        kept = (content.name(piece.key) or "") in store
        if not content.facts.may_be_stored:
            self._progress.report(f"{piece.key}: the origin forbids storing it")
        elif not (kept or self._ahead):
            self._progress.report(f"{piece.key}: no room in the store")
        return kept

    async def _copy(self, piece: Piece, lead: str | None) -> Content:
        cache = self._cache
        while lead and not self._keeper.has(piece) and not cache.holders(piece):
            with suppress(UpstreamError):
                content, _ = await finished(cache.planned_copy(piece, lead))
                if not content.facts.transcoded:
                    return content
            # The peer may not have its plan yet.
            if time.monotonic() > self._started_s + _LEAD_PATIENCE_S:
                break
            await asyncio.sleep(_POLL_S)
        content, _ = await finished(cache.planned_copy(piece))
        if content.facts.transcoded:  # It was shared with a viewer of the old plan.
            content, _ = await finished(cache.planned_copy(piece))
        return content


async def for_each(items: Iterable[T], work: Callable[[T], Awaitable[None]]) -> None:
    remaining = iter(items)

    async def take_turns() -> None:
        for item in remaining:
            await work(item)

    async with asyncio.TaskGroup() as group:
        for _ in range(_PARALLEL_FETCHES):
            group.create_task(take_turns())
