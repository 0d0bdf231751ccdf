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

    def add(self, name: str, tenant: str | None = None) -> None:
        """Start to purge a video or a channel, given by its name or by the path of any manifest.

        A path is on the origin of `tenant`. Without one, it is that of the catalog's video.
        """
        scenario, paths_of = self._inventory.scenario, self._inventory.manifest_paths
        owners = {video: each.name for each in scenario.tenants for video in each.videos}
        named = {each.name: (each.tenant, [*each.manifests]) for each in scenario.channels} | {
            video.name: (owners.get(number), paths_of(video))
            for number, video in enumerate(scenario.catalog.videos)
        }
        if name in named:
            self._add(named[name][0], named[name][1][0])
        elif not name.startswith("/"):
            error = unknown("video", name, named)
            raise InputError(f"{error} (for one outside the catalog, give its manifest's path)")
        else:
            having = {owner: None for owner, paths in named.values() if name in paths}
            for owner in having if having and not tenant else [tenant]:
                self._add(owner, name)

    def _add(self, tenant: str | None, path: str) -> None:
        cache_key(path)  # Caches would refuse what this refuses, for ever.
        sites = [*dict.fromkeys(cache.site_name for cache in self._caches)]
        others = [p for p in self._store.state.purges if (p.tenant, p.manifest) != (tenant, path)]
        added = PendingPurge(id=secrets.token_hex(8), manifest=path, tenant=tenant, sites=sites)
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
            owed = (each for each in purges if cache.site_name in each.sites)
            cache.purge({each.id: (each.tenant, each.manifest) for each in owed})
