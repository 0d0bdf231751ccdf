"""Fetching of a viewer's manifest, indexes and segments, with content steering and retries."""

import asyncio
import time
import uuid
from collections.abc import Awaitable, Callable
from functools import partial

import aiohttp

from clients.downloads import Download, DownloadError, download
from clients.pacing import Pacer
from clients.pathways import Pathways
from clients.periods import Period, read_periods
from telcocdn.formats.http.cmcd import Cmcd, cmcd_headers
from telcocdn.formats.manifests.dash.sidx import (
    MAX_INDEX_BYTES,
    cut_evenly,
    index_location,
    with_index,
)
from telcocdn.formats.manifests.limits import MAX_MANIFEST_BYTES
from telcocdn.formats.manifests.presentation import read_steering
from telcocdn.formats.manifests.tracks import Location, Track
from telcocdn.model.viewing import Experience, Visit

_PERSISTENCE_S, _RETRY_S = 30.0, 0.25


class Fetcher:
    """The downloader for one playback session, which fails over between caches when steered."""

    def __init__(self, http: aiohttp.ClientSession, visit: Visit, seen: Experience) -> None:
        self._http, self._visit, self._seen = http, visit, seen
        self._pacer = Pacer(visit.access, visit.access_offset_s)
        self._session: Cmcd = {"sid": str(uuid.uuid4()), "sf": "d", "st": "v"}
        self._pathways: Pathways | None = None
        self._following: asyncio.Task[None] | None = None
        self._tracks: dict[str | None, dict[tuple[int, str], Track]] = {}
        self._indexes: dict[tuple[int, str], Download] = {}
        self._cut: dict[tuple[str | None, int, str], Track] = {}
        self._initialized: set[tuple[int, str]] = set()

    async def open(self) -> list[Period]:
        place = Location(self._visit.url)
        cmcd: Cmcd = {"ot": "m", "su": True}
        manifest = await self._persist(lambda _: self._get(place, cmcd, MAX_MANIFEST_BYTES))
        self._manifest, self._seen.manifest_s = manifest, manifest.unpaced_s
        periods = self._read(None)
        if steering := read_steering(manifest.body, manifest.url):
            self._pathways = Pathways(steering, self._ask_steering)
            self._following = asyncio.create_task(self._pathways.follow())
        return periods

    async def close(self) -> None:
        if self._following:
            self._following.cancel()
            await asyncio.wait([self._following])

    async def in_segments(self, track: Track) -> Track:
        """Return the track with the segments that its index gives, if it has one."""
        if index_location(track) and (track.period, track.name) not in self._indexes:
            index = await self._persist(partial(self._get_index, track))
            self._indexes[track.period, track.name] = index
        return self._by_way_of(None, track)

    async def segment(self, track: Track, position: int, cmcd: Cmcd) -> Download:
        return await self._persist(partial(self._get_segment, track, position, cmcd))

    def _read(self, pathway: str | None) -> list[Period]:
        periods = read_periods(self._manifest, self._visit, pathway)
        tracks = (track for each in periods for track in (*each.ladder, each.audio) if track)
        self._tracks[pathway] = {(track.period, track.name): track for track in tracks}
        return periods

    def _by_way_of(self, pathway: str | None, track: Track) -> Track:
        if pathway not in self._tracks:
            self._read(pathway)
        key = track.period, track.name
        track = self._tracks[pathway][key]
        if (index := self._indexes.get(key)) and (pathway, *key) not in self._cut:
            cut = with_index(track, index.body) or cut_evenly(track, index.file_bytes)
            self._cut[pathway, *key] = cut
        return self._cut.get((pathway, *key), track)

    async def _get(self, place: Location, cmcd: Cmcd, keep_bytes: int = 0) -> Download:
        headers, steered = cmcd_headers({**self._session, **cmcd}), bool(self._pathways)
        return await download(
            self._http, place, keep_bytes, headers, steered=steered, pacer=self._pacer
        )

    async def _ask_steering(self, url: str) -> bytes:
        return (await download(self._http, Location(url), MAX_MANIFEST_BYTES, steered=True)).body

    async def _get_index(self, track: Track, pathway: str | None) -> Download:
        place = index_location(self._by_way_of(pathway, track))
        assert place
        return await self._get(place, {"ot": "i"}, MAX_INDEX_BYTES)

    async def _get_segment(
        self, track: Track, position: int, cmcd: Cmcd, pathway: str | None
    ) -> Download:
        track = self._by_way_of(pathway, track)
        if track.init and (track.period, track.name) not in self._initialized:
            await self._get(track.init, {"ot": "i"})
            self._initialized.add((track.period, track.name))
        segment = await self._get(track.location(position), cmcd)
        if pathway and self._seen.pathways[-1:] != [pathway]:
            self._seen.pathways.append(pathway)
        return segment

    def _unpaced_clock_s(self) -> float:
        """An outage of the access link must not use up the time for retries."""
        return time.monotonic() - self._pacer.waited_s

    async def _persist(self, attempt: Callable[[str | None], Awaitable[Download]]) -> Download:
        """Run a download, retrying temporary failures while steering may offer another cache."""
        deadline_s, pathways = self._unpaced_clock_s() + _PERSISTENCE_S, self._pathways
        while True:
            pathway = pathways.best() if pathways else None
            try:
                return await attempt(pathway)
            except DownloadError as error:
                if pathways and pathway and error.transient:
                    pathways.penalize(pathway)
                steered = pathways or (error.redirected and not self._tracks)
                if not (error.transient and steered and self._unpaced_clock_s() < deadline_s):
                    raise
            self._seen.retries += 1
            await asyncio.sleep(_RETRY_S)
