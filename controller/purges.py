"""Purges, which are remembered until every cache has carried them out."""

import secrets
from collections.abc import Sequence

from controller.caches import CacheAgent
from controller.journal import Journal
from controller.state import Memory, PendingPurge
from telcocdn.errors import unknown
from telcocdn.formats.cache_keys import cache_key
from telcocdn.formats.inventory import Inventory


class Purges:
    """Callers take turns."""

    def __init__(
        self, inventory: Inventory, agents: Sequence[CacheAgent], memory: Memory, journal: Journal
    ) -> None:
        self._inventory, self._agents = inventory, agents
        self._memory, self._journal = memory, journal

    def add(self, name: str) -> None:
        """`name` is a video's, or the path of any manifest."""
        videos = {video.name: video for video in self._inventory.scenario.catalog.videos}
        if name not in videos and not name.startswith("/"):
            raise unknown("video", name, videos)
        path = self._inventory.manifest_path(videos[name]) if name in videos else name
        cache_key(path)  # Caches would refuse what this refuses, for ever.
        sites = [agent.name for agent in self._agents]
        others = [each for each in self._memory.state.purges if each.manifest != path]
        added = PendingPurge(id=secrets.token_hex(8), manifest=path, sites=sites)
        self._memory.change(purges=[*others, added])
        self.advance()

    def advance(self) -> None:
        before, left = self._memory.state.purges, []
        for purge in before:
            owing = (a for a in self._agents if a.name in purge.sites and purge.id not in a.purged)
            left.append(purge.model_copy(update={"sites": [agent.name for agent in owing]}))
        self._memory.change(purges=[purge for purge in left if purge.sites])
        for purge in (each for each in left if not each.sites):
            self._journal.event(f"{purge.manifest} is purged everywhere")
        for agent in self._agents:
            agent.purge({each.id: each.manifest for each in left if agent.name in each.sites})
