"""The steering table: which caches each site's viewers should use."""

from collections.abc import Sequence

from telcocdn.formats.dash.steering import Region, SteeringTable, pathway
from telcocdn.formats.inventory import Inventory
from telcocdn.model.outage import nearest_caches, without_links
from telcocdn.model.topology import Ends, Topology

_LISTED = 4


def steering_table(
    inventory: Inventory, live: Topology, avoided: Sequence[set[int]]
) -> SteeringTable:
    """List each site's nearest caches, without the first set in `avoided` that leaves it any."""
    names, absent = live.names, inventory.without_cache

    def pathways(site: int) -> list[str]:
        choices = (nearest_caches(live, site, absent.union(out)) for out in (*avoided, ()))
        best = next(filter(None, choices), list(inventory.caches))
        return [pathway(names[cache]) for cache in best[:_LISTED]]

    regions = [
        Region.model_validate({"prefixes": prefixes, "pathways": pathways(site)})
        for site, prefixes in enumerate(inventory.prefixes.by_site)
    ]
    return SteeringTable(
        ttl_s=round(inventory.steering.ttl) if inventory.steering else 10,
        urls={pathway(names[site]): urls.viewer_url for site, urls in inventory.caches.items()},
        regions=regions,
        elsewhere=pathways(next((link.b for link in live.ingress), 0)),
    )


class SteeringAnswers:
    """The answers to `GET /steering` for one inventory. Any thread may ask."""

    def __init__(self, inventory: Inventory) -> None:
        self._inventory = inventory
        self._last: tuple[object, bytes] = None, b""

    def answer(self, dead_links: frozenset[Ends], avoided: Sequence[set[int]], query: str) -> bytes:
        if self._last[0] != (dead_links, avoided):
            live = without_links(self._inventory.scenario.topology, dead_links)
            table = steering_table(self._inventory, live, avoided)
            self._last = (dead_links, avoided), table.model_dump_json().encode()
        return self._last[1]
