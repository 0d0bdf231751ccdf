"""A viewer of a live stream, who joins near its edge and follows it as its manifest changes."""

import asyncio
import math
import time
from functools import partial
from typing import NamedTuple

from clients.downloads import Download, DownloadError
from clients.fetching import Fetcher
from clients.playback import Playback
from clients.selection import first_track, select
from telcocdn.formats.http.cmcd import Cmcd
from telcocdn.formats.manifests.live import LiveManifest, LiveSegment, Rendition, Window
from telcocdn.formats.manifests.presentation import Document
from telcocdn.model.viewing import LIVE_EDGE_SEGMENTS, Visit

_MOST_SEGMENTS_BEHIND = 2 * LIVE_EDGE_SEGMENTS
_PATIENCE_S, _PATIENCE_SEGMENTS = 10.0, 3
_SHORTEST_REFRESH_S = 0.05
_EPSILON_S = 1e-3


class _Version(NamedTuple):
    """The copy of a manifest that a viewer has."""

    asked_s: float
    digest: int
    changed: bool


class LiveStream:
    """The segments of a live stream, with its manifests kept fresh on the pathway in use."""

    def __init__(self, fetcher: Fetcher, visit: Visit, manifest: LiveManifest) -> None:
        self.manifest, self._fetcher, self._visit = manifest, fetcher, visit
        self._versions: dict[str, _Version] = {}
        self._pathway: str | None = None
        """That of the segments which were returned last."""
        self._is_lost = False

    def take(
        self, rendition: Rendition, pathway: str | None, document: Document, asked_s: float
    ) -> None:
        """Take a version of a rendition's manifest, asked for at this monotonic time."""
        before = self._versions.get(self.manifest.source(rendition, pathway))
        self.manifest.update(rendition, pathway, *document, time.time())
        changed = not before or before.digest != hash(document.data)
        version = _Version(asked_s, hash(document.data), changed)
        self._versions[self.manifest.source(rendition, pathway)] = version

    async def after(self, rendition: Rendition, at_s: float) -> list[LiveSegment]:
        """Wait for segments after a moment, and return them. There are none at the stream's end."""
        return await self._fetcher.persist(partial(self._await_segments, rendition, at_s))

    async def fetch(self, segment: LiveSegment, cmcd: Cmcd) -> Download | None:
        """Return None if the stream turns out to have ended before the segment."""
        return await self._fetcher.persist(partial(self._fetch, segment, self._pathway, cmcd))

    async def _fetch(
        self, segment: LiveSegment, listed_on: str | None, cmcd: Cmcd, pathway: str | None
    ) -> Download | None:
        fetcher, rendition, start_s = self._fetcher, segment.rendition, segment.start_s
        since_s, segments = fetcher.unpaced_clock_s(), [segment]
        if pathway != listed_on:
            segments = await self._await_segments(rendition, start_s, pathway)
        while segments:
            place, init = segments[0].location, segments[0].init
            try:
                return await fetcher.segment(rendition, init, place, cmcd, pathway)
            except DownloadError as error:
                # Only the clock said that it exists. The encoder may be late, or have finished.
                window = self.manifest.window(rendition, pathway, time.time())
                if error.status != 404 or window.next_s is None or self._is_up(since_s, window):
                    raise
            await fetcher.before_retry()
            await self._refresh(rendition, pathway)
            segments = await self._await_segments(rendition, start_s, pathway)
        return None

    async def _await_segments(
        self, rendition: Rendition, at_s: float, pathway: str | None
    ) -> list[LiveSegment]:
        since_s, failure = self._fetcher.unpaced_clock_s(), None
        if self.manifest.source(rendition, pathway) not in self._versions:
            await self._refresh(rendition, pathway)
        while True:
            window = self.manifest.window(rendition, pathway, time.time())
            if self._fresh_for_s(rendition, pathway, window) <= 0:
                try:
                    await self._refresh(rendition, pathway)
                    failure = None
                except DownloadError as error:
                    # Without steering there is no other cache, and the buffer may outlast this.
                    if pathway or not error.transient or self._is_up(since_s, window):
                        raise
                    failure = error
                    await self._fetcher.before_retry()
                window = self.manifest.window(rendition, pathway, time.time())
            if (segments := window.after(at_s)) or window.ended:
                self._pathway = pathway
                return segments
            due_s = math.inf if window.next_s is None else window.next_s - time.time()
            if due_s > _patience_s(window) and self._is_up(since_s, window):
                url = self.manifest.source(rendition, pathway)
                message = f"{url}: no new segment for {_patience_s(window):g} s"
                raise failure or DownloadError(message, transient=True, redirected=False)
            fresh_s = self._fresh_for_s(rendition, pathway, window)
            await asyncio.sleep(max(min(due_s, fresh_s, _PATIENCE_S), 0) + _EPSILON_S)

    def _fresh_for_s(self, rendition: Rendition, pathway: str | None, window: Window) -> float:
        """As RFC 8216 has it, a manifest that had not changed is asked for again twice as soon."""
        asked_s, _, changed = self._versions[self.manifest.source(rendition, pathway)]
        lasts_s = window.refresh_s if changed or window.next_s else window.refresh_s / 2
        if window.next_s and window.segments:
            lasts_s = max(lasts_s, window.segments[-1].duration_s)
        due_s = asked_s + max(lasts_s, _SHORTEST_REFRESH_S)
        return math.inf if window.ended else due_s - time.monotonic()

    async def _refresh(self, rendition: Rendition, pathway: str | None) -> None:
        asked_s, url = time.monotonic(), self.manifest.source(rendition, pathway)
        # A manifest that all pathways share may be on the cache that failed. The address at which
        # the viewer started leads to another.
        start_again = self._is_lost and self.manifest.is_one_document(pathway)
        self._is_lost = not start_again
        document = await self._fetcher.manifest(self._visit.url if start_again else url)
        self._is_lost = False
        self.take(rendition, pathway, document, asked_s)

    def _is_up(self, since_s: float, window: Window) -> bool:
        return self._fetcher.unpaced_clock_s() - since_s > _patience_s(window)


def _patience_s(window: Window) -> float:
    longest_s = max((each.duration_s for each in window.segments), default=0)
    return max(_PATIENCE_S, _PATIENCE_SEGMENTS * longest_s)


class LiveViewer:
    """A viewer who starts three segments behind the newest, and skips ahead if left far behind."""

    def __init__(self, stream: LiveStream, visit: Visit) -> None:
        self._stream, self._visit = stream, visit
        self._heard_s = -math.inf

    async def watch(self, playback: Playback) -> None:
        stream, visit, seen = self._stream, self._visit, playback.seen
        selection = select(stream.manifest.renditions(), visit.representation)
        rendition, left_s = first_track([selection], visit), visit.watch_s or math.inf
        at_s, latencies_s = -math.inf, 0.0
        while left_s > _EPSILON_S and not playback.has_given_up:
            if not (segments := await stream.after(rendition, at_s)):
                return
            has_left_window = segments[0].start_s > at_s + segments[0].duration_s / 2
            skips = has_left_window or len(segments) > _MOST_SEGMENTS_BEHIND
            segment = segments[-LIVE_EDGE_SEGMENTS:][0] if skips else segments[0]
            renditions = stream.manifest.renditions(segment.rendition.period)
            selection = select(renditions, visit.representation)
            ladder, rung = selection.ladder, selection.rung_like(segment.rendition)
            # At the edge the buffer holds no more than what lies between the viewer and it.
            reachable_s = (LIVE_EDGE_SEGMENTS - 1) * segment.duration_s
            chosen = await playback.next_rung(ladder, rung, segment.duration_s, reachable_s)
            if chosen != rung:
                segment = [*await stream.after(ladder[chosen], segment.start_s), segment][0]
            if skips and at_s > -math.inf:
                seen.skipped_s += segment.start_s - at_s
                left_s -= segment.start_s - at_s
            got = await self._fetch(playback, segment, ladder[-1].bitrate_bps)
            if selection.audio and visit.sound:
                await self._listen(playback, selection.audio, segment)
            if got:
                playback.play(segment.rendition, segment.number, segment.duration_s, got)
                on_screen_s = segment.made_s + segment.duration_s - playback.buffer.level_s
                latencies_s += time.time() - on_screen_s
                seen.latency_s = latencies_s / seen.segments
            rendition, at_s, left_s = segment.rendition, segment.end_s, left_s - segment.duration_s

    async def _listen(self, playback: Playback, audio: Rendition, video: LiveSegment) -> None:
        """Fetch the sound for a segment, but do not wait for one that adds little to it."""
        slack_s = video.duration_s / 2
        if self._heard_s < video.start_s - slack_s:
            self._heard_s = video.start_s
        while self._heard_s < video.end_s - slack_s and not playback.has_given_up:
            if not (segments := await self._stream.after(audio, self._heard_s)):
                return
            await self._fetch(playback, segments[0], audio.bitrate_bps)
            self._heard_s = segments[0].end_s

    async def _fetch(
        self, playback: Playback, segment: LiveSegment, top_bps: int
    ) -> Download | None:
        cmcd = playback.cmcd(segment.rendition, segment.duration_s, top_bps)
        return await playback.count(self._stream.fetch(segment, cmcd))
