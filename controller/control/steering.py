"""The steering table: which caches each site's viewers should use."""

from collections.abc import Sequence
from threading import Lock
from urllib.parse import parse_qs

from telcocdn.formats.inventory import Inventory
from telcocdn.formats.manifests.steering import pathway
from telcocdn.formats.manifests.steering_table import (
    Share,
    SteeringTable,
    first_version,
    prefixes_id,
)
from telcocdn.model.outage import nearest_caches, without_links
from telcocdn.model.topology import Ends, Topology

_LISTED = 4


def steering_table(
    inventory: Inventory, live: Topology, avoided: Sequence[set[str]]
) -> SteeringTable:
    """List each site's nearest caches, without the first set in `avoided` that leaves it any.

    The sets hold the labels of caches.
    """
    choices = []
    for out in *avoided, set():
        left = {
            site: [pathway(cache.label) for cache in caches if cache.label not in out]
            for site, caches in inventory.caches.items()
        }
        choices.append((left, {site for site in range(live.origin) if not left.get(site)}))

    def pathways(site: int) -> list[str]:
        for left, absent in choices:
            if nearest := nearest_caches(live, site, absent):
                return [name for each in nearest[:_LISTED] for name in left[each]]
        return [pathway(cache.label) for cache in inventory.servers[:_LISTED]]

    shares = {
        pathway(cache.label): Share(site=live.names[site], weight=cache.weight)
        for site, caches in inventory.caches.items()
        for cache in caches
        if len(caches) > 1
    }
    return SteeringTable(
        ttl_s=round(inventory.steering.ttl) if inventory.steering else 10,
        urls={pathway(cache.label): cache.viewer_url for cache in inventory.servers},
        shares=shares or None,
        pathways=[pathways(site) for site in range(live.origin)],
        elsewhere=pathways(next((link.b for link in live.ingress), 0)),
    )


class SteeringAnswers:
    """The answers to `GET /steering` for one inventory. Any thread may ask."""

    def __init__(self, inventory: Inventory) -> None:
        self._inventory, self._lock = inventory, Lock()
        self._prefixes_id = prefixes_id(inventory.prefixes.texts())
        self._last: tuple[object, SteeringTable] | None = None
        self._first_version = b""

    def answer(self, dead_links: frozenset[Ends], avoided: Sequence[set[str]], query: str) -> bytes:
        """Return the table, without its prefixes if the query's `known` is their id.

        A query without `known` gets version 1.
        """
        known = parse_qs(query, keep_blank_values=True).get("known")
        health = dead_links, [*map(frozenset, avoided)]
        with self._lock:
            if not self._last or self._last[0] != health:
                live = without_links(self._inventory.scenario.topology, dead_links)
                self._last = health, steering_table(self._inventory, live, avoided)
                self._first_version = b""
            table = self._last[1]
            if not known:
                self._first_version = self._first_version or first_version(self._whole(table))
                return self._first_version
        table = table if known == [self._prefixes_id] else self._whole(table)
        return table.model_dump_json(exclude_none=True).encode()

    def _whole(self, table: SteeringTable) -> SteeringTable:
        return table.model_copy(update={"prefixes": self._inventory.prefixes.texts()})
