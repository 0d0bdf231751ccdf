"""Fetching of a viewer's manifests and segments, with content steering and retries."""

import asyncio
import time
import uuid
from collections.abc import Awaitable, Callable
from typing import TypeVar

import aiohttp

from clients.downloads import Download, DownloadError, download
from clients.pacing import Pacer
from clients.pathways import Pathways
from telcocdn.formats.http.cmcd import Cmcd, cmcd_headers
from telcocdn.formats.manifests.limits import MAX_MANIFEST_BYTES
from telcocdn.formats.manifests.live import Rendition
from telcocdn.formats.manifests.presentation import Document, read_steering
from telcocdn.formats.manifests.tracks import Location, Track
from telcocdn.model.viewing import Experience, Visit

T = TypeVar("T")

_PERSISTENCE_S, _RETRY_S = 30.0, 0.25


class Fetcher:
    """The downloader for one playback session, which fails over between caches when steered."""

    def __init__(self, http: aiohttp.ClientSession, visit: Visit, seen: Experience) -> None:
        self._http, self._visit, self._seen = http, visit, seen
        self._pacer = Pacer(visit.access, visit.access_offset_s)
        self.session: Cmcd = {"sid": str(uuid.uuid4()), "sf": "d", "st": "v"}
        self._is_open = False
        self._pathways: Pathways | None = None
        self._following: asyncio.Task[None] | None = None
        self._initialized: set[tuple[int, str, str | None]] = set()

    async def open(self) -> Document:
        """Fetch the first manifest, and follow the steering server that it names."""
        place = Location(self._visit.url)
        if place.url.partition("?")[0].lower().endswith(".m3u8"):
            self.session = {**self.session, "sf": "h"}
        cmcd: Cmcd = {"ot": "m", "su": True}
        manifest = await self.persist(lambda _: self.get(place, cmcd, MAX_MANIFEST_BYTES))
        self._is_open, self._seen.manifest_s = True, manifest.unpaced_s
        if steering := read_steering(manifest.body, manifest.url):
            self._pathways = Pathways(steering, self._ask_steering)
            self._following = asyncio.create_task(self._pathways.follow())
        return Document(manifest.body, manifest.url)

    async def close(self) -> None:
        if self._following:
            self._following.cancel()
            await asyncio.wait([self._following])

    async def get(self, place: Location, cmcd: Cmcd, keep_bytes: int = 0) -> Download:
        headers, steered = cmcd_headers({**self.session, **cmcd}), bool(self._pathways)
        return await download(
            self._http, place, keep_bytes, headers, steered=steered, pacer=self._pacer
        )

    async def manifest(self, url: str) -> Document:
        got = await self.get(Location(url), {"ot": "m"}, MAX_MANIFEST_BYTES)
        return Document(got.body, got.url)

    async def segment(
        self,
        track: Track | Rendition,
        init: Location | None,
        place: Location,
        cmcd: Cmcd,
        pathway: str | None,
    ) -> Download:
        """Fetch a segment, after its init segment if the viewer does not have that."""
        # A live playlist may change its init segment. Another pathway only changes its server.
        key = track.period, track.name, init and init.url.partition("?")[0].rpartition("/")[2]
        if init and key not in self._initialized:
            await self.get(init, {"ot": "i"})
            self._initialized.add(key)
        segment = await self.get(place, cmcd)
        if pathway and self._seen.pathways[-1:] != [pathway]:
            self._seen.pathways.append(pathway)
        return segment

    async def _ask_steering(self, url: str) -> bytes:
        return (await download(self._http, Location(url), MAX_MANIFEST_BYTES, steered=True)).body

    def unpaced_clock_s(self) -> float:
        """An outage of the access link must not use up the time for retries."""
        return time.monotonic() - self._pacer.waited_s

    async def persist(self, attempt: Callable[[str | None], Awaitable[T]]) -> T:
        """Try the best pathway, and retry temporary failures while steering may offer another."""
        deadline_s, pathways = self.unpaced_clock_s() + _PERSISTENCE_S, self._pathways
        while True:
            pathway = pathways.best() if pathways else None
            try:
                return await attempt(pathway)
            except DownloadError as error:
                if pathways and pathway and error.transient:
                    pathways.penalize(pathway)
                steered = pathways or (error.redirected and not self._is_open)
                if not (error.transient and steered and self.unpaced_clock_s() < deadline_s):
                    raise
            await self.before_retry()

    async def before_retry(self) -> None:
        self._seen.retries += 1
        await asyncio.sleep(_RETRY_S)
