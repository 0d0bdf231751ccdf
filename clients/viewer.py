"""Viewers that read a manifest and download its video at the pace of playback."""

import asyncio
import math
import time
from collections.abc import Iterable
from typing import NamedTuple

import aiohttp

from clients.abr import RULES, Situation
from clients.buffer import PlaybackBuffer
from telcocdn.errors import InputError, RunError, at, unknown
from telcocdn.formats.cache_status import Served, read_served
from telcocdn.formats.mpd import MAX_MANIFEST_BYTES, Track, read_manifest
from telcocdn.model.viewing import Experience, Visit

_TIMEOUT = aiohttp.ClientTimeout(total=120, sock_connect=10, sock_read=60)
_MAX_FAILURES = 3
_EPSILON_S = 1e-3


class _Download(NamedTuple):
    size_bytes: int
    served: Served
    url: str
    body: bytes


def new_session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        cookie_jar=aiohttp.DummyCookieJar(),
        timeout=_TIMEOUT,
    )


async def _get(http: aiohttp.ClientSession, url: str, keep_bytes: int = 0) -> _Download:
    size, kept = 0, []
    try:
        async with http.get(url) as response:
            if response.status != 200:
                raise RunError(f"{url}: the server answered {response.status}")
            async for chunk in response.content.iter_any():
                size += len(chunk)
                if keep_bytes:
                    kept.append(chunk)
                    if size > keep_bytes:
                        break
    except (aiohttp.ClientError, TimeoutError, ValueError) as error:
        raise RunError(f"{url}: {str(error) or 'timed out'}") from None
    return _Download(size, read_served(response.headers), str(response.url), b"".join(kept))


async def open_ladder(http: aiohttp.ClientSession, visit: Visit) -> tuple[list[Track], int]:
    """Return the video's tracks, lowest bitrate first, and the one to start with."""
    manifest = await _get(http, visit.url, MAX_MANIFEST_BYTES)
    tracks = [track for track in read_manifest(manifest.body, manifest.url) if track.is_video]
    ladder = sorted(tracks, key=lambda track: track.bitrate_bps)
    names = [track.name for track in ladder]
    with at(visit.url):
        if not ladder:
            raise InputError("has no video")
        if visit.representation is None:
            return ladder, len(ladder) - 1 if visit.abr == "fixed" else 0
        if visit.representation not in names:
            raise unknown("representation", visit.representation, names)
    return ladder, names.index(visit.representation)


class _Player:
    def __init__(self, http: aiohttp.ClientSession, visit: Visit) -> None:
        self._http, self._visit = http, visit
        self._buffer = PlaybackBuffer(time.monotonic())
        self._seen = Experience()
        self._initialized: set[str] = set()
        self._throughputs_bps: list[float] = []
        self._watched_s = self._watched_bits = 0.0
        self._last: Track | None = None

    async def watch(self) -> Experience:
        seen, buffer = self._seen, self._buffer
        try:
            asked = time.monotonic()
            ladder, rung = await open_ladder(self._http, self._visit)
            seen.manifest_s = time.monotonic() - asked
            await self._play(ladder, rung)
        except (RunError, InputError) as error:
            seen.failures.append(str(error))
        seen.startup_s, seen.stalls = buffer.startup_s, buffer.stalls
        seen.stalled_s = buffer.stalled_s
        if seen.segments:
            seen.bitrate_bps = self._watched_bits / self._watched_s
            seen.buffer_segments = buffer.mean_level_s * seen.segments / self._watched_s
        return seen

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
                await self._fetch(track, position)
            except RunError as error:
                self._seen.failures.append(str(error))
            if position == len(track) - 1:
                return
            at_s = max(track.time_s(position + 1), at_s + _EPSILON_S)

    async def _fetch(self, track: Track, position: int) -> None:
        if track.init_url and track.init_url not in self._initialized:
            await _get(self._http, track.init_url)
            self._initialized.add(track.init_url)
        started = time.monotonic()
        size, served, *_ = await _get(self._http, track.url(position))
        now, duration_s, seen = time.monotonic(), track.duration_s(position), self._seen
        self._buffer.add(now, duration_s)
        self._throughputs_bps.append(size * 8 / max(now - started, 1e-6))
        self._watched_s += duration_s
        self._watched_bits += duration_s * track.bitrate_bps
        seen.segments += 1
        age_s, level_s = self._buffer.age_s, self._buffer.mean_level_s
        seen.buffer_trace.append((age_s, age_s * level_s * seen.segments / self._watched_s))
        seen.bytes_by_source[served.source] += size
        seen.fallbacks += served.fallback
        seen.switches += self._last is not None and self._last is not track
        self._last = track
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
