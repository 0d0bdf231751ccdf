"""The steering table: which caches each site's viewers should use."""

from collections.abc import Sequence
from ipaddress import IPv4Network

from telcocdn.formats.dash.steering import Region, SteeringTable, pathway
from telcocdn.formats.inventory import Inventory
from telcocdn.model.outage import nearest_caches
from telcocdn.model.topology import Topology

_LISTED = 4


def steering_table(
    inventory: Inventory, live: Topology, avoided: Sequence[set[int]]
) -> SteeringTable:
    """List each site's nearest caches, without the first set in `avoided` that leaves it any."""
    names, nodes = live.names, inventory.nodes[:-1]

    def pathways(site: int) -> list[str]:
        choices = (nearest_caches(live, site, out) for out in (*avoided, ()))
        return [pathway(names[cache]) for cache in next(filter(None, choices))[:_LISTED]]

    regions = [
        Region(
            prefixes=[IPv4Network(node.server.ip), *(viewers.prefix for viewers in node.viewers)],
            pathways=pathways(site),
        )
        for site, node in enumerate(nodes)
    ]
    return SteeringTable(
        ttl_s=round(inventory.steering.ttl) if inventory.steering else 10,
        urls={pathway(names[site]): node.server.for_viewers for site, node in enumerate(nodes)},
        regions=regions,
        elsewhere=pathways(next((link.b for link in live.ingress), 0)),
    )
