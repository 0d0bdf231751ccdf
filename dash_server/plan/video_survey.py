"""The search for all that a purge must drop: a video's manifests and tracks, in every version."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from dash_server.delivery.messages import UpstreamError
from telcocdn.errors import InputError
from telcocdn.formats.manifests.hls.syntax import is_playlist
from telcocdn.formats.manifests.sharing import is_same_video
from telcocdn.formats.manifests.tracks import Track

if TYPE_CHECKING:
    from dash_server.cache import Cache

_ORIGIN_TIMEOUT_S = 5.0
_MOST_NEIGHBOURS = 32


class VideoSurvey:
    """What is known of one video, from the plans, recent manifests, the store and the origin."""

    def __init__(self, cache: "Cache") -> None:
        self.documents: set[str] = set()
        """The keys of its manifests and media playlists."""
        self.tracks: list[Track] = []
        self._cache, self._manifests = cache, cache.loader.manifests
        self._deadline_s = asyncio.get_running_loop().time() + _ORIGIN_TIMEOUT_S
        self._presentations: list[list[Track]] = []
        self._has_hls = False

    async def add(self, key: str) -> None:
        """Add a manifest, and the rest of any video that a plan has it for."""
        planned = [video for index in self._cache.plans.both() if (video := index.video_of(key))]
        for video in planned:
            self.documents.update(video.documents)
            self.tracks += [each.track for each in video.tracks]
        for each in dict.fromkeys([key, *(top for video in planned for top in video.manifests)]):
            texts = await self._versions(each)
            self._has_hls |= any(map(is_playlist, texts))
            self._take(*await self._read(each, texts))

    async def add_alike(self, neighbours: Iterable[str]) -> None:
        """Add those of some manifests that are the same video in HLS, or its DASH form."""
        others = sorted(set(neighbours) - self.documents)
        for key in others if len(others) <= _MOST_NEIGHBOURS else ():
            texts = await self._versions(key, ask_origin=False)
            if key not in self.documents and (self._has_hls or any(map(is_playlist, texts))):
                documents, found = await self._read(key, texts)
                if any(is_same_video(new, old) for new in found for old in self._presentations):
                    self._take(documents, found)

    def _take(self, documents: set[str], presentations: list[list[Track]]) -> None:
        self.documents |= documents
        self._presentations += presentations
        self.tracks += [track for tracks in presentations for track in tracks]

    async def _read(self, key: str, texts: list[bytes]) -> tuple[set[str], list[list[Track]]]:
        """Return the keys of a manifest and its playlists, and the tracks of their versions."""
        playlists, found = dict[str, list[bytes]](), []
        for text in texts:
            with suppress(InputError):
                for each in self._manifests.playlist_keys(text, key):
                    playlists[each] = playlists.get(each) or await self._versions(each)
            for number in range(max([1, *map(len, playlists.values())])):
                given = {k: each[number] for k, each in playlists.items() if number < len(each)}
                with suppress(InputError):
                    found.append(await self._manifests.parse(text, key, given))
        return {key, *playlists}, found

    async def _versions(self, key: str, *, ask_origin: bool = True) -> list[bytes]:
        cache = self._cache
        texts = cache.purger.versions(key)
        with suppress(OSError, ValueError):
            if stored := await cache.admission.file_of(key):
                texts.append(bytes((await stored.content()).body))
        with suppress(UpstreamError, TimeoutError):
            async with asyncio.timeout_at(self._deadline_s):
                if ask_origin:
                    texts.append(bytes((await cache.from_origin(key)).body))
        return [*dict.fromkeys(texts)]
