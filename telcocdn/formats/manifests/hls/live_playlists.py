"""A reader of the successive versions of a live HLS stream's playlists."""

from itertools import accumulate

from telcocdn.errors import InputError, at
from telcocdn.formats.manifests.hls.media_playlist import MediaPlaylist, read_media_playlist
from telcocdn.formats.manifests.hls.multivariant import Multivariant, Stream, read_multivariant
from telcocdn.formats.manifests.hls.playlist_tracks import stream_format
from telcocdn.formats.manifests.hls.syntax import is_multivariant
from telcocdn.formats.manifests.live import (
    NEWEST_SEGMENTS,
    LiveSegment,
    Rendition,
    Window,
    unix_time_s,
)


class LivePlaylists:
    """A `LiveManifest` for HLS. `streams` are those of the first playlist that may be played."""

    def __init__(self, data: bytes, url: str, streams: list[Stream]) -> None:
        self._first = data, url
        self._renditions = [
            Rendition(s.name, s.bitrate_bps, stream_format(s, MediaPlaylist()), 0, s.group)
            for s in streams
        ]
        self._pathways: dict[str | None, Multivariant] = {}
        self._windows: dict[str, Window] = {}
        """By their playlist's URL. The most recently updated comes last."""

    def renditions(self, period: int | None = None) -> list[Rendition]:
        return self._renditions

    def source(self, rendition: Rendition, pathway: str | None) -> str:
        for stream in self._on(pathway).streams:
            if stream.name == rendition.name:
                return stream.url
        raise InputError(f"{self._first[1]}: the pathway {pathway!r} lacks {rendition.name!r}")

    def is_one_document(self, pathway: str | None) -> bool:
        return not is_multivariant(self._first[0])

    def update(
        self, rendition: Rendition, pathway: str | None, data: bytes, url: str, now_s: float
    ) -> None:
        with at(url):
            playlist = read_media_playlist(data, url, self._on(pathway).variables)
            offsets_s = [0.0, *accumulate(playlist.durations_s)]
            made_s = _dates_s(playlist, offsets_s)
        zero_s = self._start_s(rendition, playlist, offsets_s, made_s)
        zero_s = now_s - offsets_s[-1] if zero_s is None else zero_s
        segments = []
        for number, duration_s, place, init in playlist.segments()[-NEWEST_SEGMENTS:]:
            start_s = zero_s + offsets_s[position := number - playlist.media_sequence]
            times_s = start_s, duration_s, made_s[position] if made_s else start_s
            segments.append(LiveSegment(rendition, number, *times_s, place, init))
        refresh_s = segments[-1].duration_s if segments else playlist.target_duration_s
        self._windows.pop(source := self.source(rendition, pathway), None)
        self._windows[source] = Window(segments, playlist.ended, refresh_s)

    def window(self, rendition: Rendition, pathway: str | None, now_s: float) -> Window:
        return self._windows[self.source(rendition, pathway)]

    def _on(self, pathway: str | None) -> Multivariant:
        if pathway not in self._pathways:
            self._pathways[pathway] = read_multivariant(*self._first, pathway)
        return self._pathways[pathway]

    def _start_s(
        self,
        rendition: Rendition,
        playlist: MediaPlaylist,
        offsets_s: list[float],
        made_s: list[float],
    ) -> float | None:
        """Place a playlist on the stream's clock, by a segment seen before or else by its dates.

        Dates may jump, so they only place a playlist that nothing else does.
        """
        seen = [s for window in reversed(self._windows.values()) for s in window.segments[::-1]]
        for segment in seen:
            other, position = segment.rendition, segment.number - playlist.media_sequence
            comparable = other == rendition or (other.group == rendition.group and not made_s)
            if comparable and 0 <= position < len(offsets_s):
                return segment.start_s - offsets_s[position]
        if not made_s:
            return None
        drift_s = seen[0].start_s - seen[0].made_s if seen else 0
        return made_s[-1] - offsets_s[-2] + drift_s


def _dates_s(playlist: MediaPlaylist, offsets_s: list[float]) -> list[float]:
    """Return the Unix time of each segment, or nothing for a playlist without dates."""
    zeros_s = {
        position: unix_time_s(text, "EXT-X-PROGRAM-DATE-TIME") - offsets_s[position]
        for position, text in playlist.dates.items()
    }
    if not zeros_s:
        return []
    zero_s, dates_s = zeros_s[min(zeros_s)], []
    for position, offset_s in enumerate(offsets_s[:-1]):
        zero_s = zeros_s.get(position, zero_s)
        dates_s.append(zero_s + offset_s)
    return dates_s
