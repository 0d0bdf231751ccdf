"""Purging a video: finding the objects that belong to it, and dropping them."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from dash_server.plan.state import PlanState
from dash_server.storage.kinds import suffix_of
from dash_server.storage.store import Store
from telcocdn.formats.http.cache_keys import split_tenant
from telcocdn.formats.manifests.presentation import MANIFEST_SUFFIXES, is_live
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
        if is_live(manifest) or (key, manifest) in self._manifests:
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
        planned = filter(None, (index.as_read(key) for index in self._plans.both()))
        bodies = [bytes(each.body) for each in planned]
        return [*dict.fromkeys([*self._history.versions(key.partition("?")[0]), *bodies])]

    def known_manifests(self, folder: str) -> set[str]:
        """Return the manifests in and below a folder that a plan or a viewer has shown."""
        known = [*self._plans.current.documents(), *self._history.keys()]
        tenant, _ = split_tenant(folder)
        return {key for key in known if key.startswith(folder) and split_tenant(key)[0] == tenant}

    async def stored_manifests(self, folder: str) -> set[str]:
        """Return the manifests that the store has in and below a folder."""
        names = self._store.names([folder])
        return {name async for name, _ in names if f".{suffix_of(name)}" in MANIFEST_SUFFIXES}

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


def folder_of(key: str) -> str:
    path = key.partition("?")[0]
    return path[: path.rindex("/") + 1]


def is_root(folder: str) -> bool:
    return split_tenant(folder)[1] == "/"


def video_of(
    key: str, documents: Iterable[str], tracks: Iterable[Track], neighbours: Iterable[str]
) -> Video:
    """Match a video's manifests and playlists and all that its tracks name, with any query.

    The rest of the folder of the manifest at `key` matches too, unless that is the root or one of
    the `neighbours`, the manifests in it, is another video's.
    """
    folder, finder = folder_of(key), Finder[None]()
    named = {each.partition("?")[0] for each in (key, *documents)}
    whole_folder = not is_root(folder) and all(n.partition("?")[0] in named for n in neighbours)
    starts = {folder} if whole_folder else set()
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
