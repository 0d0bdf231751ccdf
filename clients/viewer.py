"""Viewers that read a manifest and download its video at the pace of playback."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

import aiohttp

from clients.abr import RULES, Situation
from clients.buffer import PlaybackBuffer
from clients.downloads import Download, DownloadError, download, new_session
from clients.pathways import Pathways
from telcocdn.errors import InputError, RunError, at, unknown
from telcocdn.formats.mpd import MAX_MANIFEST_BYTES, Track, read_manifest
from telcocdn.formats.steering import read_steering
from telcocdn.model.viewing import Experience, Visit

_PERSISTENCE_S, _RETRY_S = 30.0, 0.25
_MAX_FAILURES = 3
_EPSILON_S = 1e-3


def read_ladder(manifest: Download, pathway: str | None = None) -> list[Track]:
    """Return the video's tracks, lowest bitrate first."""
    tracks = read_manifest(manifest.body, manifest.url, pathway)
    if not (ladder := [track for track in tracks if track.is_video]):
        raise InputError(f"{manifest.url}: has no video")
    return sorted(ladder, key=lambda track: track.bitrate_bps)


def first_rung(ladder: list[Track], visit: Visit) -> int:
    names = [track.name for track in ladder]
    if visit.representation is None:
        return len(ladder) - 1 if visit.abr == "fixed" else 0
    if visit.representation not in names:
        with at(visit.url):
            raise unknown("representation", visit.representation, names)
    return names.index(visit.representation)


class _Player:
    def __init__(self, http: aiohttp.ClientSession, visit: Visit) -> None:
        self._http, self._visit = http, visit
        self._buffer = PlaybackBuffer(time.monotonic())
        self._seen = Experience()
        self._initialized: set[str] = set()
        self._throughputs_bps: list[float] = []
        self._watched_s = self._watched_bits = 0.0
        self._last: str | None = None
        self._pathways: Pathways | None = None
        self._ladders: dict[str | None, list[Track]] = {}

    async def watch(self) -> Experience:
        seen, buffer = self._seen, self._buffer
        following = None
        try:
            opening = partial(download, self._http, self._visit.url, MAX_MANIFEST_BYTES)
            manifest = self._manifest = await self._persist(opening)
            seen.manifest_s, ladder = manifest.taken_s, self._ladder(None)
            if steering := read_steering(manifest.body, manifest.url):
                self._pathways = Pathways(steering, self._ask_steering)
                following = asyncio.create_task(self._pathways.follow())
            await self._play(ladder, first_rung(ladder, self._visit))
        except (RunError, InputError) as error:
            seen.failures.append(str(error))
        finally:
            if following:
                following.cancel()
                await asyncio.wait([following])
        seen.startup_s, seen.stalls = buffer.startup_s, buffer.stalls
        seen.stalled_s = buffer.stalled_s
        if seen.segments:
            seen.bitrate_bps = self._watched_bits / self._watched_s
            seen.buffer_segments = buffer.mean_level_s * seen.segments / self._watched_s
        return seen

    def _ladder(self, pathway: str | None) -> list[Track]:
        if pathway not in self._ladders:
            self._ladders[pathway] = read_ladder(self._manifest, pathway)
        return self._ladders[pathway]

    async def _ask_steering(self, url: str) -> bytes:
        return (await download(self._http, url, MAX_MANIFEST_BYTES, steered=True)).body

    async def _persist(self, attempt: Callable[[], Awaitable[Download]]) -> Download:
        """Try again for as long as steering may lead somewhere else."""
        deadline_s = time.monotonic() + _PERSISTENCE_S
        while True:
            try:
                return await attempt()
            except DownloadError as error:
                steered = self._pathways or (error.redirected and not self._ladders)
                if not (error.passing and steered and time.monotonic() < deadline_s):
                    raise
            self._seen.retries += 1
            await asyncio.sleep(_RETRY_S)

    async def _play(self, ladder: list[Track], rung: int) -> None:
        visit, buffer = self._visit, self._buffer
        rates = [track.bitrate_bps for track in ladder]
        at_s, track = visit.from_s, ladder[rung]
        length_s = track.time_s(len(track) - 1) + track.duration_s(len(track) - 1)
        end_s = min(length_s, at_s + (visit.watch_s or math.inf))
        while at_s < end_s - _EPSILON_S and len(self._seen.failures) < _MAX_FAILURES:
            # The next segment is asked for once there is room for it.
            segment_s = track.duration_s(track.position_at(at_s + _EPSILON_S))
            full_s = max(visit.buffer_s - segment_s, 0)
            buffer.advance(time.monotonic())
            await asyncio.sleep(max(0, buffer.level_s - full_s))
            share = min(1, buffer.level_s / full_s) if full_s else 0
            rung = RULES[visit.abr](Situation(rates, rung, self._throughputs_bps, share))
            track = ladder[rung]
            position = track.position_at(at_s + _EPSILON_S)
            try:
                await self._fetch(rung, position)
            except RunError as error:
                self._seen.failures.append(str(error))
            if position == len(track) - 1:
                return
            at_s = max(track.time_s(position + 1), at_s + _EPSILON_S)

    async def _download(self, rung: int, position: int) -> Download:
        pathways = self._pathways
        pathway = pathways.best() if pathways else None
        track, get = self._ladder(pathway)[rung], partial(download, steered=bool(pathways))
        try:
            if track.init_url and track.name not in self._initialized:
                await get(self._http, track.init_url)
                self._initialized.add(track.name)
            segment = await get(self._http, track.url(position))
        except DownloadError as error:
            if pathways and pathway and error.passing:
                pathways.shun(pathway)
            raise
        if pathway and self._seen.pathways[-1:] != [pathway]:
            self._seen.pathways.append(pathway)
        return segment

    async def _fetch(self, rung: int, position: int) -> None:
        size, served, *_, taken_s = await self._persist(partial(self._download, rung, position))
        track = self._ladder(None)[rung]
        now, duration_s, seen = time.monotonic(), track.duration_s(position), self._seen
        self._buffer.add(now, duration_s)
        self._throughputs_bps.append(size * 8 / max(taken_s, 1e-6))
        self._watched_s += duration_s
        self._watched_bits += duration_s * track.bitrate_bps
        seen.segments += 1
        age_s, level_s = self._buffer.age_s, self._buffer.mean_level_s
        seen.buffer_trace.append((age_s, age_s * level_s * seen.segments / self._watched_s))
        seen.bytes_by_source[served.source] += size
        seen.fallbacks += served.fallback
        seen.switches += self._last not in (None, track.name)
        self._last = track.name
        if served.transcode_s is not None:
            seen.transcode_s.append(served.transcode_s)


async def watch(http: aiohttp.ClientSession, visit: Visit) -> Experience:
    """Download one visit's segments. A failed one is recorded and skipped; three end the visit."""
    await asyncio.sleep(visit.start_s)
    return await _Player(http, visit).watch()


async def watch_all(visits: Iterable[Visit], *, at_once: int | None = None) -> list[Experience]:
    """Run visits side by side; with `at_once`, in order and no more than that many at a time."""
    visits = list(visits)
    turns = asyncio.Semaphore(at_once or len(visits))

    async def take_turn(visit: Visit) -> Experience:
        async with turns:
            return await watch(http, visit)

    async with new_session() as http:
        return await asyncio.gather(*map(take_turn, visits))
