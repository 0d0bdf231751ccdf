"""An emulated DASH player, which downloads a video at the pace of playback and measures QoE."""

import asyncio
import math
import ssl
import time
from collections.abc import Iterable

import aiohttp

from clients.buffer import PlaybackBuffer
from clients.downloads import Download, new_session
from clients.fetching import Fetcher
from clients.periods import Period, first_track
from telcocdn.errors import InputError, RunError
from telcocdn.formats.http.cmcd import Cmcd
from telcocdn.formats.manifests.tracks import Track
from telcocdn.model.viewing import Experience, Played, Visit
from telcocdn.player.plugin import Rule, find_rule
from telcocdn.player.rules import THROUGHPUTS_KEPT, PlayerState

_MAX_FAILURES = 3
_EPSILON_S = 1e-3
_OBJECT_TYPES = {"video": "v", "audio": "a", "text": "tt", "image": "o"}


class _RuleError(RunError):
    """A failure of a user's rule. Unlike a failed request, it ends the run."""


class _Player:
    def __init__(self, http: aiohttp.ClientSession, visit: Visit, rule: Rule) -> None:
        self._visit, self._seen, self._rule = visit, Experience(), rule
        self._fetcher = Fetcher(http, visit, self._seen)
        self._buffer = PlaybackBuffer(time.monotonic())
        self._throughputs_bps: list[float] = []
        self._watched_s = self._watched_bits = 0.0
        self._last: Track | None = None
        self._reported_stalls = 0

    async def watch(self) -> Experience:
        """Download the segments. A failed one is recorded and skipped; three end the visit."""
        seen, buffer, visit = self._seen, self._buffer, self._visit
        try:
            periods = await self._fetcher.open()
            track, from_s = first_track(periods, visit), visit.from_s
            to_s = from_s + (visit.watch_s or math.inf)
            for period in periods:
                track = await self._play(period, track, max(from_s, 0), min(to_s, period.length_s))
                from_s, to_s = from_s - period.length_s, to_s - period.length_s
        except _RuleError:
            raise
        except (RunError, InputError) as error:
            seen.failures.append(str(error))
        finally:
            await self._fetcher.close()
        seen.startup_s, seen.stalls = buffer.startup_s, buffer.stalls
        seen.stalled_s = buffer.stalled_s
        if seen.segments:
            seen.bitrate_bps = self._watched_bits / self._watched_s
            seen.buffer_segments = buffer.mean_level_s * seen.segments / self._watched_s
        return seen

    @property
    def _has_given_up(self) -> bool:
        return len(self._seen.failures) >= _MAX_FAILURES

    async def _play(self, period: Period, track: Track, at_s: float, end_s: float) -> Track:
        """Start with the rung that is most like `track`, and return the last one played."""
        rung, heard_s = period.rung_like(track), at_s
        while at_s < end_s - _EPSILON_S and not self._has_given_up:
            track = await self._fetcher.in_segments(period.ladder[rung])
            segment_s = track.duration_s(track.position_at(at_s + _EPSILON_S))
            buffer = await self._wait_for_room(segment_s)
            rates = [max(each.bitrate_bps, 1) for each in period.ladder]
            recent = self._throughputs_bps[-THROUGHPUTS_KEPT:]
            rung = self._choose(PlayerState(rates, rung, recent, *buffer, segment_s))
            track = await self._fetcher.in_segments(period.ladder[rung])
            position = track.position_at(at_s + _EPSILON_S)
            until_s = track.time_s(position) + track.duration_s(position)
            segment = await self._fetch(track, position, period.ladder[-1].bitrate_bps)
            if period.audio and self._visit.sound:
                heard_s = await self._listen(period.audio, heard_s, until_s)
            if segment:
                self._record(track, position, segment)
            if position == len(track) - 1:
                break
            at_s = max(track.time_s(position + 1), at_s + _EPSILON_S)
        return track

    def _choose(self, now: PlayerState) -> int:
        try:
            return self._rule(now)
        except RunError as error:
            raise _RuleError(str(error)) from None

    async def _wait_for_room(self, segment_s: float) -> tuple[float, float]:
        """Return the buffer's level once another segment fits, and the highest such level."""
        buffer, full_s = self._buffer, max(self._visit.buffer_s - segment_s, 0)
        buffer.advance(time.monotonic())
        await asyncio.sleep(max(0, buffer.level_s - full_s))
        return min(buffer.level_s, full_s), full_s

    async def _listen(self, audio: Track, at_s: float, end_s: float) -> float:
        """Fetch the audio from `at_s` to `end_s`, and return the time up to which it is fetched."""
        audio = await self._fetcher.in_segments(audio)
        while at_s < end_s - _EPSILON_S and not self._has_given_up:
            position = audio.position_at(at_s + _EPSILON_S)
            await self._fetch(audio, position, audio.bitrate_bps)
            last = position == len(audio) - 1
            at_s = math.inf if last else max(audio.time_s(position + 1), at_s + _EPSILON_S)
        return at_s

    async def _fetch(self, track: Track, position: int, top_bps: int) -> Download | None:
        seen = self._seen
        try:
            got = await self._fetcher.segment(track, position, self._cmcd(track, position, top_bps))
        except RunError as error:
            seen.failures.append(str(error))
            return None
        seen.bytes_by_source[got.served.source] += got.size_bytes
        seen.fallbacks += got.served.fallback
        if got.served.transcode_s is not None:
            seen.transcode_s.append(got.served.transcode_s)
        return got

    def _cmcd(self, track: Track, position: int, top_bps: int) -> Cmcd:
        buffer = self._buffer
        buffer.advance(time.monotonic())
        starved, self._reported_stalls = buffer.stalls > self._reported_stalls, buffer.stalls
        return {
            "ot": _OBJECT_TYPES[track.format.kind],
            "br": round(track.bitrate_bps / 1000),
            "tb": round(top_bps / 1000),
            "d": round(track.duration_s(position) * 1000),
            "bl": round(buffer.level_s * 10) * 100,
            "mtp": bool(self._throughputs_bps) and round(self._throughputs_bps[-1] / 1e5) * 100,
            "su": not buffer.level_s,
            "bs": starved,
        }

    def _record(self, track: Track, position: int, segment: Download) -> None:
        duration_s, seen = track.duration_s(position), self._seen
        self._buffer.add(time.monotonic(), duration_s)
        self._throughputs_bps.append(segment.size_bytes * 8 / max(segment.taken_s, 1e-6))
        self._watched_s += duration_s
        self._watched_bits += duration_s * track.bitrate_bps
        seen.segments += 1
        age_s, level_s = self._buffer.age_s, self._buffer.mean_level_s
        seen.buffer_trace.append((age_s, age_s * level_s * seen.segments / self._watched_s))
        last, self._last = self._last, track
        if last and last.name != track.name:
            seen.switches += last.period == track.period or last.bitrate_bps != track.bitrate_bps
            seen.switched_bps += abs(track.bitrate_bps - last.bitrate_bps)
        times_s = age_s - segment.taken_s, age_s, self._buffer.level_s
        seen.played.append(
            Played(track.name, position, segment.served.source, segment.size_bytes, *times_s)
        )


async def watch_all(
    visits: Iterable[Visit], *, at_once: int | None = None, tls: ssl.SSLContext | None = None
) -> list[Experience]:
    """Run visits side by side; with `at_once`, in order and no more than that many at a time."""
    visits = list(visits)
    turns = asyncio.Semaphore(at_once or len(visits))
    rules = {name: find_rule(name) for name in {visit.abr for visit in visits}}

    async def take_turn(visit: Visit) -> Experience:
        async with turns:
            await asyncio.sleep(visit.start_s)
            return await _Player(http, visit, rules[visit.abr]).watch()

    async with new_session(tls) as http:
        tasks = [asyncio.create_task(take_turn(visit)) for visit in visits]
        try:
            return await asyncio.gather(*tasks)
        finally:
            # If one has raised an error, the others must end before their connections do.
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
