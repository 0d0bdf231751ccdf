"""A viewer of a video on demand, who plays its periods one after another."""

import asyncio
import math
from functools import partial
from itertools import groupby

from clients.downloads import Download
from clients.fetching import Fetcher
from clients.playback import Playback
from clients.selection import Selection, check_wanted, first_track, playable_streams, select
from telcocdn.errors import InputError
from telcocdn.formats.http.cmcd import Cmcd
from telcocdn.formats.manifests.dash.sidx import (
    MAX_INDEX_BYTES,
    cut_evenly,
    index_location,
    with_index,
)
from telcocdn.formats.manifests.hls.multivariant import read_multivariant
from telcocdn.formats.manifests.presentation import Document, playlist_urls, read_tracks
from telcocdn.formats.manifests.tracks import Track
from telcocdn.model.viewing import Visit

_EPSILON_S = 1e-3


class Video:
    """The tracks of a video, with the playlists and indexes that they need on each pathway."""

    def __init__(
        self, fetcher: Fetcher, visit: Visit, manifest: Document, playlists: dict[str, Document]
    ) -> None:
        self._fetcher, self._visit = fetcher, visit
        self._manifest, self._playlists = manifest, playlists
        self._tracks: dict[str | None, dict[tuple[int, str], Track]] = {}
        self._indexes: dict[tuple[int, str], Download] = {}
        self._cut: dict[tuple[str | None, int, str], Track] = {}

    async def periods(self) -> list[Selection[Track]]:
        tracks = (await self._fetcher.persist(self._on)).values()
        check_wanted(self._visit, (track.name for track in tracks))
        by_period = groupby(tracks, lambda track: track.period)
        return [select([*each], self._visit.representation) for _, each in by_period]

    async def in_segments(self, track: Track) -> Track:
        """Return the track with the segments that its index gives, if it has one."""
        if not index_location(track):
            return track
        if (key := (track.period, track.name)) not in self._indexes:
            self._indexes[key] = await self._fetcher.persist(partial(self._get_index, track))
        return await self._by_way_of(next(iter(self._tracks)), track)

    async def segment(self, track: Track, position: int, cmcd: Cmcd) -> Download:
        async def attempt(pathway: str | None) -> Download:
            routed = await self._by_way_of(pathway, track)
            place = routed.location(position)
            return await self._fetcher.segment(routed, routed.init, place, cmcd, pathway)

        return await self._fetcher.persist(attempt)

    async def _on(self, pathway: str | None) -> dict[tuple[int, str], Track]:
        if pathway not in self._tracks:
            manifest, known, urls = self._manifest, self._playlists, []
            if playlist_urls(manifest, pathway):
                streams = read_multivariant(*manifest, pathway).streams
                urls = [each.url for each in playable_streams(streams, self._visit)]
            missing = [url for url in urls if url not in known]
            fetched = map(self._fetcher.manifest, missing)
            answers = await asyncio.gather(*fetched, return_exceptions=True)
            for url, answer in zip(missing, answers, strict=True):
                if isinstance(answer, BaseException):
                    raise answer
                known[url] = answer
            tracks = read_tracks(manifest, {url: known[url] for url in urls}, pathway)
            self._tracks[pathway] = {(track.period, track.name): track for track in tracks}
        return self._tracks[pathway]

    async def _by_way_of(self, pathway: str | None, track: Track) -> Track:
        key = track.period, track.name
        if (routed := (await self._on(pathway)).get(key)) is None:
            raise InputError(f"{self._manifest.url}: the pathway {pathway!r} lacks {track.name!r}")
        if (index := self._indexes.get(key)) and (pathway, *key) not in self._cut:
            cut = with_index(routed, index.body) or cut_evenly(routed, index.file_bytes)
            self._cut[pathway, *key] = cut
        return self._cut.get((pathway, *key), routed)

    async def _get_index(self, track: Track, pathway: str | None) -> Download:
        place = index_location(await self._by_way_of(pathway, track))
        assert place
        return await self._fetcher.get(place, {"ot": "i"}, MAX_INDEX_BYTES)


class OnDemandViewer:
    """A viewer who downloads a stretch of a video at the pace of playback."""

    def __init__(self, video: Video, periods: list[Selection[Track]], visit: Visit) -> None:
        self._video, self._periods, self._visit = video, periods, visit

    async def watch(self, playback: Playback) -> None:
        visit = self._visit
        track, from_s = first_track(self._periods, visit), visit.from_s
        to_s = from_s + (visit.watch_s or math.inf)
        for period in self._periods:
            length_s = period.lead.length_s
            track = await self._play(playback, period, track, max(from_s, 0), min(to_s, length_s))
            from_s, to_s = from_s - length_s, to_s - length_s

    async def _play(
        self, playback: Playback, period: Selection[Track], track: Track, at_s: float, end_s: float
    ) -> Track:
        """Start with the rung that is most like `track`, and return the last one played."""
        rung, heard_s = period.rung_like(track), at_s
        while at_s < end_s - _EPSILON_S and not playback.has_given_up:
            track = await self._video.in_segments(period.ladder[rung])
            segment_s = track.duration_s(track.position_at(at_s + _EPSILON_S))
            rung = await playback.next_rung(period.ladder, rung, segment_s)
            track = await self._video.in_segments(period.ladder[rung])
            position = track.position_at(at_s + _EPSILON_S)
            until_s = track.time_s(position) + track.duration_s(position)
            segment = await self._fetch(playback, track, position, period.ladder[-1].bitrate_bps)
            if period.audio and self._visit.sound:
                heard_s = await self._listen(playback, period.audio, heard_s, until_s)
            if segment:
                playback.play(track, position, track.duration_s(position), segment)
            if position == len(track) - 1:
                break
            at_s = max(track.time_s(position + 1), at_s + _EPSILON_S)
        return track

    async def _listen(self, playback: Playback, audio: Track, at_s: float, end_s: float) -> float:
        """Fetch the audio from `at_s` to `end_s`, and return the time up to which it is fetched."""
        audio = await self._video.in_segments(audio)
        while at_s < end_s - _EPSILON_S and not playback.has_given_up:
            position = audio.position_at(at_s + _EPSILON_S)
            await self._fetch(playback, audio, position, audio.bitrate_bps)
            last = position == len(audio) - 1
            at_s = math.inf if last else max(audio.time_s(position + 1), at_s + _EPSILON_S)
        return at_s

    async def _fetch(
        self, playback: Playback, track: Track, position: int, top_bps: int
    ) -> Download | None:
        cmcd = playback.cmcd(track, track.duration_s(position), top_bps)
        return await playback.count(self._video.segment(track, position, cmcd))
