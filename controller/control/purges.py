"""Purges, which are remembered until every server of every site has carried them out."""

import secrets
from collections.abc import Collection

from controller.caches.client import CacheClient
from controller.journal import Journal
from controller.state.records import PendingPurge, StateStore
from telcocdn.errors import InputError, unknown
from telcocdn.formats.http.cache_keys import cache_key
from telcocdn.formats.inventory import Inventory


class Purges:
    """The purges that some cache has yet to confirm. The control loop's lock guards them."""

    def __init__(
        self,
        inventory: Inventory,
        caches: Collection[CacheClient],
        store: StateStore,
        journal: Journal,
    ) -> None:
        self._inventory, self._caches = inventory, caches
        self._store, self._journal = store, journal

    def add(self, name: str) -> None:
        """Start to purge a video or a channel, given by its name or by the path of any manifest."""
        scenario = self._inventory.scenario
        videos = {video.name: video for video in scenario.catalog.videos}
        channels = {channel.name: channel.manifests for channel in scenario.channels}
        if name not in videos and name not in channels and not name.startswith("/"):
            error = unknown("video", name, [*videos, *channels])
            raise InputError(f"{error} (for one outside the catalog, give its manifest's path)")
        if name in videos:
            self._add(self._inventory.manifest_path(videos[name]))
        else:
            for path in channels.get(name, [name]):
                self._add(path)

    def _add(self, path: str) -> None:
        cache_key(path)  # Caches would refuse what this refuses, for ever.
        sites = [*dict.fromkeys(cache.site_name for cache in self._caches)]
        others = [each for each in self._store.state.purges if each.manifest != path]
        added = PendingPurge(id=secrets.token_hex(8), manifest=path, sites=sites)
        self._store.change(purges=[*others, added])
        self.advance()

    def advance(self) -> None:
        before, left = self._store.state.purges, []
        for purge in before:
            owing = {cache.site_name for cache in self._caches if purge.id not in cache.purged}
            sites = [name for name in purge.sites if name in owing]
            left.append(purge.model_copy(update={"sites": sites}))
        self._store.change(purges=[purge for purge in left if purge.sites])
        for purge in (each for each in left if not each.sites):
            self._journal.event(f"{purge.manifest} is purged everywhere")
        self.hand_out()

    def hand_out(self) -> None:
        purges = self._store.state.purges
        for cache in self._caches:
            cache.purge(
                {each.id: each.manifest for each in purges if cache.site_name in each.sites}
            )
