"""The manifests that a cache has read. Each is read again only after a purge or a change."""

import asyncio
from collections.abc import Awaitable, Callable, Container, Iterable, Mapping

from dash_server.delivery.messages import UpstreamError
from dash_server.offload import Offload
from dash_server.pacing import give_way
from dash_server.plan.index import LoadedTrack, LoadedVideo, missing_representation
from dash_server.providers.addressing import Providers
from dash_server.providers.keyed_tracks import keyed_track, keyed_url
from dash_server.storage.objects import Body, Content
from telcocdn.errors import InputError, at
from telcocdn.formats.http.cache_keys import split_tenant
from telcocdn.formats.manifests.presentation import Document, playlist_urls, read_tracks
from telcocdn.formats.manifests.sharing import combined
from telcocdn.formats.manifests.track_finder import origin_key
from telcocdn.formats.manifests.tracks import Track
from telcocdn.formats.site_plan import SiteVideo

GONE = 404, 410

_LONG_BYTES = 50_000
_PLAYLISTS_AT_ONCE = 4


class Manifests:
    """The source of a plan's manifests. `fetch` gets one from its origin."""

    def __init__(
        self, fetch: Callable[[str], Awaitable[Content]], providers: Callable[[], Providers]
    ) -> None:
        self._fetch, self._providers, self._parser = fetch, providers, Offload()
        self._loaded: dict[str, LoadedVideo] = {}

    async def load(self, key: str, video: SiteVideo) -> LoadedVideo:
        """Return a video as read. If it lacks what the plan names, the origin may have more."""
        others = (self._providers().key(video.tenant, path) for path in video.other_manifests)
        keys, loaded = (key, *others), self._loaded.get(key)
        if not loaded or loaded.manifests != keys or missing_representation(video, loaded):
            loaded = self._loaded[key] = await self._read(keys, video)
        return loaded

    def playlist_keys(self, text: bytes, key: str) -> list[str]:
        """Return the keys of the media playlists that a manifest names on the origin."""
        urls = playlist_urls(_document(text, key))
        return [*dict.fromkeys(filter(None, (self._key(url, key) for url in urls)))]

    async def parse(self, text: bytes, key: str, playlists: Mapping[str, bytes]) -> list[Track]:
        """Return a manifest's tracks, given its media playlists by their keys."""
        await give_way()
        manifest, documents = _document(text, key), {}
        for url in playlist_urls(manifest):
            if (found := self._key(url, key)) and found in playlists:
                documents[url] = _document(playlists[found], found)
        if len(text) + sum(map(len, playlists.values())) > _LONG_BYTES:
            tracks = await self._parser.call(read_tracks, manifest, documents)
        else:
            tracks = read_tracks(manifest, documents)
        with at(manifest.url):
            for number, track in enumerate(tracks):
                await give_way()
                tracks[number] = keyed_track(track, self._providers().of(key))
        return tracks

    def forget(self, key: str) -> None:
        """Forget the videos that have this manifest or playlist."""
        self._loaded = {k: each for k, each in self._loaded.items() if key not in each.documents}

    def forget_all(self, matches: Callable[[str], bool]) -> None:
        loaded = self._loaded.items()
        self._loaded = {key: each for key, each in loaded if not any(map(matches, each.documents))}

    def keep_only(self, keys: Container[str]) -> None:
        self._loaded = {key: each for key, each in self._loaded.items() if key in keys}

    async def rest(self) -> None:
        """End the process that parses long manifests, until the next one comes."""
        await self._parser.rest()

    def _key(self, url: str, manifest_key: str) -> str | None:
        return origin_key(keyed_url(url, self._providers().of(manifest_key)))

    async def _read(self, keys: tuple[str, ...], video: SiteVideo) -> LoadedVideo:
        """Read the first manifest, and those of the others that can be read."""
        documents, gone = dict[str, Content](), dict[str, UpstreamError]()
        read, remarks = dict[str, list[Track]](), []
        for key in keys:
            try:
                read[key] = await self._tracks(key, documents, gone)
            except (UpstreamError, InputError) as error:
                if key == keys[0] or (
                    isinstance(error, UpstreamError) and error.status not in GONE
                ):
                    raise
                remarks.append(str(error) if isinstance(error, InputError) else f"{key}: {error}")
        remarks += [f"{key}: {error}" for key, error in gone.items()]
        tracks = [*map(LoadedTrack, combined([*read.values()]))]
        loaded = LoadedVideo(tuple(read), documents, tracks, remarks)
        if gone and missing_representation(video, loaded):
            raise _first(gone)
        return loaded

    async def _tracks(
        self, key: str, documents: dict[str, Content], gone: dict[str, UpstreamError]
    ) -> list[Track]:
        """Return a manifest's tracks, and note what was fetched for them and what was not there."""
        fetched, lacking = {key: await self._whole(key)}, dict[str, UpstreamError]()
        text = bytes(fetched[key].body)
        wanted = self.playlist_keys(text, key)
        for first in range(0, len(wanted), _PLAYLISTS_AT_ONCE):
            batch = wanted[first : first + _PLAYLISTS_AT_ONCE]
            for each, answer in zip(batch, await self._answers(batch), strict=True):
                if isinstance(answer, UpstreamError) and answer.status in GONE:
                    lacking[each] = answer
                elif isinstance(answer, BaseException):
                    raise answer
                else:
                    fetched[each] = answer
        if lacking and len(lacking) == len(wanted):
            raise _first(lacking)
        playlists = {each: bytes(fetched[each].body) for each in wanted if each in fetched}
        tracks = await self.parse(text, key, playlists)
        documents |= fetched
        gone |= lacking
        return tracks

    async def _answers(self, keys: Iterable[str]) -> list[Content | BaseException]:
        return await asyncio.gather(*map(self._whole, keys), return_exceptions=True)

    async def _whole(self, key: str) -> Content:
        content = await self._fetch(key)
        return content._replace(body=Body(bytes(content.body)))


def _document(text: bytes, key: str) -> Document:
    return Document(text, split_tenant(key)[1])


def _first(errors: Mapping[str, UpstreamError]) -> UpstreamError:
    key, error = next(iter(errors.items()))
    return UpstreamError(error.status, f"{key}: {error}")
