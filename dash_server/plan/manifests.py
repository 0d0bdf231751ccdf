"""The manifests that a cache has read. Each is read again only after a purge or a change."""

from collections.abc import Awaitable, Callable, Container

from dash_server.offload import Offload
from dash_server.pacing import give_way
from dash_server.plan.index import LoadedTrack, LoadedVideo, missing_representation
from dash_server.storage.objects import Body, Content
from telcocdn.formats.manifests.dash.mpd import read_manifest
from telcocdn.formats.manifests.tracks import Track
from telcocdn.formats.site_plan import SiteVideo

_LONG_BYTES = 50_000


class Manifests:
    """The source of a plan's manifests. `fetch` gets one from the origin."""

    def __init__(self, fetch: Callable[[str], Awaitable[Content]]) -> None:
        self._fetch, self._parser = fetch, Offload()
        self._loaded: dict[str, LoadedVideo] = {}

    async def load(self, key: str, video: SiteVideo) -> LoadedVideo:
        """Return a video's manifest. If it lacks what the plan names, the origin may have more."""
        if not (loaded := self._loaded.get(key)) or missing_representation(video, loaded):
            content = await self._fetch(key)
            text = bytes(content.body)
            tracks = [*map(LoadedTrack, await self.parse(text, key))]
            loaded = self._loaded[key] = LoadedVideo(content._replace(body=Body(text)), tracks)
        return loaded

    async def parse(self, text: bytes, key: str) -> list[Track]:
        await give_way()
        if len(text) > _LONG_BYTES:
            return await self._parser.call(read_manifest, text, key)
        return read_manifest(text, key)

    def forget(self, key: str) -> None:
        self._loaded.pop(key, None)

    def forget_all(self, matches: Callable[[str], bool]) -> None:
        self._loaded = {key: each for key, each in self._loaded.items() if not matches(key)}

    def keep_only(self, keys: Container[str]) -> None:
        self.forget_all(lambda key: key not in keys)

    async def rest(self) -> None:
        """End the process that parses long manifests, until the next one comes."""
        await self._parser.rest()
