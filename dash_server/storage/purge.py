"""Purging a video: finding the objects that belong to it, and dropping them."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from contextlib import suppress

from dash_server.plan.state import PlanState
from dash_server.storage.objects import key_of, suffix_of
from dash_server.storage.store import Store
from telcocdn.errors import InputError
from telcocdn.formats.dash.mpd import read_manifest
from telcocdn.formats.dash.track_finder import Finder, origin_key

# For this long after a purge, which peers get at about the same time, their copies are not taken.
QUARANTINE_S = 10.0

_HISTORY_BYTES = 32 * 10**6

Matcher = Callable[[str], bool]
"""Says whether a cache key belongs to a purged video."""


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
        self._quarantined: list[tuple[float, Matcher]] = []

    def versions(self, key: str) -> list[bytes]:
        """Return the bodies that a manifest has now and has had lately."""
        held = self._plans.resident(key) or self._store.get(key)
        return [*self._history.versions(key.partition("?")[0]), *([held.body] if held else [])]

    def has_folder_to_itself(self, key: str) -> bool:
        """Say whether no other manifest is known in a manifest's folder, or below it."""
        path = key.partition("?")[0]
        folder = path[: path.rindex("/") + 1]
        known = self._plans.current.manifests | self._history.keys()
        known |= {name for name in self._store if suffix_of(name) == "mpd"}
        inside = {each.partition("?")[0] for each in known if each.startswith(folder)}
        return folder != "/" and inside <= {path}

    def purge(self, matches: Matcher) -> int:
        """Drop the objects whose keys match, and return the number of stored pieces."""
        now_s = self._clock()
        self._quarantined = [each for each in self._quarantined if each[0] > now_s]
        self._quarantined.append((now_s + QUARANTINE_S, matches))
        self._plans.forget_resident(matches)
        return self._store.withdraw(name for name in self._store if matches(key_of(name)))

    def is_quarantined(self, key: str) -> bool:
        """Say whether an object was purged so lately that peers may still have the old copy."""
        now_s = self._clock()
        return any(now_s < until_s and matches(key) for until_s, matches in self._quarantined)


def video_matcher(key: str, manifests: Iterable[bytes], *, whole_folder: bool) -> Matcher:
    """Match the manifest at a key and all that its versions name, with any query."""
    path, finder = key.partition("?")[0], Finder[None]()
    named, folder = {path}, path[: path.rindex("/") + 1]
    for manifest in manifests:
        tracks = []
        with suppress(InputError):
            tracks = read_manifest(manifest, key)
        for track in tracks:
            finder.add(track, None)
            others = (origin_key(part.url) for part in (track.init, track.index) if part)
            named |= {other.partition("?")[0] for other in others if other}

    def matches(other: str) -> bool:
        bare = other.partition("?")[0]
        if bare in named or (whole_folder and bare.startswith(folder)):
            return True
        # A player may have added parameters to the manifest's.
        spellings = {other, *(other[:at] for at, mark in enumerate(other) if mark in "?&")}
        return any(any(True for _ in finder.find(each)) for each in spellings)

    return matches
