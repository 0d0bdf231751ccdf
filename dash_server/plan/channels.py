"""The live channels of a cache's plan. An object belongs to one by its folder."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from dash_server.storage.kinds import Kind, classify, suffix_of
from dash_server.storage.objects import Content
from telcocdn.formats.site_plan import SiteChannel

LIVE = "\t"
"""This precedes a channel's folder in the name of its area. No tenant's name can hold it."""

_MANIFEST_BYTES = 32 * 10**6

KeyOf = Callable[[str | None, str], str]
"""From a tenant and a path in a plan to a cache key."""


class Channel(NamedTuple):
    """One channel, with the keys of its folder and its manifests."""

    plan: SiteChannel
    folder: str
    manifests: frozenset[str]

    @property
    def area(self) -> str:
        return LIVE + self.folder

    def lifetime_s(self, key: str) -> float:
        """Return how long an object stays fresh unless the origin says, or 0 if that is unknown."""
        kind, _ = classify(suffix_of(key), "")
        if kind is Kind.MANIFEST or key.partition("?")[0] in self.manifests:
            return self.plan.refresh_s
        return self.plan.window_s if kind is Kind.MEDIA else 0


class Channels:
    """The channels in force, and their latest manifests, which change too often for a disk."""

    def __init__(self) -> None:
        self.all: list[Channel] = []
        self._folders: tuple[str, ...] = ()
        self.manifests: OrderedDict[str, Content] = OrderedDict()
        self._bytes = 0

    def follow(self, planned: Iterable[SiteChannel], key_of: KeyOf) -> None:
        channels = (
            Channel(
                each,
                key_of(each.tenant, each.folder),
                frozenset(key_of(each.tenant, path).partition("?")[0] for path in each.manifests),
            )
            for each in planned
        )
        self.all = sorted(channels, key=lambda each: -len(each.folder))
        self._folders = tuple(each.folder for each in self.all)
        self.forget(lambda key: not self.find(key))

    def find(self, key: str) -> Channel | None:
        if not key.startswith(self._folders):
            return None
        # The root of the ISP's own origin is also the start of every tenant's keys.
        inside = (each for each in self.all if each.folder != "/" or key[1:2] != "/")
        return next((each for each in inside if key.startswith(each.folder)), None)

    def keep(self, key: str, manifest: Content) -> None:
        self.drop(key)
        self.manifests[key] = manifest
        self._bytes += _size(manifest)
        while self._bytes > _MANIFEST_BYTES:
            self.drop(next(iter(self.manifests)))

    def drop(self, key: str) -> None:
        if manifest := self.manifests.pop(key, None):
            self._bytes -= _size(manifest)

    def forget(self, matches: Callable[[str], bool]) -> None:
        for key in [*filter(matches, self.manifests)]:
            self.drop(key)


def _size(manifest: Content) -> int:
    return manifest.length + 10_000  # Its key and headers may take as much.
