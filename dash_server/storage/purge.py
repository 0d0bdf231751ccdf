"""Purging a video: finding the objects that belong to it, and dropping them."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from dash_server.plan.state import PlanState
from dash_server.storage.objects import suffix_of
from dash_server.storage.store import Store
from telcocdn.formats.manifests.track_finder import Finder, key_prefix, origin_key
from telcocdn.formats.manifests.tracks import Track

# For this long after a purge, which peers get at about the same time, their copies are not taken.
QUARANTINE_S = 10.0

_HISTORY_BYTES = 32 * 10**6


class Video(NamedTuple):
    """The objects of a video that is purged."""

    prefixes: tuple[str, ...]
    """Each of their keys starts with one of these."""
    matches: Callable[[str], bool]


class ManifestHistory:
    """The static manifests seen lately, so that a purge finds the segments of replaced versions."""

    def __init__(self) -> None:
        self._manifests: OrderedDict[tuple[str, bytes], None] = OrderedDict()
        self._bytes = 0

    def add(self, key: str, manifest: bytes) -> None:
        if b'type="dynamic"' in manifest or (key, manifest) in self._manifests:
            return
        self._manifests[key, manifest] = None
        self._bytes += len(key) + len(manifest)
        while self._bytes > _HISTORY_BYTES:
            del self._manifests[oldest := next(iter(self._manifests))]
            self._bytes -= sum(map(len, oldest))

    def keys(self) -> set[str]:
        return {key for key, _ in self._manifests}

    def versions(self, path: str) -> list[bytes]:
        """Return the bodies seen at a path, with any query."""
        return [body for key, body in self._manifests if key.partition("?")[0] == path]


class Purger:
    """The purges of one cache, and the quarantine that follows each."""

    def __init__(
        self, store: Store, plans: PlanState, history: ManifestHistory, clock: Callable[[], float]
    ) -> None:
        self._store, self._plans, self._history, self._clock = store, plans, history, clock
        self._quarantined: list[tuple[float, Video]] = []

    def versions(self, key: str) -> list[bytes]:
        """Return the bodies that a manifest has had lately, and has in the plan."""
        planned = (index.videos[key] for index in self._plans.both() if key in index.videos)
        bodies = [bytes(each.manifest.body) for each in planned]
        return [*dict.fromkeys([*self._history.versions(key.partition("?")[0]), *bodies])]

    def may_have_folder_to_itself(self, key: str) -> bool:
        """Say whether neither a plan nor a viewer has shown another manifest in a folder."""
        path, folder = _path_and_folder(key)
        known = [*self._plans.current.videos, *self._history.keys()]
        inside = {each.partition("?")[0] for each in known if each.startswith(folder)}
        return folder != "/" and inside <= {path}

    async def stores_other_manifest(self, key: str) -> bool:
        """Say whether the store has another manifest in a manifest's folder, or below it."""
        path, folder = _path_and_folder(key)
        async for name, _ in self._store.names([folder]):
            if suffix_of(name) == "mpd" and name.partition("?")[0] != path:
                return True
        return False

    async def purge(self, video: Video) -> int:
        """Drop a video's objects, and return the number of stored pieces."""
        self._quarantined.append(quarantine := (math.inf, video))
        self._plans.forget_resident(video.matches)
        try:
            return await self._store.purge(video.prefixes, video.matches)
        finally:
            now_s = self._clock()
            self._quarantined.remove(quarantine)
            self._quarantined = [each for each in self._quarantined if each[0] > now_s]
            self._quarantined.append((now_s + QUARANTINE_S, video))
            for index in self._plans.both():
                for each in index.tracks:
                    if each.stored and each.loaded.prefix.startswith(video.prefixes):
                        each.loaded.filled_at = None

    def is_quarantined(self, key: str) -> bool:
        """Say whether an object was purged so lately that peers may still have the old copy."""
        if not self._quarantined:
            return False
        now_s = self._clock()
        return any(now_s < until_s and video.matches(key) for until_s, video in self._quarantined)


def _path_and_folder(key: str) -> tuple[str, str]:
    path = key.partition("?")[0]
    return path, path[: path.rindex("/") + 1]


def video_of(key: str, tracks: Iterable[Track], *, whole_folder: bool) -> Video:
    """Match the manifest at a key and all that these tracks name, with any query."""
    (path, folder), finder = _path_and_folder(key), Finder[None]()
    named, starts = {path}, {folder} if whole_folder else set()
    for track in tracks:
        finder.add(track, None)
        others = (origin_key(part.url) for part in (track.init, track.index) if part)
        named |= {other.partition("?")[0] for other in others if other}
        starts.add(key_prefix(track))
    prefixes = tuple(filter(None, starts | named))

    def matches(other: str) -> bool:
        if not other.startswith(prefixes):
            return False
        bare = other.partition("?")[0]
        if bare in named or (whole_folder and bare.startswith(folder)):
            return True
        # A player may have added parameters to the manifest's.
        spellings = {other, *(other[:at] for at, mark in enumerate(other) if mark in "?&")}
        return any(any(True for _ in finder.find(each)) for each in spellings)

    return Video(prefixes, matches)
