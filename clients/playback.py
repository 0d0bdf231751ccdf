"""One session's playback, on demand or live: its buffer, its choice of bitrate and its figures."""

import asyncio
import math
import time
from collections.abc import Awaitable, Sequence

from clients.buffer import PlaybackBuffer
from clients.downloads import Download
from telcocdn.errors import RunError
from telcocdn.formats.http.cmcd import Cmcd
from telcocdn.formats.manifests.live import Rendition
from telcocdn.formats.manifests.tracks import Track
from telcocdn.model.viewing import Experience, Played, Visit
from telcocdn.player.plugin import Rule
from telcocdn.player.rules import THROUGHPUTS_KEPT, PlayerState

_MAX_FAILURES = 3
_OBJECT_TYPES = {"video": "v", "audio": "a", "text": "tt", "image": "o"}


class RuleError(RunError):
    """A failure of a user's rule. Unlike a failed request, it ends the run."""


class Playback:
    """The state of a player that is told of each segment that arrives."""

    def __init__(self, visit: Visit, rule: Rule, seen: Experience) -> None:
        self.seen, self.buffer = seen, PlaybackBuffer(time.monotonic())
        self._visit, self._rule = visit, rule
        self._throughputs_bps: list[float] = []
        self._watched_s = self._watched_bits = 0.0
        self._last: Track | Rendition | None = None
        self._reported_stalls = 0

    @property
    def has_given_up(self) -> bool:
        return len(self.seen.failures) >= _MAX_FAILURES

    async def next_rung(
        self,
        ladder: Sequence[Track | Rendition],
        rung: int,
        segment_s: float,
        reachable_s: float = math.inf,
    ) -> int:
        """Wait until another segment fits, then ask the rule.

        `reachable_s` is the buffer level that the rule is to take for full, if it can be no higher.
        """
        buffer, full_s = self.buffer, max(self._visit.buffer_s - segment_s, 0)
        buffer.advance(time.monotonic())
        await asyncio.sleep(max(0, buffer.level_s - full_s))
        full_s = min(full_s, reachable_s)
        rates = [max(each.bitrate_bps, 1) for each in ladder]
        recent, level_s = self._throughputs_bps[-THROUGHPUTS_KEPT:], min(buffer.level_s, full_s)
        try:
            return self._rule(PlayerState(rates, rung, recent, level_s, full_s, segment_s))
        except RunError as error:
            raise RuleError(str(error)) from None

    def cmcd(self, track: Track | Rendition, duration_s: float, top_bps: int) -> Cmcd:
        buffer = self.buffer
        buffer.advance(time.monotonic())
        starved, self._reported_stalls = buffer.stalls > self._reported_stalls, buffer.stalls
        return {
            "ot": _OBJECT_TYPES[track.format.kind],
            "br": round(track.bitrate_bps / 1000),
            "tb": round(top_bps / 1000),
            "d": round(duration_s * 1000),
            "bl": round(buffer.level_s * 10) * 100,
            "mtp": bool(self._throughputs_bps) and round(self._throughputs_bps[-1] / 1e5) * 100,
            "su": not buffer.level_s,
            "bs": starved,
        }

    async def count(self, fetch: Awaitable[Download | None]) -> Download | None:
        """Await a segment of any track, and count its bytes or its failure."""
        seen = self.seen
        try:
            got = await fetch
        except RunError as error:
            seen.failures.append(str(error))
            return None
        if got:
            seen.bytes_by_source[got.served.source] += got.size_bytes
            seen.fallbacks += got.served.fallback
            if got.served.transcode_s is not None:
                seen.transcode_s.append(got.served.transcode_s)
        return got

    def play(
        self, track: Track | Rendition, position: int, duration_s: float, segment: Download
    ) -> None:
        """Put a segment of the ladder into the buffer."""
        seen, buffer = self.seen, self.buffer
        buffer.add(time.monotonic(), duration_s)
        self._throughputs_bps.append(segment.size_bytes * 8 / max(segment.taken_s, 1e-6))
        self._watched_s += duration_s
        self._watched_bits += duration_s * track.bitrate_bps
        seen.segments += 1
        age_s, level_s = buffer.age_s, buffer.mean_level_s
        seen.buffer_trace.append((age_s, age_s * level_s * seen.segments / self._watched_s))
        last, self._last = self._last, track
        if last and last.name != track.name:
            seen.switches += last.period == track.period or last.bitrate_bps != track.bitrate_bps
            seen.switched_bps += abs(track.bitrate_bps - last.bitrate_bps)
        times_s = age_s - segment.taken_s, age_s, buffer.level_s
        seen.played.append(
            Played(track.name, position, segment.served.source, segment.size_bytes, *times_s)
        )

    def finish(self) -> None:
        seen, buffer = self.seen, self.buffer
        seen.startup_s, seen.stalls = buffer.startup_s, buffer.stalls
        seen.stalled_s = buffer.stalled_s
        if seen.segments:
            seen.bitrate_bps = self._watched_bits / self._watched_s
            seen.buffer_segments = buffer.mean_level_s * seen.segments / self._watched_s
