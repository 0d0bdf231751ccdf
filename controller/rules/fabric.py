"""The rule compiler for a fabric: from a plan's routes to all of every switch's flows and groups.

A label stays on a packet for as long as its path differs from the default one.
"""

from collections.abc import Collection, Mapping

from controller.rules.base_flows import base_flows
from controller.rules.paths import Rules, Split, bucket_weights, stable_choice, usable_paths
from controller.rules.tables import (
    GROUP_IDS,
    IPV4,
    LABELLED,
    TCP,
    UNLABELLED,
    Action,
    Bucket,
    Capabilities,
    Flow,
    Role,
    Table,
)
from telcocdn.formats.inventory import Inventory
from telcocdn.formats.inventory.schema import ALL_LABELS
from telcocdn.model.plan import Routes, WeightedPath
from telcocdn.model.topology import Topology

_PLANNED_PRIORITY = 200


def fabric_rules(
    inventory: Inventory,
    routes: Routes,
    live: Topology | None = None,
    capabilities: Mapping[int, Capabilities] | None = None,
    away: Collection[int] = (),
) -> Rules:
    """Return every switch's table for these routes.

    A path that leaves the `live` links, or crosses a switch that is `away`, is dropped, and the
    route's other paths take its share.
    """
    live = live or inventory.scenario.topology
    able = dict.fromkeys(inventory.switches, Capabilities()) | dict(capabilities or {})
    tables = {node: Table(base_flows(inventory, live, node, able[node])) for node in able}
    rules, working = Rules(tables, []), {link.ends for link in live.links + live.ingress}
    for (src, _), planned in sorted(routes.items()):
        most = len(planned) if len(tables[src].groups) < able[src].groups else 1
        if paths := usable_paths(planned, working, away, most):
            _add_route(inventory, live, rules, paths)
    return rules


def _add_route(
    inventory: Inventory, live: Topology, rules: Rules, paths: tuple[WeightedPath, ...]
) -> None:
    src, dst = paths[0].via[0], paths[0].via[-1]
    senders, receivers = (inventory.switches[node].servers for node in (src, dst))
    pairs = [
        (sender, (("eth_type", IPV4), ("ipv4_src", str(sender.ip)), ("ipv4_dst", str(receiver.ip))))
        for sender in senders
        for receiver in receivers
    ]
    if not pairs:
        return
    weights = bucket_weights([share for _, share in paths])
    first_hops: dict[int, Bucket] = {}
    for index in dict(weights):
        via = paths[index].via
        detours = [
            h for h in range(len(via) - 1) if via[h + 1] != live.shortest_path(via[h], dst)[1]
        ]
        last, label = max(detours, default=0), None
        if last:
            taken = {bucket.label for bucket in first_hops.values()}
            label = stable_choice([int(node) for node in via], ALL_LABELS, taken)
            matches = [(("vlan_vid", LABELLED | label), *pair) for _, pair in pairs]
            for hop in range(1, last + 1):
                output = Action("output", inventory.port(via[hop], via[hop + 1]))
                actions = (Action("pop_label"), output) if hop == last else (output,)
                rules.tables[via[hop]].flows += [
                    Flow(Role.TRANSIT, _PLANNED_PRIORITY, match, actions, len(via) - 1 - hop)
                    for match in matches
                ]
        first_hops[index] = Bucket(1, inventory.port(src, via[1]), label)

    if len(first_hops) == 1:
        (only,) = first_hops.values()
        if only == Bucket(1, inventory.port(src, live.shortest_path(src, dst)[1])):
            return
        entry = only.actions
    else:
        group_id = GROUP_IDS[dst]
        buckets = tuple(first_hops[index]._replace(weight=weight) for index, weight in weights)
        rules.tables[src].groups[group_id] = buckets
        rules.splits.append(Split(src, dst, group_id, paths, weights))
        entry = (Action("group", group_id),)
    # Requests and acknowledgements between the same two servers stay on the default path.
    for sender, pair in pairs:
        responses = ("ip_proto", TCP), ("tcp_src", sender.http_port)
        arrival = ("in_port", sender.port), ("vlan_vid", UNLABELLED)
        flow = Flow(Role.ENTRY, _PLANNED_PRIORITY, (*arrival, *pair, *responses), entry)
        rules.tables[src].flows.append(flow)
